"""The sets that a user or a JPEG file states, which hold on the user's own images and measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchsfp.imaging.fidelity import Fidelity
from torchsfp.imaging.measurement.model import Measurement
from torchsfp.imaging.noise.quantization import Quantization
from torchsfp.linalg import add_scaled, safe_divide
from torchsfp.problem import BoundProblem, LocalModel, Problem
from torchsfp.sets import ConvexSet


class Cells(ConvexSet):
    """The images that a JPEG's tables would round to y."""

    def __init__(self, y: Tensor, quantization: Quantization) -> None:
        super().__init__()
        self.y, self.quantization = y, quantization

    def nearest(self, x: Tensor) -> Tensor:
        return x - self.quantization.excess(x - self.y)


@dataclass
class StatedSets:
    """The problem x ∈ C, Ax ∈ Q on the user's images, and steps into its sets from the canvas."""

    problem: BoundProblem
    measurement: Measurement
    fidelity: Fidelity

    @staticmethod
    def of(
        C: Sequence[ConvexSet], Q: Sequence[ConvexSet], measurement: Measurement, fidelity: Fidelity
    ) -> "StatedSets":
        """Check the sets against the images. Without a Q, a JPEG's cells are that."""
        if not Q and (quantization := measurement.noise.quantization) is not None:
            Q = [Cells(measurement.y, quantization)]
        image = measurement.to_image(fidelity.crop(fidelity.start))
        problem = Problem(measurement.given_operator if Q else None, list(C), list(Q)).bind_like(image)
        return StatedSets(problem, measurement, fidelity)

    @property
    def has_Q(self) -> bool:
        return not self.problem.placeholders

    def into_C(self, x: Tensor) -> Tensor:
        """Project onto each C in turn."""
        if not self.problem.C:
            return x
        image = moved = self._image(x)
        for constraint in self.problem.C:
            moved = constraint.relax(moved).nearest(moved)
        return x + self._on_canvas(moved - image)

    def towards_Q(self, x: Tensor) -> Tensor:
        """Take a CQ step of Polyak's length, which is the projection if the rows of A are orthonormal."""
        if not self.has_Q:
            return x
        image = self._image(x)
        misfit = LocalModel(replace(self.problem, C=[]), image).evaluate(image)
        step = safe_divide(misfit.squared_distance, misfit.squared_gradient)
        return add_scaled(x, -step, self._on_canvas(misfit.gradient))

    def _image(self, x: Tensor) -> Tensor:
        return self.measurement.to_image(self.fidelity.crop(x))

    def _on_canvas(self, change: Tensor) -> Tensor:
        return self.fidelity.embed(self.measurement.from_image(change))


class Feasible(ConvexSet):
    """The stated sets as one set on the canvas, within `box`. Its projection is one step into each."""

    def __init__(self, stated: StatedSets, box: ConvexSet) -> None:
        super().__init__()
        self.stated, self.box = stated, box

    def nearest(self, x: Tensor) -> Tensor:
        return self.box.nearest(self.stated.into_C(self.stated.towards_Q(x)))
