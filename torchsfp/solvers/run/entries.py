"""This module finds the tolerance of each entry of a constrained point, in that entry's own units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import epsilon, probe
from torchsfp.operators import Operator
from torchsfp.operators.sparse import BoundSparse
from torchsfp.problem.bound import BoundProblem, select_rows
from torchsfp.runtime import numpy_can_view
from torchsfp.sets import Box, ConvexSet, Point

PROBES = 3
"""If an operator's entries are unknown, this many random products estimate their size. Each costs one product."""
PIXEL_FLOOR, ZERO_FLOOR = 0.1, 0.01
"""The default atol is rtol times these shares of an entry's typical size: for a pixel, and for an entry bounded by 0.
"""
NOISE = 1e-13
"""A bound that is this share of its neighbours is what rounding has left of 0."""


@dataclass
class TermSizes:
    """This gives the size (|A||x|)ᵢ of the terms that each entry of Ax sums.

    Where |A| is not known, it is the largest of a few |A(±x)|ᵢ with scattered signs, which is never more.
    """

    operator: Operator
    known: bool
    """If this is set, `operator` is |A|, and otherwise A."""
    rows: Tensor | None = None
    """These are the terms of x = 1, once they are needed."""

    @staticmethod
    def of(A: Operator) -> "TermSizes":
        absolute = A.absolute()
        return TermSizes(A if absolute is None else absolute, absolute is not None)

    def __call__(self, x: Tensor) -> Tensor:
        return self._sizes(self.operator, x)

    def pulled(self, y: Tensor) -> Tensor:
        """Return the same sizes for A*y."""
        return self._sizes(self.operator.adjoint, y)

    def _sizes(self, product: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        if self.known:
            return product(x.abs())
        signs = [torch.ones_like(x[:1].real), *(probe(x[:1].real, k).sign() for k in range(1, PROBES + 1))]
        return torch.stack([product(sign * x).abs() for sign in signs]).amax(0)

    def typical(self, x: Tensor, size: Tensor) -> Tensor:
        """Return the terms of a flat point of length `size`, (B,)."""
        if self.rows is None:
            self.rows = self(torch.ones_like(x[:1] if self.known and self.operator.is_shared(x) else x))
        return self.rows * (size / math.sqrt(math.prod(x.shape[1:]))).reshape(-1, *[1] * (self.rows.ndim - 1))

    def select(self, index: Tensor, ndim: int) -> "TermSizes":
        rows = None if self.rows is None else select_rows(self.rows, index)
        return TermSizes(self.operator.select(index, ndim), self.known, rows)  # type: ignore[arg-type]


def own_scale(S: ConvexSet, nearest: Tensor, typical: Tensor) -> Tensor:
    """Return what rtol multiplies to give each entry's default atol: the size of its bound, unless that is 0.

    The entries of a vector may each have their own units, so a large one says nothing about the others unless nothing
    else does. The pixels of an image share theirs.
    """
    if nearest.ndim > 2:
        return PIXEL_FLOOR * typical
    bound, floor = nearest.abs(), (ZERO_FLOOR * typical).expand_as(nearest)
    if not nearest.is_complex() and (width := S._width(floor)) is not None:
        floor = torch.where(width > 0, torch.minimum(width, floor), floor)
    return torch.where(bound > max(epsilon(nearest), NOISE) * typical, bound, torch.maximum(bound, floor))


def without_noise(problem: BoundProblem, x: Tensor) -> BoundProblem:
    """Make a row of zeros hold if it misses its bounds by rounding alone, since it has no scale to judge them by."""
    Q = list(problem.Q)
    for j, S in enumerate(problem.Q):
        if not ((A := problem.operator_of(j)).explicit and (S.acts_as(Box) or S.acts_as(Point))):
            continue
        bounds = {name: bound for name, bound, _ in S.held() if bound.is_floating_point()}
        if any(map(_may_have_noise, bounds.values())) and not _has_full_rows(A):
            sizes = {name: bound.abs() for name, bound in bounds.items()}
            empty, Q[j] = TermSizes.of(A)(torch.ones_like(x)) == 0, S.shallow_copy()
            largest = torch.cat([size.nan_to_num(0.0, 0.0).expand_as(empty) for size in sizes.values()], 1).amax(
                1, True
            )
            for name, size in sizes.items():
                Q[j]._replace(name, torch.where(empty & (size < NOISE * largest.clamp(max=1)), 0.0, getattr(S, name)))
    return problem if Q == problem.Q else replace(problem, Q=Q)


def _has_full_rows(A: Operator) -> bool:
    """Tell whether it is easy to see that no row is all zeros."""
    if not (isinstance(A, BoundSparse) and numpy_can_view(A.values)):
        return False
    return bool(A.values.numpy(force=True).all() and np.diff(A.pattern.pointers.numpy()).all())


def _may_have_noise(bound: Tensor) -> bool:
    if not numpy_can_view(bound):
        return True
    sizes = abs(bound.numpy(force=True))
    return bool(((sizes < NOISE) & (sizes > 0)).any())
