"""This module reads blur kernels, masks, noise maps and sensing matrices, from images, arrays and text."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsfp.io.foreign import foreign_format
from torchsfp.io.picture import Picture
from torchsfp.io.read import SUFFIXES, has_image_content, read_image
from torchsfp.io.samples import Array, full_scale
from torchsfp.io.table import read_table
from torchsfp.io.write import ARRAY_SUFFIXES, write_image
from torchsfp.runtime import warn

TWO_LEVEL = 0.9
"""At least this share of a drawn mask is black or white. The rest are its soft edges."""
MOST_KERNEL_TEXT, MOST_TEXT = 10**7, 10**8
"""These limit the bytes of a kernel, and of any other table, as text. Reading a megabyte takes up to two seconds."""


def read_kernel(path: str | Path) -> Tensor:
    """Read a kernel (h, w) that sums to 1."""
    kernel = _read_weights(Path(path), "kernel")
    kernel = kernel / max(np.abs(kernel).max(), np.finfo(float).tiny)  # So that the sum cannot overflow.
    if not kernel.sum() > 1e-6 * np.abs(kernel).max():
        fault = "has a sum that is not positive" if kernel.any() else "is all zeros"
        raise ValueError(f"the kernel {path} {fault}: a blur's weights must sum to more than 0")
    return torch.from_numpy(kernel / kernel.sum()).float()


def write_kernel(path: Path, kernel: Tensor) -> None:
    """Write a kernel (h, w) as `read_kernel` takes it: as floats, or in a PNG as 16 bits with its peak as white."""
    check_holds_kernels(path)
    whole = path.suffix.lower() == ".png"
    write_image(
        path, Picture.of((kernel / kernel.max() if whole else kernel)[None, None], np.uint16 if whole else np.float32)
    )


def check_holds_kernels(path: Path) -> None:
    if path.suffix.lower() not in (".png", *ARRAY_SUFFIXES):
        raise ValueError(f"{path} cannot hold a kernel exactly: write a .png, .tif or .npy")


def read_mask(path: str | Path) -> Tensor:
    """Read a mask (H, W), which is true where the file is opaque and has more than half of its largest value.

    Of a photo with transparent parts, only the transparency counts.
    """
    values, opacity = _read_matrix(Path(path), "mask")
    opaque = np.ones_like(values, dtype=bool) if opacity is None else opacity > 0.5
    shown = values[opaque]
    two_level = shown.size == 0 or ((shown <= 0.02 * shown.max()) | (shown >= 0.98 * shown.max())).mean() >= TWO_LEVEL
    known = opaque if not two_level and opacity is not None else opaque & (values > shown.max(initial=0) / 2)
    if not known.any():
        raise ValueError(f"the mask {path} is all black or transparent: make the known pixels white and opaque")
    if known.all():
        warn(f"the mask {path} hides nothing: make the missing pixels black, or transparent in a copy of the photo")
    elif opacity is None and not two_level:
        warn(f"the mask {path} is not black and white, so all that is darker than half its peak counts as missing")
    elif not opaque.all() and (known != opaque).any():
        warn(f"the mask {path} is black and white, so both its black and its transparent pixels count as missing")
    return torch.from_numpy(known)


def read_k_space_mask(path: str | Path) -> Tensor:
    """Read a mask (H, W), and put frequency 0 at index 0. The file may have it there or in its middle."""
    return with_zero_first(read_mask(path))


def with_zero_first(mask: Tensor) -> Tensor:
    down, across = (torch.fft.fftfreq(side, device=mask.device).abs() < 0.125 for side in mask.shape)
    shifted, low = torch.fft.ifftshift(mask), down[:, None] & across
    # Every scan samples the lowest frequencies most densely.
    return shifted if shifted[low].float().mean() > mask[low].float().mean() + 0.1 else mask


def read_noise_map(path: str | Path) -> Tensor:
    """Read standard deviations (1, 1 or 3, H, W), white being 1. An image of integers has its own white."""
    path = Path(path)
    if _is_image(path):
        values = read_image(path, any_range=True).tensor()
    else:
        values = torch.from_numpy(_read_matrix(path, "noise map")[0]).float()[None, None]
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError(
            f"the noise map {path} runs from {float(values.min()):g} to {float(values.max()):g}, but must lie between "
            "0 and 1: divide levels of 8-bit pixels by 255"
        )
    return values


def read_sensing_matrix(path: str | Path) -> Tensor:
    """Read a matrix (m, p²) for blocks of p × p pixels."""
    matrix = _read_weights(Path(path), "sensing matrix")
    if math.isqrt(matrix.shape[1]) ** 2 != matrix.shape[1] or not matrix.any():
        fault = f"has {matrix.shape[0]} rows and {matrix.shape[1]} columns" if matrix.any() else "is all zeros"
        raise ValueError(f"the sensing matrix {path} {fault}: it needs a column for each pixel of a square block")
    return torch.from_numpy(matrix).float()


def _is_image(path: Path) -> bool:
    return has_image_content(path) or path.suffix.lower() in SUFFIXES or foreign_format(path) is not None


def _read_matrix(path: Path, role: str) -> tuple[Array, Array | None]:
    """Return the values, a colour image's by the mean of its channels, and an image's opacity from 0 to 1."""
    opacity = None
    if _is_image(path):
        picture = read_image(path, any_range=True)
        values: Array = picture.colour.mean(2, dtype=np.float64)
        opacity = None if picture.alpha is None else picture.alpha[..., 0] / full_scale(picture.alpha.dtype)
    else:
        if (size := path.stat().st_size) > (most := MOST_KERNEL_TEXT if role == "kernel" else MOST_TEXT):
            raise ValueError(
                f"the {role} {path} has {size / 1e6:.0f} MB, but as text it may have at most {most // 10**6} MB: "
                "check that it is the right file, and if so save it as .npy"
            )
        values = np.array(read_table(path.read_bytes(), f"the {role} {path}"))
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0] + 1
        raise ValueError(
            f"the {role} {path} has a NaN or infinite value in row {row}, column {column}: replace it with a number"
        )
    return values, opacity


def _read_weights(path: Path, role: str) -> Array:
    values, opacity = _read_matrix(path, role)
    return values if opacity is None else values * opacity
