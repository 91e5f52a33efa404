"""This module has what cones share, and the second-order cone."""

import torch
from torch import Tensor

from torchsfp.linalg import safe_divide, wide_norm
from torchsfp.sets.base import ConvexSet


class Cone(ConvexSet):
    """This is a convex cone. It is bounded along its polar cone alone, onto which Moreau's identity projects."""

    def support(self, direction: Tensor) -> Tensor:
        return direction.real.new_zeros(len(direction))

    def bounded_part(self, direction: Tensor) -> Tensor:
        return direction - self.nearest(direction)


class SecondOrderCone(Cone):
    """The second-order cone is the set {(v, t) : ‖v‖₂ ≤ t}, where t is the last entry of each flattened sample.

    Raises:
        ValueError: If a sample has fewer than two entries.
    """

    accepts_complex = False

    def check_fits(self, x: Tensor) -> None:
        super().check_fits(x)
        if x.flatten(1).shape[1] < 2:
            raise ValueError(f"SecondOrderCone needs two or more entries a sample, but got shape {tuple(x.shape)}")

    def nearest(self, x: Tensor) -> Tensor:
        rows = x.flatten(1)
        v, t = rows[:, :-1], rows[:, -1:]
        length = wide_norm(v)
        height = (length / 2 + t / 2).relu()
        on_surface = torch.cat([v * safe_divide(height, length), height], 1)
        return torch.where(length <= t, rows, on_surface).reshape(x.shape)
