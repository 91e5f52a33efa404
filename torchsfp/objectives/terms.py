"""A term is a summand of the objective as the solvers see it: a function of one point, with its weight."""

import math

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, per_sample, safe_divide, total
from torchsfp.objectives.base import Objective
from torchsfp.objectives.norms import soft_threshold
from torchsfp.operators import Identity
from torchsfp.sets.boxes import Everywhere


class Term(Everywhere):
    """A term is a summand of the objective, times a `weight`.

    As a set it is its own domain, which is the whole space.
    """

    least = 0.0
    """This is a lower bound on its value."""

    def __init__(self, weight: Scalar = 1.0) -> None:
        super().__init__()
        self.hold("weight", weight)

    @property
    def polyhedral(self) -> bool:
        return self.separable

    def weights(self, v: Tensor) -> Tensor:
        return as_tensor(self.value("weight", v), v)

    def of(self, v: Tensor) -> Tensor:
        """Return the value, (B,)."""
        return v.real.new_zeros(len(v))

    def slopes(self, v: Tensor) -> Tensor:
        """Estimate the size of a subgradient's entries at points as large as v."""
        slope = safe_divide((self.of(v) - self.of(0 * v)).abs(), total(v.abs()).flatten())
        return per_sample(slope.nan_to_num(0.0, 0.0), v)

    def subgradient(self, v: Tensor, estimate: Tensor) -> Tensor:
        """Return a subgradient at v, from an estimate that rounding may have spoilt."""
        return estimate

    def growth(self, v: Tensor, rounding: Tensor) -> Tensor:
        """Return an upper bound on the slope far along a direction v, whose entries may be off by `rounding`."""
        return self.of(v)


class Absolute(Term):
    """This term is Σ weightᵢ|vᵢ|."""

    separable = True

    def of(self, v: Tensor) -> Tensor:
        return total(self.weights(v) * v.abs()).flatten()

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return soft_threshold(v, self.weights(v) / stiffness)

    def slopes(self, v: Tensor) -> Tensor:
        return self.weights(v).expand(v.shape)

    def subgradient(self, v: Tensor, estimate: Tensor) -> Tensor:
        return torch.where(v == 0, estimate, self.weights(v) * v.sgn())


class Squares(Term):
    """This term is ½ Σ weightᵢ|vᵢ|²."""

    separable = True

    def of(self, v: Tensor) -> Tensor:
        return total(self.weights(v) * v.abs().square()).flatten() / 2

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return v * (stiffness / (stiffness + self.weights(v)))

    def slopes(self, v: Tensor) -> Tensor:
        return self.weights(v) * v.abs()

    def subgradient(self, v: Tensor, estimate: Tensor) -> Tensor:
        return self.weights(v) * v

    def growth(self, v: Tensor, rounding: Tensor) -> Tensor:
        return torch.where(total(self.weights(v) * (v.abs() > rounding)).flatten() > 0, math.inf, 0.0)


class RootSquares(Squares):
    """This term sums the squares of Rx, for P = R*R.

    Where P is singular, R is exact only to the square root of the rounding.
    """

    def growth(self, v: Tensor, rounding: Tensor) -> Tensor:
        return torch.where(self.of(v) > self.of(rounding), math.inf, 0.0)


class GeneralTerm(Term):
    """This term is any other objective, through its own value and proximal map."""

    def __init__(self, g: Objective, weight: Scalar) -> None:
        super().__init__(weight)
        self.g = g.shallow_copy()
        self.least = weight * g.least if isinstance(weight, float) else 0.0 if g.least == 0 else -math.inf
        self.g.transform = Identity()

    def of(self, v: Tensor) -> Tensor:
        return self.weights(v).flatten() * self.g.of(v)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        weight = self.value("weight", v)
        return self.g.prox(v, stiffness if isinstance(weight, float) and weight == 1 else stiffness / weight)

    def growth(self, v: Tensor, rounding: Tensor) -> Tensor:
        return self.of(v) + (0.0 if self.g._homogeneous and not self.g.customized else math.inf)
