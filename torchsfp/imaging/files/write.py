"""Writing pictures, atomically, in the format that the name asks for."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchsfp.atomic import write_atomically
from torchsfp.imaging.files.picture import Array, Picture, convert
from torchsfp.imaging.files.read import SUFFIXES

JPEG: dict[str, Any] = {"format": "JPEG", "quality": 95, "subsampling": 0}
EIGHT_BIT: dict[str, dict[str, Any]] = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), JPEG),
    ".bmp": {"format": "BMP"},
    ".webp": {"format": "WEBP", "lossless": True, "exact": True},
}
END_OF_PNG_HEADER = 33


def check_writable(path: Path, picture: Picture | None = None) -> None:
    """Raise if the name is of no known format, or of one that would lose the picture's alpha."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path} has no known image suffix: end the name with .png, .jpg, .tif, .bmp, .webp or .npy")
    opaque = picture is None or picture.alpha is None or (convert(picture.alpha, np.dtype(np.uint8)) == 255).all()
    if not opaque and _drops_alpha(suffix):
        raise ValueError(f"{path} cannot hold the picture's transparency: write a .png, .tif or .webp")


def _drops_alpha(suffix: str) -> bool:
    return suffix in EIGHT_BIT and suffix != ".webp"


def write_image(path: str | Path, picture: Picture) -> None:
    """Write the picture's depth, alpha and profile, as far as the format has them."""
    path = Path(path)
    check_writable(path, picture)
    suffix, samples, buffer = path.suffix.lower(), picture.colour, io.BytesIO()
    if picture.alpha is not None and not _drops_alpha(suffix):
        samples = np.concatenate([samples, picture.alpha], 2)
    channels = samples.shape[2]
    samples = np.ascontiguousarray(samples[..., 0] if channels == 1 else samples)
    if suffix == ".png":
        buffer.write(_encode_png(samples, picture.profile))
    elif suffix == ".npy":
        np.save(buffer, samples)
    elif suffix in EIGHT_BIT:
        profile: dict[str, Any] = {"icc_profile": picture.profile} if picture.profile else {}
        Image.fromarray(convert(samples, np.dtype(np.uint8))).save(buffer, **EIGHT_BIT[suffix], **profile)
    else:
        import tifffile

        tifffile.imwrite(
            buffer,
            samples,
            photometric="rgb" if channels > 2 else "minisblack",
            planarconfig="contig" if channels > 1 else None,
            extrasamples=None if channels % 2 else ["unassalpha"],
            compression="zlib",
            iccprofile=picture.profile,
        )
    write_atomically(path, buffer.getvalue())


def _encode_png(samples: Array, profile: bytes | None) -> bytes:
    import imagecodecs  # Pillow cannot write 16-bit colour.

    content = bytes(
        imagecodecs.png_encode(samples if samples.dtype == np.uint8 else convert(samples, np.dtype(np.uint16)))
    )
    if not profile:
        return content
    body = b"iCCPprofile\0\0" + zlib.compress(profile)
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    return content[:END_OF_PNG_HEADER] + chunk + content[END_OF_PNG_HEADER:]
