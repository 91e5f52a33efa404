"""Time large sparse problems: radiotherapy planning against SupPy's CQ, and a million unknowns."""

import itertools
import time

import numpy as np
import torch
from measure import arguments, in_new_process, peak_megabytes, print_table, timed
from scipy import sparse
from scipy.sparse.linalg import svds

import torchsfp as sfp
from torchsfp import sets
from torchsfp.collection.phantoms import dose_bounds, dose_phantom

MOST_PEER_ITERATIONS = 10_000


def suppy_iterates(A, lower, upper):
    """Of its CQ from 0, at every 25th: the iterations so far, x, the dose, and the nearest dose within the bounds."""
    from suppy.feasibility import CQAlgorithm
    from suppy.projections import BoxProjection

    x, step = np.zeros(A.shape[1], A.dtype), 1.9 / float(svds(A, 1, return_singular_vectors=False)[0]) ** 2
    method = CQAlgorithm(A, BoxProjection(x.copy(), x + np.inf), BoxProjection(lower, upper), step)
    for n in itertools.count(1):
        x, _ = method.step(x)
        if n % 25 == 0:
            yield n, x, (dose := A @ x), dose.clip(lower, upper)


def each_voxel_holds(dose, nearest, rtol):
    return (abs(dose - nearest) <= rtol * (abs(dose) + abs(nearest))).all()


def with_suppy(A, lower, upper, rtol):
    """Iterations and seconds until the whole dose is within the tolerance, and until each voxel is, as in `solve`."""
    start, met = time.perf_counter(), {}
    for n, _, dose, nearest in suppy_iterates(A, lower, upper):
        if np.linalg.norm(dose - nearest) <= rtol * (np.linalg.norm(dose) + np.linalg.norm(lower)):
            met.setdefault("whole", (n, time.perf_counter() - start))
        if each_voxel_holds(dose, nearest, rtol) or n >= MOST_PEER_ITERATIONS:
            break
    return met["whole"], (n, time.perf_counter() - start)


def radiotherapy(device):
    matrix, structures, _ = dose_phantom(192)
    matrix, bounds, rows = matrix.coalesce(), dose_bounds(structures), []
    A = sparse.csr_array((matrix.values().numpy(), matrix.indices().numpy()), shape=matrix.shape)
    for rtol in (1e-3, 1e-4):

        def ours(rtol=rtol):
            return sfp.solve(sfp.Problem(A, sets.Box(lower=0), sets.Box(*bounds)).to(device), rtol=rtol)

        seconds, solution = timed(ours)
        assert solution.solved
        peer = with_suppy(A, *(b.numpy() for b in bounds), rtol)
        ratios = (f"{'> ' * (n == MOST_PEER_ITERATIONS)}{slow / seconds:.3g} ({n})" for n, slow in peer)
        rows.append((rtol, int(solution.iterations), seconds, *ratios))
    peers = "speed-up (SupPy's iterations) to the whole dose's tolerance", "to every voxel's"
    print_table([f"{A.nnz} non-zeros, rtol", "iterations", "seconds", *peers], rows)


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
