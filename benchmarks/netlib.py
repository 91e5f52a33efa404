"""The constraint systems of Netlib's linear programs, at rtol = atol = 1e-6, beside HiGHS and SupPy."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from measure import arguments, print_table, timed
from scipy import optimize, sparse

import torchsfp as sfp
from torchsfp import sets

TOLERANCE, ITERATIONS, BATCH = 1e-6, 3000, 256


@dataclass
class System:
    """x_lower ≤ x ≤ x_upper and y_lower ≤ Ax ≤ y_upper."""

    A: sparse.csr_array
    x_lower: np.ndarray
    x_upper: np.ndarray
    y_lower: np.ndarray
    y_upper: np.ndarray
    feasible: bool

    @staticmethod
    def load(path):
        file = np.load(path)
        A = sparse.csr_array((file["data"], file["indices"], file["indptr"]), shape=tuple(file["shape"]))
        return System(A, *(file[f"{v}_{end}"] for v in "xy" for end in ("lower", "upper")), bool(file["feasible"]))

    def scrambled(self, seed=0):
        """The rows shuffled, and multiplied by factors from 0.01 to 100."""
        rng = np.random.default_rng(seed)
        order, factors = rng.permutation(self.A.shape[0]), 10 ** rng.uniform(-2, 2, self.A.shape[0])
        A = sparse.csr_array(sparse.diags_array(factors) @ self.A[order])
        return replace(self, A=A, y_lower=factors * self.y_lower[order], y_upper=factors * self.y_upper[order])

    def many(self, count):
        """Feasible right-hand sides: the row bounds move with A times a random change of one solution."""
        rng, x = np.random.default_rng(0), with_highs(self).x
        moved = np.clip(x + 0.1 * (1 + abs(x)) * rng.standard_normal((count, len(x))), self.x_lower, self.x_upper)
        shift = (moved - x) @ self.A.T
        return replace(self, y_lower=self.y_lower + shift, y_upper=self.y_upper + shift)

    def holds(self, x):
        pairs = (x, self.x_lower, self.x_upper), (self.A @ x, self.y_lower, self.y_upper)
        return all(
            np.linalg.norm(v - v.clip(low, high)) <= TOLERANCE * (1 + np.linalg.norm(v)) for v, low, high in pairs
        )


def ours(s, device="cpu"):
    problem = sfp.Problem(s.A, sets.Box(s.x_lower, s.x_upper), sets.Box(s.y_lower, s.y_upper)).to(device)
    return sfp.solve(problem, rtol=TOLERANCE, atol=TOLERANCE, max_iterations=ITERATIONS)


def with_highs(s):
    rows = optimize.LinearConstraint(s.A, s.y_lower, s.y_upper)
    return optimize.milp(np.zeros(s.A.shape[1]), constraints=rows, bounds=(s.x_lower, s.x_upper))


def with_suppy(s):
    from suppy.feasibility import CQAlgorithm
    from suppy.projections import BoxProjection

    step = 1.9 / sparse.linalg.svds(s.A, 1, return_singular_vectors=False)[0] ** 2
    method = CQAlgorithm(s.A, BoxProjection(s.x_lower, s.x_upper), BoxProjection(s.y_lower, s.y_upper), step)
    x = np.zeros(s.A.shape[1])
    for n in range(1, ITERATIONS + 1):
        x, _ = method.step(x)
        if n % 10 == 0 and s.holds(x):
            return "solved"
    return "not solved"


def verdict(s, solution):
    status = sfp.Status(int(solution.status))
    assert status != sfp.Status.SOLVED or s.holds(solution.x.cpu().numpy())
    assert status != sfp.Status.INFEASIBLE or not s.feasible
    return f"{status.name}, {int(solution.iterations)}"


def main():
    options = arguments(__doc__, data=True)
    systems = {path.stem: System.load(path) for path in sorted((options.data / "netlib").glob("*.npz"))}
    rows = []
    for name, s in sorted(systems.items(), key=lambda item: not item[1].feasible):
        seconds, solution = timed(lambda s=s: ours(s, options.device), 3)
        results = verdict(s, solution), 1e3 * seconds, verdict(s.scrambled(), ours(s.scrambled(), options.device))
        slow, outcome = timed(lambda s=s: with_suppy(s), 1)
        peers = 1e3 * timed(lambda s=s: with_highs(s))[0], outcome, 1e3 * slow
        rows.append((name, "{} × {}".format(*s.A.shape), "yes" if s.feasible else "no", *results, *peers))
    print_table(["", "size", "feasible", "torchsfp, iterations", "ms", "scrambled", "HiGHS, ms", "SupPy", "ms"], rows)
    rows = []
    for name, s in ((name, s.many(BATCH)) for name, s in systems.items() if s.feasible):
        seconds, solution = timed(lambda s=s: ours(s, options.device), 1)
        each = [replace(s, y_lower=low, y_upper=high) for low, high in zip(s.y_lower, s.y_upper, strict=True)][:32]
        slow = timed(lambda each=each: [with_highs(one) for one in each], 1)[0] / len(each)
        rows.append((name, int(torch.sum(solution.solved)), 1e3 * seconds / BATCH, 1e3 * slow, slow * BATCH / seconds))
    print_table([f"{BATCH} right-hand sides", "solved", "ms a problem", "HiGHS, ms", "speed-up"], rows)


if __name__ == "__main__":
    main()
