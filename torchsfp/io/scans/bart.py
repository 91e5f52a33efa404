"""K-space in BART's pair of files: a .hdr with the dimensions as text, and a .cfl with the numbers."""

import math
from pathlib import Path

import numpy as np

from torchsfp.io.scans.scan import Scan

COILS = 3
"""The coils' dimension. Those before it are frequencies, and those after it slices, echoes and the like."""
MOST_HEADER_BYTES = 10**6


def bart_scan(path: Path) -> Scan:
    """Read it. A 3-D scan becomes slices across its first dimension, which is the readout, and so is fully sampled."""
    sides = _dimensions(path.with_suffix(".hdr"))
    sides += [1] * (COILS + 1 - len(sides))
    if (size := path.stat().st_size) != (expected := 8 * math.prod(sides)):
        raise ValueError(f"{path} has {size:,} bytes, but its header calls for {expected:,}: copy both files again")
    array = np.fromfile(path, "<c8").reshape((*sides[: COILS + 1], -1), order="F").transpose(4, 0, 1, 2, 3)
    if min(sides[:COILS]) > 1:
        array = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(array, 1), axis=1, norm="ortho"), 1)
    plane = [side for side in sides[:COILS] if side > 1][-2:]
    return Scan(path, np.moveaxis(array.reshape(-1, *plane, sides[COILS]), -1, 1))


def _dimensions(header: Path) -> list[int]:
    """Read the first line that is no comment."""
    if not header.is_file():
        raise ValueError(f"{header} is missing: BART keeps the dimensions of a .cfl file there")
    with header.open("rb") as file:
        lines = file.read(MOST_HEADER_BYTES).decode("utf-8-sig", "replace").splitlines()
    words = next((line.split() for line in lines if line.strip() and not line.lstrip().startswith("#")), [])
    if not words or not all(word.isdecimal() and 0 < len(word) < 10 and int(word) > 0 for word in words):
        raise ValueError(f"{header} is no header of BART's: it must list the dimensions, as UTF-8 text")
    return [int(word) for word in words]
