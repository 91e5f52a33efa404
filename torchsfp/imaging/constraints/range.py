"""The range of an image is [0, 1] wherever an image in it fits the data, and is open on a side where none does."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.flags import checkable, may_be_any
from torchsfp.imaging.windows import box_sum
from torchsfp.linalg import Scalar, peak, per_sample, safe_divide
from torchsfp.proximal import Proximal
from torchsfp.runtime import warn
from torchsfp.sets import Box

NOTABLE_LIGHT, LOST_LIGHT = 0.02, 0.1
"""Clipping that would change the first share of the stars' light keeps it. If it must remove the second, it warns."""
STARS = 0.04
"""An image is of stars if less than this share of its pixels reach halfway from its mean to its peak."""
YIELD = 1.0
"""A splitting holds a star back by at most this many times white, unless the range is fixed."""
DEBT_WINDOW = 11
"""What is clipped is made up for within a square of this side."""


@dataclass
class Range:
    """The bounds of each image, (B, 1, ...), which are infinite on an open side."""

    lower: Tensor
    upper: Tensor
    fixed: bool
    """Whether the bounds hold whatever the data says."""
    keeps_light: Tensor | None = None
    """The images whose clipping must keep their light, as that of stars under a blur must."""
    background: Tensor | None = None
    """The sky of each channel, below which stars must not ring. It is no bound that the data could refute."""

    @staticmethod
    def of(white: Tensor, like: Tensor, *, has_top: bool, fixed: bool) -> "Range":
        top = per_sample(white, like)
        return Range(torch.zeros_like(top), top if has_top else torch.full_like(top, math.inf), fixed)

    def box(self) -> Box:
        return Box(self.floor(), self.upper)

    def floor(self) -> Tensor:
        return self.lower if self.background is None else self.lower.maximum(self.background).minimum(self.upper)

    def clip(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def brought_in(self, x: Tensor) -> Tensor:
        """Clip, keeping the light of the images that need it."""
        x = x if self.keeps_light is None else torch.where(self.keeps_light, self._spread(x), x)
        return x.clamp(self.floor(), self.upper)

    def _spread(self, x: Tensor) -> Tensor:
        """Take from the pixels around what clipping would add. Light above white spreads too, if that can hold it."""
        black = self.floor().nan_to_num(neginf=0.0)
        x = torch.where(self.floor().isfinite(), black + _without_negatives(x - black), x)
        if not self.fixed and may_be_any(exceeds := per_sample((x > self.upper).flatten(1).any(1), x)):
            white = self.upper.nan_to_num(posinf=0.0)
            x = torch.where(exceeds, white - _without_negatives(white - x), x)
        return x

    def opened(self, sides: Tensor) -> "Range":
        """Remove the bounds that are marked, (2, B), below and above. A signed image has no white either."""
        sides = sides.reshape(2, *self.lower.shape)
        lower, upper = self.lower.masked_fill(sides[0], -math.inf), self.upper.masked_fill(sides.any(0), math.inf)
        return replace(self, lower=lower, upper=upper)


class YieldingTop(Proximal):
    """The range, with an exact penalty for the top of `starry` images: a star that is pushed hard gets past it."""

    def __init__(self, bounds: Range, starry: Tensor) -> None:
        super().__init__()
        self.lower, self.upper = bounds.floor(), bounds.upper
        self.most_held = torch.where(starry, YIELD * bounds.upper, math.inf)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return torch.maximum(v.clamp(self.lower, self.upper), v - self.most_held)


def _without_negatives(x: Tensor) -> Tensor:
    """Remove each negative value, and take as much from the positive ones around it."""
    light, debt = x.relu(), (-x).relu()
    around = box_sum(light, DEBT_WINDOW)
    share = safe_divide(debt, around, vanishes=around < 1e-6 * peak(x))
    return light * (1 - box_sum(share, DEBT_WINDOW)).relu()


def _light(values: Tensor) -> Tensor:
    """Return the light in each row above its mean, so that a sky adds none."""
    return (values - values.mean(1, keepdim=True)).relu().sum(1)


def is_starry(x: Tensor) -> Tensor:
    """Tell which images have their light in a few pixels on a dark ground, (B, 1, ...)."""
    values = x.detach().flatten(1)
    top, mean = values.amax(1), values.mean(1)
    bright = (values > (top + mean)[:, None] / 2).to(x.dtype).mean(1)
    return per_sample((bright < STARS) & (top > 2 * mean), x)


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
