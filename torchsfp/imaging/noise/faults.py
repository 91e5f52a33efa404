"""This module finds pixels whose error is not noise: those that saturated the sensor, and hot or dead ones."""

import math
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.flags import may_be_any
from torchsfp.imaging.noise.differences import sampled_rows
from torchsfp.imaging.noise.model import Noise, masked_mean
from torchsfp.linalg import per_sample

OUTLYING_SHARE, FEWEST_PIXELS = 1e-3, 256
"""At most this share of the pixels can be outliers, and an image with fewer pixels than this has none."""
REACH = 3.0
"""An outlier lies this many times the range of all other pixels beyond that range."""
LONELY = 0.1
"""Under a blur, a point of light gives its neighbours more than this share of its excess."""


def saturated_pixels(y: Tensor, seen: Tensor | None) -> Tensor | None:
    """Mark the pixels at the image's largest value, if that is a white of 8 bits or more, such as 1,
    255 or 4095/65535.
    """
    shown = y.detach() if seen is None else y.detach().masked_fill(~seen, 0.0)
    top = per_sample(shown.flatten(1).amax(1), y)
    codes = torch.where(top > 1, top, 65535 * top) + 1
    full = (codes > 255) & ((codes - codes.log2().round().exp2()).abs() < 0.002)
    return full & (shown == top) if may_be_any(full) else None


def outlying_pixels(y: Tensor, noise: Noise, seen: Tensor | None, sharp: bool) -> Tensor | None:
    """Mark the few pixels that lie far beyond all others. Unless the image is `sharp`, they must also stand alone."""
    if math.prod(y.shape[1:]) < FEWEST_PIXELS:
        return None
    y = y.detach() if seen is None else torch.where(seen, y, masked_mean(y, seen)).detach()
    values = sampled_rows(y.flatten(2, -2)).flatten(1)
    count = math.ceil(OUTLYING_SHARE * values.shape[1]) + 1
    low, high = (per_sample(values.topk(count, largest=end).values[:, -1], y) for end in (False, True))
    margin = REACH * (high - low + per_sample(noise.level + (0 if noise.photon is None else noise.photon), y).detach())
    outlying = (y > high + margin) | (y < low - margin)
    if not sharp and may_be_any(outlying):
        outlying = outlying & stands_alone((y - y.clamp(low, high)).abs(), LONELY)
    return outlying if may_be_any(outlying) else None


def stands_alone(sizes: Tensor, share: float) -> Tensor:
    """Mark the pixels whose eight neighbours are all below this share of their own size."""
    (height, width), padded, limit = sizes.shape[-2:], pad(sizes, (1, 1, 1, 1)), share * sizes
    places = [(row, column) for row in range(3) for column in range(3) if (row, column) != (1, 1)]
    return reduce(torch.logical_and, [padded[..., r : r + height, c : c + width] < limit for r, c in places])
