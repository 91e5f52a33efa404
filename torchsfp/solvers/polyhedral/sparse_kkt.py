"""This is the linear algebra of Newton's method on the host: for one sparse matrix, and for tiny dense ones."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from torchsfp.solvers.polyhedral.dense_kkt import (
    ENTRIES_AT_ONCE,
    RELATIVE_RIDGE,
    Dense,
    Solver,
    System,
    Values,
    by_rows,
)

BAND_FLOPS, NARROW_BAND = 1e5, 12
"""A band is factorised as one if that takes this few operations, or is this narrow.

Otherwise a sparse factor is cheaper.
"""
MOST_PAIRS = 2e6
"""No band is looked for if the columns have more pairs of non-zeros than this, since looking would cost too much."""


def host_system(A: Any, *, definite: bool) -> System:
    """Choose how to factorise.

    With a `definite` objective, the normal equations are well conditioned, and may be banded.
    """
    m = A.shape[0]
    if definite and np.square(np.bincount(A.indices, minlength=1), dtype=float).sum() <= MOST_PAIRS:
        gram = sparse.csr_array(abs(A) @ abs(A).T + sparse.eye_array(m))
        orders = np.arange(m), reverse_cuthill_mckee(gram, symmetric_mode=True)
        widths = [
            int((p - np.minimum.reduceat(p[gram.indices], gram.indptr[:-1])).max()) for p in map(np.argsort, orders)
        ]
        if (width := min(widths)) <= NARROW_BAND or m * width**2 <= BAND_FLOPS:
            return _Banded(A, orders[widths.index(width)], width)
    return _Augmented(A)


class _Shared:
    def __init__(self, A: Any) -> None:
        self.A, sizes = A, sparse.csr_array((abs(A.data), A.indices, A.indptr), shape=A.shape)
        self.matrices, self.flipped = (A, sizes), (A.T, sizes.T)

    def product(self, x: Values, sizes: bool = False) -> Values:
        return (self.matrices[sizes] @ x.T).T

    def transposed(self, y: Values, sizes: bool = False) -> Values:
        return (self.flipped[sizes] @ y.T).T

    def select(self, rows: Values) -> Self:
        return self


class _Banded(_Shared):
    """These are normal equations that are banded once the rows are in this order."""

    least_dy = 1e-13

    def __init__(self, A: Any, order: Values, width: int) -> None:
        super().__init__(A)
        m, ordered = A.shape[0], A[order]
        self.order, self.places, self.width = order, np.argsort(order), width
        self.chunk = max(1, ENTRIES_AT_ONCE // 64 // max(sum(A.shape), m * width // 8))
        # Entry (i + d, i) of the normal matrix is row i·(width + 1) + d of `pairs` times the diagonal.
        diagonals = [sparse.coo_array(ordered[d:].multiply(ordered[: m - d])) for d in range(width + 1)]
        rows = np.concatenate([D.row * (width + 1) + d for d, D in enumerate(diagonals)])
        columns, values = (np.concatenate([getattr(D, name) for D in diagonals]) for name in ("col", "data"))
        self.pairs = sparse.csr_array((values, (rows, columns)), shape=(m * (width + 1), A.shape[1]))

    def factor(self, dx: Values, dy: Values) -> Solver:
        band = np.ascontiguousarray((self.pairs @ (1 / dx).T).T).reshape(*dy.shape, -1)
        normal = _band_solver(band, dy[:, self.order])
        return by_rows(self, dx, lambda rhs: normal(rhs[:, self.order])[:, self.places])


class TinyDense(Dense):
    """These are dense matrices (1 or B, m, n) so small that only the cost of a call counts, which is lower in NumPy."""

    def __init__(self, matrix: Values) -> None:
        super().__init__(matrix)
        self.chunk = max(1, ENTRIES_AT_ONCE // 128 // sum(matrix.shape[1:]))

    @staticmethod
    def _times(x: Values, matrix: Values) -> Values:
        return x @ matrix[0] if len(matrix) == 1 else np.einsum("bi,bij->bj", x, matrix)

    def factor(self, dx: Values, dy: Values) -> Solver:
        (batch, m), A = dy.shape, self.matrix
        # Read with rows one entry longer, a padded square matrix has its diagonals as columns.
        padded = np.zeros((batch, m + 1, 2 * m))
        padded[:, :m, :m] = (A / dx[:, None]) @ A.swapaxes(1, 2)
        band = padded.reshape(batch, -1)[:, : m * (2 * m + 1)].reshape(batch, m, -1)[..., :m].copy()
        return by_rows(self, dx, _band_solver(band, dy))


def _band_solver(band: Values, diagonal: Values) -> Callable[[Values], Values]:
    """Factorise the samples' band matrices (B, m, width + 1) in one call of LAPACK, by laying them end to end."""
    band[..., 0] = band[..., 0] * (1 + RELATIVE_RIDGE) + diagonal
    failed = ~np.isfinite(band.sum((1, 2)))
    while True:  # A sample that fails is replaced by the identity, so that it spoils no other.
        band[failed] = np.eye(1, band.shape[2])
        lower, column = dpbtrf(band.reshape(-1, band.shape[2]).T, lower=1)
        if column == 0:
            break
        failed[(column - 1) // band.shape[1]] = True

    def solve(rhs: Values) -> Values:
        lost = failed | ~(abs(rhs).sum(1) < 1e200)
        rhs[lost] = 0
        y = dpbtrs(lower, rhs.reshape(-1, 1), lower=1)[0].reshape(rhs.shape)
        y[lost] = np.nan
        return y

    return solve


def augmented(pointers: Values, columns: Values, values: Values, n: int) -> Any:
    """Return the upper triangle of [I A*; A I] by columns: that of row i holds that row of A, and then its diagonal
    entry.
    """
    size = n + len(pointers) - 1
    starts = np.concatenate([np.arange(n), pointers + np.arange(n, size + 1)]).astype(np.int32)
    indices, entries, off = np.empty(starts[-1], np.int32), np.ones(starts[-1]), np.ones(starts[-1], bool)
    off[starts[1:] - 1] = False
    indices[off], indices[~off], entries[off] = columns, np.arange(size), values
    return sparse.csc_matrix((entries, indices, starts), shape=(size, size))


class _Augmented(_Shared):
    """This system takes LDLᵀ factors of the whole quasi-definite system, which dense columns do not fill.

    The ordering is found once.
    """

    least_dy = 1e-11

    def __init__(self, A: Any) -> None:
        super().__init__(A)
        m, n = A.shape
        self.chunk = int(np.clip(ENTRIES_AT_ONCE // 256 // (m + n), 1, 64))
        self.matrix = augmented(A.indptr, A.indices, A.data, n)
        self.diagonal = self.matrix.indptr[1:] - 1
        self.solvers: list[Any] = []
        self.loaded: Values = None

    def _load(self, diagonals: Values) -> None:
        import qdldl

        self.loaded, self.failed = diagonals, ~np.isfinite(diagonals).all(1)
        for i, diagonal in enumerate(diagonals):
            if i == len(self.solvers):
                self.matrix.data[self.diagonal] = np.where(np.arange(len(diagonal)) < self.A.shape[1], 1.0, -1.0)
                self.solvers.append(qdldl.Solver(self.matrix, upper=True))
            self.matrix.data[self.diagonal] = diagonal
            self.solvers[i].update(self.matrix, upper=True)
            # An update that meets a pivot of exactly 0 stops in silence, and keeps the rest of the last factor.
            self.failed[i] |= not self.solvers[i].factors()[1].all()

    def factor(self, dx: Values, dy: Values) -> Solver:
        diagonals, n = np.concatenate([dx, -dy], 1), dx.shape[1]

        def solve(f: Values, g: Values) -> tuple[Values, Values]:
            if self.loaded is not diagonals:  # The solvers are shared with later factorisations.
                self._load(diagonals)
            rhs = np.concatenate([f, g], 1)
            found = np.array([solver.solve(b) for solver, b in zip(self.solvers, rhs, strict=False)])
            found[self.failed] = np.nan
            return found[:, :n], found[:, n:]

        return solve
