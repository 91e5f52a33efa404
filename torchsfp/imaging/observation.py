"""A measurement made ready for any strategy: its gaps, its units and its noise."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsfp.imaging.exposure import Exposure, marking_factor, measured_entries, without_gaps
from torchsfp.imaging.metrics import unit_range
from torchsfp.imaging.noise import Noise, NoiseLike, noise_of
from torchsfp.imaging.scenes import Scene, take_apart
from torchsfp.linalg import per_sample
from torchsfp.operators import Identity, Operator
from torchsfp.operators.foreign import as_operator
from torchsfp.operators.mosaic import mosaic_as_mask
from torchsfp.parts import Data, to_tensor

LEAST_NOISE = 1e-3
"""Added in quadrature: about the rounding of 8-bit pixels, which keeps the data step well conditioned."""


@dataclass
class Measurement:
    """y = Ax + noise, with y finite, in floats, and without an offset."""

    y: Tensor
    A: Operator
    noise: Noise
    exact: bool
    """Whether the user said that there is no noise."""

    @staticmethod
    def of(y: Data, operator: Any, noise: NoiseLike) -> "Measurement":
        y = unit_range(to_tensor(y, "y"))
        y, A = without_gaps(y, mosaic_as_mask(Identity() if operator is None else as_operator(operator), y))
        parts = take_apart(A)
        y, found = noise_of(y, noise, measured_entries(y, A), sharp=parts is not None and parts[1] is None)
        if (factor := marking_factor(y, A)) is not None:
            y, found = y * per_sample(factor, y), found.times(factor)
        return Measurement(y, A, found, isinstance(noise, (int, float)) and noise == 0)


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
