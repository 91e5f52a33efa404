"""Sets of one class and size as one set, which projects them all at once by taking them for a batch."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.linalg import as_tensor
from torchsfp.sets.balls import Ball, L1Ball, Simplex
from torchsfp.sets.base import ConvexSet, Linear
from torchsfp.sets.boxes import Box, Point
from torchsfp.sets.cone import Cone, SecondOrderCone
from torchsfp.sets.linear import HalfSpace, Hyperplane, Slab
from torchsfp.sets.nuclear import NuclearBall
from torchsfp.sets.semidefinite import PositiveSemidefinite

HELD: dict[type, dict[str, int | None]] = {
    Ball: {"center": None, "radius": 0},
    Box: {"lower": None, "upper": None},
    HalfSpace: {"normal": None, "offset": 0},
    Hyperplane: {"normal": None, "offset": 0},
    L1Ball: {"center": None, "radius": 0},
    NuclearBall: {"radius": 0},
    Point: {"target": None},
    PositiveSemidefinite: {"offset": None},
    SecondOrderCone: {"offset": None},
    Simplex: {"total": 0},
    Slab: {"normal": None, "lower": 0, "upper": 0},
}
"""The classes that can be stacked, with the rank of each value that they may hold. See `Part.hold`."""


def kind_of(S: ConvexSet) -> object:
    """Return what sets have in common if they can be stacked. For any other set it is unique."""
    if type(S) not in HELD:
        return object()
    return type(S), isinstance(S, Cone) and S.shifted, isinstance(S, L1Ball) and S.at_origin


class Stack(ConvexSet):
    """The points (B, k, ...) whose i-th piece lies in the i-th of k sets of one kind."""

    def __init__(self, members: Sequence[ConvexSet], piece: Tensor) -> None:
        """Stack the sets' values, for pieces like this one, (B, ...)."""
        super().__init__()
        first, self.count = members[0], len(members)
        self.separable, self.accepts_complex = first.separable, first.accepts_complex
        template, self.member_ranks = first.shallow_copy(), {}
        for name, rank in HELD[type(first)].items():
            if not hasattr(first, name):
                continue
            values = [getattr(S, name) for S in members]
            if all(isinstance(value, float) and value == values[0] for value in values):
                continue
            sample = piece.shape[1:] if rank is None else (1,) * (piece.ndim - 1)
            tensors = [as_tensor(S.value(name, piece), piece) for S in members]
            batch = next((len(t) for t in tensors if t.ndim == piece.ndim and len(t) != 1), 1)
            self.hold(name, torch.stack([t.expand(batch, *sample) for t in tensors], 1), rank=piece.ndim)
            self.member_ranks[name] = rank
            vars(template).pop(name, None)
        template._ranks, template._fixed, template.portable = self.member_ranks, (), ()
        self.templates = (template,)  # In a tuple, since its own tensors are no part of this set.

    def members(self, batch: int) -> ConvexSet:
        """Return the one set whose batch is the pieces of so many samples."""
        (template,) = self.templates
        joined = template.shallow_copy() if self.member_ranks else template
        for name, values, _ in self.held():
            joined._replace(name, _folded(values.expand(batch, *values.shape[1:])))
        return joined

    def nearest(self, x: Tensor) -> Tensor:
        return self.members(len(x)).nearest(_folded(x)).reshape(x.shape)

    def bounded_part(self, direction: Tensor) -> Tensor:
        return self.members(len(direction)).bounded_part(_folded(direction)).reshape(direction.shape)

    def support(self, direction: Tensor) -> Tensor:
        return self.members(len(direction)).support(_folded(direction)).reshape(-1, self.count).sum(1)

    def equalities(self, x: Tensor) -> Tensor | bool:
        flags = self.members(len(x)).equalities(_folded(x))
        return flags.expand_as(_folded(x)).reshape(x.shape) if isinstance(flags, Tensor) else flags

    def _excess(self, errors: Tensor, allowed: Tensor) -> Tensor:
        each = self.templates[0]._excess(_folded(errors), _folded(allowed.expand_as(errors)))
        return each.reshape(-1, self.count).amax(1)

    def _bound_sizes(self, nearest: Tensor) -> Tensor:
        return self.members(len(nearest))._bound_sizes(_folded(nearest)).reshape(nearest.shape)

    def _pooled(self, sizes: Tensor) -> Tensor:
        return torch.unflatten(self.templates[0]._pooled(_folded(sizes)), 0, sizes.shape[:2])

    @property
    def polyhedral(self) -> bool:
        return self.templates[0].polyhedral

    def linear(self, x: Tensor) -> list[Linear]:
        found, pieces, size = [], _folded(x), math.prod(x.shape[2:])
        for part in self.members(len(x)).linear(pieces):
            bounds = [as_tensor(bound, x) for bound in (part.lower, part.upper)]
            if part.rows is None:
                found.append(Linear(None, *(bound.expand_as(pieces).reshape(x.shape) for bound in bounds)))
                continue
            normals = part.rows.flatten(1).expand(len(pieces), size).reshape(len(x), self.count, size)
            normals = normals if len(getattr(self, "normal", x[:1])) != 1 else normals[:1]
            rows = torch.diag_embed(normals.mT, dim1=1, dim2=2).flatten(2)
            lower, upper = (bound.flatten().expand(len(pieces)).reshape(-1, self.count) for bound in bounds)
            found.append(Linear(rows, lower, upper))
        return found


def _folded(x: Tensor) -> Tensor:
    return x.flatten(0, 1)
