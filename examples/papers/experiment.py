"""What the papers' experiments share. Everything is in float64, as in MATLAB."""

import sys
from itertools import islice
from pathlib import Path

import torch

import torchsfp as sfp
from torchsfp import sets

sys.path.append(str(Path(__file__).parents[1]))
from common import arguments, grey_photo, head_phantom, print_table, save, show_images

__all__ = ["arguments", "grey_photo", "head_phantom", "print_table", "save", "show_images"]

torch.set_default_dtype(torch.float64)


def spikes(n, counts, uniform=False):
    """A signal for each count, with that many entries of ±1, or in [-2, 2]."""
    values = 4 * torch.rand(len(counts), n) - 2
    return (values if uniform else values.sign()) * (torch.rand_like(values).argsort(1) < torch.tensor(counts)[:, None])


def lasso(A, x, relaxed=True, noise=0.0):
    """Find x from Ax and ‖x‖₁. Most of the papers replace the ball by half-spaces."""
    b, radius = x @ A.T, x.abs().sum(1)
    ball = sets.LevelSet(lambda v: v.abs().sum(1) - radius, torch.sign) if relaxed else sets.L1Ball(radius)
    return sfp.Problem(A, ball, sets.Point(b + noise * torch.randn_like(b)))


def run_until(method, problem, error, tolerance, limit, x0=None, x1=None):
    """Each sample's iterations until error(x, last x) < tolerance, infinite past the limit, and the errors."""
    curve, last, counts = [], x0 if x1 is None else x1, torch.tensor(torch.inf)
    for n, x in enumerate(islice(method.iterates(problem, x0, x1), limit), 1):
        curve.append(error(x, last))
        last, counts = x, torch.where(counts.isinf() & (curve[-1] < tolerance), n, counts)
        if counts.isfinite().all():
            break
    return counts, torch.stack(curve)


def beside(ours, published):
    """Cells that read "ours (published)"."""
    cells = [
        "over" if value == torch.inf else f"{value:.5g}" if value % 1 == 0 else f"{value:.4g}"
        for value in map(float, ours)
    ]
    return [cell if other is None else f"{cell} ({other})" for cell, other in zip(cells, published, strict=False)]


def snr(image, clean):
    return float(20 * (clean.norm() / (image - clean).norm()).log10())
