"""Enlarging and smoothing images, with a backward pass that is deterministic on every device."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad


def enlarged(image: Tensor, size: tuple[int, ...]) -> Tensor:
    """Linear interpolation of the last dimensions to this size, as `interpolate` does it."""
    for dim, new in zip(range(-1, -1 - len(size), -1), size[::-1], strict=True):
        old = image.shape[dim]
        places = ((torch.arange(new, dtype=image.dtype, device=image.device) + 0.5) * (old / new) - 0.5).clamp(min=0)
        below = places.long()
        first, second = (image.index_select(dim, index) for index in (below, (below + 1).clamp(max=old - 1)))
        image = torch.lerp(first, second, (places - below).reshape(-1, *[1] * (-1 - dim)))
    return image


def box_sum(image: Tensor, side: int) -> Tensor:
    """The sum over the square of this odd side around each pixel."""
    return pad(image, (side // 2,) * 4).unfold(-2, side, 1).sum(-1).unfold(-1, side, 1).sum(-1) if side > 1 else image


def dilated(flags: Tensor, rows: int, columns: int) -> Tensor:
    """Whether any flag is set within so many rows and columns of each pixel."""
    near = flags.float()
    for reach in ((rows, 0), (0, columns)):
        near = max_pool2d(near, (2 * reach[0] + 1, 2 * reach[1] + 1), 1, reach)
    return near > 0
