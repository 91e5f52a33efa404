"""Samples in a file's own number type and colour space, and their conversion."""

import io
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms

Array = NDArray[Any]
WIDER = {"u1": ("u2",), "i1": ("i2",)}
"""Integers that overflow take the first of these types that holds them, or else floats, which ImageJ reads too."""
SLIGHT = 1.01
"""An overflow by less than this factor is clipped."""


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


def stored_as(values: Array, dtype: np.dtype[Any]) -> Array:
    """Round floats to a type, in the same units, or to a wider one if they overflow it. They are overwritten."""
    if dtype.kind == "f":
        return values.astype(dtype if np.abs(values).max() < np.finfo(dtype).max else np.float32, copy=False)
    for name in (dtype.str[1:], *WIDER.get(dtype.str[1:], ())):
        limits = np.iinfo(name)
        if values.max() <= SLIGHT * limits.max and (limits.min == 0 or values.min() >= SLIGHT * limits.min):
            # The largest integers of 32 bits or more would round up in float32.
            top = limits.max if limits.max < 2**24 else np.nextafter(np.float32(limits.max), np.float32(0))
            return np.asarray(np.rint(values.clip(limits.min, top, out=values), out=values).astype(name))
    return values


def inverted(samples: Array) -> Array:
    return np.asarray(1 - samples if samples.dtype.kind == "f" else ~samples)


def through_palette(indices: Array, palette: Array) -> Array:
    """Look indices (..., 1) up in a TIFF's colour table (3, n). A grey one gives one channel."""
    table = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
    return np.asarray((table[:1] if (table == table[0]).all() else table).T[indices[..., 0].astype(int)])


def from_ink(inks: Array, profile: bytes | None) -> Array:
    """Convert CMYK to sRGB, through the profile if there is a usable one."""
    if profile:
        size = inks.shape[-2], inks[..., 0, 0].size
        image = Image.frombytes("CMYK", size, convert(inks, np.dtype(np.uint8)).tobytes())
        try:
            shown = ImageCms.profileToProfile(
                image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
            return convert(np.asarray(shown), inks.dtype).reshape(*inks.shape[:-1], 3)
        except ImageCms.PyCMSError:
            pass
    light = 1 - convert(inks, np.dtype(np.float32))
    return convert(light[..., :3] * light[..., 3:], inks.dtype)


def from_luma_and_chroma(planes: Array, bits: int) -> Array:
    """Convert JPEG's YCbCr to RGB."""
    values = convert(planes, np.dtype(np.float32)) - np.array([0, 1, 1], np.float32) * 2 ** (bits - 1) / (2**bits - 1)
    weights = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)
    return convert(values @ weights.T, planes.dtype)
