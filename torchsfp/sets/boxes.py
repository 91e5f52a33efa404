"""These sets constrain each entry by itself."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, inner, total
from torchsfp.parts import Data, forbid
from torchsfp.runtime import has_values, numpy_can_view, readable, tracked
from torchsfp.sets.base import ConvexSet, Linear, Unbounded

MISSING = 0.999e20
"""Other solvers' files write a missing bound as ±1e20 or beyond."""


def clamp(x: Tensor, lower: Scalar, upper: Scalar) -> Tensor:
    if not isinstance(lower, Tensor) and not isinstance(upper, Tensor) and lower != upper:
        return x.clamp(lower, upper)
    lower, upper = as_tensor(lower, x), as_tensor(upper, x)
    if tracked(x, lower, upper):  # Where the bounds are equal, clamp's gradient is wrong.
        return torch.where(x < lower, lower, torch.where((x > upper) | (lower == upper), upper, x))
    return x.clamp(lower, upper)


class Interval(ConvexSet):
    """This holds what sets between two bounds share."""

    sides = ("lower", "upper")
    """The bounds are held under these names."""
    accepts_complex = False

    def survives_averaging(self, value: Tensor) -> bool:
        if value.requires_grad or not (value.is_floating_point() and has_values(value)):
            return super().survives_averaging(value)
        if not readable(value):  # Looking for an infinite bound would make the host wait.
            return False
        infinite = np.isinf(value.numpy(force=True)) if numpy_can_view(value) else value.isinf()
        return not infinite.any()

    def check_values(self) -> None:
        name, (lower, upper) = type(self).__name__, (getattr(self, side) for side in self.sides)
        if isinstance(lower, Tensor) and isinstance(upper, Tensor) and lower.device != upper.device:
            lower, upper = lower.cpu(), upper.cpu()  # One was given as a list.
        low, high = (
            (lower.numpy(force=True), upper.numpy(force=True))
            if numpy_can_view(lower) and numpy_can_view(upper)
            else (lower, upper)
        )
        sound = (low <= high) & (low < math.inf) & (high > -math.inf)
        if sound if isinstance(sound, bool) else sound.all():  # One read on the host, unless there is a fault.
            return
        empty, rank = f"{name} is empty{{where}}", self._ranks.get(self.sides[0], self._ranks.get(self.sides[1]))
        forbid(lower > upper, f"{empty}: lower exceeds upper, expected lower ≤ upper", rank)
        forbid((lower == math.inf) | (upper == -math.inf), f"{empty}: lower is inf or upper is -inf", rank)

    def bounds(self, x: Tensor) -> list[Tensor]:
        """Return the bounds for a certificate, in which those that stand for a missing bound are infinite."""
        lower, upper = (as_tensor(self.value(side, x), x) for side in self.sides)
        return [lower.masked_fill(lower <= -MISSING, -math.inf), upper.masked_fill(upper >= MISSING, math.inf)]

    def finite_side(self, slope: Tensor) -> Tensor:
        """Zero the slopes that point at an infinite bound."""
        lower, upper = self.bounds(slope)
        return torch.where(torch.where(slope > 0, upper, lower).isinf(), 0.0, slope)

    def highest(self, slope: Tensor) -> Tensor:
        """Return the sum of the largest values of slope · t between the bounds."""
        lower, upper = self.bounds(slope)
        return total(slope * torch.where(slope > 0, upper, torch.where(slope < 0, lower, 0.0))).flatten()


class Box(Interval):
    """A box is the set {lower ≤ x ≤ upper}.

    The bounds are numbers or tensors that broadcast against x, and may be infinite.

    Raises:
        ValueError: If the box is empty.

    Example:
        >>> sets.Box(upper=torch.tensor([1.0, 2.0])).project(torch.tensor([[3.0, -4.0]]))
        tensor([[ 1., -4.]])
    """

    lower: Scalar
    upper: Scalar
    separable = True

    def __init__(self, lower: Data = -math.inf, upper: Data = math.inf) -> None:
        super().__init__()
        self.hold("lower", -math.inf if lower is None else lower)
        self.hold("upper", math.inf if upper is None else upper)
        self.point_shape()
        self.check_if_readable()

    def nearest(self, x: Tensor) -> Tensor:
        if self._ranks:
            return clamp(x, self.value("lower", x), self.value("upper", x))
        return clamp(x, self.lower, self.upper)

    def support(self, direction: Tensor) -> Tensor:
        return self.highest(direction)

    def linear(self, x: Tensor) -> list[Linear]:
        return [Linear(None, self.value("lower", x), self.value("upper", x))]

    def bounded_part(self, direction: Tensor) -> Tensor:
        return self.finite_side(direction)

    def equalities(self, x: Tensor) -> Tensor | bool:
        return self.lower == self.upper


class Everywhere(Unbounded, Box):
    """This is the whole space, real or complex."""

    accepts_complex = True
    separable = False  # It may stand in for an objective, which takes one weight for all entries.

    def nearest(self, x: Tensor) -> Tensor:
        return x


class Point(ConvexSet):
    """A point is the set {value}, for a number or a tensor that broadcasts against x."""

    separable = True

    def __init__(self, value: Data) -> None:
        super().__init__()
        self.hold("target", value)

    def nearest(self, x: Tensor) -> Tensor:
        target = as_tensor(self.value("target", x), x)
        target = target.to(x.dtype) if x.dtype.is_complex else target
        return target if target.shape == x.shape else target.expand_as(x)

    def project(self, x: Data) -> Tensor:
        x = self._checked(x)
        # A tensor of its own, which depends on x with gradient 0.
        return torch.where(torch.zeros_like(x, dtype=torch.bool), x, self.nearest(x))

    def support(self, direction: Tensor) -> Tensor:
        return inner(direction, self.nearest(direction)).flatten()

    def linear(self, x: Tensor) -> list[Linear]:
        return [Linear(None, self.value("target", x), self.value("target", x))]

    def equalities(self, x: Tensor) -> Tensor | bool:
        return True
