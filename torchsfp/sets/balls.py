"""These sets are norm balls and the simplex."""

import math

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, epsilon, inner, norm, peak, per_sample, safe_divide, total, wide_norm
from torchsfp.parts import Data, forbid
from torchsfp.runtime import interpreting, readable, tracked
from torchsfp.sets.base import ConvexSet, Linear
from torchsfp.sets.threshold import find_threshold

LONG, PLAIN = 1000, 1e15
"""Samples of so many entries are projected in half the passes, if their lengths lie between 1 over this and this."""


def check_not_negative(owner: ConvexSet, name: str) -> None:
    value = getattr(owner, name)
    forbid(value < 0, f"{type(owner).__name__}'s {name} must not be negative, but is {{value}}{{where}}", 0, value)


def _inside(size: Tensor, radius: Tensor) -> Tensor:
    """Tell which samples lie inside. A ball of radius 0 is a point, and passes no gradient."""
    return (size <= radius) & (radius > 0) if tracked(size, radius) else size <= radius


class NormBall(ConvexSet):
    """This is a ball whose `radius` is a number or has shape (B,)."""

    at_origin = True
    """If this is not set, the ball holds a `center`."""

    def __init__(self, radius: Data) -> None:
        super().__init__()
        self.hold("radius", radius, rank=0)
        self.check_if_readable()

    def check_values(self) -> None:
        check_not_negative(self, "radius")

    def dual_norm(self, direction: Tensor) -> Tensor:
        raise NotImplementedError

    def support(self, direction: Tensor) -> Tensor:
        size = self.dual_norm(direction)
        reach = (self.value("radius", size) * size).flatten()
        if self.at_origin:
            return reach
        return reach + inner(direction, as_tensor(self.value("center", direction), direction)).flatten()


class Ball(NormBall):
    """A ball is the set {‖x - center‖₂ ≤ radius}.

    The center broadcasts against x; the radius is a number or has shape (B,).

    Raises:
        ValueError: If the radius is negative.

    Example:
        >>> sets.Ball(0, 1).project(torch.tensor([[3.0, 4.0]]))
        tensor([[0.6000, 0.8000]])
    """

    at_origin = False

    def __init__(self, center: Data, radius: Data) -> None:
        super().__init__(radius)
        self.hold("center", center)

    def nearest(self, x: Tensor) -> Tensor:
        center, radius = self.value("center", x), as_tensor(self.value("radius", x), x)
        offset = x - center
        if readable(x) and math.prod(x.shape[1:]) >= LONG and not tracked(offset, radius):
            length = norm(offset)
            if not ((length > PLAIN) | (radius < 1 / PLAIN)).any():
                start, end, share = (
                    t.to(offset.dtype) for t in (as_tensor(center, x), x, (radius / length).clamp(max=1))
                )
                return torch.lerp(start, end, share, out=offset)
        length = wide_norm(offset)
        inside = _inside(length, radius)
        return torch.where(inside, x, center + radius.masked_fill(radius.isinf(), 0) * safe_divide(offset, length))

    def dual_norm(self, direction: Tensor) -> Tensor:
        return norm(direction)


def fit_magnitudes(sizes: Tensor, radius: Scalar) -> Tensor:
    """Project non-negative sizes (B, ...) onto {Σ ≤ radius}."""
    inside, shrunk = _shrink(sizes, radius)
    return torch.where(inside, sizes, shrunk)


def _shrink(sizes: Tensor, radius: Scalar) -> tuple[Tensor, Tensor]:
    """Return which samples are inside, and the projections of the others."""
    radius = as_tensor(radius, sizes)
    inside = _inside(total(sizes), radius)
    if tracked(sizes, radius) or readable(sizes):  # An infinite radius would give a NaN gradient, or a long search.
        radius = torch.where(inside, 0.0, radius)
    return inside, onto_simplex(sizes, radius)


def onto_simplex(x: Tensor, mass: Tensor) -> Tensor:
    rows, mass = x.flatten(1), mass.reshape(-1, 1)
    # Entries far larger than the mass would round it away. A larger shift would round the small entries away.
    top, reach = rows.detach().amax(1, keepdim=True), mass.detach()
    rows = rows - (top - top.clamp(-reach, reach))
    kept = (rows - find_threshold(rows, mass)).relu()
    # The factor is 1 but for rounding, which many small entries can add up to a visible excess.
    return (kept * safe_divide(mass, kept.sum(1, keepdim=True), 1.0).detach()).reshape(x.shape)


class L1Ball(NormBall):
    """An ℓ1 ball is the set {‖x - center‖₁ ≤ radius}. Complex entries count by their modulus.

    Args:
        radius: A number, or of shape (B,).
        center: A number, or a tensor that broadcasts against x. By default the origin.

    Raises:
        ValueError: If the radius is negative.

    Example:
        >>> sets.L1Ball(2).project(torch.tensor([[3.0, 2.0, 0.5]]))
        tensor([[1.5000, 0.5000, 0.0000]])
    """

    def __init__(self, radius: Data, *, center: Data = None) -> None:
        super().__init__(radius)
        if center is not None:
            self.at_origin = False
            self.hold("center", center)

    def nearest(self, x: Tensor) -> Tensor:
        center = None if self.at_origin else self.value("center", x)
        offset = x if center is None else x - center
        inside, shrunk = _shrink(offset.abs(), self.value("radius", x))
        offset = offset.sgn() * shrunk if offset.is_complex() or tracked(shrunk) else shrunk.copysign(offset)
        return torch.where(inside, x, offset if center is None else center + offset)

    def dual_norm(self, direction: Tensor) -> Tensor:
        return direction.abs().flatten(1).amax(1, keepdim=True)

    def bind(self, x: Tensor) -> ConvexSet:
        fast = readable(x) and not interpreting() and not x.is_complex() and not torch.is_grad_enabled()
        return _WarmL1Ball(self.radius) if fast and self.at_origin and not self.customized else self


class _WarmL1Ball(L1Ball):
    """This is an ℓ1 ball for one run on the CPU, which starts each search for the threshold from the last one."""

    def __init__(self, radius: Data) -> None:
        super().__init__(radius)
        self.level: Tensor | None = None

    def nearest(self, x: Tensor) -> Tensor:
        if tracked(x):
            return super().nearest(x)
        rows = x.flatten(1)
        sizes, radius = rows.abs(), self.value("radius", rows)
        if (sizes.sum(1, keepdim=True) <= radius).all():
            return x
        level = self.level = find_threshold(sizes, radius, self.level).clamp_(min=0)
        if not (level * (rows.shape[1] * epsilon(x)) <= 1e-4 * radius).all():  # Far outside: rounding would show.
            self.level = None
            return super().nearest(x)
        return sizes.sub_(level).relu_().copysign_(rows).view_as(x)

    def select(self, index: Tensor, ndim: int) -> "_WarmL1Ball":
        chosen = super().select(index, ndim)
        chosen.level = None if self.level is None else self.level[index]
        return chosen


def group_norms(x: Tensor, dim: tuple[int, ...]) -> Tensor:
    """Return Euclidean norms over `dim`, with gradient 0 at 0. `vector_norm` is slow over a leading dimension."""
    squares = (x * x.conj()).real.sum(dim, keepdim=True)
    if not tracked(x):
        return squares.sqrt_()
    return torch.where(squares > 0, squares.clamp(min=torch.finfo(squares.dtype).tiny).sqrt(), 0.0)


class GroupBall(NormBall):
    """A group ball is the set {Σ ‖group‖₂ ≤ radius}, the ℓ2,1 ball. A group is the entries along `dim`,
    an int or a tuple.

    On the output of `operators.Gradient`, the default bounds isotropic total variation.

    Args:
        radius: A number, or of shape (B,).
        dim: The dimensions of x that make up a group. Dimension 0 is the batch.

    Raises:
        ValueError: If the radius is negative, or x has no such dimension.
    """

    def __init__(self, radius: Data, *, dim: int | tuple[int, ...] = 1) -> None:
        super().__init__(radius)
        self.dim = (dim,) if isinstance(dim, int) else tuple(dim)

    def check_fits(self, x: Tensor) -> None:
        super().check_fits(x)
        if not all(0 < abs(d) < x.ndim for d in self.dim):
            raise ValueError(f"dim is {self.dim}, but must name dimensions of {tuple(x.shape)} other than the batch")

    def nearest(self, x: Tensor) -> Tensor:
        scale = peak(x)
        sizes = group_norms(x / scale, self.dim) * scale
        inside, shrunk = _shrink(sizes, self.value("radius", x))
        return x * torch.where(inside, 1.0, safe_divide(shrunk, sizes))

    def dual_norm(self, direction: Tensor) -> Tensor:
        return group_norms(direction, self.dim).flatten(1).amax(1, keepdim=True)


class Simplex(ConvexSet):
    """A simplex is the set {x ≥ 0, Σx = total}, with the total a number or of shape (B,).

    Raises:
        ValueError: If the total is negative or not finite.
    """

    accepts_complex = False

    def __init__(self, total: Data = 1.0) -> None:
        super().__init__()
        self.hold("total", total, rank=0)
        self.check_if_readable()

    def check_values(self) -> None:
        check_not_negative(self, "total")
        forbid(self.total == math.inf, "Simplex's total must be finite, but is inf{where}", 0)

    def nearest(self, x: Tensor) -> Tensor:
        return onto_simplex(x, as_tensor(self.value("total", x), x))

    def support(self, direction: Tensor) -> Tensor:
        largest = per_sample(direction.flatten(1).amax(1), direction)
        return (self.value("total", direction) * largest).flatten()

    def linear(self, x: Tensor) -> list[Linear]:
        mass = self.value("total", x)
        return [Linear(None, 0.0, math.inf), Linear(torch.ones_like(x[:1, None]), mass, mass)]
