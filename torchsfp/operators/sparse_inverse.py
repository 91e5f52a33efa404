"""This module inverts D + A*WA for real sparse matrices, where a factorisation pays."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor
from torchsfp.operators.base import Operator
from torchsfp.operators.elimination import Eliminated, on_device
from torchsfp.operators.sparse import BoundSparse
from torchsfp.parts import Part
from torchsfp.precision import beyond_tf32
from torchsfp.runtime import has_float64, on_accelerator

MOST_PRODUCTS = 2e8
"""The Gram matrix is not formed if that would take more multiplications than this."""
MOST_FILL = 3e7
"""It is not factorised if its envelope, a bound on a banded factor, has more entries than this."""
LARGEST_DENSE_SIDE = 4000
"""Up to this side, a Gram matrix that is not very sparse is inverted as a dense one, which is faster to apply."""
MOST_IN_FLOAT32 = 1e4
"""On a device with no float64, a Gram matrix with a larger diagonal is inverted on the host."""


def to_scipy(A: Operator) -> Any:
    if isinstance(A, BoundSparse):
        arrays = (
            A.values.detach().cpu().double().numpy(),
            A.pattern.columns.numpy(force=True),
            A.pattern.pointers.numpy(force=True),
        )
        return sparse.csr_array(arrays, shape=A.size)
    return sparse.csr_array(A.tensor.detach().cpu().double().numpy())  # type: ignore[operator]


def sparse_inverse(base: Tensor, terms: Sequence[tuple[Operator, Scalar]]) -> Part | None:
    """With B = √W·A/√D, factorise I + BᵀB or I + BBᵀ, whichever is sparser, unless both fill in too much."""
    scale = base[0].detach().cpu().double().rsqrt().numpy()
    blocks = [
        to_scipy(A).multiply(as_tensor(w, base).detach().cpu().double().sqrt().reshape(-1, 1).numpy()) for A, w in terms
    ]
    rows = sparse.csr_array(sparse.vstack(blocks).multiply(scale[None]))
    m, n = rows.shape
    tall_cost = np.square(np.diff(rows.indptr), dtype=float).sum()
    wide_cost = np.square(np.bincount(rows.indices, minlength=n), dtype=float).sum()
    wide = min(wide_cost, m * m) < min(tall_cost, n * n)
    if (wide_cost if wide else tall_cost) > MOST_PRODUCTS:
        return None
    side = m if wide else n
    gram = sparse.csr_array((rows @ rows.T if wide else rows.T @ rows) + sparse.eye_array(side))
    if on_accelerator(base) and (has_float64(base) or gram.diagonal().max() <= MOST_IN_FLOAT32):
        like = beyond_tf32(base[:0])
        eliminated = Eliminated.of(gram, like)
        return eliminated and _OnDevice(base.to(like).rsqrt(), on_device(rows, like) if wide else None, eliminated)
    if side <= 256 or (side <= LARGEST_DENSE_SIDE and gram.nnz > 0.02 * side**2):
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(torch.from_numpy(gram.toarray())).L)
        return _SparseInverse(scale, rows if wide else None, lambda b: (inverse @ torch.from_numpy(b)).numpy())
    if side > LARGEST_DENSE_SIDE and _envelope(gram) > MOST_FILL:
        return None
    import qdldl

    try:
        factor = qdldl.Solver(sparse.csc_matrix(sparse.triu(gram)), upper=True)
    except RuntimeError:  # Rounding has left a pivot of exactly 0.
        return None
    return _SparseInverse(scale, rows if wide else None, partial(_by_columns, factor))


def _by_columns(factor: Any, rhs: Any) -> Any:
    found = np.array(rhs.T, order="C")
    for column in found:
        column[:] = factor.solve(column)
    return found.T


def _envelope(gram: Any) -> float:
    place = np.argsort(reverse_cuthill_mckee(gram, symmetric_mode=True))
    return float((place - np.minimum.reduceat(place[gram.indices], gram.indptr[:-1])).sum())


class _OnDevice(Part):
    """The inverse as operations on the device. With `rows`, it is that of the other side, by Woodbury's identity."""

    def __init__(self, scale: Tensor, rows: Operator | None, solve: Part) -> None:
        super().__init__()
        self.scale, self.rows, self.solve = scale, rows, solve

    def forward(self, x: Tensor) -> Tensor:
        b = self.scale * x
        b = self.solve(b) if self.rows is None else b - self.rows.adjoint(self.solve(self.rows(b)))
        return (self.scale * b).to(x.dtype)


class _SparseInverse(Part):
    def __init__(self, scale: Any, rows: Any, solve: Any) -> None:
        super().__init__()
        self.scale, self.rows, self.solve = scale[:, None], rows, solve
        self.columns = None if rows is None else rows.T.tocsr()

    def forward(self, x: Tensor) -> Tensor:
        return _Symmetric.apply(x, self)

    def product(self, x: Tensor) -> Tensor:
        b = self.scale * x.numpy(force=True).T
        b = self.solve(b) if self.columns is None else b - self.columns @ self.solve(self.rows @ b)
        return torch.from_numpy((self.scale * b).T).to(x.dtype).contiguous().to(x.device)


class _Symmetric(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, inverse: _SparseInverse) -> Tensor:
        ctx.inverse = inverse
        return inverse.product(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.inverse(grad), None
