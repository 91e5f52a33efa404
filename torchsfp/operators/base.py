"""This module defines what every operator offers, and their composition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, cast

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, norm, peak, per_sample, probe, safe_divide, wide_norm
from torchsfp.parts import Part
from torchsfp.runtime import pull_back

POWER_ITERATIONS = 50
"""A norm is estimated by this many power iterations, each of which costs a product with A and one with A*."""
# After 50 iterations a singular value can only hide behind others that are within about 5% of it.
POWER_MARGIN = 1.05
"""The estimate lies below the norm, so it is multiplied by this. More is safer, and makes steps shorter."""
DIFFERENCE = 1e-3
"""A finite difference moves x by this share of its length, which float32 still resolves."""


@dataclass
class Gram:
    """This is A*A as a multiplier: of the entries, of the `rfft` that `convolve` takes, or of either if it is one
    number.
    """

    basis: Literal["any", "entries", "fourier"]
    values: Scalar


class Operator(Part):
    """An operator is a linear map on batches. A subclass defines `forward` and `adjoint`; `A @ B` composes two."""

    def forward(self, x: Tensor) -> Tensor:
        """Apply the operator to a batch, which gives Ax of shape (B, ...)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the adjoint for the real inner product, which gives A*y."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y)")

    def normal(self, x: Tensor) -> Tensor:
        """Apply A*A."""
        return self.adjoint(self(x))

    def preconditioner(self) -> Callable[[Tensor], Tensor] | None:
        """Return a map of measurements near the inverse of AA*, if the operator offers one."""
        return None

    is_nonlinear = False

    @property
    def linear(self) -> bool:
        """Tell whether it is linear, as all are that hold no `Nonlinear`."""
        return not any(isinstance(part, Operator) and part.is_nonlinear for part in self.parts())

    def adjoint_at(self, x: Tensor, y: Tensor) -> Tensor:
        """Apply the adjoint of the derivative at x, which for a linear operator is A*."""
        return self.adjoint(y) if self.linear else pull_back(self, x, y)[1]

    def change(self, x: Tensor, direction: Tensor) -> Tensor:
        """Apply A to a direction. If A is nonlinear, return a rough derivative at x, or 0 where there is none."""
        if self.linear:
            return self(direction)
        fraction = DIFFERENCE * safe_divide(wide_norm(x), wide_norm(direction)).where(wide_norm(x) > 0, 1.0)
        difference = self(x + fraction * direction) - self(x)
        return (difference / per_sample(fraction, difference)).nan_to_num(0.0, 0.0, 0.0)

    def norm(self, shape: Sequence[int] | None = None) -> Tensor:
        """Return an upper estimate of ‖A‖ on points of `shape`, batch included: one number, or (B,) if A differs by
        sample.
        """
        if shape is None:
            if (sample := self.input_shape()) is None:
                raise ValueError(f"{type(self).__name__}.norm needs the shape of x, batch included")
            shape = (self.batch_size() or 1, *sample)
        held = [t for t in self.tensors() if t.is_floating_point() or t.is_complex()]
        x = torch.zeros(tuple(shape), dtype=held[0].dtype, device=held[0].device) if held else torch.zeros(tuple(shape))
        x = x.real if self.real_input else x
        x = x[None] if x.ndim == 1 else x
        bound = as_tensor(self.bind(x).norm_bound(x), x).flatten()
        return bound.squeeze(0) if self.batch_size() is None and len(bound) == 1 else bound

    real_input = False
    """This is set if x is real even though the operator's tensors are complex."""

    def norm_bound(self, x: Tensor) -> Scalar:
        """Return `norm` for points like x, as a number or one per sample.

        The default is power iteration with a margin.
        """
        return POWER_MARGIN * wide_norm(self(self.top_vector(x))).flatten()

    def top_vector(self, x: Tensor) -> Tensor:
        """Return about the point of unit norm that A stretches most."""
        with torch.no_grad():
            v = probe(x[:1] if self.is_shared(x) else x)
            for _ in range(POWER_ITERATIONS):
                image = self(v)
                v = self.adjoint(image / peak(image))
                v = v / peak(v)
            return safe_divide(v, norm(v))

    def is_shared(self, x: Tensor) -> bool:
        """Tell whether the operator is known to be the same for every sample."""
        masks = [t for part in self.parts() for _, t, rank in part.held() if rank is None]
        return self.batch_size() is None and self.selectable() and not any(t.ndim > 1 and len(t) > 1 for t in masks)

    def envelope(self, x: Tensor) -> Tensor | None:
        """Return a spectrum for `convolve` that has about the shape of A*A, to precondition with."""
        return None

    def dense(self) -> Tensor | None:
        """Return the matrix (m, n) or (B, m, n) of an operator that is given as one."""
        return None

    def nonzeros(self) -> Tensor | None:
        """Return the stored entries of an operator that is given as a sparse matrix."""
        return None

    @property
    def explicit(self) -> bool:
        """Tell whether it is given as a matrix, dense or sparse."""
        return self.dense() is not None or self.nonzeros() is not None

    def absolute(self) -> "Operator | None":
        """Return |A| of a bound operator, entry by entry, if its entries are known."""
        return None

    def bind(self, x: Tensor) -> "Operator":
        """Return the same map, with whatever it derives from its tensors computed for one run on points like x."""
        self.check_fits(x)
        return self

    def gram(self, x: Tensor) -> Gram | None:
        """Return A*A of a bound operator, if it is a multiplier."""
        return None

    def input_shape(self) -> tuple[int, ...] | None:
        """Return the shape of one sample of x, if the operator fixes it."""
        return None

    def output_shape(self) -> tuple[int, ...] | None:
        """Return the shape of one sample of Ax, if the operator fixes it."""
        return None

    def __matmul__(self, other: "Operator") -> "Compose":
        if not isinstance(other, Operator):
            raise TypeError(f"A @ B composes operators, but B is {type(other).__name__}: apply A with A(x)")
        return Compose(self, other)


class Compose(Operator):
    """A composition is the product of operators, in written order: `Compose(A, B)(x)` is A(B(x)).

    Raises:
        TypeError: If a factor is not an operator.
    """

    def __init__(self, *operators: Operator) -> None:
        super().__init__()
        if not operators or not all(isinstance(factor, Operator) for factor in operators):
            raise TypeError(f"Compose takes operators, but got {[type(factor).__name__ for factor in operators]}")
        for i, factor in enumerate(operators):
            self.add_module(str(i), factor)
        self.real_input = operators[-1].real_input
        self.ndims: list[int] = []

    @property
    def factors(self) -> list[Operator]:
        return cast(list[Operator], list(self._modules.values()))

    def forward(self, x: Tensor) -> Tensor:
        for factor in self.factors[::-1]:
            x = factor(x)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for factor in self.factors:
            y = factor.adjoint(y)
        return y

    def normal(self, x: Tensor) -> Tensor:
        if self.customized:
            return super().normal(x)
        outermost, *inner = self.factors
        for factor in inner[::-1]:
            x = factor(x)
        x = outermost.normal(x)
        for factor in inner:
            x = factor.adjoint(x)
        return x

    def bind(self, x: Tensor) -> Operator:
        if self.customized:
            return self
        factors: list[Operator] = []
        ndims: list[int] = []
        for factor in self.factors[::-1]:
            x = factors[0](x).detach() if factors else x
            factors.insert(0, factor.bind(x))
            ndims.insert(0, x.ndim)
        bound = Compose(*factors)
        bound.ndims = ndims
        return bound

    def select(self, index: Tensor, ndim: int) -> Self:
        chosen = self.shallow_copy()
        for i, factor in enumerate(self.factors):
            chosen._modules[str(i)] = factor.select(index, self.ndims[i] if self.ndims else ndim)
        return chosen

    def input_shape(self) -> tuple[int, ...] | None:
        return self.factors[-1].input_shape()

    def output_shape(self) -> tuple[int, ...] | None:
        return self.factors[0].output_shape()


def factors_of(A: Operator) -> list[Operator]:
    """Return the factors of a product, outermost first, or else A alone."""
    return A.factors if isinstance(A, Compose) and not A.customized else [A]


class ByAdjoint(torch.autograd.Function):
    """This runs `product(v, adjoint)` for a linear map that autograd cannot follow.

    Its derivative is the other direction.
    """

    @staticmethod
    def forward(ctx: Any, v: Tensor, product: Callable[[Tensor, bool], Tensor], adjoint: bool) -> Tensor:
        ctx.product, ctx.adjoint = product, adjoint
        return product(v, adjoint)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return ctx.product(grad, not ctx.adjoint), None, None


def check_image(owner: Operator, x: Tensor, dims: int = 2) -> None:
    if x.ndim < 3 or (dims == 3 and x.ndim != 5):
        kind = "acts on images (B, C, H, W)" if dims == 2 else "with dims=3 acts on volumes (B, C, D, H, W)"
        raise ValueError(f"{type(owner).__name__} {kind}, but got shape {tuple(x.shape)}")


def check_dims(dims: int) -> None:
    if dims not in (2, 3):
        raise ValueError(f"dims must be 2 for images or 3 for volumes, but is {dims!r}")
