"""This module defines what every set offers."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, epsilon, full_precision, inner, peak, sample_dims, wide_norm
from torchsfp.parts import Data, common_shape, to_tensor
from torchsfp.proximal import Proximal


class Projector(Protocol):
    """A projector is whatever can find the nearest point of a set."""

    def nearest(self, x: Tensor) -> Tensor: ...


@dataclass
class Linear:
    """This says that lower ≤ rows·x ≤ upper for flattened x, with rows (1 or B, k, n); or with no rows, lower ≤ x ≤
    upper.
    """

    rows: Tensor | None
    lower: Scalar
    upper: Scalar


class ConvexSet(Proximal):
    """A subclass stands for a closed convex set, or one for each sample. Points have shape (B, ...).

    A subclass defines `nearest`. With `support` too, `solve` can prove a problem infeasible.
    """

    exact = True
    """This is set if `project` is the metric projection."""
    separable = False
    """This is set if the set constrains each entry by itself, so that entries can be weighted freely."""
    convex = True
    accepts_complex = True
    _has_own_units = False
    """Whether the entries of a point with several dimensions may differ in their units, as pixels do not."""

    def project(self, x: Data) -> Tensor:
        """Return the point of the set that is nearest to each sample of x (B, ...)."""
        return self.nearest(self._checked(x))

    def forward(self, x: Data) -> Tensor:
        return self.project(x)

    def distance(self, x: Data) -> Tensor:
        """Return each sample's Euclidean distance to the set, of shape (B,)."""
        x = self._checked(x)
        return wide_norm(x - self.nearest(x)).flatten()

    def contains(self, x: Data, *, rtol: float | None = None, atol: float = 0.0) -> Tensor:
        """Tell whether distance ≤ atol + rtol·‖x‖, of shape (B,). The default rtol allows for rounding error."""
        x = self._checked(x)
        rtol = 100 * epsilon(x) if rtol is None else rtol
        size = torch.maximum(wide_norm(x), wide_norm(self.nearest(torch.zeros_like(x))).nan_to_num(0.0))
        return self.distance(x) <= atol + rtol * size.flatten()

    def nearest(self, x: Tensor) -> Tensor:
        """Project without checking the input. A subclass defines this."""
        if type(self).project is ConvexSet.project:
            raise NotImplementedError(f"{type(self).__name__} must define nearest(x)")
        return self.project(x)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return self.nearest(v)

    @property
    def polyhedral(self) -> bool:
        return type(self).linear is not ConvexSet.linear and not self.customized

    def linear(self, x: Tensor) -> list[Linear]:
        """Return the constraints of a `polyhedral` set on real points like x (B, n), differentiably."""
        raise NotImplementedError

    def support(self, direction: Tensor) -> Tensor:
        """Return sup⟨direction, x⟩ over the set, of shape (B,), for a direction that `bounded_part`
        leaves unchanged.
        """
        return torch.full_like(direction.real.flatten(1)[:, 0], torch.inf)

    def bounded_part(self, direction: Tensor) -> Tensor:
        """Return the nearest direction along which the set is bounded."""
        return direction

    def equalities(self, x: Tensor) -> Tensor | bool:
        """Return which entries the set fixes to one value."""
        return False

    def _excess(self, errors: Tensor, allowed: Tensor) -> Tensor:
        """Return the sizes of the entries' errors over what each is allowed, as one number for each sample.

        A separable set takes its worst entry. Any other compares the two along the direction in which it is broken.
        """
        if not self.separable:
            direction = errors / peak(errors)
            errors, allowed = inner(direction, errors), inner(direction, allowed)
        return (errors / allowed).nan_to_num(0.0, torch.inf).flatten(1).amax(1)

    def _bound_sizes(self, nearest: Tensor) -> Tensor:
        """Return the size of the data that holds each entry back, at this point of the set."""
        return nearest.abs()

    def _width(self, reach: Tensor) -> Tensor | None:
        """Return how far each entry is free to move within ±reach, where the set bounds it by itself."""
        return self.nearest(reach) - self.nearest(-reach) if self.separable else None

    def _pooled(self, sizes: Tensor) -> Tensor:
        """Average the entries' sizes over those that must share a weight for the projection to stay the same."""
        return sizes if self.separable else sizes.mean(sample_dims(sizes), keepdim=True)

    def relax(self, x: Tensor) -> Projector:
        """Return a superset with an exact projection, built at x."""
        return self

    def bind(self, x: Tensor) -> "ConvexSet":
        """Return the same set, with whatever it derives from its tensors computed for one run on points like x."""
        return self

    def point_shape(self) -> tuple[int, ...]:
        """Return the shape that the set's tensors give a point; empty if they are all numbers."""
        shapes = [tuple(t.shape) for _, t, rank in self.held() if rank is None]
        return common_shape(shapes, f"{type(self).__name__}'s tensors") if shapes else ()

    def check_fits(self, x: Tensor) -> None:
        super().check_fits(x)
        if x.is_complex() and not self.accepts_complex:
            raise TypeError(f"{type(self).__name__} is a set of real points, but got {x.dtype}")

    def _checked(self, x: Data) -> Tensor:
        point = full_precision(to_tensor(x, "x"))
        if point.ndim < 2:
            raise ValueError(f"x must have shape (B, ...), but has shape {tuple(point.shape)}: pass x[None]")
        self.check_fits(point)
        return point


class Unbounded(ConvexSet):
    """This is a set that a certificate takes for the whole space, which is bounded along no direction."""

    def bounded_part(self, direction: Tensor) -> Tensor:
        return torch.zeros_like(direction)

    def support(self, direction: Tensor) -> Tensor:
        return direction.real.new_zeros(len(direction))
