"""These sets are given by linear equations and inequalities."""

import math

import torch
from torch import Tensor

from torchsfp.linalg import (
    add_scaled,
    as_tensor,
    cholesky_solve,
    complex_dtype,
    inner,
    peak,
    safe_divide,
    squared_norm,
    widened,
)
from torchsfp.parts import Data, forbid, is_literal, to_tensor
from torchsfp.runtime import no_autocast
from torchsfp.sets.base import ConvexSet, Linear
from torchsfp.sets.boxes import Interval, clamp
from torchsfp.transfers import beside


class Slab(Interval):
    """A slab is the set {lower ≤ ⟨normal, x⟩ ≤ upper}.

    The normal broadcasts against x; the bounds are numbers or have shape (B,).

    Raises:
        ValueError: If the set is empty.
    """

    accepts_complex = True

    def __init__(self, normal: Data, lower: Data, upper: Data) -> None:
        super().__init__()
        self.hold("normal", normal)
        for name, bound in dict(zip(self.sides, (lower, upper), strict=True)).items():
            self.hold(name, bound, rank=0)
        self.check_if_readable()

    def check_values(self) -> None:
        super().check_values()
        normal = to_tensor(self.normal, "normal")
        lower, upper = (getattr(self, name) for name in self.sides)
        if normal.numel() and not normal.any():
            for excludes_zero in (lower > 0, upper < 0):
                forbid(excludes_zero, f"{type(self).__name__} is empty{{where}}: its normal is 0", 0)

    def _normal(self, x: Tensor) -> Tensor:
        normal = self.value("normal", x)
        return normal.expand_as(x) if isinstance(normal, Tensor) else torch.full_like(x, normal)

    def nearest(self, x: Tensor) -> Tensor:
        normal = self._normal(x)
        scale = peak(normal)
        direction = normal / scale
        length = scale * squared_norm(direction)
        for _ in range(2):  # From far away one step leaves a rounding error of the size of x, not of the result.
            height = inner(normal, x)
            shortfall = clamp(height, *(self.value(name, x) for name in self.sides)) - height
            x = add_scaled(x, safe_divide(shortfall, length), direction)
        return x

    def linear(self, x: Tensor) -> list[Linear]:
        normal = as_tensor(self.value("normal", x), x) * torch.ones_like(x[:1])
        return [Linear(normal[:, None], *(self.value(name, x) for name in self.sides))]

    def _slope(self, direction: Tensor) -> Tensor:
        normal = self._normal(direction)
        return self.finite_side(safe_divide(inner(normal, direction), squared_norm(normal)))

    def support(self, direction: Tensor) -> Tensor:
        return self.highest(self._slope(direction))

    def bounded_part(self, direction: Tensor) -> Tensor:
        return self._slope(direction) * self._normal(direction)


class HalfSpace(Slab):
    """A half-space is the set {⟨normal, x⟩ ≤ offset}.

    The normal broadcasts against x; the offset is a number or has shape (B,).

    Raises:
        ValueError: If the normal is 0 and that leaves the set empty.
    """

    sides = ("lower", "offset")

    def __init__(self, normal: Data, offset: Data) -> None:
        super().__init__(normal, -math.inf, offset)


class Hyperplane(Slab):
    """A hyperplane is the set {⟨normal, x⟩ = offset}.

    The normal broadcasts against x; the offset is a number or has shape (B,).

    Raises:
        ValueError: If the normal is 0 and that leaves the set empty.
    """

    sides = ("offset", "offset")

    def __init__(self, normal: Data, offset: Data) -> None:
        super().__init__(normal, offset, offset)


class AffineSubspace(ConvexSet):
    """An affine subspace is the set {Mx = offset}, with x flattened.

    M is (k, n) or (B, k, n), and the offset a number, (k,) or (B, k).

    Rows may be dependent, as long as the equations have a solution.

    Raises:
        ValueError: If the equations have no solution, or the shapes do not fit.
    """

    matrix: Tensor

    def __init__(self, matrix: Data, offset: Data) -> None:
        super().__init__()
        self.hold("matrix", to_tensor(matrix, "matrix"), rank=2, portable=is_literal(matrix))
        self.hold("offset", offset, rank=1)
        shape, held = tuple(self.matrix.shape), self.offset
        if len(shape) not in (2, 3) or (isinstance(held, Tensor) and held.ndim and held.shape[-1] != shape[-2]):
            found = tuple(held.shape) if isinstance(held, Tensor) else ()
            raise ValueError(
                f"expected a matrix (k, n) or (B, k, n) and an offset (k,) or (B, k), got {shape} and {found}"
            )
        self.check_if_readable()

    def check_values(self) -> None:
        dtype = torch.promote_types(self.matrix.dtype, torch.float32)
        like = next((t for _, t, _ in self.held() if not t.is_cpu), self.matrix)
        batch = self.batch_size()
        origin = like.new_zeros(1 if batch is None else batch, self.matrix.shape[-1], dtype=dtype)
        with torch.no_grad():
            bound = self._factored(origin)
            misfit = bound.misfit(bound.nearest(origin)).abs().amax(1)
            forbid(
                misfit > 1e-2 * bound.misfit(origin).abs().amax(1),
                "AffineSubspace is empty{where}: Mx = offset has no solution",
                0,
            )

    def check_fits(self, x: Tensor) -> None:
        super().check_fits(x)
        if math.prod(x.shape[1:]) != self.matrix.shape[-1]:
            raise ValueError(f"the matrix has shape {tuple(self.matrix.shape)}, but the points {tuple(x.shape)}")

    def point_shape(self) -> tuple[int, ...]:
        return (self.matrix.shape[-1],)

    def _factored(self, x: Tensor) -> "_FactoredSubspace":
        matrix = beside(self.matrix.to(complex_dtype(x.dtype) if self.matrix.is_complex() else x.dtype), x)
        offset = self.value("offset", x)
        lengths = torch.linalg.vector_norm(matrix.detach(), dim=-1)
        weights = safe_divide(1.0, lengths, 1.0)
        return _FactoredSubspace(matrix * weights[..., None], offset * weights)

    def bind(self, x: Tensor) -> ConvexSet:
        return self if self.customized else self._factored(x)

    def nearest(self, x: Tensor) -> Tensor:
        return self._factored(x).nearest(x)

    def support(self, direction: Tensor) -> Tensor:
        return self._factored(direction).support(direction)

    def bounded_part(self, direction: Tensor) -> Tensor:
        return self._factored(direction).bounded_part(direction)


class _FactoredSubspace(ConvexSet):
    """This is the set {Mx = offset} for unit rows, with the pseudo-inverse of M."""

    matrix: Tensor
    offset: Tensor
    inverse: Tensor

    def __init__(self, matrix: Tensor, offset: Tensor) -> None:
        super().__init__()
        self.hold("matrix", matrix, rank=2)
        self.hold("offset", offset, rank=1)
        with no_autocast(matrix):
            # Cholesky needs no host read. The ridge admits dependent rows, and Newton's iteration for the
            # pseudo-inverse then removes its bias.
            wide = widened(matrix)
            gram = wide @ wide.mH
            ridge = 1e-12 * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
            inverse = cholesky_solve(torch.linalg.cholesky_ex(gram + ridge).L, wide).mH
            for _ in range(3):
                inverse = 2 * inverse - inverse @ (wide @ inverse)
        self.hold("inverse", inverse.to(matrix.dtype).to(matrix.device), rank=2)

    def support(self, direction: Tensor) -> Tensor:
        return inner(direction, self.nearest(torch.zeros_like(direction))).flatten()

    def bounded_part(self, direction: Tensor) -> Tensor:
        rows = direction.reshape(len(direction), 1, -1).to(self.matrix.dtype)
        return (rows @ self.matrix.mT @ self.inverse.mT).reshape(direction.shape)

    def linear(self, x: Tensor) -> list[Linear]:
        return [Linear(self.matrix.reshape(-1, *self.matrix.shape[-2:]), self.offset, self.offset)]

    def misfit(self, x: Tensor) -> Tensor:
        return (x.flatten(1)[:, None].to(self.matrix.dtype) @ self.matrix.mT).squeeze(1) - self.offset

    def nearest(self, x: Tensor) -> Tensor:
        with no_autocast(x):
            for _ in range(2):  # The second pass removes the rounding error of the first.
                x = x - (self.misfit(x)[:, None] @ self.inverse.mT).reshape(x.shape)
        return x
