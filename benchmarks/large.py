"""Large sparse problems: radiotherapy planning against SupPy's CQ, and a million unknowns."""

import sys
from pathlib import Path

import numpy as np
import torch
from measure import arguments, in_new_process, peak_megabytes, print_table, timed
from scipy import sparse
from scipy.sparse.linalg import svds

import torchsfp as sfp
from torchsfp import sets

MOST_PEER_ITERATIONS = 50_000


def with_suppy(A, lower, upper, residual):
    from suppy.feasibility import CQAlgorithm
    from suppy.projections import BoxProjection

    x, step = np.zeros(A.shape[1], A.dtype), 1.9 / float(svds(A, 1, return_singular_vectors=False)[0]) ** 2
    method = CQAlgorithm(A, BoxProjection(x.copy(), x + np.inf), BoxProjection(lower, upper), step)
    for n in range(1, MOST_PEER_ITERATIONS + 1):
        x, _ = method.step(x)
        if n % 25 == 0 and (reached := np.linalg.norm((dose := A @ x) - dose.clip(lower, upper))) <= residual:
            break
    return n, float(reached)


def radiotherapy(device):
    sys.path.append(str(Path(__file__).parents[1] / "examples"))
    from radiotherapy import dose_bounds, phantom

    matrix, structures, _ = phantom()
    matrix, bounds, rows = matrix.coalesce(), dose_bounds(structures), []
    A = sparse.csr_array((matrix.values().numpy(), matrix.indices().numpy()), shape=matrix.shape)
    for rtol in (1e-3, 1e-4):

        def ours(rtol=rtol):
            return sfp.solve(sfp.Problem(A, sets.Box(lower=0), sets.Box(*bounds)).to(device), rtol=rtol)

        seconds, solution = timed(ours)
        assert solution.solved
        # The peer may stop at the tolerance, even where ours went further.
        dose = np.linalg.norm(A @ solution.x.cpu().numpy())
        allowed = rtol * (dose + float(bounds[0].norm()))
        slow, (count, reached) = timed(lambda r=allowed: with_suppy(A, *(b.numpy() for b in bounds), r), 1)
        own = int(solution.iterations), float(solution.residual), seconds
        rows.append((rtol, *own, count, reached, slow, slow / seconds))
    costs = ["iterations", "residual", "seconds"]
    print_table([f"{A.nnz} non-zeros, rtol", *costs, "SupPy: iterations", *costs[1:], "speed-up"], rows)


def million(device, m=500_000, n=1_000_000, per_row=20):
    rng = np.random.default_rng(0)
    columns, pointers = rng.integers(n, size=m * per_row, dtype=np.int32), np.arange(m + 1, dtype=np.int32) * per_row
    A = sparse.csr_array((rng.standard_normal(m * per_row, np.float32), columns, pointers), shape=(m, n))
    b = torch.from_numpy(A @ rng.random(n, np.float32))
    seconds, solution = timed(lambda: sfp.solve(sfp.Problem(A, sets.Box(0, 1), sets.Point(b)).to(device)), 1)
    return (
        f"{m} × {n}",
        A.nnz,
        sfp.Status(int(solution.status)).name,
        int(solution.iterations),
        seconds,
        peak_megabytes(),
    )


if __name__ == "__main__":
    device = arguments(__doc__).device
    radiotherapy(device)
    print_table(["size", "non-zeros", "status", "iterations", "seconds", "peak MB"], [in_new_process(million, device)])
