"""This module finds the sensitivities of an MRI scanner's coils from the scan itself."""

import torch
from torch import Tensor

from torchsfp.imaging.mri.calibration import Calibration
from torchsfp.imaging.mri.espirit import espirit_maps, is_folded
from torchsfp.linalg import peak, safe_divide
from torchsfp.parts import Data, to_tensor
from torchsfp.runtime import warn


def coil_maps(kspace: Data, *, sets: int = 1) -> Tensor:
    """Estimate maps (B, coils, H, W) for `operators.Coils`, from the fully sampled centre of each sample's k-space.

    They are the coils' images at that low resolution over their root sum of squares (McKenzie et al. 2002), so the
    image that goes with them has about the magnitude of the full scan's root sum of squares. The centre is that of
    the echo, which may lie a little off frequency 0.

    Args:
        kspace: Complex, (B, coils, H, W), laid out as `Fourier` gives it, with frequency 0 at index 0, and 0 where it
            is not sampled.
        sets: With 2, return ESPIRiT's two sets of maps, (B, 2, coils, H, W), which an object needs that is wider than
            the field of view. The image then has two channels, whose root sum of squares is its magnitude.

    Raises:
        ValueError: If the centre is not fully sampled, or k-space is real or not finite.
    """
    kspace = to_tensor(kspace, "kspace")
    if kspace.ndim != 4 or not kspace.is_complex():
        raise ValueError(
            f"kspace must be complex, of shape (B, coils, H, W), but has {tuple(kspace.shape)} and {kspace.dtype}"
        )
    if sets not in (1, 2) or sets > kspace.shape[1]:
        raise ValueError(f"sets must be 1, or 2 with several coils, but is {sets!r}")
    regions = [(one, Calibration.of(one, i)) for i, one in enumerate(kspace)]
    if sets == 1:
        if any(is_folded(one.detach(), calibration) for one, calibration in regions):
            warn("the object is wider than the field of view, which one set of maps turns into a ghost: pass sets=2")
        return torch.cat([maps_from(one[None], calibration) for one, calibration in regions])
    return torch.stack([espirit_maps(one.detach(), calibration, sets) for one, calibration in regions])


def maps_from(kspace: Tensor, calibration: Calibration) -> Tensor:
    """Estimate the maps through Hann's window on the calibration region."""
    images = torch.fft.ifft2(kspace / peak(kspace) * calibration.window(kspace))
    return safe_divide(images, torch.linalg.vector_norm(images, dim=1, keepdim=True))
