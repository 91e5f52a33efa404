"""This module has the cone of positive semidefinite matrices."""

import math

import torch
from torch import Tensor

from torchsfp.linalg import for_decomposition, match_precision, safe_divide
from torchsfp.runtime import differentiable_once, no_autocast, tracked
from torchsfp.sets.cone import Cone


class PositiveSemidefinite(Cone):
    """This cone holds the symmetric, or Hermitian, matrices with no negative eigenvalue.

    A sample is one or more matrices, (B, ..., n, n), or one matrix with its rows end to end, (B, n²). The projection
    takes eigenvalues, which synchronises a GPU. Its first derivative is right where they are repeated too.

    Args:
        offset: Added to the point before the cone sees it, and broadcasts against it. As Q, the set then asks that
            Ax + offset be semidefinite, which is a linear matrix inequality.

    Raises:
        ValueError: If the samples are not square matrices.

    Example:
        >>> sets.PositiveSemidefinite().project(torch.tensor([[[1.0, 3.0], [3.0, 1.0]]]))
        tensor([[[2.0000, 2.0000],
                 [2.0000, 2.0000]]])
    """

    capturable = False
    _has_own_units = True

    def check_fits(self, x: Tensor) -> None:
        super().check_fits(x)
        if x.shape[-1] != (math.isqrt(x.shape[1]) ** 2 if x.ndim == 2 else x.shape[-2]):
            raise ValueError(
                f"PositiveSemidefinite needs square matrices, (B, ..., n, n) or (B, n²), but got shape {tuple(x.shape)}"
            )

    def _excess(self, errors: Tensor, allowed: Tensor) -> Tensor:
        if errors.ndim <= 3:
            return super()._excess(errors, allowed)
        each = super()._excess(errors.flatten(0, -3), allowed.expand_as(errors).flatten(0, -3))
        return each.view(errors.shape[:-2]).flatten(1).amax(1)  # A large matrix does not excuse a small one.

    def onto_cone(self, x: Tensor) -> Tensor:
        if x.ndim == 2:
            return self.onto_cone(torch.unflatten(x, 1, (math.isqrt(x.shape[1]),) * 2)).flatten(1)
        with no_autocast(x):
            symmetric = _symmetric_part(x)
            fixed = symmetric.detach()
            factors = torch.linalg.eigh(for_decomposition(torch.where(fixed.isfinite(), fixed, 0)))
            values, vectors = (match_precision(factor, x) for factor in factors)
            kept = values.relu()
            result = (vectors * kept[..., None, :]) @ vectors.mH + 0 * fixed
            if not tracked(x):
                return _symmetric_part(result)
            # The derivative of eigh is singular at repeated eigenvalues. That of the projection is not: it weights the
            # change, in the eigenbasis, by the divided differences of max(λ, 0) (Daleckii and Krein 1965).
            slopes = safe_divide(_pair_sums(kept), _pair_sums(values.abs()), 1.0)
            result = result + vectors @ (slopes * (vectors.mH @ (symmetric - fixed) @ vectors)) @ vectors.mH
            return differentiable_once(_symmetric_part(result), "PositiveSemidefinite's projection", x)


def _symmetric_part(x: Tensor) -> Tensor:
    return x / 2 + x.mH / 2


def _pair_sums(values: Tensor) -> Tensor:
    return values[..., :, None] + values[..., None, :]
