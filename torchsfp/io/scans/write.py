"""Reconstructed slices are written as complex numbers, as magnitudes, or as pictures."""

import io
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsfp.atomic import write_atomically
from torchsfp.io.picture import Picture
from torchsfp.io.write import ARRAY_SUFFIXES, write_image


def files_for(target: Path, slices: int) -> list[Path]:
    """List the files to write. A format that holds one picture gets a numbered file for each slice."""
    if slices == 1 or target.suffix.lower() in ARRAY_SUFFIXES:
        return [target]
    return [target.with_stem(f"{target.stem}_{i:0{len(str(slices - 1))}d}") for i in range(slices)]


def write_scan(target: Path, images: Tensor) -> None:
    """Write complex images (slices, H, W).

    A .npy keeps them whole, a TIFF their magnitudes, and a picture the magnitudes over their peak.
    """
    suffix, buffer = target.suffix.lower(), io.BytesIO()
    if suffix not in ARRAY_SUFFIXES:
        shown = images.abs() / images.abs().max().clamp(min=torch.finfo(torch.float32).tiny)
        for path, image in zip(files_for(target, len(images)), shown, strict=True):
            write_image(path, Picture.of(image[None, None]))
        return
    if suffix == ".npy":
        np.save(buffer, images.squeeze(0).numpy())
    else:
        import tifffile

        tifffile.imwrite(buffer, images.squeeze(0).abs().numpy(), photometric="minisblack", compression="zlib")
    write_atomically(target, buffer.getvalue())
