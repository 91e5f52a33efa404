"""A measurement made ready for any strategy: its gaps, its units, its noise and its highlights."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsfp.imaging.exposure import Exposure
from torchsfp.imaging.gaps import hiding, marking_factor, measured_entries, without_gaps
from torchsfp.imaging.highlights import Highlights, lamps, lone_pixels, makes_lone_pixels
from torchsfp.imaging.kernel_checks import warn_if_suspect
from torchsfp.imaging.metrics import unit_range
from torchsfp.imaging.noise import Noise, NoiseLike, noise_of
from torchsfp.imaging.noise.model import LEAST_VARIANCE
from torchsfp.imaging.scenes import Scene, take_apart
from torchsfp.linalg import peak, per_sample, safe_divide
from torchsfp.operators import Identity, Operator
from torchsfp.operators.foreign import as_operator
from torchsfp.operators.mosaic import mosaic_as_mask
from torchsfp.parts import Data, to_tensor
from torchsfp.runtime import readable

LEAST_NOISE = 1e-3
"""Added in quadrature: about the rounding of 8-bit pixels, which keeps the data step well conditioned."""


@dataclass
class Measurement:
    """y = Ax + noise, with y finite, in floats, and without an offset."""

    y: Tensor
    A: Operator
    noise: Noise
    exact: bool = False
    """Whether the user said that there is no noise."""
    lone_pixels: Highlights | None = None
    lamps: Highlights | None = None

    @staticmethod
    def of(y: Data, operator: Any, noise: NoiseLike) -> "Measurement":
        y = unit_range(to_tensor(y, "y"))
        y, A = without_gaps(y, mosaic_as_mask(Identity() if operator is None else as_operator(operator), y))
        parts = take_apart(A)
        blur = None if parts is None else parts[1]
        # A `Noise` comes from within the package, with a tile or a patch whose kernel needs no second look.
        if blur is not None and not isinstance(noise, Noise) and readable(blur.kernel):
            warn_if_suspect(blur.kernel)
        y, found = noise_of(y, noise, measured_entries(y, A), image=parts is not None, blurred=blur is not None)
        if (factor := marking_factor(y, A)) is not None:
            y, found = y * per_sample(factor, y), found.times(factor)
        return Measurement(y, A, found, isinstance(noise, (int, float)) and noise == 0)

    def without_highlights(self) -> "Measurement":
        """With outliers and saturating lamps set aside, and the measurements that they spoil hidden."""
        if (parts := take_apart(self.A)) is None:
            return self
        rest, blur = self, parts[1]
        if (outlying := self.noise.outlying) is not None:
            if blur is not None and blur.factor == 1:  # Light that came through the blur is no outlier.
                outlying = outlying & ~makes_lone_pixels(blur, self.y)
            else:  # It may be a star, and so is kept.
                lone = lone_pixels(self.y, outlying, self.A)
                rest = replace(rest, noise=rest.noise.reaching(lone.light), lone_pixels=lone)
            y, A = hiding(self.y, self.A, outlying)
            rest = replace(rest, y=y, A=A)
        if self.noise.saturated is not None and blur is not None and max(blur.kernel.shape[-2:]) > blur.factor:
            seen = measured_entries(rest.y, rest.A)
            saturated = self.noise.saturated if seen is None else self.noise.saturated & seen
            if (found := lamps(rest.y, saturated, seen, rest.A, blur)) is not None:
                sources, glare, spoiled = found
                y, A = hiding(rest.y - glare, rest.A, spoiled)
                rest = replace(rest, y=y, A=A, noise=rest.noise.reaching(self.y * (saturated & spoiled)), lamps=sources)
        return rest

    def tempered(self, power: float) -> "Measurement":
        return replace(self, noise=self.noise.tempered(power, measured_entries(self.y, self.A)))

    def with_its_light(self, x: Tensor) -> Tensor:
        """x plus the constant in each channel that best fits y, for a blur or a mask.

        A prior may shift a dark sky by a thousandth of white, which over the whole image is more than its stars hold.
        """
        weights, variance, photon = torch.ones_like(self.y), self.noise.variance, self.noise.photon
        if variance is not None:  # Weights that were found from the counts would favour the low ones.
            weights = 1 / (variance + LEAST_VARIANCE)
            weights = weights if photon is None else torch.where(per_sample(photon, x) > 0, 1.0, weights)
        flat, image = self.A(torch.ones_like(x)), self.A(x)
        lack, size = ((weights * flat * v).mean((2, 3), keepdim=True) for v in (self.y - image, flat))
        blind = peak(flat) * peak(x) <= 1e-3 * peak(image)  # The kernel is a filter that sums to 0.
        return x + safe_divide(lack, size.masked_fill(blind, 0.0))

    def with_highlights(self, x: Tensor) -> Tensor:
        for highlights in (self.lamps, self.lone_pixels):
            x = x if highlights is None else highlights.put_back(x)
        return x


@dataclass
class Observation:
    """A measurement, with the scene that inverts its operator and the exposure at which a prior sees it."""

    measurement: Measurement
    scene: Scene
    exposure: Exposure

    @property
    def noise(self) -> Noise:
        return self.measurement.noise

    def floored(self, level: Tensor) -> Tensor:
        """A level of the user's noise, (B,), as it is on the scene's data."""
        return ((level / self.scene.gain.flatten()).square() + (LEAST_NOISE / self.exposure.gain) ** 2).sqrt()

    def variance(self) -> Tensor | None:
        """On the scene's data, each entry's variance over the square of the floored level. `None` if all are 1."""
        if (variance := self.scene.variance) is None:
            return None
        floor = (LEAST_NOISE / self.exposure.gain / self.floored(self.noise.level)).square()
        return torch.lerp(variance, variance.new_ones(()), per_sample(floor, variance))
