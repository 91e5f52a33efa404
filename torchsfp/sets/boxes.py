"""Sets that constrain each entry by itself."""

import math

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, inner, total
from torchsfp.parts import Data, forbid
from torchsfp.runtime import tracked
from torchsfp.sets.base import ConvexSet


def clamp(x: Tensor, lower: Scalar, upper: Scalar) -> Tensor:
    if not isinstance(lower, Tensor) and not isinstance(upper, Tensor) and lower != upper:
        return x.clamp(lower, upper)
    lower, upper = as_tensor(lower, x), as_tensor(upper, x)
    if tracked(x, lower, upper):  # Where the bounds are equal, clamp's gradient is wrong.
        return torch.where(x < lower, lower, torch.where((x > upper) | (lower == upper), upper, x))
    return x.clamp(lower, upper)


class Interval(ConvexSet):
    """What sets between a `lower` and an `upper` bound share."""

    lower: Scalar
    upper: Scalar
    accepts_complex = False

    def check_values(self) -> None:
        name = type(self).__name__
        forbid(self.lower > self.upper, f"{name} is empty: lower exceeds upper, expected lower ≤ upper")
        forbid((self.lower == math.inf) | (self.upper == -math.inf), f"{name} is empty: lower is inf or upper is -inf")

    def bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return as_tensor(self.value("lower", x), x), as_tensor(self.value("upper", x), x)

    def finite_side(self, slope: Tensor) -> Tensor:
        """Zero the slopes that point at an infinite bound."""
        lower, upper = self.bounds(slope)
        return torch.where(torch.where(slope > 0, upper, lower).isinf(), 0.0, slope)

    def highest(self, slope: Tensor) -> Tensor:
        """The sum of the largest values of slope · t between the bounds."""
        lower, upper = self.bounds(slope)
        return total(slope * torch.where(slope > 0, upper, torch.where(slope < 0, lower, 0.0))).flatten()


class Box(Interval):
    """{lower ≤ x ≤ upper}. The bounds are numbers or tensors that broadcast against x, and may be infinite."""

    separable = True

    def __init__(self, lower: Data = -math.inf, upper: Data = math.inf) -> None:
        super().__init__()
        self.hold("lower", -math.inf if lower is None else lower)
        self.hold("upper", math.inf if upper is None else upper)
        self.point_shape()
        self.check_if_readable()

    def nearest(self, x: Tensor) -> Tensor:
        return clamp(x, self.value("lower", x), self.value("upper", x))

    def support(self, direction: Tensor) -> Tensor:
        return self.highest(direction)

    def bounded_part(self, direction: Tensor) -> Tensor:
        return self.finite_side(direction)

    def equalities(self, x: Tensor) -> Tensor | bool:
        return self.lower == self.upper


class Point(ConvexSet):
    """{value}, for a number or a tensor that broadcasts against x."""

    separable = True

    def __init__(self, value: Data) -> None:
        super().__init__()
        self.hold("target", value)

    def nearest(self, x: Tensor) -> Tensor:
        target = as_tensor(self.value("target", x), x)
        return (target.to(x.dtype) if x.is_complex() else target).expand_as(x)

    def project(self, x: Data) -> Tensor:
        x = self._checked(x)
        return self.nearest(x) + 0 * x.nan_to_num(0.0)  # A tensor of its own, which depends on x with gradient 0.

    def support(self, direction: Tensor) -> Tensor:
        return inner(direction, self.nearest(direction)).flatten()

    def equalities(self, x: Tensor) -> Tensor | bool:
        return True
