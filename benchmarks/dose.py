"""Decide five sets of dose bounds on the TG119 phantom at rtol = 1e-4, against HiGHS and SupPy under a time limit."""

import time

import numpy as np
from large import each_voxel_holds, suppy_iterates
from measure import arguments, print_table, timed
from scipy import optimize, sparse

import torchsfp as sfp
from torchsfp import sets

RTOL, TIME_LIMIT = 1e-4, 120
BOUNDS = [(48, 53, 25), (48, 53, 15), (48, 53, 8), (49, 52, 20), (47.5, 55, 10)]
"""The least dose in the target, the most anywhere, and the most in the core."""


def load(path, dtype=np.float32):
    file = np.load(path)
    arrays = file["data"].astype(dtype), file["indices"].astype(np.int32), file["indptr"]
    return sparse.csr_array(arrays, tuple(file["shape"])), file["structure"]


def limits(structure, bounds, dtype):
    least, most, core = bounds
    return np.where(structure == 0, least, -np.inf).astype(dtype), np.where(structure == 1, core, most).astype(dtype)


def misfit(A, lower, upper, x):
    dose = A @ x.astype(float)
    return float(np.square(dose - dose.clip(lower, upper)).sum())


def ours(A, lower, upper, device="cpu"):
    return sfp.solve(sfp.Problem(A, sets.Box(lower=0), sets.Box(lower, upper)).to(device), rtol=RTOL)


def with_highs(A, lower, upper):
    """Its interior-point method."""
    A, low = A.astype(float), np.isfinite(lower)
    rows, ends = sparse.vstack([A, -A[low]]), np.r_[upper, -lower[low]]
    result = optimize.linprog(np.zeros(A.shape[1]), rows, ends, method="highs-ipm", options={"time_limit": TIME_LIMIT})
    return {0: "solved", 2: "infeasible"}.get(result.status, "undecided")


def with_suppy(A, lower, upper):
    """CQ, until each voxel is within the tolerance. It cannot prove that there is no plan."""
    end = time.perf_counter() + TIME_LIMIT
    for _, x, dose, nearest in suppy_iterates(A, lower, upper):
        if (solved := each_voxel_holds(dose, nearest, RTOL)) or time.perf_counter() >= end:
            return "solved" if solved else "undecided", x


def main():
    options, rows = arguments(__doc__, data=True), []
    A, structure = load(options.data / "imrt" / "tg119.npz")
    for bounds in BOUNDS:
        data = (A, *limits(structure, bounds, A.dtype))
        seconds, solution = timed(lambda data=data: ours(*data, options.device), 1)
        own = sfp.Status(int(solution.status)).name, seconds, misfit(*data, solution.x.cpu().numpy())
        (slow, verdict), (_, (outcome, x)) = (
            timed(lambda f=f, data=data: f(*data), 1) for f in (with_highs, with_suppy)
        )
        rows.append((bounds, *own, f"{verdict} in {slow:.0f} s", outcome, misfit(*data, x)))
    print_table(["bounds, Gy", "status", "seconds", "misfit, Gy²", "HiGHS", "SupPy", "its misfit"], rows)


if __name__ == "__main__":
    main()
