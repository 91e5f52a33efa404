"""This module has what cones share, and the second-order cone."""

import math

import torch
from torch import Tensor

from torchsfp.linalg import as_tensor, inner, length, safe_divide, wide_norm
from torchsfp.parts import Data
from torchsfp.runtime import readable, tracked
from torchsfp.sets.base import ConvexSet


class Cone(ConvexSet):
    """The set {v : v + offset ∈ K}, for a convex cone K."""

    shifted = False
    """Whether the cone holds an `offset`."""

    def __init__(self, offset: Data = None) -> None:
        super().__init__()
        if offset is not None:
            self.shifted = True
            self.hold("offset", offset)

    def onto_cone(self, x: Tensor) -> Tensor:
        """Project onto K itself."""
        raise NotImplementedError

    def offset_for(self, x: Tensor) -> Tensor:
        return as_tensor(self.value("offset", x) if self.shifted else 0.0, x)

    def nearest(self, x: Tensor) -> Tensor:
        if not self.shifted:
            return self.onto_cone(x)
        moved = x + self.offset_for(x)
        return x + (self.onto_cone(moved) - moved)

    def support(self, direction: Tensor) -> Tensor:
        return -inner(direction, self.offset_for(direction)).flatten()

    def bounded_part(self, direction: Tensor) -> Tensor:
        """Project onto the polar cone, by Moreau's identity."""
        return direction - (self.onto_cone(direction) if self.shifted else self.nearest(direction))

    def _bound_sizes(self, nearest: Tensor) -> Tensor:
        return nearest.abs() + self.offset_for(nearest).abs() if self.shifted else nearest.abs()


class SecondOrderCone(Cone):
    """The second-order cone is the set {(v, t) : ‖v‖₂ ≤ t}, where t is the last entry of each flattened sample.

    Args:
        offset: Added to the point before the cone sees it, and broadcasts against it. As Q, the set then asks that
            Ax + offset lie in the cone.

    Raises:
        ValueError: If a sample has fewer than two entries.

    Example:
        >>> sets.SecondOrderCone(offset=[0.0, 0.0, 5.0]).contains(torch.tensor([[3.0, 4.0, 0.0], [3.0, 4.0, -1.0]]))
        tensor([ True, False])
    """

    accepts_complex = False

    def check_fits(self, x: Tensor) -> None:
        super().check_fits(x)
        if math.prod(x.shape[1:]) < 2:
            raise ValueError(f"SecondOrderCone needs two or more entries a sample, but got shape {tuple(x.shape)}")

    def onto_cone(self, x: Tensor) -> Tensor:
        rows = x.flatten(1)
        v, t = rows[:, :-1], rows[:, -1:]
        size = length(v)[:, None] if readable(x) and not tracked(x) else wide_norm(v)
        height = (size / 2 + t / 2).relu()
        on_surface = torch.cat([v * safe_divide(height, size), height], 1)
        return torch.where(size <= t, rows, on_surface).reshape(x.shape)
