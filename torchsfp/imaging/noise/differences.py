"""This module finds the level of white noise in an image that is too small, or has too many holes, to be cut into
blocks.
"""

import math

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.imaging.windows import dilated

MEDIAN_OF_NORMAL = 0.6745
MOST_ROWS = 1024
"""A taller image is sampled in strips of about this many rows in all. More would take longer and add little."""
FEWEST_DIFFERENCES = 200
"""A mask that leaves fewer second differences than this is taken to leave none."""


def sampled_rows(image: Tensor) -> Tensor:
    """Return all of a small image, or evenly spread strips of a large one, as (B, C, strips, rows, W)."""
    height = image.shape[-2]
    if height <= MOST_ROWS:
        return image[..., None, :, :]
    return image.unfold(-2, 16, 16 * math.ceil(height / MOST_ROWS)).mT


def white_level(image: Tensor, seen: Tensor | None) -> Tensor:
    """Estimate the level (B,) by the median size of a mixed difference, which cancels smooth content (Immerkær 1996).

    Only differences of pixels that are `seen` count. If none of those touch, they are taken two apart.
    """
    if seen is None:
        return _typical_difference(image, None, 2).nan_to_num(0.0)
    level = _typical_difference(image, ~seen, 2)
    for step, order in ((1, 1), (2, 2)):  # Few large neighbourhoods survive a mask.
        if may_be_any(level.isnan()):
            spare = _typical_difference(image[..., ::step, ::step], ~seen[..., ::step, ::step], order)
            level = torch.where(level.isnan(), spare, level)
    return level.nan_to_num(0.0)


def _typical_difference(image: Tensor, hidden: Tensor | None, order: int) -> Tensor:
    """Return the median difference, scaled to be the standard deviation of white noise.

    It is NaN for a sample that has no usable difference.
    """
    detail = sampled_rows(image).nan_to_num(0.0, 0.0, 0.0)
    unusable = (detail == 0) | (detail == 1)  # Clipped pixels have lost their noise.
    if hidden is not None:
        unusable = unusable | sampled_rows(hidden)
    gain = 1.0
    for dim in (-2, -1):
        steps = min(order, detail.shape[dim] - 1)
        detail, gain = detail.diff(steps, dim), gain * math.sqrt(math.comb(2 * steps, steps))
        for _ in range(steps):
            length = unusable.shape[dim] - 1
            unusable = unusable.narrow(dim, 0, length) | unusable.narrow(dim, 1, length)
    if gain == 1:
        return image.new_zeros(image.shape[0])
    unusable = (unusable | _near_constant(detail, unusable)).flatten(1)
    if hidden is not None and order == 2:
        few = (~unusable).sum(1, keepdim=True) < min(FEWEST_DIFFERENCES, unusable.shape[1] // 4)
        unusable = unusable | few
    sizes = detail.abs().flatten(1).masked_fill(unusable, torch.nan)
    return _median(sizes) / (gain * MEDIAN_OF_NORMAL)


def _near_constant(detail: Tensor, unusable: Tensor) -> Tensor:
    """Mark the constant areas and their edges, which say nothing of the noise."""
    changes = ((detail != 0) | unusable).flatten(1, 2)
    varied = dilated(changes, 1, 0) & dilated(changes, 0, 1)
    return dilated(~varied, 2, 2).reshape(detail.shape)


def _median(rows: Tensor) -> Tensor:
    """Return the median of each row's numbers. `nanmedian` is faster, but has no deterministic form on a GPU."""
    if rows.is_cpu and not torch.are_deterministic_algorithms_enabled():
        return rows.nanmedian(1).values
    middle = ((~rows.isnan()).sum(1, keepdim=True) - 1).clamp(min=0) // 2
    return rows.sort(1).values.gather(1, middle)[:, 0]
