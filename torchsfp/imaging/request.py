"""The arguments of a restoration are checked, and stated as a problem."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchsfp.imaging.measurement.exposure import Exposure
from torchsfp.imaging.measurement.model import Measurement, for_batch
from torchsfp.imaging.metrics import unit_range
from torchsfp.imaging.noise import NoiseLike
from torchsfp.imaging.priors.base import Prior
from torchsfp.imaging.problem import InverseProblem
from torchsfp.linalg import empty_result
from torchsfp.operators import Identity
from torchsfp.operators.foreign import image_operator
from torchsfp.operators.gradient import checked_spacing
from torchsfp.parts import Data, is_literal, to_tensor
from torchsfp.problem.statement import listed_sets
from torchsfp.sets import ConvexSet

Sets = ConvexSet | Sequence[ConvexSet] | None
NO_VOLUMES = (
    "this network is for photos, and does worse on a volume's slices than the classical restorer: use Restorer(), "
    "which is --model classical, or a denoiser of volumes"
)


@dataclass
class Request:
    """What a restorer was called with."""

    y: Tensor
    operator: Any
    noise: NoiseLike
    C: list[ConvexSet]
    Q: list[ConvexSet]
    x0: Tensor | None
    clip: bool | None
    spacing: Sequence[float] | None
    exposure: Exposure | None
    """The tiles of a photo share one, and training states that of its patches."""

    @staticmethod
    def of(
        y: Data,
        operator: Any,
        noise: NoiseLike,
        C: Sets = None,
        Q: Sets = None,
        x0: Data = None,
        clip: bool | None = None,
        spacing: Sequence[float] | None = None,
        exposure: Exposure | None = None,
    ) -> "Request":
        y, within, fitting = to_tensor(y, "y"), list(listed_sets(C, "C")), list(listed_sets(Q, "Q"))
        if within and clip:
            raise ValueError("C takes the place of the range that clip=True forces: add sets.Box(0, 1) to C instead")
        start = None if x0 is None else _as_image(x0, y)
        return Request(y, operator, noise, within, fitting, start, clip, spacing, exposure)

    @property
    def is_empty(self) -> bool:
        return self.y.ndim > 1 and self.y.shape[0] == 0

    def empty_result(self, weights: Iterable[Tensor]) -> Tensor:
        A = Identity() if self.operator is None else image_operator(self.operator, self.y)
        x = A.adjoint(unit_range(self.y)) if self.x0 is None else for_batch(self.x0, 0)
        return empty_result(x, [self.y, *weights])

    def posed(self, prior: Prior, misfit: Tensor | None = None, takes_volumes: bool = True) -> InverseProblem:
        """Do all that comes before the iterations, which is where the input decides what work is needed.

        A model's `misfit` is an error that it allows for beyond the noise, under a blur or a mask.
        """
        measurement = self._measurement(takes_volumes)
        options: dict[str, Any] = {"clip": self.clip, "C": self.C, "Q": self.Q, "has_x0": self.x0 is not None}
        problem = prior.pose(measurement, self.exposure, **options)
        if misfit is not None and problem.fidelity.local:
            gain = problem.exposure.gain
            error = misfit.to(gain.dtype) * problem.fidelity.gain.flatten() / gain
            measurement = replace(measurement, noise=measurement.noise.plus_white(error.square()), exact=False)
            problem = prior.pose(measurement, problem.exposure, **options)
        if self.x0 is not None:
            fidelity = problem.fidelity
            start = _checked_start(self.x0, measurement.to_image(fidelity.crop(fidelity.start)))
            fidelity.start = fidelity.embed(measurement.from_image(start))
        return problem

    def _measurement(self, takes_volumes: bool) -> Measurement:
        real = not all(constraint.accepts_complex for constraint in self.C)
        scaled = self.exposure is not None
        measurement = Measurement.of(self.y, self.operator, self.noise, x0=self.x0, scaled=scaled, real=real, Q=self.Q)
        sides = 3 if measurement.is_of_volumes() else 2
        if sides == 3 and not takes_volumes:
            raise ValueError(NO_VOLUMES)
        if self.spacing is not None:
            lengths = checked_spacing(self.spacing, sides)
            measurement.spacing = tuple(length / min(lengths) for length in lengths)
        return measurement


def _as_image(x0: Data, y: Tensor) -> Tensor:
    start = unit_range(to_tensor(x0, "x0").to(y.device) if is_literal(x0) else to_tensor(x0, "x0"))
    if start.ndim not in (3, 4, 5):
        raise ValueError(f"x0 must be images of the result's shape, (B, C, H, W), but has {tuple(start.shape)}")
    return start


def _checked_start(start: Tensor, like: Tensor) -> Tensor:
    if start.shape not in (like.shape, like.shape[1:], (1, *like.shape[1:])) or start.is_complex() > like.is_complex():
        kind = "" if like.is_complex() else "real "
        raise ValueError(
            f"x0 must be {kind}images of the result's shape {tuple(like.shape)}, but has {tuple(start.shape)}"
        )
    if start.device != like.device:
        raise ValueError(f"x0 is on {start.device}, but y is on {like.device}")
    return start.to(like.dtype).expand_as(like)
