"""Images come in many units, such as dim or from 0 to 255. Their exposure shows a prior the usual contrast."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.imaging.noise import Noise

MOST_NOISE = 0.1
"""An image is brightened no further than to this noise, the most that the shipped priors know under a blur."""
MOST_PHOTON_NOISE = 0.25
"""An image with more photon noise than this is dimmed, since the shipped priors know no more."""
LEAST_SIZE = 2.0**-30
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
    black: Tensor | None = None
    """The prior sees this value as 0, in an image that has both signs."""
    of_patch: bool = False
    """Whether this is a training patch, which is clipped with no regard to its light."""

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
        size = torch.maximum(size, noise.as_white().detach() / MOST_NOISE).clamp(min=LEAST_SIZE)
        return Exposure(1 / torch.minimum(size.log2().ceil().exp2(), white), white)

    @staticmethod
    def plain(like: Tensor) -> "Exposure":
        """Return the exposure of images that are taken as they are, in [0, 1]."""
        ones = like.real.new_ones(like.shape[0])
        return Exposure(ones, ones)

    def dimmed(self, noise: Noise, every_kind: bool) -> "Exposure":
        """Lower the gain until photon noise, or noise of `every_kind`, is no stronger than a prior knows."""
        most = torch.minimum(self.gain, (MOST_PHOTON_NOISE / noise.as_white().detach()).log2().floor().exp2())
        if every_kind or noise.photon is None:
            return replace(self, gain=most) if every_kind else self
        return replace(self, gain=torch.where(noise.photon > 0, most, self.gain))

    def shifted(self, start: Tensor, noise: Noise, signed: Tensor) -> "Exposure":
        """Bring the images that are `signed`, (B,), into [0, 1] for the prior."""
        if not may_be_any(signed):
            return self
        bottom, top = start.detach().flatten(1).aminmax(dim=1)
        size = torch.maximum(top - bottom, noise.as_white().detach() / MOST_NOISE).clamp(min=LEAST_SIZE)
        size = torch.maximum(size, -bottom / MOST_STRETCH)
        gain = torch.where(signed, 1 / (0.8 * size).log2().ceil().exp2(), self.gain)
        return replace(self, gain=gain, black=torch.where(signed, bottom, 0.0))
