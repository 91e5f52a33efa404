"""Maros and Mészáros's quadratic programs and those of model-predictive control, at rtol = 1e-7, beside PIQP."""

import statistics
from dataclasses import dataclass
from functools import partial

import numpy as np
from measure import arguments, print_table, timed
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


def with_piqp(p, tolerance=RTOL):
    """Its sparse solver, with the equations given apart from the other rows. Returns its status's name and x."""
    import piqp

    solver, equal = piqp.SparseSolver(), p.y_lower == p.y_upper
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tolerance)
    P, equations, others = (sparse.csc_matrix(M) for M in (p.P, p.A[equal], p.A[~equal]))
    bounds = p.y_lower[~equal], p.y_upper[~equal], p.x_lower, p.x_upper
    solver.setup(P, p.q, equations, p.y_lower[equal], others, *bounds)
    return solver.solve().name, solver.result.x.copy()


def compare(p, device):
    seconds, solution = timed(partial(ours, p, device), 3)
    peer, (status, x) = timed(partial(with_piqp, p), 3)
    claims = solution.status not in (sfp.Status.MAX_ITERATIONS, sfp.Status.STALLED)
    right = bool(solution.solved) and p.is_right(solution.x.cpu().numpy())
    return right, claims and not right, status == "PIQP_SOLVED" and p.is_right(x), 1e3 * seconds, 1e3 * peer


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


if __name__ == "__main__":
    main()
