"""This module finds the level of white noise in k-space, from the highest frequencies that were sampled."""

import math

import torch
from torch import Tensor

from torchsfp.imaging.windows import quantile
from torchsfp.linalg import peak, safe_divide

OUTER, INNER = 0.85, (0.55, 0.7)
"""Two rings are compared. These are the shares of the sampled frequencies that lie within their edges."""
FALL = 3
"""An image's power is taken to fall as this power of the frequency, as that of sharp edges does."""
LEAST_SHARE = 0.05
"""This share of the outer ring's power is taken for noise, even if the image explains it all."""


def k_space_level(y: Tensor, seen: Tensor | None, dims: int = 2) -> Tensor:
    """Return the root mean square of the complex noise, (B,), for y (B, coils, ...) with frequency 0 at index 0.

    Entries that are 0 were not sampled. What the outer ring holds beyond the image's part is noise.
    """
    y = (y if seen is None else torch.where(seen, y, 0.0)).flatten(1, -1 - dims)
    scale = peak(y)
    scaled = y / scale
    power = (scaled.real.square() + scaled.imag.square()).flatten(2)
    sampled = (y != 0).flatten(2).any(1)
    sides = [torch.fft.fftfreq(n, dtype=power.dtype, device=y.device) for n in y.shape[2:]]
    radius = torch.stack(torch.meshgrid(sides, indexing="ij")).norm(dim=0).flatten().clamp(min=1e-3).expand_as(sampled)
    low, high, edge = (quantile(radius, sampled, share) for share in (*INNER, OUTER))
    rings = sampled & (radius >= low) & (radius <= high), sampled & (radius >= edge)
    # The median ignores spikes. For complex Gaussian noise it is ln 2 times the mean.
    inner, outer = (quantile(power, ring[:, None].expand_as(power), 0.5).mean((1, 2)) / math.log(2) for ring in rings)
    near, far = (quantile(radius, ring, 0.5)[:, 0] for ring in rings)
    any_sampled = sampled.any(1)
    inner, outer, ratio = (torch.where(any_sampled, v, 0.0) for v in (inner, outer, (near / far) ** FALL))
    variance = torch.maximum(safe_divide(outer - ratio * inner, 1 - ratio), LEAST_SHARE * outer).minimum(outer)
    return scale.flatten() * safe_divide(variance, variance.clamp(min=1e-30).sqrt())
