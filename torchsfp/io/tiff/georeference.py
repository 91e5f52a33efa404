"""Where a GeoTIFF lies on the earth, and which of its pixels have no data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, KEYS, NO_DATA = 33550, 33922, 34264, 34735, 42113
TYPES = {
    PIXEL_SCALE: "d",
    TIE_POINTS: "d",
    TRANSFORMATION: "d",
    KEYS: "H",
    34736: "d",
    34737: "s",
    42112: "s",
    NO_DATA: "s",
}
"""The tags of GeoTIFF and of GDAL, with their types as tifffile names them."""
PIXEL_IS_POINT = (1025, 0, 1, 2)
"""With this key, whole coordinates are the centres of pixels, and not their corners."""


@dataclass(frozen=True)
class Georeference:
    tags: dict[int, Any]

    @staticmethod
    def of(page: Any) -> "Georeference | None":
        """Read it from a page of tifffile's, if that has any."""
        tags = {code: page.tags.valueof(code) for code in TYPES if code in page.tags}
        return Georeference(tags) if tags else None

    def no_data(self) -> float | None:
        """Return the value that marks a missing pixel."""
        try:
            return float(str(self.tags[NO_DATA]).replace(",", "."))
        except (KeyError, ValueError):
            return None

    def enlarged(self, scale: int) -> "Georeference":
        """Return that of the same ground with so many times the pixels along each side."""
        tags, keys = dict(self.tags), np.reshape(self.tags.get(KEYS, ()), (-1, 4)).tolist()
        shift = (scale - 1) / 2 if list(PIXEL_IS_POINT) in keys else 0
        if PIXEL_SCALE in tags:
            tags[PIXEL_SCALE] = np.divide(tags[PIXEL_SCALE], (scale, scale, 1))
        if TIE_POINTS in tags:
            tags[TIE_POINTS] = np.reshape(tags[TIE_POINTS], (-1, 6)) * (scale, scale, 1, 1, 1, 1) + (
                shift,
                shift,
                0,
                0,
                0,
                0,
            )
        if TRANSFORMATION in tags:
            to_old = np.diag([1 / scale, 1 / scale, 1, 1])
            to_old[:2, 3] = -shift / scale
            tags[TRANSFORMATION] = np.reshape(tags[TRANSFORMATION], (4, 4)) @ to_old
        return replace(self, tags=tags)

    def extra_tags(self) -> list[tuple[Any, ...]]:
        """Return them as tifffile's writer takes them."""
        values = {code: v.encode() if isinstance(v, str) else np.ravel(v).tolist() for code, v in self.tags.items()}
        return [(code, TYPES[code], len(value), value, True) for code, value in values.items()]
