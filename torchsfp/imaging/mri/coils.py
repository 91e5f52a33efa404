"""This module finds the sensitivities of an MRI scanner's coils from the scan itself."""

import math

import torch
from torch import Tensor

from torchsfp.linalg import match_precision, peak, safe_divide
from torchsfp.parts import Data, to_tensor

LEAST_REACH, MOST_REACH = 2, 11
"""The centre reaches this many frequencies to each side of 0. More would put the image's own detail into the maps."""


def coil_maps(kspace: Data) -> Tensor:
    """Estimate maps (B, coils, H, W) for `operators.Coils`, from the fully sampled centre of each sample's k-space.

    They are the coils' images at that low resolution over their root sum of squares (McKenzie et al. 2002), so the
    image that goes with them has about the magnitude of the full scan's root sum of squares.

    Args:
        kspace: Complex, (B, coils, H, W), laid out as `Fourier` gives it, with frequency 0 at index 0, and 0 where it
            is not sampled.

    Raises:
        ValueError: If the centre is not fully sampled, or k-space is real or not finite.
    """
    kspace = to_tensor(kspace, "kspace")
    if kspace.ndim != 4 or not kspace.is_complex():
        raise ValueError(
            f"kspace must be complex, of shape (B, coils, H, W), but has {tuple(kspace.shape)} and {kspace.dtype}"
        )
    energy = (kspace.detach() / peak(kspace)).abs().square().sum(1).cpu()
    if not energy.isfinite().all():
        raise ValueError("kspace has NaN or infinite entries: set those that were not sampled to 0")
    return torch.cat([maps_from(one[None], _reach(energy[i], i)) for i, one in enumerate(kspace)])


def maps_from(kspace: Tensor, reach: tuple[int, int]) -> Tensor:
    """Estimate the maps through Hann's window on the frequencies within `reach` of 0."""
    rows, columns = (
        (_frequencies(side) / min(r + 1, MOST_REACH)).clamp(max=1).mul(math.pi / 2).cos().square()
        for side, r in zip(kspace.shape[-2:], reach, strict=True)
    )
    images = torch.fft.ifft2(kspace / peak(kspace) * match_precision(rows[:, None] * columns, kspace))
    return safe_divide(images, torch.linalg.vector_norm(images, dim=1, keepdim=True))


def _frequencies(side: int) -> Tensor:
    return (torch.fft.fftfreq(side, device="cpu") * side).abs().round()


def _reach(energy: Tensor, sample: int) -> tuple[int, int]:
    """Return the reach of the largest box about frequency 0 that is sampled whole."""
    height, width = energy.shape
    down, across = _frequencies(height), _frequencies(width)
    low = (down < height / 8)[:, None] & (across < width / 8)
    if torch.fft.ifftshift(energy)[low].sum() > 4 * energy[low].sum():
        raise ValueError(
            f"sample {sample} of kspace has no sampled centre at index 0, and its energy lies in the middle: if it is "
            "centred, apply torch.fft.ifftshift to its last two dimensions"
        )
    most = [min(MOST_REACH, (side - 1) // 2) for side in (height, width)]
    boxes = [(a, b) for a in range(LEAST_REACH, most[0] + 1) for b in range(LEAST_REACH, most[1] + 1)]
    whole = [(a, b) for a, b in boxes if energy[down <= a][:, across <= b].all()]
    if not whole:
        raise ValueError(
            f"sample {sample} of kspace has no fully sampled centre: coil maps need all of the "
            f"{2 * LEAST_REACH + 1}×{2 * LEAST_REACH + 1} lowest frequencies, and 24×24 are usual"
        )
    return max(whole, key=math.prod)
