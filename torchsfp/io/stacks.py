"""This module reads and writes a microscope's stacks, in ImageJ's, OME's and plain TIFF files and in NumPy's, by their
axes.
"""

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.atomic import write_atomically
from torchsfp.io.arrays import NPY
from torchsfp.io.calibration import Calibration
from torchsfp.io.picture import Array, full_scale
from torchsfp.io.read import TIFF, RefusedError, decoding, is_raw
from torchsfp.io.write import ARRAY_SUFFIXES
from torchsfp.runtime import warn

MAX_VOXELS = 1_000_000_000
"""A larger stack is refused before it is read. This many voxels take 4 GB as float32."""
AXIS_NAMES = {"T": "times", "C": "channels", "S": "colours"}


@dataclass
class Stack:
    """A stack holds samples as the file stores them, with a letter for each of their axes.

    Z is depth, Y and X are a slice's, T is time, and C and S are channels.
    """

    samples: Array
    axes: str
    calibration: Calibration = field(default_factory=Calibration)

    def parts(self, dims: int) -> Iterator[tuple[Any, ...]]:
        """Yield the index of each volume, or with two `dims` of each slice."""
        inner = "ZYX"[-dims:]
        outer = [1 if axis in inner else length for axis, length in zip(self.axes, self.samples.shape, strict=True)]
        for place in np.ndindex(*outer):
            yield tuple(slice(None) if axis in inner else i for axis, i in zip(self.axes, place, strict=True))

    def tensor(self, index: tuple[Any, ...]) -> Tensor:
        """Return one of the `parts` as float32 (1, 1, ...), with unsigned integers scaled to [0, 1]."""
        values = self.samples[index].astype(np.float32, order="C")
        values /= full_scale(self.samples.dtype)
        return torch.from_numpy(values)[None, None]

    def length(self, axis: str) -> int:
        return self.samples.shape[self.axes.index(axis)] if axis in self.axes else 1

    def description(self) -> str:
        outer = [f"{self.length(axis)} {AXIS_NAMES.get(axis, 'slices')}" for axis in self.axes if axis not in "YX"]
        return f"{', '.join(outer)} of {self.length('X')}×{self.length('Y')}"

    def with_values(self, values: Array, name: str, *, floats: bool = False) -> "Stack":
        """Return this stack with new values, in its own number type or else as `floats`.

        The values are float32 in the units of `tensor`, and are overwritten.

        Deconvolution gathers light, so integers may overflow. They are then divided by a power of two, with a warning.
        """
        dtype = self.samples.dtype
        values *= full_scale(dtype)
        if dtype.kind == "f" or floats:
            return replace(self, samples=values.astype(np.promote_types(dtype if dtype.kind == "f" else "f4", "f4")))
        top, largest = float(values.max()), np.iinfo(dtype).max
        if top > 1.01 * largest:
            values /= (factor := 2 ** math.ceil(math.log2(top / largest)))
            warn(
                f"{name}: the result reaches {top:.0f}, more than {dtype} holds, so all of it was divided by {factor}: "
                "to keep its units, pass --no-clip, which writes floats"
            )
        # The largest integers of 32 bits or more would round up in float32.
        top = largest if largest < 2**24 else np.nextafter(np.float32(largest), np.float32(0))
        return replace(self, samples=np.rint(values.clip(0, top, out=values), out=values).astype(dtype))


def stack_type(path: Path) -> np.dtype[Any] | None:
    """Read the number type of a stack from its file's header. Return `None` for any other file, even a damaged one."""
    try:
        with decoding(path):
            if _starts_with(path, NPY):
                array = np.load(path, mmap_mode="r", allow_pickle=False)
                pictured = array.ndim == 3 and (array.shape[2] <= 4 or array.shape[0] in (1, 3))
                return array.dtype if 3 <= array.ndim <= 5 and not pictured and array.dtype.kind in "uif" else None
            if not _starts_with(path, *TIFF):
                return None
            import tifffile

            with tifffile.TiffFile(path) as file:
                first = file.pages.first
                several = len(_full_series(file)) > 1 or file.series[0].size > first.size or first.imagedepth > 1
                several = several or (file.imagej_metadata or {}).get("images", 1) > 1
                return first.dtype if several and not is_raw(path, first) else None
    except ValueError:
        return None


def read_stack(path: str | Path) -> Stack:
    """Read a TIFF, whose plain pages are depth, or a .npy of shape (D, H, W), (C, D, H, W) or (T, C, D, H, W)."""
    path = Path(path)
    with decoding(path):
        stack = _read_npy(path) if _starts_with(path, NPY) else _read_tiff(path)
        if stack.samples.dtype.kind not in "uif" or not stack.samples.size:
            raise RefusedError(f"holds {stack.samples.dtype} of shape {stack.samples.shape}: save it as real numbers")
    return replace(stack, samples=stack.samples.astype(stack.samples.dtype.newbyteorder("="), copy=False))


def write_stack(path: str | Path, stack: Stack) -> None:
    """Write the stack with its axes and voxel size: as OME if the name ends in .ome.tif, or else as it was read."""
    import tifffile

    check_holds_stacks(path := Path(path))
    buffer = io.BytesIO()
    if path.suffix.lower() == ".npy":
        np.save(buffer, stack.samples)
    else:
        options = stack.calibration.options(stack.axes, stack.samples, ome=path.stem.lower().endswith(".ome"))
        tifffile.imwrite(buffer, stack.samples, **options)
    write_atomically(path, buffer.getvalue())


def check_holds_stacks(path: Path) -> None:
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        raise ValueError(f"{path} cannot hold a stack: write a .tif or .npy")


def _starts_with(path: Path, *signatures: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(8).startswith(signatures)


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VOXELS:
        raise RefusedError(f"has the shape {shape}, over the limit of {MAX_VOXELS:,} voxels: split it")


def _read_npy(path: Path) -> Stack:
    samples = np.load(path, mmap_mode="r", allow_pickle=False)
    if not 2 <= samples.ndim <= 5:
        raise RefusedError(f"has the shape {samples.shape}: expected (D, H, W), (C, D, H, W) or (T, C, D, H, W)")
    _check_size(samples.shape)
    return Stack(np.array(samples), "TCZYX"[-samples.ndim :])


def _full_series(file: Any) -> list[Any]:
    """List the file's series of images, without its thumbnails."""
    return [series for series in file.series if not series.keyframe.is_reduced] or file.series[:1]


def _read_tiff(path: Path) -> Stack:
    import tifffile

    with tifffile.TiffFile(path) as file:
        first, *others = everything = _full_series(file)
        if others and (
            file.is_ome or any((s.shape, s.dtype) != (first.keyframe.shape, first.dtype) for s in everything)
        ):
            raise RefusedError(f"holds {len(everything)} separate images or stacks: save each as a file of its own")
        if first.keyframe.photometric == tifffile.PHOTOMETRIC.SEPARATED or first.keyframe.extrasamples:
            raise RefusedError("is a stack with inks, transparency or further bands: save it as grey or RGB")
        _check_size((len(everything), *first.shape))
        expected = (file.imagej_metadata or {}).get("images", 0)
        if any(page is None for page in first.pages) or first.size < expected * first.keyframe.size:
            raise RefusedError("lacks some of the slices that its header lists: copy all of it again")
        samples = np.stack([series.asarray() for series in everything]) if others else first.asarray()
        axes, calibration = "Q" * bool(others) + first.axes, Calibration.of(file)
    kept = [i for i, axis in enumerate(axes) if samples.shape[i] > 1 or axis in "YX"]
    samples, axes = samples.reshape([samples.shape[i] for i in kept]), "".join(axes[i] for i in kept)
    unnamed = [axis for axis in axes if axis in "QI"]
    if len(unnamed) == 1 and "Z" not in axes:
        axes = axes.replace(unnamed[0], "Z")
    if (
        len(set(axes)) < len(axes)
        or not set(axes) <= set("TCZYXS")
        or "".join(a for a in axes if a in "ZYX") not in "ZYX"
    ):
        raise RefusedError(
            f"has the shape {samples.shape} with the axes {axes}, which do not say what is depth, time and channel: "
            "save it as an ImageJ hyperstack or as OME-TIFF"
        )
    return Stack(samples, axes, calibration)
