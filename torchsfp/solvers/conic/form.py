"""One sample's program as Clarabel takes it: minimise ½zᵀPz + cᵀz with h - Gz in a product of cones.

z is x, flattened, and then one more unknown for each entry under an ℓ1 norm.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchsfp.linalg import as_tensor
from torchsfp.objectives.terms import Absolute, Squares
from torchsfp.operators import Identity, Operator
from torchsfp.operators.sparse_inverse import to_scipy
from torchsfp.sets import ConvexSet, PositiveSemidefinite, Product, SecondOrderCone
from torchsfp.sets.boxes import MISSING
from torchsfp.sets.stack import Stack
from torchsfp.solvers.run.books import host_copies
from torchsfp.solvers.run.program import Program
from torchsfp.solvers.run.stage import Array


class Kind(Enum):
    ZERO = "ZeroConeT"
    NONNEGATIVE = "NonnegativeConeT"
    SECOND_ORDER = "SecondOrderConeT"
    SEMIDEFINITE = "PSDTriangleConeT"


@dataclass
class Rows:
    """The constraint that Mv + offset lies in cones of one kind, laid end to end, for a flattened point v."""

    kind: Kind
    M: Any
    offset: Array
    size: int = 1
    """The rows of each cone. Those of the first two kinds each stand alone."""

    def cones(self) -> list[tuple[Kind, int]]:
        """Name Clarabel's cones, each with its dimension."""
        if self.kind in (Kind.ZERO, Kind.NONNEGATIVE):
            return [(self.kind, len(self.offset))]
        dimension = self.size if self.kind is Kind.SECOND_ORDER else math.isqrt(2 * self.size)
        return [(self.kind, dimension)] * (len(self.offset) // self.size)

    def centers(self) -> Array:
        """Return a point inside the cones, as the identity is among matrices."""
        if self.kind is Kind.SEMIDEFINITE:
            return np.resize(np.equal(*np.tril_indices(math.isqrt(2 * self.size))), len(self.offset))
        return np.arange(len(self.offset)) % self.size == 0


def _host(values: Any, like: Tensor) -> Array:
    return host_copies(as_tensor(values, like).expand_as(like))[0]


def _picking(places: Array, width: int, factors: Any = 1.0) -> Any:
    """Return the matrix whose rows pick these entries of a point."""
    entries = np.broadcast_to(factors, places.shape).ravel(), places.ravel(), np.arange(places.size + 1)
    return sparse.csr_array(entries, shape=(places.size, width))


def _between(M: Any, lower: Array, upper: Array) -> Iterator[Rows]:
    equal = lower == upper
    below, above = np.flatnonzero(~equal & (lower > -MISSING)), np.flatnonzero(~equal & (upper < MISSING))
    if equal.any():
        yield Rows(Kind.ZERO, M[np.flatnonzero(equal)], -lower[equal])
    if len(below):
        yield Rows(Kind.NONNEGATIVE, M[below], -lower[below])
    if len(above):
        yield Rows(Kind.NONNEGATIVE, -M[above], upper[above])


def _polyhedral(S: ConvexSet, v: Tensor, places: Array, width: int) -> Iterator[Rows]:
    for part in S.linear(v):
        M, like = _picking(places, width), v
        if part.rows is not None:
            rows = host_copies(part.rows.flatten(2)[0])[0]
            M, like = sparse.csr_array(rows) @ M, v.new_empty(1, len(rows))
        bounds = (as_tensor(bound, v) for bound in (part.lower, part.upper))
        yield from _between(M, *(_host(b if like is v else b.reshape(1, -1), like).ravel() for b in bounds))


def _semidefinite(places: Array, offset: Array, width: int) -> Iterator[Rows]:
    """Ask for symmetry, and for the cone on each matrix's triangle, scaled so that its norm is the matrix's."""
    side = places.shape[-1] if places.ndim > 2 else math.isqrt(places.shape[1])
    places, offset = places.reshape(-1, side, side), offset.reshape(-1, side, side)
    i, j = np.tril_indices(side, -1)
    skew = _picking(places[:, i, j], width) - _picking(places[:, j, i], width)
    yield Rows(Kind.ZERO, skew, (offset[:, i, j] - offset[:, j, i]).ravel())
    i, j = np.tril_indices(side)
    factors = np.where(i == j, 0.5, 0.5**0.5)
    M = _picking(places[:, i, j], width, factors) + _picking(places[:, j, i], width, factors)
    yield Rows(Kind.SEMIDEFINITE, M, (factors * (offset[:, i, j] + offset[:, j, i])).ravel(), len(i))


def _rows_of(S: ConvexSet, v: Tensor, places: Array, width: int) -> Iterator[Rows]:
    """Describe a set for points like v, whose entries lie at these places of a block of this width."""
    if isinstance(S, Product):
        for factor, piece, where in S._each(v, torch.from_numpy(places).to(v.device)):
            yield from _rows_of(factor, piece, where.numpy(force=True), width)
    elif S.polyhedral:
        yield from _polyhedral(S, v, places, width)
    elif isinstance(S, Stack):
        yield from _rows_of(S.members(1), v[0], places[0], width)
    elif isinstance(S, PositiveSemidefinite):
        yield from _semidefinite(places, _host(S.offset_for(v), v), width)
    elif isinstance(S, SecondOrderCone):
        order, offset = (np.roll(a.reshape(len(v), -1), 1, 1) for a in (places, _host(S.offset_for(v), v)))
        yield Rows(Kind.SECOND_ORDER, _picking(order, width), offset.ravel(), order.shape[1])
    else:
        radius, center = (_host(S.value(name, v), v).reshape(len(v), -1) for name in ("radius", "center"))
        finite = np.isfinite(radius[:, 0])
        order, offset = np.pad(places.reshape(len(v), -1), ((0, 0), (1, 0))), np.c_[radius[:, 0], -center]
        M = _picking(order[finite], width, np.sign(np.arange(order.shape[1])))
        yield Rows(Kind.SECOND_ORDER, M, offset[finite].ravel(), order.shape[1])


def _matrix(K: Operator, x: Tensor) -> Any:
    if K.acts_as(Identity):
        return sparse.eye_array(x.numel(), format="csr")
    if K.nonzeros() is not None:
        return sparse.csr_array(to_scipy(K), dtype=float)
    if (dense := K.dense()) is None:
        dense = K(torch.eye(x.numel(), dtype=x.dtype, device=x.device).reshape(-1, *x.shape[1:])).flatten(1).T
    return sparse.csr_array(host_copies(dense.reshape(-1, x.numel()))[0])


@dataclass
class ConicForm:
    P: Any
    c: Array
    G: Any
    h: Array
    rows: list[Rows]
    owners: list[int]
    """The block that each of the `rows` comes from."""

    @staticmethod
    def of(program: Program, x: Tensor) -> "ConicForm":
        """State the program of one sample, whose points are like x."""
        n, points = x.numel(), program.blocks.points(x)
        count = n + sum(points[k].numel() for k, g in program.terms if isinstance(g, Absolute))
        P = sparse.diags_array(program.curvature * (np.arange(count) < n))
        costs = [np.zeros(n) if program.q is None else _host(program.q, x).ravel()]
        rows: list[Rows] = []
        owners: list[int] = []
        matrices: list[Any] = []
        for k, (g, v) in enumerate(zip(program.blocks.sets, points, strict=True)):
            K, width = _matrix(program.operator(k), x), v.numel()
            K.resize(width, count)
            if isinstance(g, Squares):
                P = P + K.T @ sparse.diags_array(_host(g.weights(v), v).ravel()) @ K
            elif isinstance(g, Absolute):
                bounding, eye = (
                    _picking(sum(map(len, costs)) + np.arange(width), count),
                    _picking(np.arange(width), width),
                )
                costs.append(_host(g.weights(v), v).ravel())
                rows += [Rows(Kind.NONNEGATIVE, sign * eye, np.zeros(width)) for sign in (1, -1)]
                matrices += [bounding + K, bounding - K]
            else:
                for part in _rows_of(g, v, np.arange(width).reshape(v.shape), width):
                    part, matrix = _without_empty(part, part.M @ K)
                    if len(part.offset):
                        rows.append(part)
                        matrices.append(matrix)
            owners += [k] * (len(rows) - len(owners))
        G = sparse.vstack([sparse.csr_array((0, count)), *matrices], "coo")
        h = np.concatenate([np.zeros(0), *(part.offset for part in rows)])
        return ConicForm(sparse.coo_array(sparse.triu(P)), np.concatenate(costs), -G, h, rows, owners)

    def cones(self) -> list[tuple[Kind, int]]:
        return [cone for part in self.rows for cone in part.cones()]

    def equations(self) -> Array:
        return np.array([part.kind is Kind.ZERO for part in self.rows], bool).repeat([len(p.offset) for p in self.rows])

    def centers(self) -> Array:
        return np.concatenate([np.zeros(0), *(part.centers() for part in self.rows)])

    def groups(self) -> Array:
        """Number the rows so that those of one cone, which must share their scale, have one number."""
        sizes = np.concatenate([np.zeros(0, int), *(np.full(len(p.offset) // p.size, p.size) for p in self.rows)])
        return np.arange(len(sizes)).repeat(sizes)

    def multipliers(self, duals: Array, points: list[Tensor], sizes: bool = False) -> list[Array]:
        """Return the multiplier of each block, which has this point, from the rows' dual variables or their `sizes`."""
        found, first = [np.zeros(v.numel()) for v in points], 0
        for part, k in zip(self.rows, self.owners, strict=True):
            found[k] += (abs(part.M) if sizes else -part.M).T @ duals[first : (first := first + len(part.offset))]
        return [y.reshape(v.shape) for y, v in zip(found, points, strict=True)]


def _without_empty(part: Rows, matrix: Any) -> tuple[Rows, Any]:
    """Leave out the equations 0 = 0, such as those that ask for the symmetry of a matrix that always has it."""
    if part.kind is not Kind.ZERO:
        return part, matrix
    kept = np.flatnonzero((abs(matrix).sum(1) > 0) | (part.offset != 0))
    return replace(part, M=part.M[kept], offset=part.offset[kept]), matrix[kept]
