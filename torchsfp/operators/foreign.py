"""This module wraps other libraries' operators. It knows them by what they offer, so that none is imported."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import complex_dtype, real_dtype
from torchsfp.operators.base import Operator
from torchsfp.operators.function import Function
from torchsfp.operators.matrix import Matrix
from torchsfp.operators.sparse import Sparse, is_scipy_sparse

Shape = tuple[int, ...]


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
        return HostOperator(A)
    raise TypeError(
        f"A must be a tensor, an array, an operator, a LinearOperator or a deepinv physics, but is {type(A).__name__}"
        + (": wrap a function in operators.Function" if callable(A) else ": wrap numbers in torch.tensor")
    )


def image_operator(A: Any, y: Tensor | None = None, x: Tensor | None = None) -> Operator:
    """Convert an operator of images. One of NumPy's takes its shapes from the measurements y and the images x."""
    operator = as_operator(A)
    return operator.on_images(y, x) if isinstance(operator, HostOperator) else operator


class _Physics(torch.nn.Module):
    """This is the noiseless part of a deepinv physics; calling the physics itself would add noise."""

    def __init__(self, physics: Any) -> None:
        super().__init__()
        self.physics = physics

    def forward(self, x: Tensor) -> Any:
        return self.physics.A(x)

    def adjoint(self, y: Tensor) -> Any:
        return self.physics.A_adjoint(y)


def physics_of(A: Operator) -> Any:
    """Return the deepinv physics that A wraps, or `None`."""
    return A.function.physics if isinstance(A, Function) and isinstance(A.function, _Physics) else None


class HostOperator(Operator):
    """A SciPy or PyLops `LinearOperator`, run by NumPy on each sample. By default x and Ax are flat."""

    kind: Tensor
    calls_user_code, capturable = True, False

    def __init__(
        self, operator: Any, sample: Shape | None = None, measured: Shape | None = None, real_input: bool = False
    ) -> None:
        super().__init__()
        rows, columns = map(int, operator.shape)
        self.operator, self.sample, self.measured = operator, sample or (columns,), measured or (rows,)
        if math.prod(self.sample) != columns or math.prod(self.measured) != rows:
            raise ValueError(
                f"the operator has shape {operator.shape}, but x has samples of shape {self.sample}, and y of "
                f"{self.measured}"
            )
        self.real_input = real_input or not getattr(operator, "clinear", True)
        # An empty tensor tells a problem the operator's dtype.
        self.register_buffer("kind", torch.from_numpy(np.empty(0, operator.dtype)), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = _HostProduct.apply(x.flatten(1), self.operator, False)
        return y.reshape(-1, *self.measured)

    def adjoint(self, y: Tensor) -> Tensor:
        x: Tensor = _HostProduct.apply(y.flatten(1), self.operator, True)
        return (x.real if self.real_input else x).reshape(-1, *self.sample)

    def bind(self, x: Tensor) -> Operator:
        return HostOperator(self.operator, tuple(x.shape[1:]), self.measured, self.real_input)

    def fitted(self, points: Sequence[Shape], targets: Sequence[Shape], real: bool) -> "HostOperator":
        """Take PyLops's `dims` and `dimsd` where the tensors of C and Q have them. `real` says that x is."""
        dims, dimsd = self._dims("dims", self.sample), self._dims("dimsd", self.measured)
        samples, measured = (
            [shape[1:] if len(shape) > len(own) else own for shape in shapes if shape[-len(own) :] == own]
            for shapes, own in ((points, dims), (targets, dimsd))
        )
        if measured and len(dimsd) > 1:
            samples.append((*measured[0][: -len(dimsd)], *dims))
        sample = samples[0] if samples and len(dims) > 1 else self.sample
        is_real = real and self.kind.is_complex()
        return HostOperator(self.operator, sample, measured[0] if measured else None, self.real_input or is_real)

    def on_images(self, y: Tensor | None, x: Tensor | None) -> "HostOperator":
        """Map images like x to measurements like y. By default they have PyLops's `dims` and `dimsd`."""
        dims, dimsd = self._dims("dims", self.sample), self._dims("dimsd", self.measured)
        measured = (*[1] * (len(dimsd) == 2), *dimsd) if y is None else tuple(y.shape[1:])
        has_channel = len(dims) == 2 or len(measured) > len(dimsd)
        sample = (*[1] * has_channel, *dims) if x is None else tuple(x.shape[1:])
        is_real = self.kind.is_complex() and x is not None and not x.is_complex()
        return HostOperator(self.operator, sample, measured, self.real_input or is_real)

    def _dims(self, name: str, otherwise: Shape) -> Shape:
        return tuple(map(int, getattr(self.operator, name, otherwise)))

    def input_shape(self) -> Shape:
        return self.sample

    def output_shape(self) -> Shape:
        return self.measured


class _HostProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, operator: Any, adjoint: bool) -> Tensor:
        ctx.operator, ctx.adjoint, ctx.real = operator, adjoint, not x.is_complex()
        product = operator.rmatvec if adjoint else operator.matvec
        if np.dtype(operator.dtype).kind == "c" and (adjoint or getattr(operator, "clinear", True)):
            x = x.to(complex_dtype(x.dtype))  # Some operators write their result into an array like x.
        result = torch.from_numpy(np.stack([np.ravel(product(row.copy())) for row in x.numpy(force=True)]))
        return result.to(x.device, complex_dtype(x.dtype) if result.is_complex() else real_dtype(x.dtype))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        pulled = _HostProduct.apply(grad, ctx.operator, not ctx.adjoint)
        return (pulled.real if ctx.real else pulled), None, None
