"""Rectangular windows of an image: cutting one out, and filters over the one around each pixel."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad


def box_sum(image: Tensor, side: int) -> Tensor:
    """Sum the square of this odd side around each pixel. On a CPU, `avg_pool2d` takes four times as long."""
    return pad(image, (side // 2,) * 4).unfold(-2, side, 1).sum(-1).unfold(-1, side, 1).sum(-1) if side > 1 else image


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
