"""This module is the one reader of images. The content decides the format, whatever the name says."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageCms

from torchsfp.io import metadata
from torchsfp.io.foreign import RAW, foreign_format, refusal
from torchsfp.io.jpeg import tables_of
from torchsfp.io.metadata import Resolution
from torchsfp.io.picture import Array, Picture, convert

MAX_PIXELS = 300_000_000
"""A larger image is refused before it is decoded, so that a small file cannot fill the memory."""
SUFFIXES = (".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".npy")
RAW_SUFFIXES = (".cr2", ".nef", ".nrw", ".arw", ".pef", ".srw")
TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
SIGNATURES = (b"\x89PNG", b"\xff\xd8\xff", *TIFF, b"\x93NUMPY")
ORIENTATION, ICC_PROFILE, DNG_VERSION = 274, 34675, 50706


class RefusedError(ValueError):
    """This is raised for a file that is undamaged, but cannot be used."""


def has_image_content(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(12)
    return head.startswith(SIGNATURES) or head[8:] == b"WEBP" or (head[:2] == b"BM" and head[6:10] == bytes(4))


def list_images(folder: Path, *, recursive: bool = False, also: tuple[str, ...] = ()) -> list[Path]:
    """List the files that are images by name, or by content if they have no suffix. Hidden files are passed over.

    `also` names further suffixes.
    """
    found = [p for p in (folder.rglob("*") if recursive else folder.iterdir()) if p.is_file()]
    shown = [p for p in found if not any(part.startswith(".") for part in p.relative_to(folder).parts)]
    return sorted(p for p in shown if p.suffix.lower() in SUFFIXES + also or (not p.suffix and has_image_content(p)))


def sample_photo() -> Picture:
    """Read the public-domain portrait of Grace Hopper that Matplotlib ships."""
    import matplotlib

    return read_image(Path(matplotlib.get_data_path()) / "sample_data" / "grace_hopper.jpg")


def read_image(path: str | Path, *, any_range: bool = False) -> Picture:
    """Read a picture. Unless `any_range`, its samples must be unsigned integers, or finite floats in about [0, 1]."""
    path = Path(path)
    with path.open("rb") as file:
        head = file.read(8)
    reader = _read_npy if head.startswith(b"\x93NUMPY") else _read_tiff if head.startswith(TIFF) else _read_other
    with decoding(path):
        picture = reader(path)
        if not any_range:
            _check_range(picture.colour)
            if picture.bands is not None:
                _check_range(picture.bands)
    return picture


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Turn whatever is wrong with a file into a `ValueError` that names it. A missing library is an `ImportError`."""
    try:
        with _quiet_decoders():
            yield
    except RefusedError as error:
        raise ValueError(f"{path} {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # Each decoder has its own errors for a damaged file.
        if (library := _missing_library(error)) is not None:
            raise ImportError(f"reading {path} needs {library}: run `pip install {library}`", name=library) from error
        if (foreign := foreign_format(path)) is not None:
            raise ValueError(f"{path} {foreign}") from None
        raise ValueError(
            f"{path} is damaged, or not a PNG, JPEG, TIFF, BMP, WebP or .npy image: save it again ({error})"
        ) from error


def _missing_library(error: Exception) -> str | None:
    if isinstance(error, ImportError):
        return (error.name or "imagecodecs").partition(".")[0]
    return "imagecodecs" if "requires the 'imagecodecs' package" in str(error) else None  # As tifffile reports it.


@contextmanager
def _quiet_decoders() -> Iterator[None]:
    """Put this module's pixel limit in the place of Pillow's, and keep remarks on metadata off the terminal."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("tifffile", "imagecodecs"))}
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit
        for logger, level in loggers.items():
            logger.setLevel(level)


def _check_header(height: int, width: int, pages: int = 1) -> None:
    if height * width > MAX_PIXELS:
        raise RefusedError(f"has {width}×{height} pixels, over the limit of {MAX_PIXELS // 10**6} megapixels: crop it")
    if pages > 1:
        raise RefusedError(f"is a stack of {pages} pages or frames: save each as a file of its own")
    if height * width == 0:
        raise RefusedError("has no pixels")


def _check_range(colour: Array) -> None:
    if colour.dtype.kind not in "uf":
        raise RefusedError(
            f"holds {colour.dtype} samples, whose white is unknown: save it as uint8, uint16 or floats in [0, 1]"
        )
    if colour.dtype.kind == "f":
        if not np.isfinite(colour).all():
            raise RefusedError("has NaN or infinite pixels: replace them, and mark them with a mask")
        if colour.max() > 2 or colour.min() < -1:
            raise RefusedError(f"holds floats from {colour.min():g} to {colour.max():g}: scale them to [0, 1]")


def _assemble(
    samples: Array, orientation: Any = 1, profile: bytes | None = None, resolution: Resolution | None = None
) -> Picture:
    """Make a picture from (H, W) or (H, W, channels) samples, of which a second or fourth channel is alpha."""
    samples = _upright(samples, orientation)
    colours = 1 if samples.shape[2] < 3 else 3
    alpha = samples[..., colours : colours + 1] if samples.shape[2] > colours else None
    transposed, *_ = metadata.upright_turn(orientation)
    if resolution is not None and transposed:
        resolution = resolution.transposed()
    return Picture(samples[..., :colours], alpha, profile or None, resolution=resolution)


def _upright(samples: Array, orientation: Any) -> Array:
    samples = samples.astype(np.uint8) * 255 if samples.dtype == bool else samples
    samples = np.atleast_3d(samples.astype(samples.dtype.newbyteorder("="), copy=False))
    transposed, flips_rows, flips_columns = metadata.upright_turn(orientation)
    samples = samples.swapaxes(0, 1) if transposed else samples
    samples = samples[::-1] if flips_rows else samples
    return samples[:, ::-1] if flips_columns else samples


def _read_npy(path: Path) -> Picture:
    samples = np.load(path, mmap_mode="r", allow_pickle=False)
    if samples.ndim == 3 and samples.shape[2] > 4 and samples.shape[0] in (1, 3):
        samples = samples.transpose(1, 2, 0)
    if (
        samples.ndim not in (2, 3)
        or (samples.ndim == 3 and not 0 < samples.shape[2] <= 4)
        or samples.dtype.kind not in "buif"
    ):
        raise RefusedError(
            f"holds {samples.dtype} of shape {samples.shape}, a stack or no image: "
            "expected real (H, W), (H, W, 1 to 4) or (3, H, W)"
        )
    _check_header(*samples.shape[:2])
    return _assemble(np.array(samples))


def _read_other(path: Path) -> Picture:
    with Image.open(path, formats=("PNG", "JPEG", "BMP", "WEBP")) as image:
        # The further frames of a camera's JPEG are previews.
        _check_header(image.height, image.width, 1 if image.format == "MPO" else getattr(image, "n_frames", 1))
        content = path.read_bytes() if image.format == "PNG" else b""
        if not metadata.ends_plainly(content):
            image.load()
        tags = Image.Image.getexif(image)  # A PNG's own method would decode the pixels, in search of later tags.
        orientation, profile = tags.get(ORIENTATION), image.info.get("icc_profile")
        resolution = metadata.resolution_of(image, tags)
        if image.format == "PNG":
            import imagecodecs  # Pillow reads 16-bit colour as 8-bit.

            picture = _assemble(imagecodecs.png_decode(content), orientation, profile, resolution)
            picture.chunks = metadata.colour_chunks(content)
            return picture
        if image.mode == "CMYK":
            return _assemble(_from_ink(np.asarray(image), profile), orientation, None, resolution)
        mode = "L" if image.mode in ("1", "L") else "RGBA" if image.has_transparency_data else "RGB"
        picture = _assemble(np.asarray(image.convert(mode)), orientation, profile, resolution)
        picture.tables = tables_of(image, orientation)
        return picture


def _from_ink(inks: Array, profile: bytes | None) -> Array:
    """Convert CMYK to sRGB, through the profile if there is a usable one."""
    if profile:
        image = Image.frombytes("CMYK", inks.shape[1::-1], convert(inks, np.dtype(np.uint8)).tobytes())
        try:
            shown = ImageCms.profileToProfile(
                image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
            return convert(np.asarray(shown), inks.dtype)
        except ImageCms.PyCMSError:
            pass
    light = 1 - convert(inks, np.dtype(np.float32))
    return convert(light[..., :3] * light[..., 3:], inks.dtype)


def _from_luma_and_chroma(planes: Array, bits: int) -> Array:
    """Convert JPEG's YCbCr to RGB."""
    values = convert(planes, np.dtype(np.float32)) - np.array([0, 1, 1], np.float32) * 2 ** (bits - 1) / (2**bits - 1)
    weights = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)
    return convert(values @ weights.T, planes.dtype)


def is_raw(path: Path, page: Any) -> bool:
    """Tell whether a TIFF is a camera's raw file, whose first page is a preview."""
    return DNG_VERSION in page.tags or path.suffix.lower() in RAW_SUFFIXES


def _read_tiff(path: Path) -> Picture:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if is_raw(path, page):
            raise RefusedError(refusal(*RAW))
        pages = sum(not other.aspage().is_reduced for other in file.pages) * page.imagedepth
        _check_header(page.imagelength, page.imagewidth, max(pages, (file.imagej_metadata or {}).get("images", 1)))
        samples = np.atleast_3d(np.moveaxis(page.asarray(), 0, -1) if page.axes.startswith("S") else page.asarray())
        orientation, profile = page.tags.valueof(ORIENTATION), page.tags.valueof(ICC_PROFILE)
        resolution = Resolution.in_tags(page.tags.valueof)
        kind, extras, bits, palette = page.photometric, page.extrasamples, page.bitspersample, page.colormap
        # A JPEG decoder converts YCbCr to RGB only if it gets the three channels together.
        decoded_as_rgb, planar = page.compression in (6, 7), page.axes.startswith("S")
    if samples.dtype.kind == "u" and bits != 8 * samples.itemsize:
        first = int(kind == tifffile.PHOTOMETRIC.PALETTE)  # An index is no level.
        samples[..., first:] = convert(samples[..., first:] / (2**bits - 1), samples.dtype)
    names = tifffile.PHOTOMETRIC
    if kind in (names.MINISBLACK, names.MINISWHITE):  # Some writers do not list a grey image's further bands.
        extras = (*[0] * (samples.shape[2] - 1 - len(extras)), *extras)
    colours = samples.shape[2] - len(extras)
    bands = [colours + i for i, meaning in enumerate(extras) if meaning == 0]
    # An extra channel is alpha only if the file says so; 1 marks colours that are premultiplied by it.
    alpha = [samples[..., colours + i, None] for i, meaning in enumerate(extras) if meaning in (1, 2)][:1]
    colour = samples[..., :colours]
    if kind == names.PALETTE and palette is not None:
        colour = palette.T[colour[..., 0].astype(int)]
        colour = (colour >> 8).astype(np.uint8) if colour.max() > 255 else colour.astype(np.uint8)
        alpha = [convert(plane, colour.dtype) for plane in alpha]
    elif kind == names.YCBCR and decoded_as_rgb and planar and colours == 3:
        colour = _from_luma_and_chroma(colour, bits)
    if kind == names.MINISWHITE:
        colour = 1 - colour if colour.dtype.kind == "f" else ~colour
    elif kind == names.SEPARATED and colours == 4:
        colour, profile = _from_ink(colour, profile), None
    elif kind not in (names.MINISBLACK, names.RGB, names.PALETTE) and not (kind == names.YCBCR and decoded_as_rgb):
        raise RefusedError(f"has the colour type {getattr(kind, 'name', kind)}: save it as grey or RGB")
    if colour.shape[2] > 4:
        raise RefusedError(f"has {colour.shape[2]} channels: save it as grey or RGB")
    if alpha and 1 in extras:
        floats = np.dtype(np.float32)
        colour = convert(convert(colour, floats) / np.maximum(convert(alpha[0], floats), 1e-6), colour.dtype)
    picture = _assemble(np.concatenate([colour, *alpha], 2) if alpha else colour, orientation, profile, resolution)
    if bands:
        picture.bands, picture.planar = (
            convert(_upright(samples[..., bands], orientation), picture.colour.dtype),
            planar,
        )
    return picture
