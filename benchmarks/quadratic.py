"""Time Maros and Mészáros's quadratic programs and those of predictive control at rtol = 1e-7, against PIQP."""

import statistics
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from measure import arguments, first_calls, interleaved, print_table
from netlib import Constraints, read_matrix
from scipy import sparse

import torchsfp as sfp
from torchsfp import objectives

RTOL = 1e-7


@dataclass
class Quadratic(Constraints):
    """Minimise ½xᵀPx + qᵀx under the constraints."""

    P: sparse.csr_array
    q: np.ndarray
    least: float

    @staticmethod
    def load(path):
        file = np.load(path)
        return Quadratic(*Constraints.read(file), read_matrix(file, "P_"), file["q"], float(file["least"]))

    def is_right(self, x):
        """Within 1e-4 × (1 + |least|) of the least value, with each bound and each row held."""
        return self.holds(x) and abs(x @ (self.P @ x) / 2 + self.q @ x - self.least) <= 1e-4 * (1 + abs(self.least))


def ours(p, device="cpu", **options):
    parts = objectives.Quadratic(p.P, p.q), p.problem()
    return sfp.minimize(*(part if device == "cpu" else part.to(device) for part in parts), rtol=RTOL, **options)


def piqp_solver(p, tolerance=RTOL):
    """Its sparse solver, with the equations given apart from the other rows."""
    import piqp

    solver, equal = piqp.SparseSolver(), p.y_lower == p.y_upper
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tolerance)
    P, equations, others = (sparse.csc_matrix(M) for M in (p.P, p.A[equal], p.A[~equal]))
    bounds = p.y_lower[~equal], p.y_upper[~equal], p.x_lower, p.x_upper
    solver.setup(P, p.q, equations, p.y_lower[equal], others, *bounds)
    return solver


def with_piqp(p):
    """Its status's name, and x."""
    solver = piqp_solver(p)
    return solver.solve().name, solver.result.x.copy()


def compare(p, device):
    solution, (status, x) = ours(p, device), with_piqp(p)
    seconds = interleaved({"ours": partial(ours, p, device), "peer": partial(with_piqp, p)}, 0.02, 3)
    claims = solution.status not in (sfp.Status.MAX_ITERATIONS, sfp.Status.STALLED)
    right = bool(solution.solved) and p.is_right(solution.x.cpu().numpy())
    return right, claims and not right, status == "PIQP_SOLVED" and p.is_right(x), *(1e3 * t for t in seconds.values())


def as_batch(programs, device):
    """Those of one controller share P and A. PIQP is set up once, and given each one's vectors in turn."""
    vectors = {name: np.stack([getattr(p, name) for p in programs]) for name in ("q", "y_lower", "y_upper")}
    batch, equal = replace(programs[0], **vectors), programs[0].y_lower == programs[0].y_upper

    def in_turn():
        solver, found = piqp_solver(programs[0]), []
        for p in programs:
            solver.update(c=p.q, b=p.y_lower[equal], h_l=p.y_lower[~equal], h_u=p.y_upper[~equal])
            solver.solve()
            found.append(solver.result.x.copy())
        return found

    answers = ours(batch, device).x.cpu().numpy(), in_turn()
    right = [sum(p.is_right(x) for p, x in zip(programs, found, strict=True)) for found in answers]
    own, peer = interleaved({"ours": partial(ours, batch, device), "peer": in_turn}).values()
    return len(programs), *right, 1e3 * own, 1e3 * peer, own / peer


def main():
    options, rows = arguments(__doc__, data=True), []
    for folder in ("qp", "mpc"):
        paths = sorted((options.data / folder).glob("*.npz"))
        right, false, theirs, own, peer = zip(*(compare(Quadratic.load(p), options.device) for p in paths), strict=True)
        ratios = [a / b for a, b in zip(own, peer, strict=True)]
        times = statistics.median(own), statistics.median(peer), statistics.geometric_mean(ratios), min(ratios)
        rows.append((folder, f"{sum(right)} of {len(paths)}", sum(false), sum(theirs), *times))
    header = ["programs", "solved", "false status", "PIQP solved", "median ms", "PIQP's"]
    print_table([*header, "time over PIQP's: geometric mean", "best"], rows)
    rows = [
        (name, *as_batch([Quadratic.load(p) for p in (options.data / "mpc").glob(f"{name}*.npz")], options.device))
        for name in ("lipmwalk", "whlipbal")
    ]
    print_table(["controller", "programs", "solved", "PIQP solved", "ms", "PIQP's", "time over PIQP's"], rows)
    first_calls(partial(ours, Quadratic.load(options.data / "qp" / "qshare2b.npz")))


if __name__ == "__main__":
    main()
