"""Convex functions for `minimize`. Calling one gives its value, of shape (B,)."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, full_precision, squared_norm
from torchsfp.operators import Gradient, Identity, Operator
from torchsfp.operators.foreign import as_operator
from torchsfp.parts import Data, forbid, to_tensor
from torchsfp.proximal import Proximal
from torchsfp.runtime import no_autocast
from torchsfp.sets.balls import group_norms
from torchsfp.sets.custom import UserFunction, same_shape

__all__ = ["L1", "Custom", "NuclearNorm", "Objective", "SquaredNorm", "TotalVariation"]


class Objective(Proximal):
    """g(Lx), for a convex g and a linear `transform` L. A subclass defines `of` and `prox`, both on v = Lx."""

    least: float = -torch.inf
    """A lower bound on g. A feasible point that attains it is optimal."""

    def __init__(self, transform: Any = None) -> None:
        super().__init__()
        self.transform: Operator = Identity() if transform is None else as_operator(transform)

    def forward(self, x: Data) -> Tensor:
        point = full_precision(to_tensor(x, "x"))
        if point.ndim < 2:
            raise ValueError(f"x must have shape (B, ...), but has shape {tuple(point.shape)}: pass x[None]")
        v = self.transform(point)
        self.check_fits(v)
        return self.of(v)

    def of(self, v: Tensor) -> Tensor:
        """g(v), of shape (B,)."""
        raise NotImplementedError(f"{type(self).__name__} must define of(v)")


def _shrunk(v: Tensor, sizes: Tensor, amount: Scalar) -> Tensor:
    """v with each of its `sizes` reduced by `amount`, or to 0."""
    amount = as_tensor(amount, v)
    return v * (1 - amount / torch.maximum(sizes, amount.clamp(min=torch.finfo(sizes.dtype).tiny)))


class L1(Objective):
    """Σ wᵢ|(Lx)ᵢ|, which is least at sparse x. Complex entries count by their modulus.

    Args:
        weights: w ≥ 0, a number or a tensor that broadcasts against Lx.
        transform: L, such as a wavelet transform: anything that a `Problem` takes as A. By default the identity.

    Raises:
        ValueError: If a weight is negative, complex or not finite.

    Example:
        >>> objectives.L1(torch.tensor([1.0, 2.0]))(torch.tensor([[3.0, -4.0]]))
        tensor([11.])
    """

    least = 0.0

    def __init__(self, weights: Data = None, transform: Any = None) -> None:
        super().__init__(transform)
        self.hold("weights", 1.0 if weights is None else weights)
        self.check_if_readable()

    def check_values(self) -> None:
        weights: Any = self.weights
        if isinstance(weights, Tensor) and weights.is_complex():
            raise ValueError("L1's weights must be real, but are complex")
        forbid((weights < 0) | (weights == torch.inf), "L1's weights must be finite and not negative, but one is not")

    def of(self, v: Tensor) -> Tensor:
        return (self.value("weights", v) * v.abs()).flatten(1).sum(1)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        amount = as_tensor(self.value("weights", v) / stiffness, v)
        return _shrunk(v, v.abs(), amount) if v.is_complex() else v - v.clamp(-amount, amount)


class TotalVariation(Objective):
    """The sum of the lengths of an image's gradient, which is least at images with flat regions and sharp edges.

    Args:
        isotropic: Take each pixel's Euclidean length, or else the sum of the absolute differences.
        joint: Take a pixel's channels together, so that their edges coincide.
        border: As for `operators.Gradient`.
    """

    least = 0.0

    def __init__(self, *, isotropic: bool = True, joint: bool = False, border: str = "replicate") -> None:
        super().__init__(Gradient(border))
        self.group = (*([1] if isotropic else []), *([2] if joint else []))

    def _sizes(self, v: Tensor) -> Tensor:
        return group_norms(v, self.group) if self.group else v.abs()

    def of(self, v: Tensor) -> Tensor:
        return self._sizes(v).flatten(1).sum(1)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return _shrunk(v, self._sizes(v), 1 / stiffness)


class SquaredNorm(Objective):
    """‖Lx‖², for an optional `transform` L as in `L1`. To come near a point instead, use `project`."""

    least = 0.0

    def of(self, v: Tensor) -> Tensor:
        return squared_norm(v).flatten()

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return v * (stiffness / (stiffness + 2))


class NuclearNorm(Objective):
    """The sum of the singular values of matrices (B, ..., m, n), which is least at low rank. It takes an SVD a step.

    Raises:
        ValueError: If the samples are not matrices.
    """

    least = 0.0

    def check_fits(self, x: Tensor) -> None:
        if x.ndim < 3:
            raise ValueError(f"NuclearNorm needs matrices of shape (B, m, n), but got shape {tuple(x.shape)}")

    def of(self, v: Tensor) -> Tensor:
        return torch.linalg.svdvals(torch.where(v.isfinite(), v, 0)).flatten(1).sum(1) + 0 * v.real.flatten(1).sum(1)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        with no_autocast(v):
            left, values, right = torch.linalg.svd(torch.where(v.isfinite(), v, 0), full_matrices=False)
            return left @ ((values[..., None] - 1 / stiffness).relu() * right) + 0 * v


class Custom(Objective, UserFunction):
    """Your own convex g, through its proximal map. Both functions always get the whole batch.

    Args:
        value: `value(v, *args)` is g(v), of shape (B,).
        prox: `prox(v, step, *args)` minimises step·g(z) + ½‖z - v‖² over z. The step is one number for each sample,
            shaped to broadcast against v.
        transform: As in `L1`.
        args: Further arguments. Tensors among them follow `.to()`.

    Raises:
        ValueError: If a function returns the wrong shape.
    """

    def __init__(
        self,
        value: Callable[..., Tensor],
        prox: Callable[..., Tensor],
        *,
        transform: Any = None,
        args: Sequence[Any] = (),
    ) -> None:
        super().__init__(transform)
        if not callable(prox):
            raise TypeError(f"Custom needs a proximal map, but got {type(prox).__name__}")
        self.take(value, args)
        self.proximal_map = prox

    def of(self, v: Tensor) -> Tensor:
        found = self.function(v, *self.arguments())
        if not isinstance(found, Tensor) or found.numel() != len(v):
            raise ValueError(
                f"value must return one number a sample, ({len(v)},), but returned {getattr(found, 'shape', found)}"
            )
        return found.flatten().to(v.real.dtype)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return same_shape(self.proximal_map(v, as_tensor(1 / stiffness, v), *self.arguments()), v, "prox")
