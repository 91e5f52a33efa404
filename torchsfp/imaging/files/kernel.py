"""Blur kernels from images, arrays and text."""

import codecs
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsfp.imaging.files.read import SUFFIXES, has_image_content, read_image


def read_kernel(path: str | Path) -> Tensor:
    """A kernel (h, w) that sums to 1. A colour image counts by the mean of its channels."""
    path = Path(path)
    if has_image_content(path) or path.suffix.lower() in SUFFIXES:
        picture = read_image(path, any_range=True)
        kernel = picture.colour.astype(np.float64).mean(2)
        kernel = kernel if picture.alpha is None else kernel * picture.alpha[..., 0]
    else:
        kernel = np.array(_parse(_decode(path.read_bytes()), path))
    if not np.isfinite(kernel).all():
        raise ValueError(f"the kernel {path} has NaN or infinite values: replace them with numbers")
    if not kernel.sum() > 1e-6 * np.abs(kernel).max():
        fault = "has a sum that is not positive" if kernel.any() else "is all zeros"
        raise ValueError(f"the kernel {path} {fault}: a blur's weights must sum to more than 0")
    return torch.from_numpy(kernel / kernel.sum()).float()


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if 0 in content[:2]:  # UTF-16 with no mark.
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    return content.decode("utf-8-sig", "replace")


def _parse(text: str, path: Path) -> list[list[float]]:
    cleaned = [line.partition("#")[0].replace('"', "").replace("−", "-").strip(" \t\xa0\x1a,;") for line in text.splitlines()]
    lines = {number: line for number, line in enumerate(cleaned, 1) if line and not line.lower().startswith("sep=")}
    if not lines:
        raise ValueError(f"the kernel {path} has no numbers: write one row of the kernel on each line")
    body = "\n".join(lines.values())
    # Commas separate cells, unless something else does: then they are decimal commas.
    other = ";" in body or re.search(r"\d[ \t]+[-+\d]", body) is not None
    rows: list[list[float]] = []
    for number, line in lines.items():
        cells = re.split(r"\s*;\s*|\s+", line.replace(",", ".")) if other else re.split(r"\s*,\s*|\s+", line)
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError as error:
            raise ValueError(f"the kernel {path}, line {number}, must hold numbers only: {str(error)[:80]}") from None
        if len(cells) != len(rows[0]):
            raise ValueError(f"the kernel {path}, line {number}, has {len(cells)} values, but the first row has {len(rows[0])}")
    return rows
