"""These objectives are norms and seminorms."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, for_svd, match_precision, squared_norm
from torchsfp.objectives.base import Objective
from torchsfp.operators import Gradient
from torchsfp.parts import Data, forbid
from torchsfp.runtime import differentiable_once, tracked
from torchsfp.sets.balls import group_norms
from torchsfp.sets.nuclear import map_singular_values


def _shrunk(v: Tensor, sizes: Tensor, amount: Scalar) -> Tensor:
    """Reduce each of the `sizes` of v by `amount`, or to 0."""
    amount = as_tensor(amount, v)
    return v * (1 - amount / torch.maximum(sizes, amount.clamp(min=torch.finfo(sizes.dtype).tiny)))


def soft_threshold(v: Tensor, amount: Tensor) -> Tensor:
    """Reduce the modulus of each entry of v by `amount`, or to 0."""
    if v.is_complex():
        return _shrunk(v, v.abs(), amount)
    if tracked(v, amount):  # An entry of no weight has slope 1 at 0 too.
        return torch.where((v.abs() > amount) | (amount == 0), v - v.sign() * amount, 0.0)
    return v - v.clamp(-amount, amount)


class L1(Objective):
    """The ℓ1 norm Σ wᵢ|(Lx)ᵢ| is least at sparse x. Complex entries count by their modulus.

    Args:
        weights: w ≥ 0, a number or a tensor that broadcasts against Lx.
        transform: L, such as a wavelet transform: anything that a `Problem` takes as A. By default the identity.

    Raises:
        ValueError: If a weight is negative, complex or not finite.

    Example:
        >>> objectives.L1(torch.tensor([1.0, 2.0]))(torch.tensor([[3.0, -4.0]]))
        tensor([11.])
    """

    least, _homogeneous = 0.0, True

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
        return soft_threshold(v, as_tensor(self.value("weights", v) / stiffness, v))


class TotalVariation(Objective):
    """Total variation sums the lengths of an image's gradient, and is least at flat regions with sharp edges.

    Args:
        isotropic: Take each pixel's Euclidean length, or else the sum of the absolute differences.
        joint: Take a pixel's channels together, so that their edges coincide.
        border: As for `operators.Gradient`, like `dims`, which is 3 for volumes, and `spacing`.
    """

    least, _homogeneous = 0.0, True

    def __init__(
        self,
        *,
        isotropic: bool = True,
        joint: bool = False,
        border: str = "replicate",
        dims: int = 2,
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__(Gradient(border, dims=dims, spacing=spacing))
        self.group = (*([1] if isotropic else []), *([2] if joint else []))

    def _sizes(self, v: Tensor) -> Tensor:
        return group_norms(v, self.group) if self.group else v.abs()

    def of(self, v: Tensor) -> Tensor:
        return self._sizes(v).flatten(1).sum(1)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return _shrunk(v, self._sizes(v), 1 / stiffness)


class SquaredNorm(Objective):
    """The squared norm is ‖Lx‖², for an optional `transform` L as in `L1`.

    To come near a point instead, use `project`.
    """

    least = 0.0

    def of(self, v: Tensor) -> Tensor:
        return squared_norm(v).flatten()

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return v * (stiffness / (stiffness + 2))


class NuclearNorm(Objective):
    """The nuclear norm sums the singular values of matrices (B, ..., m, n), and is least at low rank.

    It takes an SVD in each step.

    Raises:
        ValueError: If the samples are not matrices.
    """

    least, _homogeneous = 0.0, True
    capturable = False

    def check_fits(self, x: Tensor) -> None:
        if x.ndim < 3:
            raise ValueError(f"NuclearNorm needs matrices of shape (B, m, n), but got shape {tuple(x.shape)}")

    def of(self, v: Tensor) -> Tensor:
        values = torch.linalg.svdvals(for_svd(torch.where(v.isfinite(), v, 0)))
        return match_precision(values, v).flatten(1).sum(1) + 0 * v.real.flatten(1).sum(1)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        amount = as_tensor(1 / stiffness, v)
        shrunk = map_singular_values(
            v, lambda values: (values - amount.reshape(-1, *[1] * (v.ndim - 2))).relu(), amount
        )
        return differentiable_once(shrunk, "NuclearNorm's proximal map", v, amount)
