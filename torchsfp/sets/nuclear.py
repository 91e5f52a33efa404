"""This module has the nuclear-norm ball."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.linalg import as_tensor, epsilon, for_svd, match_precision, per_sample, safe_divide, total
from torchsfp.runtime import differentiable_once, no_autocast, tracked
from torchsfp.sets.balls import NormBall, fit_magnitudes


class NuclearBall(NormBall):
    """A nuclear-norm ball is the set {Σ singular values ≤ radius} for matrices (B, ..., m, n); several
    matrices in a sample share the
    radius.

    The projection takes an SVD, which synchronises a GPU. Its first derivative is finite at repeated singular values.

    Raises:
        ValueError: If the radius, a number or of shape (B,), is negative, or the samples are not matrices.
    """

    capturable = False

    def check_fits(self, x: Tensor) -> None:
        super().check_fits(x)
        if x.ndim < 3:
            raise ValueError(f"NuclearBall needs matrices of shape (B, m, n), but got shape {tuple(x.shape)}")

    def nearest(self, x: Tensor) -> Tensor:
        radius, inside = as_tensor(self.value("radius", x), x), []

        def shrink(values: Tensor) -> Tensor:
            inside.append(total(values).flatten() <= radius.flatten())
            return fit_magnitudes(values, radius.reshape(-1, *[1] * (values.ndim - 1)))

        shrunk = map_singular_values(x, shrink, radius)
        result = torch.where(per_sample(inside[0], x) & (radius > 0), x, shrunk)
        return differentiable_once(result, "NuclearBall's projection", x, radius)

    def dual_norm(self, direction: Tensor) -> Tensor:
        values = torch.linalg.svdvals(for_svd(torch.where(direction.isfinite(), direction, 0)))
        return match_precision(values, direction).flatten(1).amax(1, keepdim=True)


def map_singular_values(x: Tensor, shrink: Callable[[Tensor], Tensor], *inputs: Tensor) -> Tensor:
    """Return U shrink(Σ) Vᴴ, for a `shrink` that lowers the values by one amount, or to 0, and depends on `inputs`."""
    if x.shape[-2] > x.shape[-1]:
        return map_singular_values(x.mT, shrink, *inputs).mT
    with no_autocast(x):
        fixed = x.detach()
        factors = torch.linalg.svd(for_svd(torch.where(fixed.isfinite(), fixed, 0)), full_matrices=False)
        left, values, right = (match_precision(factor, x) for factor in factors)
        if not tracked(x, *inputs):
            return left @ (shrink(values)[..., None] * right) + 0 * fixed
        # x - fixed is zero but carries the derivative, which is written out since the SVD's own is singular.
        change = left.mH @ (x - fixed)
        core = change @ right.mH
        shrunk = shrink(values + core.diagonal(dim1=-2, dim2=-1).real)
        return left @ (shrunk[..., None] * right + _rotation(values, shrunk.detach(), core, change, right))


def _rotation(values: Tensor, shrunk: Tensor, core: Tensor, change: Tensor, right: Tensor) -> Tensor:
    """Return the first-order change of U f(Σ) Vᴴ that comes from turning U and V, by divided differences of f."""
    rows, columns = values[..., :, None], values[..., None, :]
    new_rows, new_columns = shrunk[..., :, None], shrunk[..., None, :]
    gap = (rows - columns).abs()
    tied = gap <= 100 * epsilon(values) * rows
    slope = torch.where(tied, (new_rows > 0).to(gap.dtype), safe_divide((new_rows - new_columns).abs(), gap))
    slope = slope * (1 - torch.eye(values.shape[-1], dtype=gap.dtype, device=gap.device))
    turn = slope * (core + core.mH) / 2 + safe_divide(new_rows + new_columns, rows + columns) * (core - core.mH) / 2
    return turn @ right + safe_divide(new_rows, rows) * (change - core @ right)
