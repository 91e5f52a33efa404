"""What a JPEG file says of its own error: its quantisation tables, and where its blocks lie."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsfp.io.metadata import upright_turn

RGB_IDS = [ord(name) for name in "RGB"]
BLOCK = 8


class Tables(NamedTuple):
    """The quantisation of one file, with the fields of `imaging.noise.quantization.Quantization`."""

    steps: Tensor
    subsampling: tuple[int, int]
    origin: Tensor


def tables_of(image: Any, orientation: Any = 1) -> Tables | None:
    """Return the tables of Pillow's image of a JPEG, as they lie once it is upright under an EXIF orientation.

    It is `None` for another format, and for the rare file that is neither grey nor luminance with two like chroma
    planes.
    """
    if image.format not in ("JPEG", "MPO") or image.mode not in ("L", "RGB") or _is_stored_as_rgb(image):
        return None
    (rows, columns), *chroma = ((down, across) for _, across, down, _ in image.layer)
    if chroma and (chroma[0] != chroma[1] or rows % chroma[0][0] or columns % chroma[0][1]):
        return None
    tables = [image.quantization.get(table) for *_, table in image.layer]
    if None in tables:  # A progressive file may state a table only before the scan that needs it.
        return None
    steps = torch.tensor(tables, device="cpu").reshape(1, -1, BLOCK, BLOCK).clamp(min=1) / 255
    factors = (rows // chroma[0][0], columns // chroma[0][1]) if chroma else (1, 1)
    size = image.height, image.width
    transposed, *flipped = upright_turn(orientation)
    if transposed:
        steps, factors, size = steps.mT, factors[::-1], size[::-1]
    origin = [-length % (BLOCK * n) if flips else 0 for length, n, flips in zip(size, factors, flipped, strict=True)]
    return Tables(steps, factors, torch.tensor([origin], device="cpu"))


def _is_stored_as_rgb(image: Any) -> bool:
    return image.mode == "RGB" and (image.info.get("adobe_transform") == 0 or [c[0] for c in image.layer] == RGB_IDS)
