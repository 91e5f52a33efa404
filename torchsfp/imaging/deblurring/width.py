"""A stack's kernel is often a guess, and one that is too wide doubles every rim. The stack shows when it is.

A part of it is restored under ever narrower kernels. The result's edges shrink a little with each, whatever the truth.
Where rings vanish they shrink at once, and the kernel is narrowed to the last width at which they do.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool3d

from torchsfp.imaging.deblurring.kernel_error import edge_length
from torchsfp.imaging.kernels import offsets
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.restorer import Restorer
from torchsfp.imaging.windows import smoothed, taken
from torchsfp.operators import Blur, Mask
from torchsfp.runtime import eager, warn

SCALES = (0.9, 0.8, 0.7, 0.6, 0.5)
PART = (20, 48, 48)
"""The trials run on a part of this size, which is the richest in edges."""
ITERATIONS = 16
STEEP, LEVEL = 0.85, 0.94
"""Rings have vanished if a step leaves less than the first share of the edges. Above the second there were none."""
FIRST_STEEP = 0.7
"""They must begin to vanish by this scale."""


@eager
def at_fitting_width(kernel: Tensor, stack: Tensor, seen: Tensor | None, noise: Noise) -> Tensor:
    """Return the kernel, narrowed with a warning if one stack (1, C, D, H, W) shows it to be too wide."""
    with torch.no_grad():
        scale = _best_scale(kernel, stack, seen, noise)
    if scale == 1:
        return kernel
    warn(
        f"the stack's edges are sharper than its kernel allows, so the kernel was narrowed to {scale:.0%} of its width"
    )
    return _narrowed(kernel, scale)


def _best_scale(kernel: Tensor, stack: Tensor, seen: Tensor | None, noise: Noise) -> float:
    spans = _richest_part(stack, seen)
    part, noise = taken(stack, spans), noise.part(*spans)

    def length(scale: float) -> float:
        blur = Blur(_narrowed(kernel, scale), "reflect", dims=3)
        x = Restorer(iterations=ITERATIONS)(part, blur if seen is None else Mask(taken(seen, spans)) @ blur, noise)
        return float(edge_length(x)) + 1e-30

    best, before = 1.0, length(1.0)
    for scale in SCALES:
        share, before = (found := length(scale)) / before, found
        if share < STEEP:
            best = scale
        elif best < 1 or not share < LEVEL or scale <= FIRST_STEEP:
            break
    return best


def _richest_part(stack: Tensor, seen: Tensor | None) -> list[slice]:
    size = stack.shape[2:]
    counts: Any = tuple(-(-2 * length // side) for length, side in zip(size, PART, strict=True))
    detail = (stack - smoothed(stack)).abs()
    detail = detail if seen is None else detail * (smoothed(seen.to(stack.dtype)) == 1)
    place = torch.unravel_index(adaptive_avg_pool3d(detail.mean(1), counts).argmax().cpu(), counts)
    spans = []
    for index, count, length, side in zip(place, counts, size, PART, strict=True):
        start = max(min(int((index + 0.5) * length / count - side / 2), length - side), 0)
        spans.append(slice(start, min(start + side, length)))
    return spans


def _narrowed(kernel: Tensor, scale: float) -> Tensor:
    """Shrink it about its middle. Each voxel's weight is moved by sinc interpolation, which adds no blur."""
    for dim in (-3, -2, -1) * (scale != 1):
        places = offsets(kernel, dim)
        kernel = (kernel.movedim(dim, -1) @ (scale * places[:, None] - places).sinc()).movedim(-1, dim).relu()
    return kernel / kernel.sum((-3, -2, -1), keepdim=True)
