"""Enlarging images, with a backward pass that is deterministic on every device."""

import torch
from torch import Tensor


def enlarged(image: Tensor, size: tuple[int, ...]) -> Tensor:
    """Bilinear interpolation to (H, W), as `interpolate` does it."""
    for dim, new in zip((-1, -2), size[::-1], strict=True):
        old = image.shape[dim]
        places = ((torch.arange(new, dtype=image.dtype, device=image.device) + 0.5) * (old / new) - 0.5).clamp(min=0)
        below = places.long()
        first, second = (image.index_select(dim, index) for index in (below, (below + 1).clamp(max=old - 1)))
        image = torch.lerp(first, second, (places - below).reshape(-1, *[1] * (-1 - dim)))
    return image
