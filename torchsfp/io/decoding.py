"""What every reader of images shares: its limits, and errors that name the file."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from PIL import Image

from torchsfp.io.foreign import foreign_format

MAX_PIXELS, MAX_VOXELS = 300_000_000, 1_000_000_000
"""A larger image or stack is refused before it is decoded, so that a small file cannot fill the memory."""


class RefusedError(ValueError):
    """The error for a file that is undamaged, but cannot be used."""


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


def check_size(height: int, width: int, planes: int = 1) -> None:
    if height * width > MAX_PIXELS:
        raise RefusedError(f"has {width}×{height} pixels, over the limit of {MAX_PIXELS // 10**6} megapixels: crop it")
    if (voxels := math.prod((planes, height, width))) > MAX_VOXELS:
        raise RefusedError(f"has {voxels:,} voxels, over the limit of {MAX_VOXELS:,}: split it")
    if voxels == 0:
        raise RefusedError("has no pixels")
