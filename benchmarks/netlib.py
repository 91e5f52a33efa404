"""Time the constraint systems of Netlib's linear programs at rtol = atol = 1e-6, against HiGHS and PIQP."""

import statistics
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from measure import arguments, interleaved, print_table, timed
from scipy import optimize, sparse

import torchsfp as sfp
from torchsfp import sets

TOLERANCE, BATCH = 1e-6, 256


def read_matrix(file, prefix=""):
    arrays = tuple(file[prefix + part] for part in ("data", "indices", "indptr"))
    return sparse.csr_array(arrays, shape=tuple(file[prefix + "shape"]))


@dataclass
class Constraints:
    """x_lower ≤ x ≤ x_upper and y_lower ≤ Ax ≤ y_upper."""

    A: sparse.csr_array
    x_lower: np.ndarray
    x_upper: np.ndarray
    y_lower: np.ndarray
    y_upper: np.ndarray

    @staticmethod
    def read(file):
        """The values of these fields."""
        return read_matrix(file), *(file[f"{v}_{end}"] for v in "xy" for end in ("lower", "upper"))

    def problem(self):
        return sfp.Problem(self.A, sets.Box(self.x_lower, self.x_upper), sets.Box(self.y_lower, self.y_upper))

    def holds(self, x):
        """Each bound and each row, within its own tolerance."""
        parts = (x, self.x_lower, self.x_upper, abs(x)), (self.A @ x, self.y_lower, self.y_upper, abs(self.A) @ abs(x))
        return all((abs(v - v.clip(low, high)) <= TOLERANCE * (1 + terms)).all() for v, low, high, terms in parts)


@dataclass
class System(Constraints):
    feasible: bool

    @staticmethod
    def load(path):
        file = np.load(path)
        return System(*Constraints.read(file), bool(file["feasible"]))

    def shuffled(self, seed=0):
        rng = np.random.default_rng(seed)
        rows, columns = map(rng.permutation, self.A.shape)
        bounds = self.x_lower[columns], self.x_upper[columns], self.y_lower[rows], self.y_upper[rows]
        return System(self.A[rows][:, columns], *bounds, self.feasible)

    def many(self, count):
        """Feasible right-hand sides: the row bounds move with A times a random change of one solution."""
        rng, x = np.random.default_rng(0), with_highs(self).x
        moved = np.clip(x + 0.1 * (1 + abs(x)) * rng.standard_normal((count, len(x))), self.x_lower, self.x_upper)
        shift = (moved - x) @ self.A.T
        return replace(self, y_lower=self.y_lower + shift, y_upper=self.y_upper + shift)


def ours(s, device="cpu"):
    return sfp.solve(s.problem().to(device), rtol=TOLERANCE, atol=TOLERANCE)


def with_highs(s):
    rows = optimize.LinearConstraint(s.A, s.y_lower, s.y_upper)
    return optimize.milp(np.zeros(s.A.shape[1]), constraints=rows, bounds=(s.x_lower, s.x_upper))


def with_warm_highs(s):
    """Solve each right-hand side in one HiGHS model, whose simplex method starts from the last one's basis."""
    import highspy

    (m, n), highs = s.A.shape, highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(n, s.x_lower, s.x_upper)
    highs.addRows(m, s.y_lower[0], s.y_upper[0], s.A.nnz, s.A.indptr[:-1], s.A.indices, s.A.data)
    found, rows = [], np.arange(m, dtype=np.int32)
    for lower, upper in zip(s.y_lower, s.y_upper, strict=True):
        highs.changeRowsBounds(m, rows, lower, upper)
        highs.run()
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        found.append(highs.getSolution().col_value)
    return found


def with_piqp(s):
    """Solve each right-hand side in one PIQP model, which keeps its scaling and its pattern."""
    import piqp

    solver, equal, n = piqp.SparseSolver(), s.y_lower[0] == s.y_upper[0], s.A.shape[1]
    solver.settings.eps_abs = solver.settings.eps_rel = TOLERANCE
    solver.settings.check_duality_gap, solver.settings.preconditioner_reuse_on_update = False, True
    P, equations, others = (sparse.csc_matrix(M) for M in ((n, n), s.A[equal], s.A[~equal]))
    bounds = s.y_lower[0, ~equal], s.y_upper[0, ~equal], s.x_lower, s.x_upper
    solver.setup(P, np.zeros(n), equations, s.y_lower[0, equal], others, *bounds)
    for lower, upper in zip(s.y_lower, s.y_upper, strict=True):
        solver.update(b=lower[equal], h_l=lower[~equal], h_u=upper[~equal])
        assert solver.solve().name == "PIQP_SOLVED"


def is_decided(s, solution):
    status = sfp.Status(int(solution.status))
    assert status != sfp.Status.SOLVED or s.holds(solution.x.cpu().numpy())
    assert status != sfp.Status.INFEASIBLE or not s.feasible
    return status in (sfp.Status.SOLVED, sfp.Status.INFEASIBLE)


def one_at_a_time(systems, device):
    found = {}
    ours(next(iter(systems.values())), device)  # Imports are not timed.
    for name, s in ((name, s.shuffled()) for name, s in systems.items()):
        repeats = 3 if s.A.nnz < 20_000 else 1
        (seconds, solution), (peer, _) = (
            timed(partial(ours, s, device), repeats),
            timed(partial(with_highs, s), repeats),
        )
        found[name] = s.feasible, is_decided(s, solution), int(solution.iterations), seconds / peer
    rows = []
    for title, kinds in {"feasible": [True], "infeasible": [False], "all": [True, False]}.items():
        group = {name: result for name, result in found.items() if result[0] in kinds}
        _, decided, iterations, ratios = zip(*group.values(), strict=True)
        worst = max(group, key=lambda name, group=group: group[name][3])
        times = statistics.geometric_mean(ratios), min(ratios), f"{max(ratios):.3g} ({worst})"
        rows.append((title, f"{sum(decided)} of {len(group)}", int(statistics.median(iterations)), *times))
    print_table(["systems", "decided", "median iterations", "time over HiGHS's: geometric mean", "best", "worst"], rows)


def main():
    options = arguments(__doc__, data=True)
    systems, more = (
        {path.stem: System.load(path) for path in sorted((options.data / folder).glob("*.npz"))}
        for folder in ("netlib", "netlib_more")
    )
    one_at_a_time(systems | more, options.device)
    rows = []
    for name, s in ((name, s.many(BATCH)) for name, s in systems.items() if s.feasible):
        each = [replace(s, y_lower=low, y_upper=high) for low, high in zip(s.y_lower, s.y_upper, strict=True)][:32]
        cold = timed(lambda each=each: [with_highs(one) for one in each], 1)[0] / len(each) * BATCH
        works = partial(ours, s, options.device), partial(with_warm_highs, s), partial(with_piqp, s)
        own, warm, piqp = interleaved(dict(enumerate(works)), 0.3).values()
        solved = int(torch.sum(ours(s, options.device).solved))
        rows.append((name, solved, 1e3 * own / BATCH, 1e3 * warm / BATCH, warm / own, cold / own, piqp / own))
    header = ["solved", "ms a problem", "HiGHS, ms", "speed-up", "over HiGHS started afresh", "over PIQP"]
    print_table([f"{BATCH} right-hand sides", *header], rows)


if __name__ == "__main__":
    main()
