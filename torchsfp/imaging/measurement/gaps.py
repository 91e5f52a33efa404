"""This module handles measurements that are missing, because a mask hides them or they are not finite."""

import torch
from torch import Tensor

from torchsfp.flags import checkable, may_be_any
from torchsfp.imaging.measurement.exposure import BEYOND_WHITE
from torchsfp.imaging.measurement.structure import take_apart
from torchsfp.linalg import match_precision, peak, per_sample
from torchsfp.operators import Compose, Fourier, Identity, Mask, Operator


def _outer_mask(A: Operator) -> Mask | None:
    first = A.factors[0] if isinstance(A, Compose) else A
    return first.sampling if isinstance(first, Fourier) else first if isinstance(first, Mask) else None


def measured_entries(y: Tensor, A: Operator) -> Tensor | None:
    """Return which entries of y were measured, if the operator ends on a mask."""
    if (mask := _outer_mask(A)) is None:
        return None
    mask.check_fits(y)
    return (match_precision(mask.mask, y) != 0).expand(y.shape)


def with_hidden_pixels(y: Tensor, A: Operator, hidden: Tensor) -> tuple[Tensor, Operator]:
    """Return y and its operator, with the `hidden` entries missing too."""
    mask, rest = take_apart(A) or (None, A)
    if mask is not None:
        mask.check_fits(y)
    weights = ~hidden if mask is None else ~hidden * match_precision(mask.mask, y)
    return y.masked_fill(hidden, 0.0), Compose(Mask(weights), Identity() if rest is None else rest)


def without_gaps(y: Tensor, A: Operator) -> tuple[Tensor, Operator]:
    """Make entries that are not finite count as missing, or ignore them where a mask hides them anyway."""
    finite = y.isfinite()
    if not may_be_any(~finite):
        return y, A
    if take_apart(A) is not None and y.ndim in (4, 5):
        # Of a sample with nothing left, NaN is the honest result.
        return with_hidden_pixels(y, A, ~finite & per_sample(finite.flatten(1).any(1), y))
    if (mask := _outer_mask(A)) is not None:
        mask.check_fits(y)
        y = y.masked_fill(match_precision(mask.mask, y) == 0, 0.0)
    if checkable(y) and not y.isfinite().all():
        places = (~y.isfinite()).nonzero()
        raise ValueError(
            f"y has {len(places)} NaN or infinite entries, the first at {tuple(places[0].tolist())}: replace them, or "
            "hide them with a Mask"
        )
    return y, A


def marking_factor(y: Tensor, A: Operator) -> Tensor | None:
    """Return the factor (B,) that y lacks if a mask's 255 or 65535 merely marks the entries, and has not multiplied
    them.
    """
    mask = _outer_mask(A)
    if mask is None or mask.mask.dtype == torch.bool or mask.mask.is_complex():
        return None
    mark = match_precision(mask.mask.detach(), y).max()
    image = Fourier(dims=A.dims).adjoint(y) if isinstance(A, Fourier) else y
    return torch.where(((mark == 255) | (mark == 65535)) & (peak(image).flatten() < BEYOND_WHITE), mark, 1.0)
