"""The KKT systems of a sparse matrix that the samples share, on the host and by compiled LDLᵀ factors."""

from functools import cached_property
from typing import Self

import numpy as np

from torchsfp._kernels.cpu import ldl
from torchsfp.solvers.polyhedral.dense_kkt import ENTRIES_AT_ONCE, Solver
from torchsfp.solvers.run.stage import Array


class Sparse:
    """This system factorises the whole quasi-definite matrix, which dense rows and columns do not fill."""

    def __init__(self, pointers: Array, columns: Array, values: Array, n: int, *, definite: bool) -> None:
        """A `definite` objective keeps the factors accurate under less dual regularisation."""
        self.least_dy = 1e-13 if definite else 1e-11
        self.A = ldl.Rows(pointers.astype(np.uint32), columns.astype(np.uint32), values)
        self.sizes, self.shape = self.A._replace(values=abs(values)), (len(pointers) - 1, n)

    @cached_property
    def pattern(self) -> ldl.Pattern:
        return ldl.analyse(self.A, self._order())

    @cached_property
    def flops(self) -> float:
        """About the multiplications of one factorisation."""
        counts = np.diff(self.pattern.column_pointers)
        return float(counts @ counts + 100 * len(counts))

    @property
    def chunk(self) -> int:
        return max(1, ENTRIES_AT_ONCE // max(64 * sum(self.shape), len(self.pattern.rows)))

    def _order(self) -> Array:
        """Return the approximate minimum-degree ordering, which QDLDL gives only along with a factorisation."""
        import qdldl
        from scipy import sparse

        (m, n), size = self.shape, sum(self.shape)
        starts = np.concatenate([np.arange(n), self.A.pointers + np.arange(n, n + m + 1)]).astype(np.int32)
        indices, diagonal = np.empty(starts[-1], np.int32), np.zeros(starts[-1], bool)
        diagonal[starts[1:] - 1] = True
        indices[~diagonal], indices[diagonal] = self.A.columns, np.arange(size)
        upper = sparse.csc_matrix((1.0 * diagonal, indices, starts), shape=(size, size))
        return np.asarray(qdldl.Solver(upper, upper=True).factors()[2], np.uint32)

    def _times(self, v: Array, sizes: bool, transposed: bool) -> Array:
        found = np.zeros((len(v), self.shape[transposed]))
        matrix = self.sizes if sizes else self.A
        ldl.multiply(len(v), len(matrix.values), matrix, np.ascontiguousarray(v), found, transposed)
        return found

    def product(self, x: Array, sizes: bool = False) -> Array:
        return self._times(x, sizes, False)

    def transposed(self, y: Array, sizes: bool = False) -> Array:
        return self._times(y, sizes, True)

    def select(self, rows: Array) -> Self:
        return self

    def factor(self, dx: Array, dy: Array) -> Solver:
        pattern, (batch, n) = self.pattern, dx.shape
        values, pivots = np.empty((batch, len(pattern.rows))), np.ascontiguousarray(np.concatenate([dx, -dy], 1))
        ldl.factorize_each(batch, self.flops, pattern, values, pivots)

        def solve(f: Array, g: Array) -> tuple[Array, Array]:
            found = np.ascontiguousarray(np.concatenate([f, g], 1))
            ldl.solve_each(batch, 2 * values.shape[1], pattern, values, pivots, found)
            return found[:, :n], found[:, n:]

        return solve
