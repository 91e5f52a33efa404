"""Users pass photos and stacks with or without their leading dimensions. This module makes batches of them."""

import torch
from torch import Tensor

from torchsfp.imaging.metrics import unit_range
from torchsfp.operators.base import check_dims
from torchsfp.parts import Data, to_tensor


def as_batch(photo: Data, dims: int) -> tuple[Tensor, torch.Size]:
    """Return floats (B, C, H, W), or (B, C, D, H, W) with three `dims`, and the shape that the photo came in."""
    check_dims(dims)
    image, sides = unit_range(to_tensor(photo, "photo")), "H, W" if dims == 2 else "D, H, W"
    channels_last = image.ndim == dims + 1 and image.shape[-1] <= 4 < image.shape[0]
    if not dims <= image.ndim <= dims + 2 or channels_last:
        raise ValueError(
            f"photo must have shape ({sides}), (C, {sides}) or (B, C, {sides}), but has {tuple(image.shape)}"
            + ": for volumes, pass dims=3" * (image.ndim == 5 and dims == 2)
        )
    if image.is_complex():
        raise ValueError("photo must be real, but is complex: call a restorer on it, with the operator Blur(kernel)")
    return image.reshape(*[1] * (dims + 2 - image.ndim), *image.shape), image.shape
