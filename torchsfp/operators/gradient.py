"""This operator takes the gradient of an image or a volume."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.linalg import Scalar, add_all, scaled
from torchsfp.operators.base import Gram, Operator, check_dims, check_image


class Gradient(Operator):
    """The gradient takes forward differences, down and then across, from (B, C, H, W) to (B, 2, C, H, W).

    Total variation is the `GroupBall` norm of the result if isotropic, and its ℓ1 norm if not.

    Args:
        border: With "replicate" the last difference is 0; with "circular" it wraps around.
        dims: 3 for volumes, which gives (B, 3, C, D, H, W), with the differences in depth first.
        spacing: A pixel's length along each of those dimensions, which its differences are divided by.

    Raises:
        ValueError: For another border or `dims`, or a spacing that is not one positive number for each dimension.
    """

    spacing: tuple[float, ...] = (1.0, 1.0)

    def __init__(self, border: str = "replicate", *, dims: int = 2, spacing: Sequence[float] | None = None) -> None:
        super().__init__()
        if border not in ("replicate", "circular"):
            raise ValueError(f"border must be 'replicate' or 'circular', but is {border!r}")
        check_dims(dims)
        self.circular, self.spacing = border == "circular", checked_spacing(spacing, dims)

    def _sides(self) -> list[tuple[int, float]]:
        """List each dimension, and what its differences are multiplied by."""
        return [(i - len(self.spacing), 1 / length) for i, length in enumerate(self.spacing)]

    def forward(self, x: Tensor) -> Tensor:
        check_image(self, x, len(self.spacing))

        def steps(dim: int) -> Tensor:
            return x.roll(-1, dim) - x if self.circular else _with_zeros(x.diff(dim=dim), dim, 0)

        return torch.stack([scaled(factor, steps(dim)) for dim, factor in self._sides()], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim < len(self.spacing) + 2 or y.shape[1] != len(self.spacing):
            shape = "(B, 2, C, H, W)" if len(self.spacing) == 2 else "(B, 3, C, D, H, W)"
            raise ValueError(f"Gradient's adjoint needs shape {shape}, but got {tuple(y.shape)}")

        def back(steps: Tensor, dim: int) -> Tensor:
            if self.circular:
                return steps.roll(1, dim) - steps
            return -_with_zeros(steps.narrow(dim, 0, steps.shape[dim] - 1), dim, 1).diff(dim=dim)

        pairs = zip(y.unbind(1), self._sides(), strict=True)
        return add_all(scaled(factor, back(steps, dim)) for steps, (dim, factor) in pairs)

    def norm_bound(self, x: Tensor) -> Scalar:
        return math.sqrt(sum(4 / length**2 for length in self.spacing))

    def gram(self, x: Tensor) -> Gram | None:
        return Gram("fourier", self.envelope(x)) if self.circular and not self.customized else None

    def envelope(self, x: Tensor) -> Tensor:
        def power(dim: int) -> Tensor:
            count = x.shape[dim] // 2 + 1 if dim == -1 else x.shape[dim]
            angles = math.pi / x.shape[dim] * torch.arange(count, dtype=x.real.dtype, device=x.device)
            return angles.sin().square().reshape(-1, *[1] * (-1 - dim))

        return add_all(4 * factor**2 * power(dim) for dim, factor in self._sides())


def checked_spacing(spacing: Sequence[float] | None, dims: int) -> tuple[float, ...]:
    try:
        lengths = (1.0,) * dims if spacing is None else tuple(float(length) for length in spacing)
    except (TypeError, ValueError):
        lengths = ()
    if len(lengths) != dims or not all(0 < length < math.inf for length in lengths):
        order = "(height, width)" if dims == 2 else "(depth, height, width)"
        raise ValueError(f"spacing must be {dims} positive numbers, {order}, but is {spacing!r}")
    return lengths


def _with_zeros(x: Tensor, dim: int, before: int) -> Tensor:
    """Put one layer of zeros after x along a dimension, and so many before it."""
    return pad(x, [0, 0] * (-1 - dim) + [before, 1])
