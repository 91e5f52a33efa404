"""Rectangular windows of an image: cutting one out, and filters over the one around each pixel."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

SAMPLED_PIXELS = 50_000
"""A quantile is found from about this many pixels, since sorting all of them would be slow."""


def box_sum(image: Tensor, side: int) -> Tensor:
    """Sum the square of this odd side around each pixel. On a CPU, `avg_pool2d` takes four times as long."""
    return pad(image, (side // 2,) * 4).unfold(-2, side, 1).sum(-1).unfold(-1, side, 1).sum(-1) if side > 1 else image


def smoothed(image: Tensor) -> Tensor:
    """Filter an image or a volume by (1, 2, 1) / 4 along each side, with its ends repeated."""
    for dim in range(2, image.ndim):
        length = image.shape[dim]
        padded = torch.cat([image.narrow(dim, 0, 1), image, image.narrow(dim, length - 1, 1)], dim)
        image = (padded.narrow(dim, 0, length) + padded.narrow(dim, 2, length)).add(image, alpha=2) / 4
    return image


def quantile(values: Tensor, chosen: Tensor, share: float) -> Tensor:
    """Return a quantile of the chosen values along the last dimension, which is kept.

    It is infinite if none is chosen.
    """
    ordered = values.masked_fill(~chosen, torch.inf).sort(-1).values
    return ordered.gather(-1, (share * (chosen.sum(-1, keepdim=True) - 1).clamp(min=0)).long())


def sampled_quantile(image: Tensor, share: float, counted: Tensor | None = None) -> Tensor:
    """Return a quantile in each channel, (B, C, 1, ...), of an even sample of the pixels that are `counted`."""
    dims = image.ndim - 2
    sample: tuple[Any, ...] = (
        ...,
        *[slice(None, None, max(1, round((image[0, 0].numel() / SAMPLED_PIXELS) ** (1 / dims))))] * dims,
    )
    values = image[sample].flatten(2)
    marks = (
        torch.ones_like(values, dtype=torch.bool) if counted is None else counted.expand_as(image)[sample].flatten(2)
    )
    return quantile(values, marks | ~marks.any(2, keepdim=True), share).reshape(*image.shape[:2], *[1] * dims)


def patched(image: Tensor, usable: Tensor) -> Tensor:
    """Give each pixel that is not usable the mean of the usable ones among its eight neighbours, or 0."""
    image = torch.where(usable, image, 0.0)
    return torch.where(usable, image, box_sum(image, 3) / box_sum(usable.to(image.dtype), 3).clamp(min=1))


def dilated(flags: Tensor, rows: int, columns: int) -> Tensor:
    """Mark the pixels that have a flag within so many rows and columns."""
    near = flags.float()
    for reach in ((rows, 0), (0, columns)):
        near = max_pool2d(near, (2 * reach[0] + 1, 2 * reach[1] + 1), 1, reach)
    return near > 0


def taken(values: Tensor, spans: Sequence[slice]) -> Tensor:
    """Take the spans of the last dimensions, which wrap around where they run past an end. A side of 1 broadcasts."""
    for dim, span in enumerate(spans, values.ndim - len(spans)):
        if (length := values.shape[dim]) == 1 or span == slice(None):
            continue
        if span.start >= 0 and span.stop <= length:
            values = values.narrow(dim, span.start, span.stop - span.start)
        else:
            values = values.index_select(dim, torch.arange(span.start, span.stop, device=values.device) % length)
    return values
