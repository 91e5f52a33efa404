"""This module wraps other libraries' operators. It knows them by what they offer, so that none is imported."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.operators.base import Operator
from torchsfp.operators.function import Function
from torchsfp.operators.matrix import Matrix
from torchsfp.operators.sparse import Sparse, is_scipy_sparse


def as_operator(A: Any) -> Operator:
    if isinstance(A, Operator):
        return A
    if isinstance(A, Tensor):
        return Matrix(A) if A.layout == torch.strided else Sparse(A)
    if isinstance(A, np.ndarray):
        return Matrix(np.asarray(A))
    if is_scipy_sparse(A):
        return Sparse(A)
    if hasattr(A, "A") and hasattr(A, "A_adjoint"):
        physics = _Physics(A)
        return Function(physics, physics.adjoint)
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        return _HostOperator(A)
    raise TypeError(
        f"A must be a tensor, an array, an operator, a LinearOperator or a deepinv physics, but is {type(A).__name__}"
        + (": wrap a function in operators.Function" if callable(A) else ": wrap numbers in torch.tensor")
    )


class _Physics(torch.nn.Module):
    """This is the noiseless part of a deepinv physics; calling the physics itself would add noise."""

    def __init__(self, physics: Any) -> None:
        super().__init__()
        self.physics = physics

    def forward(self, x: Tensor) -> Any:
        return self.physics.A(x)

    def adjoint(self, y: Tensor) -> Any:
        return self.physics.A_adjoint(y)


class _HostOperator(Operator):
    """This is a SciPy or PyLops `LinearOperator`, run by NumPy on flattened samples. Ax has shape (B, m)."""

    calls_user_code, capturable = True, False

    def __init__(self, operator: Any, sample: tuple[int, ...] | None = None) -> None:
        super().__init__()
        self.operator, self.sample = operator, sample or (int(operator.shape[1]),)
        # An empty tensor tells a problem the operator's dtype.
        self.register_buffer("kind", torch.from_numpy(np.empty(0, operator.dtype)), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return _HostProduct.apply(x.flatten(1), self.operator, False)

    def adjoint(self, y: Tensor) -> Tensor:
        x: Tensor = _HostProduct.apply(y.flatten(1), self.operator, True)
        return x.reshape(-1, *self.sample)

    def bind(self, x: Tensor) -> Operator:
        if math.prod(x.shape[1:]) != self.operator.shape[1]:
            raise ValueError(f"the operator has shape {self.operator.shape}, but x has shape {tuple(x.shape)}")
        return _HostOperator(self.operator, tuple(x.shape[1:]))

    def input_shape(self) -> tuple[int, ...]:
        return self.sample

    def output_shape(self) -> tuple[int, ...]:
        return (int(self.operator.shape[0]),)


class _HostProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, operator: Any, adjoint: bool) -> Tensor:
        ctx.operator, ctx.adjoint, ctx.real = operator, adjoint, not x.is_complex()
        product = operator.rmatvec if adjoint else operator.matvec
        result = torch.from_numpy(np.stack([np.ravel(product(row.copy())) for row in x.numpy(force=True)]))
        return result.to(x.device, torch.promote_types(x.dtype, torch.complex64) if result.is_complex() else x.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        pulled = _HostProduct.apply(grad, ctx.operator, not ctx.adjoint)
        return (pulled.real if ctx.real else pulled), None, None
