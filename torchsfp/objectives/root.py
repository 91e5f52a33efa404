"""This module writes a positive semidefinite matrix as D + R*R, for a diagonal D, or raises if it is not one."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsfp.cache import Cache
from torchsfp.linalg import match_precision, widened
from torchsfp.operators import Matrix, Operator, Sparse
from torchsfp.parts import forbid
from torchsfp.rounding import DOUBLE, rounding_of
from torchsfp.runtime import no_autocast, warn

Array = NDArray[Any]
NOISE = 4e-15
"""With P scaled to a unit diagonal, float64 cannot tell a pivot or an eigenvalue of this size from 0."""
ROUNDING, LEAST_ROUNDING = 16, 1e-10
"""An eigenvalue may be negative by so many rounding errors times √n, and by the second figure in any case."""
NULL_ROUNDINGS = 3
"""An eigenvalue within so many rounding errors of P's longest row is taken for the 0 that was meant."""
LARGEST_EIGENPROBLEM = 1000
"""Up to this size, a rounded sparse P that is nearly singular is taken as a dense one, whose eigenvalues show that."""
DENSE = 0.3
"""A sparse matrix's root is kept as a dense one if this share of its entries are not 0."""
REFUSAL = "Quadratic's P must be positive semidefinite, but has a negative eigenvalue{where}"


@dataclass
class Root:
    """A root says that P = D + R*R in float64.

    The variables that P does not couple to others are in D, and the rest in R.
    """

    diagonal: Tensor
    """This is D's diagonal, of shape (1 or B, n)."""
    factor: Any
    """This is R as a tensor or a SciPy matrix, or `None` if P is diagonal."""

    def parts(self, x: Tensor) -> tuple[Tensor | None, Operator | None]:
        """Return D, unless it is 0, and R, for a run on points like x."""
        diagonal = self.diagonal.to(x.dtype).to(x.device) if self.diagonal.any() else None
        if self.factor is None:
            return diagonal, None
        if isinstance(self.factor, Tensor):
            return diagonal, Matrix(match_precision(self.factor, x)).bind(x)
        R = Sparse(self.factor)
        return diagonal, (R if x.is_cpu and x.dtype == torch.float64 else R.to(x.dtype).to(x.device)).bind(x)


_ROOTS: Cache[Root] = Cache()


@torch.no_grad()
def square_root(P: Operator) -> Root:
    """Return the root of the symmetric part of a dense or sparse matrix.

    A sample that is not finite gets a root that is not.
    """
    if (dense := P.dense()) is not None:
        with no_autocast(dense):
            return _ROOTS.get(dense, [dense], lambda: _dense_root(dense, rounding_of([dense])))
    if not isinstance(P, Sparse) or (entries := P.nonzeros()) is None:
        raise TypeError(f"P must be a dense or sparse matrix, but {type(P).__name__} hides its entries")
    return _ROOTS.get(entries, P.tensors(), lambda: _sparse_root(P))


def _allowance(rounding: float, n: int) -> float:
    return max(ROUNDING * rounding * n**0.5, LEAST_ROUNDING)


def _least_pivot(rounding: float) -> float:
    """Return the Cholesky pivot below which a matrix with a unit diagonal may be singular but for rounding."""
    return max(1e-3, 2 * rounding**0.25)


def _warn_of_triangle(above: bool, below: bool) -> None:
    if above != below:
        warn(
            "Quadratic's P is triangular, so ½xᵀPx halves its couplings. If it stands for a symmetric matrix, pass that"
        )


def _dense_root(entries: Tensor, rounding: float) -> Root:
    P = widened(entries.detach()).reshape(-1, *entries.shape[-2:])
    _warn_of_triangle(bool(P.triu(1).any()), bool(P.tril(-1).any()))
    P = (P + P.mT) / 2
    diagonal = P.diagonal(dim1=1, dim2=2)
    linked = (P - diagonal.diag_embed() != 0).any(2)
    forbid(((diagonal < 0) | (linked & (diagonal == 0) & P.isfinite().all(2))).any(1), REFUSAL, 0)
    coupled = linked.any(0)
    if not coupled.any():
        return Root(diagonal.clone(), None)
    lengths = diagonal[:, coupled].sqrt()
    units = lengths.masked_fill(lengths == 0, 1.0)
    block = P[:, coupled][:, :, coupled] / (units[:, :, None] * units[:, None])
    finite, size = block.isfinite().flatten(1).all(1), block.shape[1]
    factor, failed = torch.linalg.cholesky_ex(block, upper=True)
    if (singular := finite & ((failed > 0) | (factor.diagonal(dim1=1, dim2=2) < _least_pivot(rounding)).any(1))).any():
        values, vectors = torch.linalg.eigh(block[singular])
        forbid(singular.masked_scatter(singular, values[:, 0] < -_allowance(rounding, size)), REFUSAL, 0)
        longest = torch.linalg.vector_norm(block[singular], dim=2).amax(1, keepdim=True)
        noise = torch.maximum(NULL_ROUNDINGS * rounding * longest, -2 * values[:, :1]).clamp(min=NOISE * size)
        factor[singular] = (values * (values > noise)).abs().sqrt()[..., None] * vectors.mT
    R = P.new_zeros(len(P), size, P.shape[2])
    R[:, :, coupled] = torch.where(finite[:, None, None], factor * lengths[:, None], torch.nan)
    return Root(diagonal * ~coupled, R if entries.ndim == 3 else R[0, (R[0] != 0).any(1)])


def _symmetric_part(P: Sparse) -> tuple[Array, Array, Array]:
    """Return the rows, the columns and the values of the symmetric part's non-zeros, in row order."""
    pointers, columns, mirror = (t.numpy(force=True) for t in (P.pointers, P.columns, P.column_order))
    values, places = P.values.detach().cpu().double().numpy(), np.arange(P.size[0])
    rows = places.repeat(pointers[1:] - pointers[:-1])
    mirrored = (rows[mirror] == columns).all() and (columns[mirror] == rows).all()
    if not (mirrored and (values[mirror] == values).all()):
        from scipy import sparse

        _warn_of_triangle(bool(values[columns > rows].any()), bool(values[columns < rows].any()))
        half = sparse.csr_array((values / 2, columns, pointers), shape=P.size)
        whole = sparse.csr_array(half + half.T).sorted_indices()
        rows, columns, values = places.repeat(np.diff(whole.indptr)), whole.indices, whole.data
    kept = values != 0
    return rows[kept], columns[kept], values[kept]


def _sparse_root(P: Sparse) -> Root:
    """Find the root on plain arrays, since each of SciPy's operations takes longer than a small factorisation."""
    n = P.size[0]
    rows, columns, values = entries = _symmetric_part(P)
    diagonal, coupled = (
        np.bincount(rows, values * (rows == columns), n).astype(float),
        np.bincount(rows, rows != columns, n) > 0,
    )
    if not np.isfinite(values).all():
        return Root(torch.from_numpy(diagonal + np.nan)[None], None)
    forbid(((diagonal < 0) | (coupled & (diagonal == 0))).any(), REFUSAL)
    alone, places = torch.from_numpy((diagonal * ~coupled)[None]), coupled.nonzero()[0]
    if len(places) == 0:
        return Root(alone, None)
    kept, place, lengths = coupled[rows] & (columns <= rows), coupled.cumsum() - 1, np.sqrt(diagonal[places])
    rows, columns = place[rows[kept]], place[columns[kept]]
    values, rounding = values[kept] / (lengths[rows] * lengths[columns]), rounding_of([P.values])
    rows, columns, values, pivot = _cholesky(rows, columns, values, rounding)
    if rounding > DOUBLE and pivot < _least_pivot(rounding) and n <= LARGEST_EIGENPROBLEM:
        rows, columns, values = entries
        whole = np.zeros((n, n))
        whole[rows, columns] = values
        return _dense_root(torch.from_numpy(whole), rounding)
    columns, values, shape = places[columns], values * lengths[columns], (rows[-1] + 1, n)
    if len(values) < DENSE * shape[0] * n:
        from scipy import sparse

        return Root(alone, sparse.csr_array((values, columns, rows.searchsorted(np.arange(shape[0] + 1))), shape=shape))
    R = np.zeros(shape)
    R[rows, columns] = values
    return Root(alone, torch.from_numpy(R))


def _cholesky(rows: Array, columns: Array, values: Array, rounding: float) -> tuple[Array, Array, Array, float]:
    """Return R's non-zeros from those of the lower triangle of R*R, whose diagonal is 1, and the least pivot.

    Both are in row order. A singular matrix needs a shift, which is the least that works. Rows that are mere rounding
    are left out.
    """
    import qdldl
    from scipy import sparse

    every, shift = np.arange(size := rows[-1] + 1), NOISE
    most = _allowance(rounding, size)
    upper = sparse.csc_matrix((values, columns, rows.searchsorted(np.arange(size + 1))), shape=(size, size))
    while True:
        upper.data[upper.indptr[1:] - 1] = 1 + shift
        with suppress(RuntimeError, ValueError):  # A pivot of exactly 0.
            L, pivots, order = qdldl.Solver(upper, upper=True).factors()
            if pivots.min() > 0:
                break
        forbid(shift >= most, REFUSAL)
        shift = min(10 * shift, most)
    rows = np.concatenate([every, every.repeat(L.indptr[1:] - L.indptr[:-1])])
    columns, values = order[np.concatenate([every, L.indices])], np.concatenate([np.ones(size), L.data])
    values *= np.sqrt(pivots)[rows]
    counts = np.bincount(rows, values**2) > max(4 * NOISE * min(size, 100), NULL_ROUNDINGS**2 * rounding)
    kept = (kept := rows.argsort(kind="stable"))[counts[rows[kept]]]
    return (counts.cumsum() - 1)[rows[kept]], columns[kept], values[kept], pivots.min() ** 0.5
