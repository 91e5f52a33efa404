"""This module makes an operator of a user's linear function."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsfp.cache import Cache
from torchsfp.flags import checkable
from torchsfp.linalg import Scalar, full_precision, probe
from torchsfp.operators.base import Operator
from torchsfp.operators.conjugate_gradients import Map
from torchsfp.runtime import pull_back

_TOP_VECTORS: Cache[Tensor] = Cache()


class Function(Operator):
    """This operator calls a linear function of whole batches. If it is a module, its parameters are the operator's.

    Args:
        forward: Maps (B, ...) to (B, ...), each sample by itself.
        adjoint: Its adjoint. By default autograd derives it, differentiably.
        input_shape: The shape of one sample of x. It gives `solve` a start, and a derived adjoint its shape when
            called outside a problem.
        norm: ‖A‖ or an upper bound, if known, which saves estimating it.
        real_input: Whether x is real although Ax is complex.
        normal: A*A, if that is cheaper than its two factors, as for a non-uniform FFT. The classical restorer uses it.
        preconditioner: A positive definite map of measurements that is near the inverse of AA*, such as a density
            compensation, for a restorer's data steps. By default they take the nearest convolution.

    Raises:
        ValueError: If a function returns the wrong shape, or autograd's adjoint lacks the shape of x.

    Example:
        >>> operators.Function(lambda x: x.cumsum(1), input_shape=(3,)).adjoint(torch.ones(1, 3))
        tensor([[3., 2., 1.]])
    """

    calls_user_code = True
    known_normal: Map | None = None
    known_preconditioner: Map | None = None

    def __init__(
        self,
        forward: Map,
        adjoint: Map | None = None,
        *,
        input_shape: Sequence[int] | None = None,
        norm: float | None = None,
        real_input: bool = False,
        normal: Map | None = None,
        preconditioner: Map | None = None,
    ) -> None:
        super().__init__()
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError(
                f"forward and adjoint must be functions, got {type(forward).__name__} and {type(adjoint).__name__}"
            )
        self.function, self.transpose, self.known_norm, self.real_input = forward, adjoint, norm, real_input
        for name, given in (("normal", normal), ("preconditioner", preconditioner)):
            if given is not None:
                if not callable(given):
                    raise TypeError(f"{name} must be a function, but is {type(given).__name__}")
                self.__dict__[f"known_{name}"] = given
        self.shape = None if input_shape is None else tuple(input_shape)

    def forward(self, x: Tensor) -> Tensor:
        y = self.function(x)
        if not isinstance(y, Tensor) or y.ndim < 2 or y.shape[0] != x.shape[0]:
            found = tuple(y.shape) if isinstance(y, Tensor) else type(y).__name__
            raise ValueError(
                f"the operator must map a batch {tuple(x.shape)} to a tensor ({x.shape[0]}, ...), but gave {found}"
            )
        return full_precision(y)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.transpose is not None:
            x = full_precision(self.transpose(y))
            if self.shape is not None and tuple(x.shape[1:]) != self.shape:
                raise ValueError(
                    f"the adjoint must return samples of shape {self.shape}, but gave {tuple(x.shape[1:])}"
                )
            return x.real if self.real_input else x
        if self.shape is None:
            raise ValueError("an adjoint by autograd needs the shape of x: pass input_shape= to Function, or x0")
        origin = torch.zeros(y.shape[0], *self.shape, dtype=(y.real if self.real_input else y).dtype, device=y.device)
        return pull_back(self.forward, origin, y)[1]

    def check_shape(self, x: Tensor) -> None:
        if self.shape is not None and tuple(x.shape[1:]) != self.shape:
            raise ValueError(f"the operator takes samples of shape {self.shape}, but x has shape {tuple(x.shape)}")

    def normal(self, x: Tensor) -> Tensor:
        return super().normal(x) if self.known_normal is None else self._like(self.known_normal, "normal", x)

    def preconditioner(self) -> Map | None:
        given = self.known_preconditioner
        return None if given is None else partial(self._like, given, "preconditioner")

    def _like(self, function: Map, name: str, x: Tensor) -> Tensor:
        found = full_precision(function(x))
        if found.shape != x.shape:
            raise ValueError(f"{name} must keep the shape {tuple(x.shape)}, but gave {tuple(found.shape)}")
        return found if x.is_complex() else found.real

    def bind(self, x: Tensor) -> Operator:
        self.check_shape(x)
        options: dict[str, Any] = {
            "norm": self.known_norm,
            "normal": self.known_normal,
            "preconditioner": self.known_preconditioner,
        }
        return Function(
            self.function, self.transpose, input_shape=x.shape[1:], real_input=not x.is_complex(), **options
        )

    def norm_bound(self, x: Tensor) -> Scalar:
        return super().norm_bound(x) if self.known_norm is None else self.known_norm

    def top_vector(self, x: Tensor) -> Tensor:
        """Keep it between calls, for as long as the function maps a fixed point as it did. That takes one product."""
        if not (checkable(x) and type(self.function).__weakrefoffset__) or torch.is_inference_mode_enabled():
            return super().top_vector(x)
        with torch.no_grad():
            point = probe(x)
            return _TOP_VECTORS.get(self.function, [point, self(point)], partial(super().top_vector, x))

    def input_shape(self) -> tuple[int, ...] | None:
        return self.shape
