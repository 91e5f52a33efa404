"""Estimating the noise of an image from the image."""

import math

import torch
from torch import Tensor


MEDIAN_OF_NORMAL = 0.6745
MOST_ROWS = 1024


def sampled_rows(image: Tensor) -> Tensor:
    """(B, C, strips, rows, W): all of a small image, and evenly spread strips of a large one."""
    height = image.shape[-2]
    if height <= MOST_ROWS:
        return image[..., None, :, :]
    return image.unfold(-2, 16, 16 * math.ceil(height / MOST_ROWS)).mT


def estimate_noise(image: Tensor, mask: Tensor | None = None) -> Tensor:
    """The standard deviation of white noise in each image (B, C, H, W), of shape (B,).

    It is the median size of a mixed difference, which cancels smooth content (Immerkær 1996). Fine texture in a sharp
    image raises it a little. With a `mask`, only differences of pixels where it is not 0 count; if
    no such pixels touch, as in a Bayer mosaic, they are taken two apart.

    Raises:
        ValueError: If the input is not a batch of real images.
    """
    if image.ndim != 4 or image.is_complex():
        raise ValueError(
            f"the noise can only be estimated from real images (B, C, H, W), not {tuple(image.shape)}: pass noise="
        )
    if mask is None:
        return _typical_difference(image, None, 2).nan_to_num(0.0)
    hidden = (mask == 0).expand_as(image)
    near = _typical_difference(image, hidden, 1)  # Few large neighbourhoods survive a mask.
    apart = _typical_difference(image[..., ::2, ::2], hidden[..., ::2, ::2], 2)
    return torch.where(near.isnan(), apart, near).nan_to_num(0.0)


def _typical_difference(image: Tensor, hidden: Tensor | None, order: int) -> Tensor:
    """Scaled to be the standard deviation of white noise. It is NaN for a sample that has no usable difference."""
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
    sizes = detail.abs().masked_fill(unusable, torch.nan).flatten(1)
    return _median(sizes) / (gain * MEDIAN_OF_NORMAL)


def _median(rows: Tensor) -> Tensor:
    """Of each row's numbers. `nanmedian` is faster, but has no deterministic form on a GPU."""
    if rows.is_cpu and not torch.are_deterministic_algorithms_enabled():
        return rows.nanmedian(1).values
    middle = ((~rows.isnan()).sum(1, keepdim=True) - 1).clamp(min=0) // 2
    return rows.sort(1).values.gather(1, middle)[:, 0]
