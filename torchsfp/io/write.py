"""Pictures are written atomically, in the format that the name asks for."""

import io
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin

from torchsfp.atomic import write_atomically
from torchsfp.io.metadata import png_chunk, unusual_gamma
from torchsfp.io.picture import Picture
from torchsfp.io.read import range_fault
from torchsfp.io.samples import Array, convert
from torchsfp.runtime import warn


@dataclass(frozen=True)
class Format:
    """What a format can hold."""

    name: str
    notes: tuple[str, ...] = ()
    """The kinds of metadata, by the names that messages give them."""
    alpha: bool = True
    longest: int = 2**31 - 1
    """The longest side, in pixels."""
    options: dict[str, Any] = field(default_factory=dict)
    """Those of Pillow's writer."""


EXIF = ("EXIF data", "camera settings", "GPS position", "XMP")
JPEG = Format("JPEG", (*EXIF, "IPTC data", "comment"), False, 65500, {"quality": 95, "subsampling": 0})
TIFF = Format("TIFF", ("EXIF data", "XMP", "IPTC data", "georeference", "calibration"))
FORMATS = {
    ".png": Format("PNG", (*EXIF, "comment", "texts")),
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), JPEG),
    **dict.fromkeys((".tif", ".tiff"), TIFF),
    ".bmp": Format("BMP", alpha=False),
    ".webp": Format("WEBP", EXIF, longest=16383, options={"lossless": True, "exact": True}),
    ".npy": Format("NPY", ("calibration",)),
}
ARRAY_SUFFIXES = (".tif", ".tiff", ".npy")
"""These formats hold stacks, numbers of any range, and any number of bands."""
END_OF_PNG_HEADER = 33
JPEG_SEGMENT = 65500
"""A JPEG holds so many bytes of each kind of metadata."""


def check_writable(path: Path, *pictures: Picture, scale: int = 1) -> None:
    """Raise if the name is of no known format, or of one that cannot hold the pictures, so many times enlarged."""
    if (kind := FORMATS.get(path.suffix.lower())) is None:
        raise ValueError(f"{path} has no known image suffix: end the name with .png, .jpg, .tif, .bmp, .webp or .npy")
    if len(pictures) > 1 and kind is not TIFF:
        raise ValueError(f"{path} cannot hold {len(pictures)} separate images or stacks: write a .tif")
    for picture in pictures:
        if (side := scale * max(picture.size)) > kind.longest:
            raise ValueError(
                f"{path} cannot hold a side of {side:,} pixels, only {kind.longest:,}: write a .png or .tif"
            )
        if not kind.alpha and picture.alpha is not None and (convert(picture.alpha, np.dtype(np.uint8)) < 255).any():
            raise ValueError(f"{path} cannot hold the picture's transparency: write a .png, .tif or .webp")
        if path.suffix.lower() not in ARRAY_SUFFIXES and (lost := _beyond_a_picture(picture)) is not None:
            raise ValueError(f"{path} cannot hold {lost}: write a .tif or .npy")


def rehearse(path: Path, *pictures: Picture, scale: int = 1) -> None:
    """Raise whatever writing the pictures' results would, by encoding a corner of each."""
    check_writable(path, *pictures, scale=scale)
    corners = []
    for picture in pictures:
        arrays = {name: getattr(picture, name) for name in ("colour", "alpha", "bands")}
        corners.append(replace(picture, **{k: v[..., :8, :8, :] for k, v in arrays.items() if v is not None}))
    try:
        _encoded(path, corners)
    except (ValueError, TypeError, KeyError, OSError) as error:
        raise ValueError(f"{path} cannot hold the picture with its metadata: write another format ({error})") from error


def write_image(path: str | Path, *pictures: Picture) -> None:
    """Write a picture, or in a TIFF several, with their metadata. A warning names what the format cannot hold."""
    check_writable(path := Path(path), *pictures)
    content, picture, kind = _encoded(path, pictures), pictures[0], FORMATS[path.suffix.lower()]
    if kind.name not in ("PNG", "NPY") and not picture.profile and (gamma := unusual_gamma(picture.chunks)):
        warn(f"{path} cannot hold the picture's gamma of {gamma:g}, so it will look lighter or darker: write a .png")
    if lost := _lost(picture, kind):
        warn(f"{path} lacks the original's {', '.join(lost)}")
    write_atomically(path, content)


def _beyond_a_picture(picture: Picture) -> str | None:
    """Name what only the formats for arrays can hold."""
    if picture.axes:
        return "a stack"
    if picture.bands is not None and (picture.bands != picture.bands[0, 0]).any():  # A constant band is padding.
        return f"the picture's {picture.bands.shape[-1]} further bands"
    finite = picture if picture.colour.dtype.kind != "f" else Picture(np.nan_to_num(picture.colour, posinf=0, neginf=0))
    return None if range_fault(finite) is None else f"{picture.colour.dtype} samples in their own units"


def _lost(picture: Picture, kind: Format) -> list[str]:
    held = {**picture.notes.names(), "georeference": picture.georeference, "calibration": picture.calibration.spacing}
    lost = [name for name, value in held.items() if value and name not in kind.notes]
    if kind is JPEG:
        blocks = {
            "EXIF data": picture.notes.exif((1, 1), None),
            "XMP": picture.notes.xmp,
            "IPTC data": picture.notes.iptc,
        }
        lost += [name for name, block in blocks.items() if len(block or b"") > JPEG_SEGMENT]
    return [*picture.notes.lost, *lost]


def _encoded(path: Path, pictures: Sequence[Picture]) -> bytes:
    kind, buffer = FORMATS[path.suffix.lower()], io.BytesIO()
    if kind is TIFF:
        from torchsfp.io.tiff.write import encode_tiff  # Slow to import.

        return encode_tiff(pictures, ome=path.stem.lower().endswith(".ome"))
    if kind.name == "NPY":
        np.save(buffer, _squeezed(pictures[0].samples()))
        return buffer.getvalue()
    shown = pictures[0].as_shown()
    shown = replace(shown, bands=None, alpha=shown.alpha if kind.alpha else None)
    if kind.name == "PNG":
        return _encoded_png(shown)
    image = Image.fromarray(convert(_squeezed(shown.samples()), np.dtype(np.uint8)))
    image.save(buffer, kind.name, **kind.options, **_pillow_metadata(shown, kind))
    return buffer.getvalue()


def _squeezed(samples: Array) -> Array:
    return np.ascontiguousarray(samples[..., 0] if samples.shape[-1] == 1 else samples)


def _pillow_metadata(picture: Picture, kind: Format) -> dict[str, Any]:
    notes, dpi = picture.notes, None if picture.resolution is None else picture.resolution.dpi()
    # JPEG's own header holds 16 bits.
    in_header = dpi is not None and (kind.name == "BMP" or (kind is JPEG and 1 <= min(dpi) <= max(dpi) < 65535))
    in_exif = notes.tags or notes.groups or not in_header
    blocks = {
        "exif": notes.exif(picture.size[::-1], picture.resolution if in_exif else None),
        "xmp": notes.xmp,
        "comment": notes.texts.get("Comment", "").encode()[:JPEG_SEGMENT],
        "extra": notes.photoshop_segment() if 0 < len(notes.iptc or b"") <= JPEG_SEGMENT else None,
    }
    kept = {
        key: block
        for key, block in blocks.items()
        if block and (kind is not JPEG or len(block) <= JPEG_SEGMENT + 24 * (key == "extra"))
    }
    return kept | ({"dpi": dpi} if in_header else {}) | ({"icc_profile": picture.profile} if picture.profile else {})


def _encoded_png(picture: Picture) -> bytes:
    import imagecodecs  # Pillow cannot write 16-bit colour.

    samples, notes, info = _squeezed(picture.samples()), picture.notes, PngImagePlugin.PngInfo()
    content = bytes(
        imagecodecs.png_encode(samples if samples.dtype == np.uint8 else convert(samples, np.dtype(np.uint16)))
    )
    for name, body in picture.chunks.items():
        info.add(name, body)
    for key, text in notes.texts.items():
        info.add_text(key, text)
    if notes.xmp:
        info.add_itxt("XML:com.adobe.xmp", notes.xmp)
    if exif := notes.exif(picture.size[::-1], None):
        info.add(b"eXIf", exif.removeprefix(b"Exif\0\0"))
    if picture.profile:
        info.add(b"iCCP", b"profile\0\0" + zlib.compress(picture.profile))
    chunks = [png_chunk(name, body) for name, body, _ in info.chunks]
    chunks += [] if picture.resolution is None else [picture.resolution.png_chunk()]
    return b"".join([content[:END_OF_PNG_HEADER], *chunks, content[END_OF_PNG_HEADER:]])
