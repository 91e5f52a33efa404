"""Whitening turns equations into equivalent ones with orthonormal rows."""

import torch
from torch import Tensor

from torchsfp.linalg import as_tensor, epsilon, full_precision, safe_divide
from torchsfp.operators import Matrix, Operator
from torchsfp.operators.matrix import common_dtype, multiply
from torchsfp.precision import beyond_tf32
from torchsfp.runtime import no_autocast
from torchsfp.sets import ConvexSet, Point


def whiten(A: Operator, target: ConvexSet) -> tuple[Matrix, Point]:
    """Turn Ax = b into WAx = Wb, where W is the inverse Cholesky factor of AA*."""
    if not isinstance(A, Matrix) or A.dense() is None or not target.acts_as(Point):
        raise ValueError(
            f"whitening needs a dense matrix and a Point, but got {type(A).__name__} and {type(target).__name__}"
        )
    matrix = full_precision(A.tensor)
    rows, transform = orthonormalize(matrix, in_double=True)
    b = as_tensor(target.value("target", matrix), matrix)
    wide = (b * torch.ones_like(transform[..., 0])).to(common_dtype(b, rows))
    whitened = multiply(wide.reshape(-1, A.size[0]), transform.to(wide.dtype)).reshape(wide.shape)
    operator = Matrix(rows.to(matrix.dtype), norm=1.0, real_input=A.real_input)
    return operator, Point(whitened.to(common_dtype(b, matrix)))


def orthonormalize(matrix: Tensor, *, in_double: bool = False) -> tuple[Tensor, Tensor]:
    """Return WA, whose rows are orthonormal, and W. Outside a solve, TF32 ruins both unless they are `in_double`."""
    # The ridge admits dependent rows, and keeps the norm below 1 in spite of rounding in the matrix's own precision.
    ridge = max(4 * matrix.shape[-2] * epsilon(matrix), 1e-10)
    matrix = beyond_tf32(matrix) if in_double else matrix
    with no_autocast(matrix):
        factors = safe_divide(1.0, torch.linalg.vector_norm(matrix.detach(), dim=-1, keepdim=True), 1.0)
        rows, count = matrix * factors, matrix.shape[-2]
        identity = torch.eye(count, dtype=rows.dtype, device=rows.device)
        lower = torch.linalg.cholesky_ex(_product(rows, rows.mH) + ridge * identity).L
        transform = torch.linalg.solve_triangular(lower, identity, upper=False)
        return _product(transform, rows), transform * factors.mT


def _product(a: Tensor, b: Tensor) -> Tensor:
    return multiply(a, b.mT) if a.ndim == 2 else a @ b
