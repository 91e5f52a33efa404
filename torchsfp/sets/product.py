"""This module has the Cartesian product of sets."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.linalg import Scalar, Shape, add_all, as_tensor, join_pieces, split_pieces, wide_norm
from torchsfp.parts import Data, Parts, common_shape
from torchsfp.sets.base import ConvexSet, Linear, Projector
from torchsfp.sets.stack import HELD, Stack, kind_of
from torchsfp.transfers import beside

LEAST_STACKED = 3
"""Pieces of one kind and size are projected at once if there are this many."""


class Product(ConvexSet):
    """A product of sets holds the points whose consecutive pieces, along the last dimension, each lie in their own set.

    Pieces of one class and size, such as hundreds of small cones, are projected at once.

    Args:
        sets: One for each piece. Its tensors broadcast against that piece.
        sizes: The number of entries in each piece, or the shape in which its set sees it, such as (3, 3) for a matrix.

    Raises:
        ValueError: If there is not one positive size for each set, or the sizes do not add up to the last dimension.
        TypeError: If `sets` holds something that is not a set.

    Example:
        >>> sets.Product([sets.Box(0, 1), sets.Ball(0, 5)], [1, 2]).project(torch.tensor([[2.0, 6.0, 8.0]]))
        tensor([[1., 3., 4.]])
    """

    _orders: tuple[Tensor, Tensor] | None = None
    """If the factors have been regrouped: the entries in their order, and the inverse of that permutation."""

    def __init__(self, sets: Sequence[ConvexSet], sizes: Sequence[int | Sequence[int]]) -> None:
        super().__init__()
        if not isinstance(sets, (list, tuple)) or not all(isinstance(S, ConvexSet) for S in sets):
            raise TypeError("sets must be a list of sets, such as [sets.Box(0), sets.SecondOrderCone()]")
        if not isinstance(sizes, Iterable) or len(sizes) != len(sets) or not sets:
            raise ValueError(f"Product needs one or more sets and a size for each, but has {len(sets)} and {sizes}")
        self.factors: Parts[ConvexSet] = Parts(sets)
        self.shapes = [as_shape(size, "Product's sizes") for size in sizes]
        self.width = sum(math.prod(shape) for shape in self.shapes)
        self.exact, self.convex = all(S.exact for S in sets), all(S.convex for S in sets)
        self.separable, self.accepts_complex = all(S.separable for S in sets), all(S.accepts_complex for S in sets)
        self.point_shape()

    def _each(self, *points: Tensor) -> Iterable[tuple[Any, ...]]:
        """Pair each set with its piece of each of the points."""
        if self._orders is not None:
            points = tuple(x.index_select(-1, self._orders[0]) for x in points)
        return zip(self.factors, *(split_pieces(x, self.shapes) for x in points), strict=True)

    def _joined(self, pieces: list[Tensor]) -> Tensor:
        return self._reordered(join_pieces(pieces, self.shapes))

    def _reordered(self, x: Tensor) -> Tensor:
        return x if self._orders is None else x.index_select(-1, self._orders[1])

    def _regrouped(self, x: Tensor) -> Self:
        """Return the same set for points like x, with one `Stack` for the factors of each kind and size."""
        fixed = len(self.shapes) < LEAST_STACKED or torch.compiler.is_compiling() or self.customized or self._orders
        if fixed or x.ndim != 2 or not self.exact:
            return self
        factors, groups = list(self.factors), defaultdict(list)
        for i, key in enumerate(zip(map(kind_of, factors), self.shapes, strict=True)):
            groups[key].append(i)
        runs = sorted(run for g in groups.values() for run in ([g] if len(g) >= LEAST_STACKED else [[i] for i in g]))
        if len(runs) == len(factors):
            return self
        stacks, shapes = [], []
        for run in runs:
            members, shape = [factors[i] for i in run], self.shapes[run[0]]
            piece = x.new_zeros(()).expand(len(x), *shape)
            for S in [members[0], *(S for S in members if S._ranks)]:
                S.check_fits(piece)
            stacks.append(Stack(members, piece) if len(run) > 1 else members[0])
            shapes.append((len(run), *shape) if len(run) > 1 else shape)
        product, places = self._with(stacks), [i for run in runs for i in run]
        product.shapes = shapes
        if places != sorted(places):
            sizes = torch.tensor([math.prod(shape) for shape in self.shapes], device="cpu")
            order = torch.tensor(places, device="cpu").argsort().repeat_interleave(sizes).argsort(stable=True)
            product._orders = beside(order, x), beside(order.argsort(), x)
        return product

    def _with(self, factors: Iterable[ConvexSet]) -> Self:
        if torch.compiler.is_compiling():  # Before torch 2.14 it cannot copy a module.
            return self
        product = self.shallow_copy()
        product._modules["factors"] = Parts(factors)
        return product

    def nearest(self, x: Tensor) -> Tensor:
        product = self._regrouped(x)
        return product._joined([S.nearest(piece) for S, piece in product._each(x)])

    def relax(self, x: Tensor) -> Projector:
        return self if self.exact else _Pieces([S.relax(piece) for S, piece in self._each(x)], self.shapes)

    def distance(self, x: Data) -> Tensor:
        if self.exact:
            return super().distance(x)
        return wide_norm(torch.stack([S.distance(piece) for S, piece in self._each(self._checked(x))], 1)).flatten()

    def _excess(self, errors: Tensor, allowed: Tensor) -> Tensor:
        each = self._each(errors, allowed.expand_as(errors))
        return torch.stack([S._excess(*pieces) for S, *pieces in each]).amax(0)

    def _width(self, reach: Tensor) -> Tensor:
        widths = [(S._width(piece), piece) for S, piece in self._each(reach)]
        return self._joined([2 * piece if width is None else width for width, piece in widths])

    def _bound_sizes(self, nearest: Tensor) -> Tensor:
        return self._joined([S._bound_sizes(piece) for S, piece in self._each(nearest)])

    def _pooled(self, sizes: Tensor) -> Tensor:
        return self._joined([S._pooled(piece).expand_as(piece) for S, piece in self._each(sizes)])

    def support(self, direction: Tensor) -> Tensor:
        return add_all([S.support(piece) for S, piece in self._each(direction)])

    def bounded_part(self, direction: Tensor) -> Tensor:
        return self._joined([S.bounded_part(piece) for S, piece in self._each(direction)])

    def equalities(self, x: Tensor) -> Tensor | bool:
        flags = [S.equalities(piece) for S, piece in self._each(x)]
        if not any(isinstance(flag, Tensor) for flag in flags) and len(set(flags)) == 1:
            return flags[0]
        return self._spread(flags, x) > 0

    @property
    def polyhedral(self) -> bool:
        return not self.customized and all(S.polyhedral for S in self.factors)

    def linear(self, x: Tensor) -> list[Linear]:
        bounds, found, first = [], [], 0
        for (S, piece), shape in zip(self._each(x), self.shapes, strict=True):
            parts, size = S.linear(piece), math.prod(shape)
            bounds.append(next((part for part in parts if part.rows is None), Linear(None, -math.inf, math.inf)))
            margins, first = (first, self.width - first - size), first + size
            for part in (part for part in parts if part.rows is not None):
                found.append(Linear(self._reordered(pad(part.rows.flatten(2), margins)), part.lower, part.upper))
        lower, upper = self._spread([b.lower for b in bounds], x), self._spread([b.upper for b in bounds], x)
        return [Linear(None, lower, upper), *found]

    def _spread(self, values: Sequence[Scalar], x: Tensor) -> Tensor:
        """Join values that broadcast against the pieces into one real tensor that broadcasts against x."""
        pairs = [(as_tensor(v, x).to(x.device, x.real.dtype), s) for v, s in zip(values, self.shapes, strict=True)]
        leading = common_shape([tuple(v.shape[: -len(shape)]) for v, shape in pairs], "Product's sets")
        return self._joined([v.expand(*leading, *shape) for v, shape in pairs])

    def point_shape(self) -> Shape:
        pairs = zip(self.factors, self.shapes, strict=True)
        leading = [S.point_shape()[: -len(shape)] for S, shape in pairs if S._ranks or type(S) not in HELD]
        return (*common_shape(leading, "Product's sets, apart from their pieces' own dimensions,"), self.width)

    def check_fits(self, x: Tensor) -> None:
        if x.shape[-1] != self.width:
            raise ValueError(
                f"Product's sizes add up to {self.width}, which is not the last dimension of points of shape "
                f"{tuple(x.shape)}"
            )
        for S, piece in self._regrouped(x)._each(x):
            S.check_fits(piece)

    def prepared_for(self, x: Tensor) -> Self:
        product = self._regrouped(x)
        return product._with([S.prepared_for(piece) for S, piece in product._each(x)])

    def bind(self, x: Tensor) -> ConvexSet:
        return self._with([S.bind(piece) for S, piece in self._each(x)])

    def select(self, index: Tensor, ndim: int) -> Self:
        return self._with([S.select(index, ndim - 1 + len(s)) for S, s in zip(self.factors, self.shapes, strict=True)])


@dataclass
class _Pieces:
    """This projects each piece by its own projector."""

    projectors: Sequence[Projector]
    shapes: list[Shape]

    def nearest(self, x: Tensor) -> Tensor:
        pairs = zip(self.projectors, split_pieces(x, self.shapes), strict=True)
        return join_pieces([S.nearest(piece) for S, piece in pairs], self.shapes)


def as_shape(size: Any, name: str) -> Shape:
    shape = tuple(size) if isinstance(size, (list, tuple)) else (size,)
    if not shape or not all(hasattr(side, "__index__") and side > 0 for side in shape):
        raise ValueError(f"each of {name} must be a positive integer or a shape, but one is {size!r}")
    return tuple(int(side) for side in shape)
