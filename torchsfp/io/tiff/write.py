"""Pictures are written as a TIFF of the kind that they were read from."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import tifffile

from torchsfp.io.notes import IFD, TAG, TEXT_TAGS
from torchsfp.io.picture import Picture
from torchsfp.io.samples import Array

IMAGEJ_AXES = "TZC"
MOST_BYTES = 2**32 - 2**25
"""More pixels than this need a BigTIFF."""


def encode_tiff(pictures: Sequence[Picture], ome: bool) -> bytes:
    """Encode them, as OME if that is asked for, or if ImageJ's format cannot hold one that came in it."""
    kind = "ome" if ome else pictures[0].calibration.kind
    kind = "ome" if kind == "imagej" and not (len(pictures) == 1 and _suits_imagej(pictures[0])) else kind
    is_big = kind != "imagej" and sum(picture.samples().nbytes for picture in pictures) > MOST_BYTES
    with tifffile.TiffWriter(
        buffer := io.BytesIO(), imagej=kind == "imagej", ome=kind == "ome", bigtiff=is_big
    ) as file:
        for picture in pictures:
            samples, axes = _arranged(picture, kind)
            metadata = picture.calibration.metadata_for(kind)
            is_bare = kind == "plain" and not (metadata or picture.axes) and len(pictures) == 1
            options = _layout(picture, samples, kind) | _tags(picture, kind)
            file.write(samples, metadata=None if is_bare else metadata | {"axes": axes}, **options)
    return buffer.getvalue()


def _suits_imagej(picture: Picture) -> bool:
    types = (np.uint8,) if picture.colour.shape[-1] == 3 else (np.uint8, np.uint16, np.int16, np.float32)
    return picture.colour.dtype in types and picture.alpha is None and picture.bands is None


def _arranged(picture: Picture, kind: str) -> tuple[Array, str]:
    samples, axes = picture.samples(), picture.axes
    if kind == "imagej":
        axes = "".join(axis for axis in IMAGEJ_AXES if axis in axes)
        samples = np.moveaxis(samples, [picture.axes.index(axis) for axis in axes], range(len(axes)))
    if samples.shape[-1] == 1:
        return samples[..., 0], axes + "YX"
    is_planar = picture.planar and kind != "imagej"
    return (np.moveaxis(samples, -1, -3), axes + "SYX") if is_planar else (samples, axes + "YXS")


def _layout(picture: Picture, samples: Array, kind: str) -> dict[str, Any]:
    extras = ["unspecified"] * (0 if picture.bands is None else picture.bands.shape[-1])
    extras += ["unassalpha"] * (picture.alpha is not None)
    is_rgb, table = picture.colour.shape[-1] == 3, _table(picture.palette, samples.dtype, kind)
    photometric = "rgb" if is_rgb else "miniswhite" if picture.white_is_zero else "minisblack"
    if table is not None and not picture.white_is_zero and (kind != "imagej" or samples.dtype == np.uint8):
        photometric = "palette"
    order = "separate" if picture.planar and kind != "imagej" else "contig"
    return {
        "photometric": photometric,
        "colormap": table,
        "planarconfig": order if is_rgb or extras else None,
        "extrasamples": extras or None,
        "compression": None if picture.axes else "zlib",
    }


def _table(palette: Array | None, dtype: np.dtype[Any], kind: str) -> Array | None:
    """Return the colour table with the length that the file needs. Only ImageJ has one for floats."""
    if palette is None or (kind != "imagej" and dtype not in (np.uint8, np.uint16)):
        return None
    length = 256 if kind == "imagej" else 256**dtype.itemsize
    return palette[:, np.arange(length) * palette.shape[1] // length]


def _tags(picture: Picture, kind: str) -> dict[str, Any]:
    notes, resolution = picture.notes, picture.resolution
    texts = {tag: notes.tags[tag] for tag in TEXT_TAGS if isinstance(notes.tags.get(tag), str)}
    if isinstance(taken := notes.groups.get(IFD.Exif, {}).get(TAG.DateTimeOriginal), str):
        texts[TAG.DateTimeOriginal] = taken
    # Pillow reads a text's bytes as Latin-1, whatever they are.
    encoded = {tag: text.encode("latin-1", "replace") for tag, text in texts.items()}
    description, software = encoded.pop(TAG.ImageDescription, None), encoded.pop(TAG.Software, None)
    extra: list[tuple[Any, ...]] = [(tag, "s", 0, text, True) for tag, text in encoded.items()]
    blocks = ((TAG.XMLPacket, notes.xmp), (TAG.IPTCNAA, notes.iptc))
    extra += [(tag, "B", len(block), block, True) for tag, block in blocks if block]
    extra += [(TAG.Orientation, "H", 1, int(picture.orientation), False)] * (picture.orientation in range(2, 9))
    return {
        "description": description if kind == "plain" else None,
        "software": software,
        "extratags": extra + ([] if picture.georeference is None else picture.georeference.extra_tags()),
        "iccprofile": picture.profile,
        "resolution": resolution and (resolution.x, resolution.y),
        "resolutionunit": resolution and resolution.unit,
    }
