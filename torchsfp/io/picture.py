"""A `Picture` holds the samples of a photo or a stack, and all else that must survive its restoration."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsfp.io.jpeg import Tables
from torchsfp.io.metadata import Resolution, upright_turn
from torchsfp.io.notes import Notes
from torchsfp.io.samples import Array, convert, full_scale, inverted, stored_as, through_palette
from torchsfp.io.tiff.calibration import Calibration
from torchsfp.io.tiff.georeference import Georeference

AXIS_NAMES = {"T": "times", "C": "channels", "Z": "slices"}


class Part(NamedTuple):
    """What is restored by itself: a plane's colour, one further band, or one channel of a volume."""

    samples: Array
    """A view, (H, W, 1 or 3) or (D, H, W, 1)."""
    channel: int


@dataclass
class Picture:
    """Samples in the file's own type: `colour` (..., H, W, 1 or 3), `alpha` (..., H, W, 1), and an ICC profile."""

    colour: Array
    alpha: Array | None = None
    profile: bytes | None = None
    bands: Array | None = None
    """A TIFF's further channels (..., H, W, n), such as infrared. Each is an image of its own."""
    axes: str = ""
    """A letter for each leading axis of a stack: T is time, C channels, and Z depth."""
    planar: bool = False
    """Whether the file stores one colour or band after another."""
    resolution: Resolution | None = None
    orientation: Any = 1
    """The EXIF orientation under which the samples are shown."""
    white_is_zero: bool = False
    palette: Array | None = None
    """The colour table (3, n) through which one channel is shown."""
    chunks: dict[bytes, bytes] = field(default_factory=dict)
    """A PNG's gamma and colour space."""
    tables: Tables | None = None
    """A JPEG's quantisation tables, which state the cells about `colour` in which the original lay."""
    notes: Notes = field(default_factory=Notes)
    calibration: Calibration = field(default_factory=Calibration)
    georeference: Georeference | None = None

    @staticmethod
    def of(image: Tensor, dtype: type = np.uint8) -> "Picture":
        """Make a picture of an image (1, C, H, W) in [0, 1]."""
        return Picture(convert(image[0].numpy(force=True).transpose(1, 2, 0), np.dtype(dtype)))

    @staticmethod
    def of_samples(samples: Array, **fields: Any) -> "Picture":
        """Make one from (H, W) or (H, W, channels) samples, of which a second or fourth channel is alpha."""
        samples = np.atleast_3d(samples.astype(np.uint8) * 255 if samples.dtype == bool else samples)
        samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)
        colours = 1 if samples.shape[2] < 3 else 3
        return Picture(samples[..., :colours], samples[..., colours:] if samples.shape[2] > colours else None, **fields)

    @property
    def size(self) -> tuple[int, int]:
        """The height and the width."""
        return self.colour.shape[-3], self.colour.shape[-2]

    def samples(self) -> Array:
        """Return the colour, the bands and the alpha, side by side."""
        parts = [part for part in (self.colour, self.bands) if part is not None]
        samples = np.concatenate(parts, -1) if len(parts) > 1 else self.colour
        return samples if self.alpha is None else np.concatenate([samples, convert(self.alpha, samples.dtype)], -1)

    def length(self, axis: str) -> int:
        return self.colour.shape[self.axes.index(axis)] if axis in self.axes else 1

    def description(self) -> str:
        counts = ", ".join(f"{self.length(axis)} {AXIS_NAMES[axis]}" for axis in self.axes)
        return f"{counts or 'one plane'} of {self.size[1]}×{self.size[0]}"

    def upright(self) -> "Picture":
        """Apply the orientation."""
        transposed, flips_rows, flips_columns = upright_turn(self.orientation)

        def turned(samples: Any) -> Any:
            samples = samples.swapaxes(-3, -2) if transposed else samples
            return samples[..., :: -1 if flips_rows else 1, :: -1 if flips_columns else 1, :]

        alpha, bands = (None if v is None else turned(v) for v in (self.alpha, self.bands))
        resolution = self.resolution.transposed() if transposed and self.resolution else self.resolution
        return replace(self, colour=turned(self.colour), alpha=alpha, bands=bands, resolution=resolution, orientation=1)

    def as_shown(self, false_colours: bool = True) -> "Picture":
        """Apply the orientation, the sense of the greys, and a colour table that is grey or has `false_colours`."""
        colour, palette = inverted(self.colour) if self.white_is_zero else self.colour, self.palette
        if palette is not None and (false_colours or (palette == palette[0]).all()) and colour.dtype == np.uint8:
            colour, palette = through_palette(colour, palette), None
        return replace(self, colour=colour, white_is_zero=False, palette=palette).upright()

    def tensor(self, part: Part | None = None) -> Tensor:
        """Return a part, or a plane's colour, as float32 (1, C, ...), with unsigned integers scaled to [0, 1].

        Pixels that the file marks as having no data are NaN in a part.
        """
        samples = np.moveaxis(self.colour if part is None else part.samples, -1, 0)
        values = samples.astype(np.float32, order="C")
        values /= full_scale(samples.dtype)
        if part is not None and (missing := self._without_data(samples)) is not None:
            values[missing] = np.nan
        return torch.from_numpy(values)[None]

    def parts(self, dims: int = 2) -> Iterator[Part]:
        """Yield the parts of each plane, or with three `dims` of each volume."""
        whole = [axis == "Z" and dims == 3 for axis in self.axes]
        width = self.colour.shape[-1] if dims == 2 else 1
        for place in np.ndindex(
            *(1 if kept else self.length(axis) for axis, kept in zip(self.axes, whole, strict=True))
        ):
            index = tuple(slice(None) if kept else i for i, kept in zip(place, whole, strict=True))
            views = np.split(self.colour[index], self.colour.shape[-1] // width, -1)
            views += [] if self.bands is None else np.split(self.bands[index], self.bands.shape[-1], -1)
            for number, view in enumerate(views):
                yield Part(view, place[self.axes.index("C")] if "C" in self.axes else number)

    def with_parts(self, images: Iterable[Tensor], dims: int = 2, *, floats: bool = False) -> "Picture":
        """Put a new image in the place of each of the `parts`, of its size or a multiple, and keep all else.

        The samples keep their units. They keep their type too, unless they overflow it, or `floats` are asked for.
        """
        first = next(others := iter(images))
        scale = first.shape[-1] // self.size[1]
        result = self._enlarged(scale, first.shape[1] if dims == 2 else self.colour.shape[-1])
        for part, image in zip(result.parts(dims), chain([first], others), strict=True):
            part.samples[...] = np.moveaxis(image[0].numpy(force=True), 0, -1) * full_scale(self.colour.dtype)
        dtype = np.dtype(np.float32) if floats and self.colour.dtype.kind != "f" else self.colour.dtype
        result.colour = self._stored(result.colour, self.colour, dtype, scale)
        if result.bands is not None and self.bands is not None:
            result.bands = self._stored(result.bands, self.bands, dtype, scale)
        return result

    def _enlarged(self, scale: int, colours: int) -> "Picture":
        """Return the picture at so many times its size, with empty floats as its samples."""
        shape = (*self.colour.shape[:-3], scale * self.size[0], scale * self.size[1])
        same = colours == self.colour.shape[-1]  # A grey profile or a table fits no colour image.
        return replace(
            self,
            colour=np.empty((*shape, colours), np.float32),
            bands=None if self.bands is None else np.empty((*shape, self.bands.shape[-1]), np.float32),
            alpha=None if self.alpha is None else _repeated(self.alpha, scale),
            profile=self.profile if same else None,
            palette=self.palette if same else None,
            white_is_zero=self.white_is_zero and same,
            resolution=self.resolution and self.resolution.times(scale),
            calibration=self.calibration.enlarged(scale),
            georeference=self.georeference and self.georeference.enlarged(scale),
            tables=None,
        )

    def _stored(self, values: Array, old: Array, dtype: np.dtype[Any], scale: int) -> Array:
        """Round the values. The pixels that had no data stay so, and no other becomes one of them."""
        samples = stored_as(values, dtype)
        if (was_missing := self._without_data(old)) is None:
            return samples
        return np.where(_repeated(was_missing, scale) | self._without_data(samples), _repeated(old, scale), samples)

    def _without_data(self, samples: Array) -> Any:
        if self.georeference is None or (value := self.georeference.no_data()) is None:
            return None
        with np.errstate(over="ignore"):
            return np.isnan(samples) if np.isnan(value) else samples == value


def _repeated(samples: Array, scale: int) -> Array:
    return samples if scale == 1 else samples.repeat(scale, -3).repeat(scale, -2)
