"""What a set Q about y says of the error of y."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.linalg import as_tensor, per_sample
from torchsfp.sets import Ball, Box, ConvexSet, Point


def noise_within(Q: Sequence[ConvexSet], y: Tensor) -> Tensor | float | None:
    """Return the noise that fills a point, a ball, or a box with bounds for each entry. Other sets state none."""
    for target in Q:
        target.check_fits(y)
        if isinstance(target, Point):
            return 0.0
        if isinstance(target, Ball):
            return as_tensor(target.value("radius", y.real), y).flatten() / y[0].numel() ** 0.5
        if (widths := _widths(target, y)) is not None:
            return widths.nan_to_num(0.0, 0.0) / 12**0.5
    return None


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
