"""This module defines what every objective offers, and their sums and multiples."""

import math
from typing import Any

from torch import Tensor

from torchsfp.linalg import Scalar, add_all, full_precision
from torchsfp.operators import Identity, Operator
from torchsfp.operators.foreign import as_operator
from torchsfp.parts import Data, Parts, forbid, to_tensor
from torchsfp.proximal import Proximal


class Objective(Proximal):
    """An objective is g(Lx), for a convex g and a linear `transform` L.

    A subclass defines `of` and `prox`, both on v = Lx.

    Objectives add, and scale by a positive factor: a number, or a tensor with one number in all or for each sample.

    Example:
        >>> elastic_net = objectives.L1() + 0.5 * objectives.SquaredNorm()
        >>> elastic_net(torch.tensor([[3.0, -4.0]]))
        tensor([19.5000])
    """

    least: float = -math.inf
    """This is a lower bound on g. A feasible point that attains it is optimal."""
    _homogeneous = False
    """This says whether g(tv) = t·g(v) for t > 0, so that its value along a ray is its slope."""
    __array_ufunc__ = None  # NumPy then leaves a product with an objective to `__rmul__`.

    def __init__(self, transform: Any = None) -> None:
        super().__init__()
        self.transform: Operator = Identity() if transform is None else as_operator(transform)

    def forward(self, x: Data) -> Tensor:
        point = full_precision(to_tensor(x, "x"))
        if point.ndim < 2:
            raise ValueError(f"x must have shape (B, ...), but has shape {tuple(point.shape)}: pass x[None]")
        v = self.transform(point)
        self.check_fits(v)
        return self.of(v)

    def of(self, v: Tensor) -> Tensor:
        """Return g(v), of shape (B,)."""
        raise NotImplementedError(f"{type(self).__name__} must define of(v)")

    def _summands(self, x: Tensor) -> list[tuple[Scalar, "Objective"]]:
        """Return the plain objectives that this one sums, each with a factor that is a number or has
        shape (1 or B,).
        """
        return [(1.0, self)]

    def _batch(self, x: Tensor) -> int:
        """Return the batch size that the weights imply for a single point like x, or 1."""
        weights = [t for _, t, rank in self.held() if rank is None and t.ndim > 1 and len(t) != 1]
        usable = weights and self.batch_size() is None
        return len(weights[0]) if usable and weights[0].ndim == self.transform(x).ndim else 1

    def __add__(self, other: "Objective") -> "Objective":
        return Sum(self, other) if isinstance(other, Objective) else NotImplemented

    def __radd__(self, other: int) -> "Objective":
        """Let Python's `sum`, which starts from 0, add objectives."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: Data) -> "Objective":
        return NotImplemented if isinstance(factor, Objective) else Multiple(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Objective":
        return self * (1 / divisor)


class Sum(Objective):
    """This is the sum of some objectives."""

    def __init__(self, *terms: Objective) -> None:
        super().__init__()
        self.terms: Parts[Objective] = Parts(t for g in terms for t in (g.terms if isinstance(g, Sum) else [g]))

    def of(self, v: Tensor) -> Tensor:
        return add_all([g(v) for g in self.terms])

    def _summands(self, x: Tensor) -> list[tuple[Scalar, Objective]]:
        return [summand for g in self.terms for summand in g._summands(x)]


class Multiple(Objective):
    """This is an objective times a positive factor."""

    factor: Scalar

    def __init__(self, term: Objective, factor: Data) -> None:
        super().__init__()
        self.term = term
        self.hold("factor", factor, rank=0)
        self.check_if_readable()

    def check_values(self) -> None:
        if isinstance(self.factor, Tensor) and self.factor.is_complex():
            raise ValueError("an objective's factor must be real, but is complex")
        message = "an objective's factor must be positive and finite, but is {value}{where}"
        forbid((self.factor <= 0) | (self.factor == math.inf), message, 0, self.factor)

    def _factor(self, x: Tensor) -> Scalar:
        factor = self.value("factor", x)
        return factor.flatten() if isinstance(factor, Tensor) else factor

    def of(self, v: Tensor) -> Tensor:
        return self._factor(v) * self.term(v)

    def _summands(self, x: Tensor) -> list[tuple[Scalar, Objective]]:
        self.check_fits(x)
        return [(self._factor(x) * factor, g) for factor, g in self.term._summands(x)]
