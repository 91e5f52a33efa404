"""Time `minimize` with the ℓ1 norm against spgl1 and scikit-learn's orthogonal matching pursuit, all in float64."""

from functools import partial

import numpy as np
import spgl1
import torch
from measure import arguments, interleaved, print_table
from sklearn.linear_model import orthogonal_mp

import torchsfp as sfp
from torchsfp import sets

BATCH, PEER_SAMPLES, NONZEROS = 256, 32, 30


def ours(A, b, radius):
    """A is copied, so that no call finds a factorisation of an earlier one."""
    problem = sfp.Problem(A.clone(), Q=sets.Ball(b, radius) if radius else sets.Point(b))
    solution = sfp.minimize(sfp.objectives.L1(), problem, rtol=1e-4)
    assert solution.solved.all()
    return solution.x.cpu().numpy()


def with_spgl1(A, b, radius):
    return np.array([(spgl1.spg_bpdn(A, y, radius) if radius else spgl1.spg_bp(A, y))[0] for y in b])


def with_omp(A, b, radius):
    """It stops at the same misfit, and does not minimise the ℓ1 norm."""
    return orthogonal_mp(A, b.T, tol=max(radius**2, 1e-9), precompute=True).T


def compare(noise, device):
    torch.manual_seed(0)
    A, radius = torch.nn.functional.normalize(torch.randn(240, 1024), dim=0), noise * 240**0.5
    x = (4 * torch.rand(BATCH, 1024) - 2) * (torch.rand(BATCH, 1024).argsort(1) < NONZEROS)
    b = x @ A.T + noise * torch.randn(BATCH, 240)
    wide, there = (A.double().numpy(), b.double().numpy()), (A.double().to(device), b.double().to(device))
    works = {
        "spgl1": partial(with_spgl1, wide[0], wide[1][:PEER_SAMPLES], radius),
        f"torchsfp, batch of {BATCH}": partial(ours, *there, radius),
        "torchsfp, alone": lambda: np.concatenate([ours(there[0], y[None], radius) for y in there[1][:PEER_SAMPLES]]),
        "torchsfp, the batch in float32": partial(ours, A.to(device), b.to(device), radius),
        f"matching pursuit, batch of {BATCH}": partial(with_omp, *wide, radius),
    }
    results = {name: work() for name, work in works.items()}
    runs = {name: (seconds, results[name]) for name, seconds in interleaved(works, 0.3).items()}
    (slow, least), rows = runs["spgl1"], []
    for name, (seconds, found) in runs.items():
        each, first, truth = seconds / len(found), found[:PEER_SAMPLES], x[:PEER_SAMPLES].numpy()
        apart = abs(abs(first).sum(1) / abs(least).sum(1) - 1).max()
        error = np.median(np.linalg.norm(first - truth, axis=1) / np.linalg.norm(truth, axis=1))
        rows.append((name, 1e3 * each, slow / PEER_SAMPLES / each, f"{apart:.3%}", float(error)))
    print_table([f"σ = {noise}", "ms a problem", "speed-up", "ℓ1 norm off spgl1's by", "median error of x"], rows)


if __name__ == "__main__":
    for level in (0.0, 0.01):
        compare(level, arguments(__doc__).device)
