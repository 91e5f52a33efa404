"""Blur kernels and masks, from images, arrays and text."""

import codecs
import math
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsfp.imaging.files.picture import Array
from torchsfp.imaging.files.read import SUFFIXES, has_image_content, read_image


def read_kernel(path: str | Path) -> Tensor:
    """A kernel (h, w) that sums to 1."""
    kernel = _read_weights(Path(path), "kernel")
    if not kernel.sum() > 1e-6 * np.abs(kernel).max():
        fault = "has a sum that is not positive" if kernel.any() else "is all zeros"
        raise ValueError(f"the kernel {path} {fault}: a blur's weights must sum to more than 0")
    return torch.from_numpy(kernel / kernel.sum()).float()


def read_mask(path: str | Path) -> Tensor:
    """Booleans (H, W): true where the file has more than half of its largest value."""
    weights = _read_weights(Path(path), "mask")
    if not weights.max() > 0:
        raise ValueError(f"the mask {path} is all black, so no pixel is known: make the known pixels white")
    return torch.from_numpy(weights > weights.max() / 2)


def read_k_space_mask(path: str | Path) -> Tensor:
    """Booleans (H, W) with frequency 0 at index 0. The file may have it there or in its middle."""
    mask = read_mask(path)
    down, across = (torch.fft.fftfreq(side).abs() < 0.125 for side in mask.shape)
    shifted, low = torch.fft.ifftshift(mask), down[:, None] & across
    # Every scan samples the lowest frequencies most densely.
    return shifted if shifted[low].float().mean() > mask[low].float().mean() + 0.1 else mask


def read_sensing_matrix(path: str | Path) -> Tensor:
    """A matrix (m, p²) for blocks of p × p pixels."""
    matrix = _read_weights(Path(path), "sensing matrix")
    if math.isqrt(matrix.shape[1]) ** 2 != matrix.shape[1] or not matrix.any():
        fault = f"has {matrix.shape[0]} rows and {matrix.shape[1]} columns" if matrix.any() else "is all zeros"
        raise ValueError(f"the sensing matrix {path} {fault}: it needs a column for each pixel of a square block")
    return torch.from_numpy(matrix).float()


def _read_weights(path: Path, role: str) -> Array:
    """A colour image counts by the mean of its channels, times its alpha."""
    if has_image_content(path) or path.suffix.lower() in SUFFIXES:
        picture = read_image(path, any_range=True)
        weights: Array = picture.colour.mean(2, dtype=np.float64)
        weights = weights if picture.alpha is None else weights * picture.alpha[..., 0]
    else:
        weights = np.array(_parse(_decode(path.read_bytes()), f"the {role} {path}"))
    if not np.isfinite(weights).all():
        raise ValueError(f"the {role} {path} has NaN or infinite values: replace them with numbers")
    return weights


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if 0 in content[:2]:  # UTF-16 with no mark.
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    return content.decode("utf-8-sig", "replace")


def _parse(text: str, name: str) -> list[list[float]]:
    cleaned = [
        line.partition("#")[0].replace('"', "").replace("−", "-").strip(" \t\xa0\x1a,;") for line in text.splitlines()
    ]
    lines = {number: line for number, line in enumerate(cleaned, 1) if line and not line.lower().startswith("sep=")}
    if not lines:
        raise ValueError(f"{name} has no numbers: write one row on each line")
    body = "\n".join(lines.values())
    # Commas separate cells, unless something else does: then they are decimal commas.
    other = ";" in body or re.search(r"\d[ \t]+[-+\d]", body) is not None
    rows: list[list[float]] = []
    for number, line in lines.items():
        cells = re.split(r"\s*;\s*|\s+", line.replace(",", ".")) if other else re.split(r"\s*,\s*|\s+", line)
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError as error:
            raise ValueError(f"{name}, line {number}, must hold numbers only: {str(error)[:80]}") from None
        if len(cells) != len(rows[0]):
            raise ValueError(f"{name}, line {number}, has {len(cells)} values, but the first row has {len(rows[0])}")
    return rows
