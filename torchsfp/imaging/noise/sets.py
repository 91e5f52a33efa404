"""What a set Q about y says of the error of y."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.imaging.noise.estimate import found_noise
from torchsfp.linalg import as_tensor, per_sample, safe_divide
from torchsfp.sets import Ball, Box, ConvexSet, Point

FINER_SHARE = 0.05
"""An image was not rounded to its box if this share of its neighbours differ by less than half the width."""


def noise_within(Q: Sequence[ConvexSet], y: Tensor) -> Tensor | float | None:
    """Return the noise that fills a point, a ball, or a box with bounds for each entry. Other sets state none."""
    for target in Q:
        target.check_fits(y)
        if isinstance(target, Point):
            return 0.0
        if isinstance(target, Ball):
            return as_tensor(target.value("radius", y.real), y).flatten() / y[0].numel() ** 0.5
        if (widths := _widths(target, y)) is not None:
            return _filling(widths.nan_to_num(0.0, 0.0), y)
    return None


def _filling(widths: Tensor, y: Tensor) -> Tensor:
    """Return the noise that is uniform within these widths. An image that was not rounded to them may show less."""
    deviation = widths / 12**0.5
    if y.ndim != 4 or not may_be_any(is_finer := _is_finer(widths, y)):
        return deviation
    shown = found_noise(y, None, sharp=False).as_white()
    share = safe_divide(shown, deviation.flatten(1).mean(1), 1.0).clamp(max=1)
    return deviation * per_sample(torch.where(is_finer, share, 1.0), y)


def rounded_samples(Q: Sequence[ConvexSet], y: Tensor) -> Tensor | None:
    """Tell which samples seem to have been rounded to the widths of a box, (B,)."""
    for target in Q:
        if (widths := _widths(target, y)) is not None:
            return ~_is_finer(widths.nan_to_num(0.0, 0.0), y)
    return None


def _is_finer(widths: Tensor, y: Tensor) -> Tensor:
    steps = y.detach().diff(dim=-1).abs()
    return ((steps > 0) & (steps < widths[..., 1:] / 2)).flatten(1).float().mean(1) > FINER_SHARE


def unbounded_entries(Q: Sequence[ConvexSet], y: Tensor) -> Tensor | None:
    """Mark the entries that a box leaves open on one side, as clipping does, in samples that have others."""
    for target in Q:
        if (widths := _widths(target, y)) is not None:
            unbounded = widths.isinf() & per_sample(widths.isfinite().flatten(1).any(1), y)
            return unbounded if may_be_any(unbounded) else None
    return None


def _widths(target: ConvexSet, y: Tensor) -> Tensor | None:
    """Return the widths of a box that bounds each entry by itself. One range for all says nothing of their error."""
    if not isinstance(target, Box):
        return None
    target.check_fits(y)
    lower, upper = (as_tensor(target.value(side, y), y) for side in target.sides)
    if torch.broadcast_tensors(lower, upper)[0].shape[-1:] != y.shape[-1:]:
        return None
    return (upper - lower).expand_as(y)
