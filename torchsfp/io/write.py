"""This module writes pictures, atomically, in the format that the name asks for."""

import io
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchsfp.atomic import write_atomically
from torchsfp.io.metadata import png_chunk, unusual_gamma
from torchsfp.io.picture import Array, Picture, convert
from torchsfp.io.read import SUFFIXES
from torchsfp.runtime import warn

JPEG: dict[str, Any] = {"format": "JPEG", "quality": 95, "subsampling": 0}
EIGHT_BIT: dict[str, dict[str, Any]] = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), JPEG),
    ".bmp": {"format": "BMP"},
    ".webp": {"format": "WEBP", "lossless": True, "exact": True},
}
ARRAY_SUFFIXES = (".tif", ".tiff", ".npy")
"""These formats hold floats, and any number of bands."""
END_OF_PNG_HEADER = 33


def check_writable(path: Path, picture: Picture | None = None) -> None:
    """Raise if the name is of no known format, or of one that would lose the picture's alpha or bands."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path} has no known image suffix: end the name with .png, .jpg, .tif, .bmp, .webp or .npy")
    opaque = picture is None or picture.alpha is None or (convert(picture.alpha, np.dtype(np.uint8)) == 255).all()
    if not opaque and _drops_alpha(suffix):
        raise ValueError(f"{path} cannot hold the picture's transparency: write a .png, .tif or .webp")
    # A band that is constant is padding.
    bands = None if picture is None else picture.bands
    if bands is not None and suffix not in ARRAY_SUFFIXES and (bands != bands[0, 0]).any():
        raise ValueError(f"{path} cannot hold the picture's {bands.shape[2]} further bands: write a .tif or .npy")


def _drops_alpha(suffix: str) -> bool:
    return suffix in EIGHT_BIT and suffix != ".webp"


def write_image(path: str | Path, picture: Picture) -> None:
    """Write the picture's depth, bands, alpha and metadata, as far as the format has them."""
    path = Path(path)
    check_writable(path, picture)
    suffix, buffer = path.suffix.lower(), io.BytesIO()
    bands, alpha = picture.bands if suffix in ARRAY_SUFFIXES else None, None if _drops_alpha(suffix) else picture.alpha
    parts = [part for part in (picture.colour, bands, alpha) if part is not None]
    samples = np.concatenate(parts, 2) if len(parts) > 1 else picture.colour
    samples = np.ascontiguousarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    if suffix == ".png":
        buffer.write(_encode_png(samples, picture))
    elif suffix == ".npy":
        np.save(buffer, samples)
    elif suffix in EIGHT_BIT:
        Image.fromarray(convert(samples, np.dtype(np.uint8))).save(
            buffer, **EIGHT_BIT[suffix], **_tags(picture, suffix)
        )
    else:
        _write_tiff(buffer, samples, picture)
    if suffix not in (".png", ".npy") and not picture.profile and (gamma := unusual_gamma(picture.chunks)):
        warn(f"{path} cannot hold the picture's gamma of {gamma:g}, so it will look lighter or darker: write a .png")
    write_atomically(path, buffer.getvalue())


def _tags(picture: Picture, suffix: str) -> dict[str, Any]:
    tags: dict[str, Any] = {"icc_profile": picture.profile} if picture.profile else {}
    if picture.resolution is not None:
        dpi = picture.resolution.dpi()
        # JPEG's own header holds 16 bits.
        in_header = dpi is not None and suffix != ".webp" and (suffix == ".bmp" or 1 <= min(dpi) <= max(dpi) < 65535)
        tags |= {"dpi": dpi} if in_header else {"exif": picture.resolution.exif()}
    return tags


def _write_tiff(buffer: io.BytesIO, samples: Array, picture: Picture) -> None:
    import tifffile

    extras = ["unspecified"] * (0 if picture.bands is None else picture.bands.shape[2])
    extras += ["unassalpha"] * (picture.alpha is not None)
    planar, resolution = picture.planar and samples.ndim == 3, picture.resolution
    tifffile.imwrite(
        buffer,
        np.moveaxis(samples, 2, 0) if planar else samples,
        photometric="rgb" if picture.colour.shape[2] == 3 else "minisblack",
        planarconfig=None if samples.ndim == 2 else "separate" if planar else "contig",
        extrasamples=extras or None,
        compression="zlib",
        iccprofile=picture.profile,
        resolution=None if resolution is None else (resolution.x, resolution.y),
        resolutionunit=None if resolution is None else resolution.unit,
    )


def _encode_png(samples: Array, picture: Picture) -> bytes:
    import imagecodecs  # Pillow cannot write 16-bit colour.

    content = bytes(
        imagecodecs.png_encode(samples if samples.dtype == np.uint8 else convert(samples, np.dtype(np.uint16)))
    )
    chunks = [png_chunk(name, body) for name, body in picture.chunks.items()]
    if picture.profile:
        chunks.append(png_chunk(b"iCCP", b"profile\0\0" + zlib.compress(picture.profile)))
    if picture.resolution is not None:
        chunks.append(picture.resolution.png_chunk())
    return b"".join([content[:END_OF_PNG_HEADER], *chunks, content[END_OF_PNG_HEADER:]])
