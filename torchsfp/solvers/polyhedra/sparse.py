"""The linear algebra of Newton's method for one sparse matrix, on the host."""

from typing import Any, Self

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from torchsfp.solvers.polyhedra.dense import ENTRIES_AT_ONCE, RELATIVE_RIDGE, Solver, System, Values

BAND_FLOPS, NARROW_BAND = 1e5, 12
MOST_PAIRS = 2e6


def host_system(A: Any, *, definite: bool) -> System:
    """With a `definite` objective, the normal equations are well conditioned, and may be banded."""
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
        self.A, self.flipped = A, A.T
        self.sizes = sparse.csr_array((abs(A.data), A.indices, A.indptr), shape=A.shape)

    def product(self, x: Values) -> Values:
        return (self.A @ x.T).T

    def transposed(self, y: Values) -> Values:
        return (self.flipped @ y.T).T

    def terms(self, x: Values) -> Values:
        return (self.sizes @ x.T).T

    def select(self, rows: Values) -> Self:
        return self


class _Banded(_Shared):
    """The samples' normal equations, end to end, are one band matrix, which LAPACK factorises in one call."""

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
        band[..., 0] = band[..., 0] * (1 + RELATIVE_RIDGE) + dy[:, self.order]
        failed = ~np.isfinite(band).all((1, 2))
        while True:  # A sample that fails is replaced by the identity, so that it spoils no other.
            band[failed] = np.eye(1, self.width + 1)
            lower, column = dpbtrf(band.reshape(-1, self.width + 1).T, lower=1)
            if column == 0:
                break
            failed[(column - 1) // dy.shape[1]] = True

        def solve(f: Values, g: Values) -> tuple[Values, Values]:
            rhs = (self.product(f / dx) - g)[:, self.order]
            lost = failed | ~(abs(rhs).max(1) < 1e200)
            rhs[lost] = 0
            y = dpbtrs(lower, rhs.reshape(-1, 1), lower=1)[0].reshape(dy.shape)[:, self.places]
            y[lost] = np.nan
            return (f - self.transposed(y)) / dx, y

        return solve


class _Augmented(_Shared):
    """LDLᵀ factors of the whole quasi-definite system, which dense columns do not fill. The ordering is found once."""

    least_dy = 1e-11

    def __init__(self, A: Any) -> None:
        super().__init__(A)
        m, n = A.shape
        self.chunk = int(np.clip(ENTRIES_AT_ONCE // 256 // (m + n), 1, 64))
        # The upper triangle by columns: the column of row i holds that row of A, and then its diagonal entry.
        pointers = np.concatenate([np.arange(n), n + A.indptr + np.arange(m + 1)])
        self.diagonal = pointers[1:] - 1
        indices, values, off = np.empty(pointers[-1], np.int64), np.ones(pointers[-1]), np.ones(pointers[-1], bool)
        off[self.diagonal] = False
        indices[off], indices[self.diagonal], values[off] = A.indices, np.arange(m + n), A.data
        self.matrix = sparse.csc_matrix((values, indices, pointers), shape=(m + n, m + n))
        self.solvers: list[Any] = []
        self.loaded: Values = None

    def _load(self, diagonals: Values) -> None:
        self.loaded, self.failed = diagonals, ~np.isfinite(diagonals).all(1)
        for i, diagonal in enumerate(diagonals):
            if i == len(self.solvers):
                self.matrix.data[self.diagonal] = np.where(np.arange(len(diagonal)) < self.A.shape[1], 1.0, -1.0)
                self.solvers.append(qdldl.Solver(self.matrix, upper=True))
            self.matrix.data[self.diagonal] = diagonal
            try:
                self.solvers[i].update(self.matrix, upper=True)
            except (RuntimeError, ValueError):  # A pivot of exactly 0.
                self.failed[i] = True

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
