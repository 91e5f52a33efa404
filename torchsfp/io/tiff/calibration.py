"""What a microscope's TIFF file says about its voxels, above all their size."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree import ElementTree

from torchsfp.io.metadata import CENTIMETRE, Resolution

MICROMETRES = {
    **dict.fromkeys(("µm", "μm", "um", "micron", "micrometer", "micrometre", "\\u00b5m"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
    "inch": 25400.0,
}
IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order", "min", "max", "Ranges")
"""These keys are not copied. The writer works them out itself, or they are display ranges that a result outgrows."""
IMAGEJ_TAGS = ("Info", "Labels")
"""These texts go into a tag of their own, which holds any character."""
OME_IMAGE = ("AcquisitionDate", "Description")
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
    metadata: dict[str, Any] = field(default_factory=dict)
    """This is in the form that tifffile's writer takes for that kind of file."""

    @staticmethod
    def of(file: Any, resolution: Resolution | None, position: int) -> "Calibration":
        """Read that of one position in an open `tifffile.TiffFile`."""
        if file.is_ome:
            metadata = _ome_metadata(file.ome_metadata, position)
            sizes = [metadata.get(f"PhysicalSize{axis}") for axis in "ZYX"]
            units = [metadata.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
            return Calibration("ome", *_spacing(sizes, units), metadata)
        own = file.imagej_metadata if file.is_imagej else (file.shaped_metadata or [{}])[0]
        metadata = {key: value for key, value in own.items() if key not in (*IMAGEJ_LAYOUT, "shape", "axes")}
        unit = metadata.get("unit")
        # ImageJ leaves a depth of 1 unit out.
        depth = metadata.get("spacing", 1.0 if unit is not None and file.is_imagej else None)
        # It also reads a resolution in centimetres as such, where Micro-Manager names micrometres as the unit.
        length = 1e4 if resolution is not None and resolution.unit == CENTIMETRE and _micrometres(unit) == 1 else 1.0
        sizes = [depth, *((1.0, 1.0) if resolution is None else (length / resolution.y, length / resolution.x))]
        units = [metadata.get("zunit", unit), metadata.get("yunit", unit), unit]
        return Calibration("imagej" if file.is_imagej else "plain", *_spacing(sizes, units), metadata)

    def enlarged(self, scale: int) -> "Calibration":
        """Return that of so many times the pixels along each side. The resolution says so for all but OME."""
        keys = [key for key in ("PhysicalSizeX", "PhysicalSizeY") if key in self.metadata and scale > 1]
        spacing = self.spacing and (self.spacing[0], *(length / scale for length in self.spacing[1:]))
        sizes = {key: float(self.metadata[key]) / scale for key in keys}
        return replace(self, spacing=spacing, metadata=self.metadata | sizes)

    def metadata_for(self, kind: str) -> dict[str, Any]:
        """Return what tifffile's writer takes for this kind of file. Only the voxel's size carries over to another."""
        if kind != self.kind:
            sizes = zip("ZYX", self.spacing if self.spacing and self.in_micrometres else (), strict=False)
            return {f"PhysicalSize{axis}": size for axis, size in sizes}
        return {
            key: _escaped(value) if kind == "imagej" and key not in IMAGEJ_TAGS else value
            for key, value in self.metadata.items()
        }


def _escaped(value: Any) -> Any:
    """Write what is not ASCII as ImageJ does."""
    return re.sub(r"[^\0-\x7f]", lambda found: f"\\u{ord(found[0]):04X}", value) if isinstance(value, str) else value


def _micrometres(unit: Any) -> float | None:
    return MICROMETRES.get(str(unit).lower().strip().removesuffix("s"))


def _ome_metadata(xml: str, position: int) -> dict[str, Any]:
    """Return an image's name, voxel size and time step, and what all of its channels have of a name and colours."""
    images = ElementTree.fromstring(xml).findall("{*}Image")
    if position >= len(images) or (pixels := images[position].find("{*}Pixels")) is None:
        return {}
    kept: dict[str, Any] = {k: v for k, v in pixels.attrib.items() if k.startswith(("PhysicalSize", "TimeIncrement"))}
    about = {"Name": images[position].get("Name")} | {key: images[position].findtext("{*}" + key) for key in OME_IMAGE}
    kept |= {key: text for key, text in about.items() if text}
    channels = [channel.attrib for channel in pixels.iterfind("{*}Channel")]
    names = [
        name for key in OME_CHANNEL for name in (key, f"{key}Unit") if channels and all(name in c for c in channels)
    ]
    return kept | ({"Channel": {name: [channel[name] for channel in channels] for name in names}} if names else {})


def _spacing(sizes: list[Any], units: list[Any]) -> tuple[tuple[float, ...] | None, bool]:
    """Return the three lengths, if they make sense and share a unit, and whether that is the micrometre."""
    factors = [_micrometres(unit) for unit in units]
    known = None not in factors
    try:
        lengths = tuple(
            float(size) * (factor if known and factor else 1) for size, factor in zip(sizes, factors, strict=True)
        )
    except (TypeError, ValueError):
        return None, False
    sound = all(0 < length < math.inf for length in lengths) and (known or len(set(map(str, units))) == 1)
    return (lengths, known) if sound else (None, False)
