"""ESPIRiT (Uecker et al. 2014) finds coil maps as eigenvectors.

Where a head is wider than the field of view, two of its parts fall on one pixel, and no one map describes that. A
second eigenvalue is then 1 too, and its eigenvector is a second map.
"""

import math

import torch
from torch import Tensor

from torchsfp.imaging.mri.calibration import Calibration
from torchsfp.imaging.noise.k_space import k_space_level
from torchsfp.linalg import peak

PATCH = 6
"""Patches of this side are cut from the calibration region."""
SIGNAL = 0.02
"""Their singular values count from this share of the largest, if they also exceed those of the noise."""
EIGENVALUE = (0.8, 0.95)
"""A further map fades in as its eigenvalue rises from the first of these to the second."""
COARSE_SIZE, FOLDED = (48, 48), 0.015
"""A scan is folded if, on a grid of this size, the second set of maps holds this share of its image's norm."""
FEWEST_COILS = 4
"""Fewer coils cannot both tell two sets apart and fill gaps in k-space."""
ROWS = 16
"""So many rows of pixels are decomposed at a time, which bounds the memory."""


def espirit_maps(kspace: Tensor, calibration: Calibration, sets: int, size: tuple[int, ...] | None = None) -> Tensor:
    """Return maps (sets, coils, H, W) for k-space (coils, H, W), or on a grid of another `size`.

    At each pixel they are orthogonal. The first has norm 1, and the others are 0 where they are not needed.
    """
    scaled = kspace[None] / peak(kspace[None])
    lags = _correlations(calibration.cut(scaled[0]), k_space_level(scaled, None))
    height, width = kspace.shape[-2:] if size is None else size
    down, across = (_waves(side, count, lags) for side, count in zip((height, width), lags.shape[-2:], strict=True))
    by_column = lags @ across.T
    maps = []
    for rows in down.split(ROWS):
        values, vectors = torch.linalg.eigh(torch.einsum("hi,abiw->hwab", rows, by_column))
        weights = ((values - EIGENVALUE[0]) / (EIGENVALUE[1] - EIGENVALUE[0])).clamp(0, 1)
        weights[..., -1] = 1
        maps.append((vectors * weights[..., None, :])[..., -sets:].flip(-1))
    return _in_phase(torch.cat(maps).permute(3, 2, 0, 1))


def is_folded(kspace: Tensor, calibration: Calibration) -> bool:
    """Tell whether k-space (coils, H, W) needs a second set of maps."""
    if len(kspace) < FEWEST_COILS:
        return False
    maps = espirit_maps(kspace, calibration, 2, COARSE_SIZE)
    images = torch.fft.ifft2(calibration.cut(kspace / peak(kspace[None])[0] * calibration.window(kspace)), COARSE_SIZE)
    first, second = torch.linalg.vector_norm((maps.conj() * images).sum(1), dim=(1, 2))
    return bool(second > FOLDED * first)


def _correlations(region: Tensor, noise: Tensor) -> Tensor:
    """Return the projection onto the patches' signal space as a convolution, (coils, coils, lags, lags)."""
    rows, columns = (min(PATCH, (side + 1) // 2) for side in region.shape[-2:])
    patches = region.unfold(1, rows, 1).unfold(2, columns, 1).permute(0, 3, 4, 1, 2).flatten(3).flatten(0, 2)
    vectors, values, _ = torch.linalg.svd(patches, full_matrices=False)
    least = torch.maximum(SIGNAL * values[0], noise * (math.sqrt(len(patches)) + math.sqrt(patches.shape[1])))
    kernels = (vectors * (values >= least.minimum(values[0]))).T.reshape(-1, len(region), rows, columns)
    spectra = torch.fft.fft2(kernels, (2 * rows - 1, 2 * columns - 1))
    products = torch.einsum("kahw,kbhw->abhw", spectra, spectra.conj())
    return torch.fft.fftshift(torch.fft.ifft2(products), (-2, -1)) / (rows * columns)


def _waves(side: int, count: int, like: Tensor) -> Tensor:
    """Return the inverse Fourier transform from so many lags about 0 to this many pixels, as a matrix."""
    pixels, lags = (torch.arange(n, dtype=like.real.dtype, device=like.device) for n in (side, count))
    return (2j * math.pi / side * pixels[:, None] * (lags - count // 2)).exp()


def _in_phase(maps: Tensor) -> Tensor:
    """An eigenvector has any phase. Give each set that of its principal virtual coil, so that the image's is smooth."""
    flat = maps.flatten(2)
    principal = torch.linalg.eigh(flat @ flat.mH).eigenvectors[..., -1]
    seen = (principal.conj()[..., None, None] * maps).sum(1, keepdim=True)
    return maps * torch.where(seen == 0, 1, seen).sgn().conj()
