"""This module keeps what a file says about its pixels: their size on paper, and how a PNG's are to be shown."""

import math
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import dropwhile, takewhile
from typing import Any

from PIL import Image

X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 282, 283, 296
NO_UNIT, INCH, CENTIMETRE = 1, 2, 3
"""TIFF and EXIF give their units these numbers."""
INCH_IN_METRES = 0.0254
COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
USUAL_GAMMA = 1 / 2.2


@dataclass(frozen=True)
class Resolution:
    """A resolution counts the pixels in a unit of length, across and down."""

    x: float
    y: float
    unit: int = INCH

    @staticmethod
    def of(pair: Iterable[Any], unit: Any = None) -> "Resolution | None":
        """Make a resolution from a file's numbers or fractions. Return `None` if they say nothing, or make no sense."""
        try:
            x, y = (v[0] / v[1] if isinstance(v, tuple) else float(v) for v in pair)
        except (TypeError, ValueError, ZeroDivisionError):
            return None
        unit = INCH if unit is None else unit
        sound = 0 < x < math.inf and 0 < y < math.inf and unit in (NO_UNIT, INCH, CENTIMETRE)
        return Resolution(x, y, int(unit)) if sound and (x, y, unit) != (1, 1, NO_UNIT) else None

    @staticmethod
    def in_tags(value_of: Callable[[int], Any]) -> "Resolution | None":
        return Resolution.of(map(value_of, (X_RESOLUTION, Y_RESOLUTION)), value_of(RESOLUTION_UNIT))

    def times(self, scale: int) -> "Resolution":
        return replace(self, x=scale * self.x, y=scale * self.y)

    def transposed(self) -> "Resolution":
        return replace(self, x=self.y, y=self.x)

    def dpi(self) -> tuple[float, float] | None:
        factor = {INCH: 1.0, CENTIMETRE: 100 * INCH_IN_METRES}.get(self.unit)
        return None if factor is None else (factor * self.x, factor * self.y)

    def exif(self) -> Image.Exif:
        tags = Image.Exif()
        tags.update({X_RESOLUTION: self.x, Y_RESOLUTION: self.y, RESOLUTION_UNIT: self.unit})
        return tags

    def png_chunk(self) -> bytes:
        dpi = self.dpi()
        values = (self.x, self.y) if dpi is None else (v / INCH_IN_METRES for v in dpi)
        x, y = (min(max(round(v), 1), 2**31 - 1) for v in values)
        return png_chunk(b"pHYs", struct.pack(">IIB", x, y, dpi is not None))


def upright_turn(orientation: Any) -> tuple[bool, bool, bool]:
    """Tell whether an EXIF orientation is undone by transposing, then by flipping the rows, and the columns."""
    return orientation in (5, 6, 7, 8), orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)


def resolution_of(image: Image.Image, tags: Image.Exif) -> Resolution | None:
    """Read the resolution of a PNG, JPEG, BMP or WebP."""
    info = image.info
    if info.get("jfif_unit") in (1, 2):
        return Resolution.of(info["jfif_density"], info["jfif_unit"] + 1)
    if "dpi" in info and image.format in ("PNG", "BMP"):
        # These hold whole pixels in a metre, in which 300 dpi is 299.9994.
        return Resolution.of([round(v) if abs(v - round(v)) < INCH_IN_METRES else v for v in info["dpi"]])
    if "aspect" in info:
        return Resolution.of(info["aspect"], NO_UNIT)
    return Resolution.in_tags(tags.get)


def _chunks(content: bytes) -> Iterator[tuple[bytes, memoryview]]:
    place = 8
    while name := content[place + 4 : place + 8]:
        length = int.from_bytes(content[place : place + 4])
        yield name, memoryview(content)[place + 8 : place + 8 + length]
        place += length + 12


def colour_chunks(content: bytes) -> dict[bytes, bytes]:
    """Return a PNG's gamma, primaries and colour space, by the chunks' names."""
    leading = takewhile(lambda chunk: chunk[0] != b"IDAT", _chunks(content))
    return {name: bytes(body) for name, body in leading if name in COLOUR_CHUNKS}


def ends_plainly(content: bytes) -> bool:
    """Tell whether a PNG is whole, and has nothing after its pixels but dates."""
    trailing = dropwhile(lambda chunk: chunk[0] != b"IDAT", _chunks(content))
    names = (name for name, body in trailing if name not in (b"IDAT", b"tIME") and bytes(body[:5]) != b"date:")
    return next(names, None) == b"IEND"


def unusual_gamma(chunks: dict[bytes, bytes]) -> float | None:
    """Return the gamma, if it is not the one that viewers assume of a file that names none."""
    gamma = int.from_bytes(chunks.get(b"gAMA", b"")) / 1e5
    return gamma if gamma and b"sRGB" not in chunks and abs(gamma / USUAL_GAMMA - 1) > 0.05 else None


def png_chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
