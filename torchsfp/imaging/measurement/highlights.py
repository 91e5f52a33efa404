"""A highlight is light far beyond the rest of an image.

It is set aside, the rest is restored without it, and it is then put back.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.imaging.noise.faults import LONELY, stands_alone
from torchsfp.imaging.windows import dilated
from torchsfp.linalg import peak, per_sample, safe_divide
from torchsfp.operators import Blur, Operator
from torchsfp.operators.blur import last_dims

ITERATIONS, ACCELERATION = 15, 1.5
"""Lamps are fitted by this many Richardson–Lucy steps, each raised to this power.

A higher one is faster, and less stable.
"""
LAMP, OVEREXPOSED, BRIGHTEST = 1.8, 1.12, 1e4
"""These are multiples of the saturation level.

Ringing alone keeps x below the first and Ax below the second, and no lamp exceeds the third.
"""
GLARE = 0.05
"""A measurement that gets this share of the saturation level from a lamp is not trusted for the rest of the scene."""
DARKEST = 1e-3
"""Light or weight below this share counts as none."""


@dataclass
class Highlights:
    """Highlights are put back by turning the restored x into (1 - share) x + light."""

    share: Tensor
    light: Tensor

    def put_back(self, x: Tensor) -> Tensor:
        return (1 - self.share) * x + self.light


def makes_lone_pixels(blur: Blur, y: Tensor) -> Tensor:
    """Tell whether a point of light can look like a hot pixel through each kernel, as through a core in
    a faint halo.
    """
    sizes = blur.kernel_for(y).detach().abs()
    spikes = stands_alone(sizes, 2 * LONELY) & (sizes > LONELY * sizes.amax(last_dims(blur.dims), keepdim=True))
    return spikes.any(last_dims(blur.dims), keepdim=True)


def lone_pixels(y: Tensor, outlying: Tensor, A: Operator) -> Highlights:
    """Return the outliers as highlights, with the values that they were measured at, on the image's grid."""
    flat = A(torch.ones_like(A.adjoint(y.detach())))
    weight = A.adjoint(flat)
    share, light = (
        safe_divide(A.adjoint(outlying * v), weight, vanishes=weight < DARKEST * peak(weight)) for v in (flat, y)
    )
    touched = share > DARKEST
    return Highlights(share * touched, light * touched)


@torch.no_grad()
def lamps(
    y: Tensor, saturated: Tensor, seen: Tensor | None, A: Operator, blur: Blur
) -> tuple[Highlights, Tensor, Tensor] | None:
    """Find the sources that saturated y through a blur, what they add to y, and the measurements that they spoil.

    A saturated pixel says only that Ax is at least y, so Q is a box there. The iteration of Richardson (1972) and Lucy
    (1974) finds points of light in a few steps. Each step leaves out the bounds that hold already.
    """
    weights = torch.ones_like(y) if seen is None else seen.to(y.dtype)
    level = peak(y * saturated)
    data, x = (weights * y / level).clamp(0, 1), A.adjoint(weights)
    A = A.bind(x)
    gain = peak(A(torch.ones_like(x)))

    def mean_behind(values: Tensor, weights: Tensor, otherwise: float) -> Tensor:
        return (A.adjoint(weights * values / gain) + DARKEST * otherwise) / (A.adjoint(weights / gain).relu() + DARKEST)

    x = mean_behind(data, weights, 0.0).clamp(min=DARKEST)
    for _ in range(ITERATIONS):
        image = (A(x) / gain).clamp(min=DARKEST)
        ratio = mean_behind(data / image, weights * ~(saturated & (image > data)), 1.0)
        x = (x * ratio.relu() ** ACCELERATION).clamp(DARKEST / 10, BRIGHTEST)
    near_saturated, near_overexposed = (
        A.adjoint(flags / gain) > 10 * DARKEST for flags in (saturated, saturated & (A(x) > OVEREXPOSED * gain))
    )
    sources = (near_saturated & (x > LAMP)) | (near_overexposed & (x > 1))
    if not may_be_any(sources):
        return None
    share = (dilated(sources, blur.kernel.shape[-2] // 2, blur.kernel.shape[-1] // 2) & (x > 1)).to(y.dtype)
    glare = A(share * (x - 1)) / gain * per_sample(sources.flatten(1).any(1), y)
    return Highlights(share, share * x * level / gain), glare * level, glare > GLARE
