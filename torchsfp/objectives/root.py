"""A positive semidefinite matrix as D + R*R, for a diagonal D, or the error that it is not one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.cache import Cache
from torchsfp.linalg import epsilon, full_precision, match_precision, widened
from torchsfp.operators import Matrix, Operator, Sparse
from torchsfp.parts import forbid
from torchsfp.runtime import no_autocast, warn

NOISE = 4e-15
"""With P scaled to a unit diagonal, the size of a pivot or an eigenvalue that float64 cannot tell from 0."""
ROUNDING, LEAST_ROUNDING = 16, 1e-10
"""An eigenvalue may be negative by so many rounding errors times √n, and by the second figure in any case."""
REFUSAL = "Quadratic's P must be positive semidefinite, but has a negative eigenvalue{where}"


@dataclass
class Root:
    """P = D + R*R in float64. The variables that P does not couple to others are in D, and the rest in R."""

    diagonal: Tensor
    """(1 or B, n)."""
    factor: Any
    """R as a tensor or a SciPy matrix, or `None` if P is diagonal."""

    def parts(self, x: Tensor) -> tuple[Tensor | None, Operator | None]:
        """D, unless it is 0, and R, for a run on points like x."""
        diagonal = self.diagonal.to(x.dtype).to(x.device) if self.diagonal.any() else None
        if self.factor is None:
            return diagonal, None
        if isinstance(self.factor, Tensor):
            return diagonal, Matrix(match_precision(self.factor, x)).bind(x)
        return diagonal, Sparse(self.factor).to(x.dtype).to(x.device).bind(x)


_ROOTS: Cache[Root] = Cache()


@torch.no_grad()
def square_root(P: Operator) -> Root:
    """Of the symmetric part of a dense or sparse matrix. A sample that is not finite gets a root that is not."""
    if (dense := P.dense()) is not None:
        with no_autocast(dense):
            return _ROOTS.get(dense, [dense], lambda: _dense_root(dense))
    if (entries := P.nonzeros()) is None:
        raise TypeError(f"P must be a dense or sparse matrix, but {type(P).__name__} hides its entries")
    return _ROOTS.get(entries, P.tensors(), lambda: _sparse_root(P.bind(entries.new_zeros(1, *P.input_shape() or ()))))


def _allowance(entries: Tensor, n: int) -> float:
    return max(ROUNDING * epsilon(full_precision(entries)) * n**0.5, LEAST_ROUNDING)


def _warn_of_triangle(above: bool, below: bool) -> None:
    if above != below:
        warn(
            "Quadratic's P is triangular, so ½xᵀPx halves its couplings. If it stands for a symmetric matrix, pass that"
        )


def _dense_root(entries: Tensor) -> Root:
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
    if (singular := finite & ((failed > 0) | (factor.diagonal(dim1=1, dim2=2) < 1e-3).any(1))).any():
        values, vectors = torch.linalg.eigh(block[singular])
        forbid(singular.masked_scatter(singular, values[:, 0] < -_allowance(entries, size)), REFUSAL, 0)
        factor[singular] = (values * (values > NOISE * size)).abs().sqrt()[..., None] * vectors.mT
    R = P.new_zeros(len(P), size, P.shape[2])
    R[:, :, coupled] = torch.where(finite[:, None, None], factor * lengths[:, None], torch.nan)
    return Root(diagonal * ~coupled, R if entries.ndim == 3 else R[0, (R[0] != 0).any(1)])


def _sparse_root(matrix: Operator) -> Root:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    from torchsfp.operators.sparse_inverse import to_scipy

    P = to_scipy(matrix)
    _warn_of_triangle(bool(sparse.triu(P, 1).count_nonzero()), bool(sparse.tril(P, -1).count_nonzero()))
    P = sparse.csr_array((P + P.T) / 2)
    P.eliminate_zeros()
    diagonal = P.diagonal()
    coupled = np.diff(P.indptr) > (diagonal != 0)
    if not np.isfinite(P.data).all():
        return Root(torch.from_numpy(diagonal + np.nan)[None], None)
    forbid(((diagonal < 0) | (coupled & (diagonal == 0))).any(), REFUSAL)
    alone, places = torch.from_numpy(diagonal * ~coupled)[None], np.flatnonzero(coupled)
    if len(places) == 0:
        return Root(alone, None)
    lengths, eye = np.sqrt(diagonal[places]), sparse.eye_array(len(places))
    block = P[places][:, places] / lengths / lengths[:, None]

    def factorize(shift: float) -> Any:
        """Without pivoting, U is the pivots times Lᵀ."""
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        try:
            factors = splu(sparse.csc_array(block + shift * eye), **options)
        except RuntimeError:  # A pivot of exactly 0.
            return None
        pivots = factors.U.diagonal()
        if (pivots <= 0).any() or (factors.perm_r != factors.perm_c).any():
            return None
        return sparse.csr_array(sparse.csc_array(factors.U)[:, factors.perm_c] / np.sqrt(pivots)[:, None])

    # A singular P needs a shift, which is the least that works.
    shift, most = NOISE, _allowance(matrix.tensors()[0], len(places))
    while (R := factorize(shift)) is None:
        forbid(shift >= most, REFUSAL)
        shift = min(10 * shift, most)
    R = sparse.csr_array(R * lengths)
    return Root(alone, sparse.csr_array((R.data, places[R.indices], R.indptr), shape=(R.shape[0], len(diagonal))))
