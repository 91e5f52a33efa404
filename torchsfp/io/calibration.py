"""This module keeps what a stack's TIFF file says about its voxels, above all their size."""

import math
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchsfp.io.metadata import Resolution
from torchsfp.io.picture import Array

MICROMETRES = {
    **dict.fromkeys(("µm", "μm", "um", "micron", "microns", "\\u00b5m"), 1.0),
    **{"nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6},
}
IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "min", "max", "Ranges")
"""These keys are not copied. The writer works them out itself, or they are display ranges that a result outgrows."""
OME_CHANNEL = ("Name", "Color", "EmissionWavelength", "ExcitationWavelength")


@dataclass
class Calibration:
    """A calibration is the size of a stack's voxels, with the metadata that its result is written with."""

    kind: str = "plain"
    """The file's kind is "plain", "imagej" or "ome"."""
    spacing: tuple[float, ...] | None = None
    """These are a voxel's depth, height and width."""
    in_micrometres: bool = False
    """If this is not set, the unit of those lengths is unknown."""
    resolution: Resolution | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    """This is in the form that tifffile's writer takes for that kind of file."""

    @staticmethod
    def of(file: Any) -> "Calibration":
        """Read the calibration of an open `tifffile.TiffFile`."""
        resolution = Resolution.in_tags(file.pages.first.tags.valueof)
        if file.is_ome:
            metadata = _ome_metadata(file.ome_metadata)
            sizes = [metadata.get(f"PhysicalSize{axis}") for axis in "ZYX"]
            units = [metadata.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
            return Calibration("ome", *_spacing(sizes, units), resolution, metadata)
        own = file.imagej_metadata if file.is_imagej else (file.shaped_metadata or [{}])[0]
        metadata = {key: value for key, value in own.items() if key not in (*IMAGEJ_LAYOUT, "shape", "axes")}
        unit = metadata.get("unit")
        # ImageJ leaves a depth of 1 unit out.
        depth = metadata.get("spacing", 1.0 if unit is not None and file.is_imagej else None)
        sizes = [depth, *((1.0, 1.0) if resolution is None else (1 / resolution.y, 1 / resolution.x))]
        units = [metadata.get("zunit", unit), metadata.get("yunit", unit), unit]
        return Calibration("imagej" if file.is_imagej else "plain", *_spacing(sizes, units), resolution, metadata)

    def options(self, axes: str, samples: Array, *, ome: bool) -> dict[str, Any]:
        """Return the arguments of `tifffile.imwrite` that keep all this."""
        kind, metadata = "ome" if ome else self.kind, self.metadata
        in_imagej = samples.dtype in ((np.uint8,) if "S" in axes else (np.uint8, np.uint16, np.int16, np.float32))
        kind = "ome" if kind == "imagej" and not in_imagej else kind
        if kind != self.kind:
            sizes = zip("ZYX", self.spacing if self.spacing and self.in_micrometres else (), strict=False)
            metadata = {f"PhysicalSize{axis}": size for axis, size in sizes}
        options = {"imagej": kind == "imagej", "ome": kind == "ome", "metadata": metadata | {"axes": axes}}
        if self.resolution is not None:
            options |= {"resolution": (self.resolution.x, self.resolution.y), "resolutionunit": self.resolution.unit}
        if "S" in axes:
            options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
        return options | {"photometric": "rgb" if "S" in axes else "minisblack"}


def _ome_metadata(xml: str) -> dict[str, Any]:
    """Return the first image's voxel size, its step in time, and what all of its channels have of a
    name and colours.
    """
    pixels = ElementTree.fromstring(xml).find(".//{*}Pixels")
    if pixels is None:
        return {}
    kept: dict[str, Any] = {k: v for k, v in pixels.attrib.items() if k.startswith(("PhysicalSize", "TimeIncrement"))}
    channels = [channel.attrib for channel in pixels.iterfind("{*}Channel")]
    names = [
        name for key in OME_CHANNEL for name in (key, f"{key}Unit") if channels and all(name in c for c in channels)
    ]
    return kept | ({"Channel": {name: [channel[name] for channel in channels] for name in names}} if names else {})


def _spacing(sizes: list[Any], units: list[Any]) -> tuple[tuple[float, ...] | None, bool]:
    """Return the three lengths, if they make sense and share a unit, and whether that is the micrometre."""
    factors = [MICROMETRES.get(str(unit).lower()) for unit in units]
    known = None not in factors
    try:
        lengths = tuple(
            float(size) * (factor if known and factor else 1) for size, factor in zip(sizes, factors, strict=True)
        )
    except (TypeError, ValueError):
        return None, False
    sound = all(0 < length < math.inf for length in lengths) and (known or len(set(map(str, units))) == 1)
    return (lengths, known) if sound else (None, False)
