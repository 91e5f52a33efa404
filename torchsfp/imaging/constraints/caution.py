"""Denoising with nothing given changes an image by no more than its noise explains, in any neighbourhood."""

import math

import torch
from torch import Tensor

from torchsfp.imaging.noise import Noise
from torchsfp.imaging.windows import box_sum
from torchsfp.linalg import per_sample, safe_divide

WINDOW = 7
"""The change is averaged over squares of this side."""
SIGNIFICANCE = 2.0
"""Its energy may exceed the noise's by so many standard errors. Beyond that it is detail, and is given back."""
STRONG_NOISE = 0.03
"""At this noise, at the prior's exposure, twice as much is allowed. A prior's errors are small beside it."""
STRONG_GRAIN = 0.018
"""Correlated noise is estimated on the low side, so there the allowance doubles here, and then grows much faster."""


def within_noise(x: Tensor, y: Tensor, noise: Noise, seen: Tensor | None, gain: Tensor) -> Tensor:
    """Draw x back towards the pixels of y that are `seen`, where it has moved further than the noise allows."""
    weights = torch.ones_like(y) if seen is None else seen.to(y.dtype)
    change, level = weights * (x - y), noise.as_white()
    chance = SIGNIFICANCE * math.sqrt(2 / (y.shape[1] * WINDOW**2))
    more = torch.where(noise.is_correlated(), (gain * level / STRONG_GRAIN) ** 4, (gain * level / STRONG_NOISE) ** 2)
    tolerated = level.square() * (1 + chance + more)
    variance = per_sample(tolerated, y) * (weights if noise.variance is None else weights * noise.variance)
    allowed, found = (box_sum(v.mean(1, keepdim=True), WINDOW) for v in (variance, change.square()))
    return x - change * (1 - safe_divide(allowed, torch.maximum(found, allowed)))


def as_grey_as(x: Tensor, y: Tensor) -> Tensor:
    """Take the tint out of the samples whose y is a grey image stored in three channels."""
    is_grey = (y == y[:, :1]).flatten(1).all(1)
    return torch.where(per_sample(is_grey, x), x.mean(1, keepdim=True), x)
