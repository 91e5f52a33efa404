"""These objectives are linear or quadratic."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, inner
from torchsfp.objectives.base import Objective
from torchsfp.objectives.root import square_root
from torchsfp.operators import Matrix, Operator, Sparse
from torchsfp.operators.foreign import as_operator
from torchsfp.operators.sparse import is_scipy_sparse
from torchsfp.parts import Data, is_literal
from torchsfp.runtime import default_device, readable
from torchsfp.sets import ConvexSet, Point


class Linear(Objective):
    """A linear objective is qᵀx, for a q that broadcasts against x, such as (n,) or (B, n).

    For complex x it is the real inner product.

    Example:
        >>> objectives.Linear(torch.tensor([1.0, 2.0]))(torch.tensor([[3.0, -4.0]]))
        tensor([-5.])
    """

    q: Scalar

    def __init__(self, q: Data) -> None:
        super().__init__()
        self.hold("q", q)

    def of(self, v: Tensor) -> Tensor:
        return inner(as_tensor(self.value("q", v), v), v).flatten()

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return v - self.value("q", v) / stiffness

    def _like_x(self) -> list[ConvexSet]:
        """Return points that show what the tensors say of the shape and dtype of x. A list has no say in the dtype."""
        return [Point(q.detach() != 0 if name in self.untyped else q.detach()) for name, q, _ in self.held()]


class Quadratic(Linear):
    """A quadratic objective is ½xᵀPx + qᵀx, for real vectors x of shape (B, n).

    Args:
        P: A positive semidefinite matrix: dense (n, n), one for each sample (B, n, n), or a sparse tensor or SciPy
            matrix. Give both of its triangles; only its symmetric part counts.
        q: Of shape (n,) or (B, n). By default 0.

    Raises:
        ValueError: If P is not square or not positive semidefinite, or q does not fit it.
        TypeError: If P is not a real matrix.

    Example:
        >>> objectives.Quadratic(2 * torch.eye(2), torch.tensor([1.0, 0.0]))(torch.tensor([[3.0, -4.0]]))
        tensor([28.])
    """

    def __init__(self, P: Any, q: Data = None) -> None:
        super().__init__(0.0 if q is None else q)
        if not (isinstance(P, (Matrix, Sparse)) or is_literal(P) or hasattr(P, "__array__") or is_scipy_sparse(P)):
            raise TypeError(f"P must be a dense or sparse matrix, but is {type(P).__name__}: see SquaredNorm")
        shape = tuple(getattr(P, "shape", getattr(P, "size", ())) or torch.as_tensor(P, device="cpu").shape)
        if len(shape) not in (2, 3) or shape[-1] != shape[-2]:
            raise ValueError(f"P must have shape (n, n) or (B, n, n), but has shape {shape}")
        with default_device("cpu") if is_literal(P) else nullcontext():  # A list follows x from there, as q's does.
            self.P: Operator = Matrix(P) if is_literal(P) else as_operator(P)
        if any(t.is_complex() for t in self.tensors()):
            raise TypeError("Quadratic needs a real P and q: for complex x, add SquaredNorm(transform) and Linear")
        if isinstance(self.q, Tensor) and self.q.ndim and (self.q.ndim > 2 or self.q.shape[-1] != shape[-1]):
            raise ValueError(f"q must have shape ({shape[-1]},) or (B, {shape[-1]}), but has {tuple(self.q.shape)}")
        if all(map(readable, self.P.tensors())):
            self.check_values()

    def check_values(self) -> None:
        square_root(self.P)

    def check_fits(self, x: Tensor) -> None:
        if x.is_complex():
            raise TypeError(f"Quadratic is a function of real points, but got {x.dtype}")
        super().check_fits(x)
        self.P.check_fits(x)

    def of(self, v: Tensor) -> Tensor:
        return inner(v, self.P(v)).flatten() / 2 + super().of(v)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        raise NotImplementedError("minimize uses a Quadratic's matrix, so a subclass that changes it must define prox")

    def _like_x(self) -> list[ConvexSet]:
        (name, entries, _), *_ = (held for held in self.P.held() if held[0] != "known_norm")
        dtype = torch.bool if name in self.P.portable else entries.dtype
        shape = (*entries.shape[:-2], *(self.P.input_shape() or ()))
        return [Point(entries.new_zeros(shape, dtype=dtype)), *super()._like_x()]
