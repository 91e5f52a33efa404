"""Images come in many units, such as dim or from 0 to 255. This module finds their range, and clips to it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.flags import checkable, may_be_any
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.windows import box_sum
from torchsfp.linalg import peak, per_sample, safe_divide
from torchsfp.runtime import warn
from torchsfp.sets import Box

MOST_NOISE = 0.1
"""An image is brightened no further than to this noise, the most that the shipped priors know under a blur."""
MOST_PHOTON_NOISE = 0.25
"""An image with more photon noise than this is dimmed, since the shipped priors know no more."""
LOST_LIGHT, DEBT_WINDOW = 0.1, 11
"""Clipping warns if it removes this share of the light. Negative values are paid for within a square of this side."""
BEYOND_WHITE = 4.0
"""No image in [0, 1] gives a start this bright, whatever its noise or ringing."""
MOST_MEAN, MOST_STRETCH = 1.5, 32
"""A start with a larger mean is not in [0, 1] either. Haze is stretched at most this much more than dimness."""


@dataclass
class Exposure:
    """An exposure says how an image is scaled for a prior, by powers of two of shape (B,).

    Both are 1 for an image that fills most of [0, 1].
    """

    gain: Tensor
    """The image is multiplied by this, so that the prior sees it at the usual contrast."""
    white: Tensor
    """This is the top of the image's range."""
    clips: bool = True
    """If this is set, the result is kept below white."""
    warns: bool = True
    """If this is set, clipping much light gives a warning.

    It is not in a training patch, or in an overexposed photo.
    """
    paired: bool = False
    """If this is set, the channels are the two planes of complex ones, which have no range to keep to."""

    @staticmethod
    def of(start: Tensor, noise: Noise, *, by_contrast: bool = True) -> "Exposure":
        """Find the exposure of a first estimate, whose noise is in the same units.

        With `by_contrast`, a hazy image is stretched too, beyond 1.
        """
        values, level = start.detach().flatten(1), noise.level.detach()
        top, bottom, mean = values.amax(1), values.amin(1), values.mean(1)
        spike = 6 * level if noise.photon is None else 6 * level + 3 * noise.photon.detach()
        bright, most = (mean > MOST_MEAN + level) | (top > BEYOND_WHITE + spike), top
        if noise.brightest is not None:
            bright, most = bright | (noise.brightest > BEYOND_WHITE / 2), torch.maximum(top, 2 * noise.brightest)
        white = torch.where(bright, most.clamp(min=1).log2().ceil().exp2(), 1.0)
        size = torch.minimum(top, torch.maximum(2 * (top - bottom), top / MOST_STRETCH)) if by_contrast else top
        size = torch.maximum(size, noise.as_white().detach() / MOST_NOISE).clamp(min=2.0**-30)
        return Exposure(1 / torch.minimum(size.log2().ceil().exp2(), white), white)

    @staticmethod
    def plain(like: Tensor) -> "Exposure":
        """Return the exposure of images that are taken as they are, in [0, 1]."""
        ones = like.real.new_ones(like.shape[0])
        return Exposure(ones, ones, warns=False)

    def dimmed(self, noise: Noise, every_kind: bool) -> "Exposure":
        """Lower the gain until photon noise, or noise of `every_kind`, is no stronger than a prior knows."""
        most = torch.minimum(self.gain, (MOST_PHOTON_NOISE / noise.as_white().detach()).log2().floor().exp2())
        if every_kind or noise.photon is None:
            return replace(self, gain=most) if every_kind else self
        return replace(self, gain=torch.where(noise.photon > 0, most, self.gain))

    def box(self, x: Tensor) -> Box:
        if self.paired:
            return Box()
        return Box(0, per_sample(self.white, x)) if self.clips else Box(0)

    def clip(self, x: Tensor) -> Tensor:
        if self.paired:
            return x
        return x.clamp(x.new_zeros(()), per_sample(self.white, x)) if self.clips else _without_negatives(x)


def _without_negatives(x: Tensor) -> Tensor:
    """Remove each negative value, and take as much from the positive ones around it.

    Clipping it would add to a star's light.
    """
    light, debt = x.relu(), (-x).relu()
    around = box_sum(light, DEBT_WINDOW)
    share = safe_divide(debt, around, vanishes=around < 1e-6 * peak(x))
    return light * (1 - box_sum(share, DEBT_WINDOW)).relu()


def warn_if_light_is_lost(x: Tensor, exposure: Exposure, noise: Tensor | float = 0.0) -> None:
    """Warn if clipping will remove much of an image's light.

    Light is counted above the image's mean, so that a sky adds none.
    """
    if exposure.clips and exposure.warns and checkable(x) and checkable(exposure.white):
        values, white = x.detach().flatten(1), (exposure.white + 4 * noise).detach()
        lost, light = ((values - level[:, None]).relu().sum(1) for level in (white, values.mean(1)))
        if (much := (lost > LOST_LIGHT * light) & (values.amax(1) > 1.5 * white)).any():
            warn(
                f"clipping at white removes much of the light, which reaches {float(values[much].max()):.2g} where "
                f"white is {float(exposure.white[much].max()):g}: to keep it, pass clip=False, or the option --no-clip"
            )


def warn_if_signed(start: Tensor, noise: Tensor, exposure: Exposure) -> None:
    if checkable(start) and checkable(noise):
        limit = per_sample(0.25 * exposure.white + 3 * noise.detach(), start)
        if may_be_any(signed := (start < -limit).flatten(1).float().mean(1) > 0.05) and signed.any():
            warn(
                f"y has values down to {float(start.detach().min()):.3g}, but images run from 0 to 1, so the result is "
                "clipped at 0: if they were normalised, undo that first"
            )
