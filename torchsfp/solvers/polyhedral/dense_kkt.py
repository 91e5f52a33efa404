"""This is the linear algebra of Newton's method, batched in torch on the problem's device."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol, Self

import torch
from torch import Tensor

from torchsfp.runtime import entries_at_once
from torchsfp.solvers.scaling import Values

Solver = Callable[[Values, Values], tuple[Values, Values]]
ENTRIES_AT_ONCE = 2**22
"""About this many matrix entries are factorised at once on the CPU. More take fewer calls, and more memory."""
RELATIVE_RIDGE = 1e-14
"""The diagonal grows by this share, so that rounding cannot make the matrix indefinite."""


class System(Protocol):
    """A system has a matrix A in float64, and the equations dx·x + A*y = f, Ax - dy·y = g for positive diagonals dx and
    dy.
    """

    least_dy: float

    @property
    def chunk(self) -> int:
        """This many samples are factorised at a time."""

    def product(self, x: Values, sizes: bool = False) -> Values:
        """Return Ax, or with `sizes` |A|x."""

    def transposed(self, y: Values, sizes: bool = False) -> Values: ...
    def select(self, rows: Values) -> "System": ...
    def factor(self, dx: Values, dy: Values) -> Solver: ...


class Dense:
    """This system takes Cholesky factors of the normal equations, on the side of the rows unless the matrix is tall."""

    def __init__(self, matrix: Values) -> None:
        self.matrix, (m, n) = matrix, matrix.shape[-2:]
        self.tall = m > max(2 * n, 32) or m > n > 500
        entries = entries_at_once(matrix, ENTRIES_AT_ONCE)
        self.chunk = max(1, entries // (m * n if self.tall else m * max(m, n)))
        self.least_dy = 1e-10 if self.tall else 1e-13

    @cached_property
    def sizes(self) -> Values:
        return abs(self.matrix)

    @staticmethod
    def _times(x: Values, matrix: Values) -> Values:
        return x @ matrix[0] if len(matrix) == 1 else (x[:, None] @ matrix)[:, 0]

    def product(self, x: Values, sizes: bool = False) -> Values:
        return self._times(x, (self.sizes if sizes else self.matrix).swapaxes(1, 2))

    def transposed(self, y: Values, sizes: bool = False) -> Values:
        return self._times(y, self.sizes if sizes else self.matrix)

    def select(self, rows: Values) -> Self:
        return self if len(self.matrix) == 1 else type(self)(self.matrix[rows])

    def factor(self, dx: Tensor, dy: Tensor) -> Solver:
        A, (inner, outer) = self.matrix.mT if self.tall else self.matrix, (dy, dx) if self.tall else (dx, dy)
        weighted = A / inner[:, None]
        gram = weighted @ (A[0].T if len(A) == 1 else A.mT)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + RELATIVE_RIDGE).add_(outer)
        upper, failed = torch.linalg.cholesky_ex(gram, upper=True)  # Twice as fast as the lower one, on the CPU.
        spoil = torch.where(failed > 0, torch.nan, 1.0).to(gram.dtype)[:, None]

        def normal(rhs: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(upper.mT, rhs[..., None], upper=False)
            return spoil * torch.linalg.solve_triangular(upper, half, upper=True)[..., 0]

        def by_columns(f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
            x = normal(f + self.transposed(g / dy))
            return x, (self.product(x) - g) / dy

        def by_rows(f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
            y = normal(self.product(f / dx) - g)
            return (f - self.transposed(y)) / dx, y

        return by_columns if self.tall else by_rows
