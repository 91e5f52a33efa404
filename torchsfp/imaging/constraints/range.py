"""The range of an image is [0, 1] wherever an image in it fits the data, and is open on a side where none does."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsfp.flags import checkable, may_be_any
from torchsfp.imaging.fidelity import Fidelity
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.noise.model import masked_mean
from torchsfp.imaging.windows import box_sum
from torchsfp.linalg import peak, per_sample, safe_divide
from torchsfp.runtime import warn
from torchsfp.sets import Box

ROUNDS = 4
"""The search for an image in the range that fits takes up to this many data steps."""
CONTRAST = 0.2
"""Those steps expect errors of this size, at the prior's exposure. More finds narrower peaks, and magnifies noise."""
WINDOWS = (1, 4, 16)
"""The image is averaged over squares of these sides. Large ones show a faint excess, and small ones a star."""
SIGNIFICANCE = 6.0
"""An excess counts from this many standard deviations of its noise."""
RINGING = 0.1
"""Those few steps may leave this much ringing in one pixel, if the operator mixes pixels."""
WEAKER_SIDE = 0.25
"""A side whose evidence is below this share of the other's stays closed, since that side's ringing may explain it."""
NOTABLE_LIGHT, LOST_LIGHT = 0.02, 0.1
"""Clipping that would change the first share of the light keeps it. If it must remove the second, it warns."""
DEBT_WINDOW = 11
"""What is clipped is made up for within a square of this side."""


@dataclass
class Range:
    """The bounds of each image, (B, 1, ...), which are infinite on an open side."""

    lower: Tensor
    upper: Tensor
    fixed: bool
    """Whether the bounds hold whatever the data says."""

    @staticmethod
    def of(white: Tensor, like: Tensor, *, has_top: bool, fixed: bool) -> "Range":
        top = per_sample(white, like)
        return Range(torch.zeros_like(top), top if has_top else torch.full_like(top, math.inf), fixed)

    def box(self) -> Box:
        return Box(self.lower, self.upper)

    def clip(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def clip_keeping_light(self, x: Tensor) -> Tensor:
        """Clip, and take from the pixels around what that adds. Clipping alone would add to a star's light.

        Light above white is spread in the same way, unless the range is fixed: that may be too small to hold it.
        """
        x = torch.where(self.lower.isfinite(), _without_negatives(x), x)
        if not self.fixed and may_be_any(x > self.upper):
            white = self.upper.nan_to_num(posinf=0.0)
            x = torch.where(self.upper.isfinite(), white - _without_negatives(white - x), x)
        return self.clip(x)

    @torch.no_grad()
    def widened(self, x: Tensor, fidelity: Fidelity, noise: Noise, gain: Tensor) -> "Range":
        """Open the sides that the data refutes, given an estimate x on the canvas and the noise on the fidelity's data.

        If x lies beyond the range, it is clipped and stepped onto the data, in turn. Ringing dies away under that, and
        an excess that the data demands comes back each time.
        """
        if self.fixed:
            return self
        deviation = _deviation(noise, fidelity, x)
        damping = (gain * noise.level / CONTRAST).square()
        below, above = self._evidence(x, fidelity, deviation, gain)
        for n in range(ROUNDS if fidelity.mixes else 1):
            if not may_be_any(suspect := torch.maximum(below, above) > 1):
                return self
            inside = self.clip(x)
            step = fidelity.correction(inside, damping)
            if n == 0:  # The step shows how far the operator magnifies the noise, and any error of its own.
                magnified = masked_mean(fidelity.crop(step).abs(), fidelity.crop(inside == x))
                deviation = torch.maximum(deviation, magnified)
            x = inside - step
            evidence = self._evidence(x, fidelity, deviation, gain)
            below, above = (side * suspect for side in evidence)
        least = (WEAKER_SIDE * torch.maximum(below, above)).clamp(min=1)
        lower, upper = self.lower.masked_fill(below > least, -math.inf), self.upper.masked_fill(above > least, math.inf)
        return replace(self, lower=lower, upper=upper)

    def _evidence(self, x: Tensor, fidelity: Fidelity, deviation: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far x lies below and above the range, in multiples of what noise and ringing allow."""
        x, means = fidelity.crop(x), []
        excess = torch.stack([self.lower - x, x - self.upper], 1)
        for side in (side for side in WINDOWS if side <= min(x.shape[-2:])):
            # The ringing of a blur is fine, and averages out as noise does. Streaks and aliases are coarser.
            ringing = fidelity.mixes * RINGING / (side if fidelity.local else side**0.5)
            allowed = SIGNIFICANCE * deviation / side + per_sample(ringing / gain, x)
            shares = (excess / allowed[:, None]).reshape(2 * x.shape[0], -1, *x.shape[-2:])
            means.append((shares if side == 1 else avg_pool2d(shares, side)).flatten(1).amax(1))
        below, above = torch.stack(means).amax(0).reshape(-1, 2).unbind(1)
        return per_sample(below, x), per_sample(above, x)


def _deviation(noise: Noise, fidelity: Fidelity, x: Tensor) -> Tensor:
    """Return the size of the noise at each pixel, in its strongest band. Few photons have a long tail."""
    level = noise.level if noise.spectrum is None else noise.level * noise.spectrum.flatten(1).amax(1)
    deviation = per_sample(level, x)
    if fidelity.variance is not None:
        deviation = deviation * fidelity.crop(fidelity.on_canvas(fidelity.variance)).clamp(min=1).sqrt()
    return deviation if noise.photon is None else deviation + per_sample(noise.photon, x) / 2


def _without_negatives(x: Tensor) -> Tensor:
    """Remove each negative value, and take as much from the positive ones around it."""
    light, debt = x.relu(), (-x).relu()
    around = box_sum(light, DEBT_WINDOW)
    share = safe_divide(debt, around, vanishes=around < 1e-6 * peak(x))
    return light * (1 - box_sum(share, DEBT_WINDOW)).relu()


def _light(values: Tensor) -> Tensor:
    """Return the light in each row above its mean, so that a sky adds none."""
    return (values - values.mean(1, keepdim=True)).relu().sum(1)


def holds_light_beyond(x: Tensor, white: Tensor) -> Tensor:
    """Tell which images have a notable share of their light outside [0, white], (B, 1, ...)."""
    values = x.detach().flatten(1)
    beyond = (-values).relu().sum(1) + (values - white[:, None]).relu().sum(1)
    return per_sample(beyond > NOTABLE_LIGHT * _light(values), x)


def warn_if_light_is_lost(x: Tensor, white: Tensor, noise: Tensor) -> None:
    """Warn if clipping at white will remove much of an image's light."""
    if checkable(x) and checkable(white):
        values, top = x.detach().flatten(1), (white + 4 * noise).detach()
        lost = (values - top[:, None]).relu().sum(1)
        if (much := (lost > LOST_LIGHT * _light(values)) & (values.amax(1) > 1.5 * top)).any():
            warn(
                f"clipping at white removes much of the light, which reaches {float(values[much].max()):.2g} where "
                f"white is {float(white[much].max()):g}: to keep it, pass clip=False, or the option --no-clip"
            )
