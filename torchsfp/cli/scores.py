"""The score of a result against the reference that the user names."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsfp.imaging import psnr, ssim
from torchsfp.io import Picture, read_pictures
from torchsfp.io.read import range_fault


def scores(image: Tensor, reference: Tensor) -> str:
    similarity = f", SSIM {float(ssim(image, reference)):.4f}" if min(image.shape[-2:]) >= 11 else ""
    channels = "the grey channel" if image.shape[1] == 1 else "the R, G and B channels together"
    return f"PSNR {float(psnr(image, reference)):.2f} dB{similarity} (over {channels}, on the range 0 to 1)"


def read_reference(path: Path, pictures: Sequence[Picture], scale: int) -> list[Picture]:
    """Read it, and raise unless it has the shape that the results will have."""
    truths = read_pictures(path)
    if len(truths) != len(pictures):
        raise ValueError(f"{path} holds {len(truths)} images or stacks, but the result has {len(pictures)}")
    for truth, picture in zip(truths, pictures, strict=True):
        height, width = (scale * side for side in picture.size)
        if picture.axes and truth.colour.shape != picture.colour.shape:
            raise ValueError(f"{path} must be a stack of the result's shape: {picture.description()}")
        if truth.colour.shape[:-1] != (*picture.colour.shape[:-3], height, width):
            rows, columns = truth.size
            raise ValueError(f"{path} is {columns}×{rows}, but must have the size of the result, {width}×{height}")
    return truths


def score_of(result: Picture, truth: Picture) -> str:
    """Give the PSNR of a photo. A stack, or a plane in its own units, has no white, and gets its correlation."""
    if not (result.axes or range_fault(truth)):
        images = (picture.as_shown(false_colours=False).tensor() for picture in (result, truth))
        return scores(*torch.broadcast_tensors(*images))
    a, b = (v.colour.astype(np.float32) - np.float32(v.colour.mean(dtype=np.float64)) for v in (result, truth))
    spread = max(a.std(dtype=np.float64) * b.std(dtype=np.float64), 1e-300)
    return f"correlation {np.mean(a * b, dtype=np.float64) / spread:.4f}"
