"""The papers' experiments share this. Their problems come from `torchsfp.collection`, in float64 as in MATLAB."""

import sys
from itertools import islice
from pathlib import Path

import torch

import torchsfp as sfp

sys.path.append(str(Path(__file__).parents[1]))
from common import arguments, grey_photo, print_table, save, show_images

__all__ = ["arguments", "grey_photo", "print_table", "save", "show_images"]


def run_until(method, case, error, tolerance, limit):
    """Each sample's iterations until error(x, last x) < tolerance, infinite past the limit, and the errors."""
    curve, last, counts = [], case.x0 if case.x1 is None else case.x1, torch.tensor(torch.inf)
    for n, x in enumerate(islice(method.iterates(case.problem, case.x0, case.x1), limit), 1):
        curve.append(error(x, last))
        last, counts = x, torch.where(counts.isinf() & (curve[-1] < tolerance), n, counts)
        if counts.isfinite().all():
            break
    return counts, torch.stack(curve)


def solve(case, **options):
    """The default method, from the case's last start."""
    return sfp.solve(case.problem, x0=case.x0 if case.x1 is None else case.x1, **options)


def with_published(ours, published):
    """Cells that read "ours (published)"."""
    cells = [
        "over" if value == torch.inf else f"{value:.5g}" if value % 1 == 0 else f"{value:.4g}"
        for value in map(float, ours)
    ]
    return [cell if other is None else f"{cell} ({other})" for cell, other in zip(cells, published, strict=False)]


def snr(image, clean):
    return float(20 * (clean.norm() / (image - clean).norm()).log10())
