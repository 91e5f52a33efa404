"""This package restores images: it removes blur and noise, fills holes, enlarges, and reconstructs scans."""

from torchsfp.imaging.deblurring.blind import estimate_kernel
from torchsfp.imaging.deblurring.photo import deblur, restore_jpeg
from torchsfp.imaging.kernels import gaussian_kernel
from torchsfp.imaging.layer import RestorationLayer
from torchsfp.imaging.metrics import psnr, ssim, total_variation
from torchsfp.imaging.mri.coils import coil_maps
from torchsfp.imaging.noise import Poisson, estimate_noise
from torchsfp.imaging.restorer import Restorer

__all__ = [
    "Poisson",
    "RestorationLayer",
    "Restorer",
    "coil_maps",
    "deblur",
    "estimate_kernel",
    "estimate_noise",
    "gaussian_kernel",
    "psnr",
    "restore_jpeg",
    "ssim",
    "total_variation",
]
