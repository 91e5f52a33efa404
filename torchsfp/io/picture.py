"""A `Picture` holds an image's samples, and all else that must survive its restoration."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsfp.io.jpeg import Tables
from torchsfp.io.metadata import Resolution

Array = NDArray[Any]


def full_scale(dtype: np.dtype[Any]) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind == "u" else 1.0


def convert(samples: Array, dtype: np.dtype[Any]) -> Array:
    """Rescale samples to another type, rounding and clipping for integers."""
    if samples.dtype == dtype:
        return samples
    values: Array = samples.astype(
        np.float64 if max(samples.itemsize, dtype.itemsize) > 4 or dtype == np.uint32 else np.float32
    )
    values *= full_scale(dtype) / full_scale(samples.dtype)
    if dtype.kind == "u":
        np.rint(values.clip(0, full_scale(dtype), out=values), out=values)
    return values.astype(dtype, copy=False)


@dataclass
class Picture:
    """A picture has upright samples in the file's own type: `colour` (H, W, 1 or 3), `alpha` (H, W, 1), and an ICC
    profile.
    """

    colour: Array
    alpha: Array | None = None
    profile: bytes | None = None
    bands: Array | None = None
    """These are a TIFF's further channels (H, W, n), such as infrared or other wavelengths.

    Each is an image of its own.
    """
    planar: bool = False
    """If this is set, the file stores one channel after another."""
    resolution: Resolution | None = None
    chunks: dict[bytes, bytes] = field(default_factory=dict)
    """These are a PNG's gamma and colour space."""
    tables: Tables | None = None
    """A JPEG's quantisation tables, which state the cells about `colour` in which the original lay."""

    def tensor(self) -> Tensor:
        """Return the colour as float32 (1, C, H, W), with integers scaled to [0, 1]."""
        planes = self.colour.transpose(2, 0, 1).astype(np.float32, order="C")
        planes /= full_scale(self.colour.dtype)
        return torch.from_numpy(planes)[None]

    def further_bands(self) -> Iterator[Tensor]:
        """Yield each further band in the form in which `tensor` gives the colour."""
        for i in range(0 if self.bands is None else self.bands.shape[2]):
            yield Picture(cast(Array, self.bands)[..., i : i + 1]).tensor()

    def with_colour(self, image: Tensor, *bands: Tensor) -> "Picture":
        """Put this picture's depth, alpha and metadata around a new image (1, C, H, W), of its size or a multiple."""
        colour = convert(image[0].numpy(force=True).transpose(1, 2, 0), self.colour.dtype)
        scale = len(colour) // len(self.colour)
        alpha = self.alpha if self.alpha is None or scale == 1 else self.alpha.repeat(scale, 0).repeat(scale, 1)
        profile = self.profile if colour.shape[2] == self.colour.shape[2] else None  # A grey one fits no colour image.
        more = np.concatenate([Picture.of(band, colour.dtype.type).colour for band in bands], 2) if bands else None
        resolution = None if self.resolution is None else self.resolution.times(scale)
        return replace(
            self, colour=colour, alpha=alpha, profile=profile, bands=more, resolution=resolution, tables=None
        )

    @staticmethod
    def of(image: Tensor, dtype: type = np.uint8) -> "Picture":
        """Make a picture of an image (1, C, H, W) in [0, 1]."""
        return Picture(convert(image[0].numpy(force=True).transpose(1, 2, 0), np.dtype(dtype)))
