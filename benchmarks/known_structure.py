"""Time `solve` with a known sparsity, against scikit-learn's orthogonal matching pursuit, and with a known rank."""

from functools import partial

import numpy as np
import torch
from measure import arguments, interleaved, print_table, timed
from sklearn.linear_model import orthogonal_mp_gram

import torchsfp as sfp
from torchsfp import operators, sets

BATCH, ALONE, NONZEROS, MATRICES = 256, 16, 30, 32


def errors(found, truth):
    return (torch.as_tensor(found).cpu() - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)


def ours(A, b, radius):
    return sfp.solve(sfp.Problem(A, sets.Sparsity(NONZEROS), sets.Ball(b, radius))).x


def with_omp(A, b):
    """Its fastest way for a batch: the Gram matrix once, and no copies."""
    return orthogonal_mp_gram(A.T @ A, A.T @ b.T, n_nonzero_coefs=NONZEROS, copy_Xy=False).T


def sparse_recovery(noise, width, device):
    """The ball's radius is `width` times σ√m."""
    torch.manual_seed(0)
    A, radius = torch.nn.functional.normalize(torch.randn(240, 1024), dim=0), width * noise * 240**0.5
    x = (4 * torch.rand(BATCH, 1024) - 2) * (torch.rand(BATCH, 1024).argsort(1) < NONZEROS)
    b = x @ A.T + noise * torch.randn(BATCH, 240)
    there = A.to(device), b.to(device)
    works = {
        "ours": partial(ours, *there, radius),
        "peer": partial(with_omp, A.numpy(), b.numpy()),
        "ours alone": lambda: [ours(there[0], y, radius) for y in there[1][:ALONE]],
        "peer alone": lambda: [with_omp(A.numpy(), y[None]) for y in b[:ALONE].numpy()],
    }
    error, peer_error = (float(errors(works[name](), x).mean()) for name in ("ours", "peer"))
    seconds = interleaved(works, 0.3)
    ratios = seconds["peer"] / seconds["ours"], seconds["peer alone"] / seconds["ours alone"]
    return f"σ = {noise}, radius {width}σ√m", 1e3 * seconds["ours"] / BATCH, *ratios, error, peer_error


def completion(rank, seen, spread, device):
    """The singular values fall by the factor `spread`. The other column knows each true nuclear norm."""
    torch.manual_seed(0)
    x = (torch.randn(MATRICES, 40, rank) * torch.logspace(0, -1, rank, base=spread)) @ torch.randn(MATRICES, rank, 50)
    A, cells = operators.Mask(torch.rand(MATRICES, 40, 50) < seen), []
    for C in (sets.Rank(rank), sets.NuclearBall(torch.linalg.svdvals(x).sum(1))):
        problem = sfp.Problem(A, C, sets.Point(A(x))).to(device)
        seconds, solution = timed(partial(sfp.solve, problem, max_iterations=500), 1)
        found = errors(solution.x, x)
        cells += [int((found < 1e-2).sum()), float(np.median(found)), 1e3 * seconds / MATRICES]
    return f"rank {rank}, {seen:.0%} seen" + f", spread {spread}" * (spread > 1), *cells


if __name__ == "__main__":
    device = arguments(__doc__).device
    rows = [sparse_recovery(*setting, device) for setting in ((0.01, 1), (0.05, 1.1), (0.05, 1))]
    print_table(["noise", "ms a problem", "speed-up", "speed-up alone", "mean error", "matching pursuit's"], rows)
    rows = [completion(*setting, device) for setting in ((3, 0.45, 1), (3, 0.45, 100), (3, 0.25, 1), (8, 0.5, 1))]
    columns = [f"within 1e-2, of {MATRICES}", "median error", "ms a matrix"]
    print_table(["40 × 50", *columns, "`NuclearBall`: within 1e-2", *columns[1:]], rows)
