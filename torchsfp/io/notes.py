"""What a picture's file says beside its pixels: its EXIF, XMP and IPTC data, and its comments."""

import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from PIL import ExifTags, Image

from torchsfp.io.metadata import Resolution

TAG, IFD = ExifTags.Base, ExifTags.IFD
TEXT_TAGS = (
    *(TAG.DocumentName, TAG.ImageDescription, TAG.Make, TAG.Model, TAG.PageName, TAG.Software, TAG.DateTime),
    *(TAG.Artist, TAG.HostComputer, TAG.Copyright),
)
"""The tags of text that a TIFF and EXIF share."""
IPTC_RESOURCE = 0x0404
KNOWN_SEGMENTS = (
    b"JFIF",
    b"JFXX",
    b"Exif",
    b"http://ns.adobe.com/xap/",
    b"ICC_PROFILE",
    b"MPF",
    b"Photoshop",
    b"Adobe",
    b"Ducky",
)
"""A JPEG's segments that are kept, or that describe only its old encoding."""
STALE_XMP = re.compile(
    rb'\s(?:hdrgm|GCamera|Camera|xmpNote):\w+="[^"]*"|<(xmp:Thumbnails|Container:Directory|hdrgm:\w+)\b[^>]*(?<!/)>.*?</\1>',
    re.DOTALL,
)
"""The parts of XMP that describe a thumbnail, or further images in the file."""
XMP_ORIENTATION = re.compile(rb'(tiff:Orientation(?:="|>))\d')


@dataclass
class Notes:
    """The notes that a result is to carry."""

    tags: dict[int, Any] = field(default_factory=dict)
    """EXIF's main tags, without those that describe the old pixels."""
    groups: dict[int, dict[int, Any]] = field(default_factory=dict)
    """Its tags of the camera's settings, and of the place."""
    xmp: bytes | None = None
    iptc: bytes | None = None
    texts: dict[str, str] = field(default_factory=dict)
    """A PNG's texts by their keywords. A JPEG's is "Comment"."""
    lost: list[str] = field(default_factory=list)
    """The names of what no result can carry."""

    @staticmethod
    def of_image(image: Any, exif: Image.Exif) -> "Notes":
        """Read those of Pillow's image of a PNG, JPEG, BMP or WebP."""
        info = image.info
        notes = Notes.of_tags(exif, info.get("xmp"), info.get("photoshop", {}).get(IPTC_RESOURCE))
        if image.format == "PNG":
            texts = {key: text for key, text in info.items() if isinstance(text, str)}
            notes.texts = {
                key: text for key, text in texts.items() if not key.startswith(("XML:", "Raw profile", "date:"))
            }
        elif comment := info.get("comment"):
            notes.texts = {"Comment": comment.decode("utf-8", "replace")}
        if image.format == "MPO" or b"hdrgm:" in (info.get("xmp") or b""):
            notes.lost.append("gain map or further images")
        unknown = [
            name
            for name, body in getattr(image, "applist", ())
            if name != "COM" and not body.startswith(KNOWN_SEGMENTS)
        ]
        notes.lost += [f"{name} segment" for name in sorted(set(unknown))]
        return notes

    @staticmethod
    def of_tags(exif: Image.Exif, xmp: Any, iptc: Any, kept: tuple[int, ...] | None = None) -> "Notes":
        """Take EXIF's tags, or only those of its main ones that are to be `kept`."""
        notes = Notes(iptc=iptc if isinstance(iptc, bytes) else None)
        if isinstance(xmp, bytes):
            notes.xmp = XMP_ORIENTATION.sub(rb"\g<1>1", STALE_XMP.sub(b"", xmp))
        stale = (TAG.Orientation, TAG.XResolution, TAG.YResolution, TAG.ResolutionUnit, TAG.ImageWidth, TAG.ImageLength)
        try:
            notes.groups = {group: dict(tags) for group in (IFD.Exif, IFD.GPSInfo) if (tags := exif.get_ifd(group))}
            notes.tags = {tag: exif[tag] for tag in exif if (kept is None or tag in kept) and tag not in (*stale, *IFD)}
            settings = notes.groups.get(IFD.Exif, {})
            settings.pop(IFD.Interop, None)
            if settings.pop(IFD.MakerNote, None) is not None:  # It points into the old file, and holds previews.
                notes.lost.append("maker's notes")
            notes.exif((1, 1), None)
        except (OSError, ValueError, TypeError, KeyError, SyntaxError, struct.error):
            notes.tags, notes.groups, notes.lost = {}, {}, ["damaged EXIF data"]
        return notes

    def exif(self, size: tuple[int, int], resolution: Resolution | None) -> bytes:
        """Encode the EXIF data of an upright picture of this width and height. It is empty if there is none."""
        exif = Image.Exif() if resolution is None else resolution.exif()
        exif.update(self.tags)
        sides: dict[int, int] = dict(zip((TAG.ExifImageWidth, TAG.ExifImageHeight), size, strict=True))
        for group, tags in self.groups.items():
            exif[group] = {tag: sides.get(tag, value) for tag, value in tags.items()}
        return exif.tobytes() if len(exif) else b""

    def photoshop_segment(self) -> bytes:
        """Encode the IPTC data as a JPEG holds it."""
        iptc = self.iptc or b""
        body = b"Photoshop 3.0\x008BIM" + struct.pack(">HHI", IPTC_RESOURCE, 0, len(iptc)) + iptc + bytes(len(iptc) % 2)
        return b"\xff\xed" + struct.pack(">H", len(body) + 2) + body

    def names(self) -> Mapping[str, Any]:
        """Return each kind of note by the name that a message gives it."""
        own_texts = [key for key in self.texts if key not in ("Software", "Comment")]
        return {
            "EXIF data": set(self.tags) - {TAG.Software},
            "camera settings": self.groups.get(IFD.Exif),
            "GPS position": self.groups.get(IFD.GPSInfo),
            "XMP": self.xmp,
            "IPTC data": self.iptc,
            "comment": self.texts.get("Comment"),
            "texts": own_texts,
        }
