"""A scan, and how the axes of an array of k-space are told apart."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.io.arrays import as_stored
from torchsfp.io.decoding import MAX_PIXELS
from torchsfp.io.samples import Array

MOST_COILS = 64
"""An axis up to this long, and half as long as two others, is that of the coils, unless the data says otherwise."""
PEAKED = 0.5
"""Along an axis of frequencies, the energy fills less than this share of what it fills along any other."""


@dataclass
class Scan:
    """A file of k-space, whose slices are read one at a time."""

    path: Path
    slices: Any
    """An array, or an HDF5 data set that is read when asked, of shape (slices, coils, H, W) or (slices, H, W).

    If it is real, a last axis holds the real and the imaginary part.
    """
    mask: Tensor | None = None
    size: tuple[int, int] | None = None
    """The size of the image's middle part, if the header says that the rest is oversampling."""

    def __post_init__(self) -> None:
        shape, dtype = self.shape, self.slices.dtype
        if (
            not (dtype.kind == "c" or has_two_parts(self.slices))
            or len(shape) not in (3, 4)
            or 0 in shape
            or min(shape[-2:]) < 2
        ):
            raise ValueError(
                f"{self.path} holds {dtype} of shape {self.slices.shape}, but k-space is complex, (H, W), "
                "(coils, H, W) or (slices, coils, H, W); in HDF5 the slices always come first"
            )
        if np.prod(shape[1:], dtype=float) > MAX_PIXELS:
            raise ValueError(
                f"a slice of {self.path} has over {MAX_PIXELS // 10**6} million entries: compress its coils"
            )

    @staticmethod
    def of_array(path: Path, array: Array) -> "Scan":
        """Find the axes of an array, whatever their order."""
        array = as_complex(array)
        array = array.squeeze() if array.ndim > 4 else array
        if array.ndim in (3, 4) and array.size and np.isfinite(array).all():
            array = np.moveaxis(array, _frequency_axes(array, path), (-2, -1))
        return Scan(path, array[None] if array.ndim in (2, 3) else array)

    @property
    def shape(self) -> tuple[int, ...]:
        shape = tuple(self.slices.shape or ())
        return shape[:-1] if has_two_parts(self.slices) else shape

    def __len__(self) -> int:
        return len(self.slices)

    def __getitem__(self, index: int) -> Tensor:
        """Read one slice as (1, coils, H, W), with its frequencies laid out as in the file."""
        try:
            kspace = as_stored(as_complex(np.asarray(self.slices[index]))).reshape(1, -1, *self.shape[-2:])
        except OSError as error:
            raise ValueError(f"{self.path} is damaged: copy it again ({error})") from error
        kspace = kspace if self.mask is None else torch.where(self.mask, kspace, 0)
        if not kspace.isfinite().all():
            raise ValueError(f"{self.path} has NaN or infinite entries: set those that were not sampled to 0")
        return kspace

    def apply_mask(self, stored: Any) -> None:
        """Take the file's mask. It lists the sampled columns, as the fastMRI challenge's does, the rows, or all."""
        height, width = self.shape[-2:]
        sides = tuple(length for length in stored.shape if length != 1)
        is_rows = sides == (height,) and (height != width or stored.shape == (height, 1))
        if stored.dtype.kind not in "buifc" or not (is_rows or sides in ((width,), (height, width))):
            raise ValueError(
                f"{self.path} has a mask of shape {stored.shape}, which does not fit slices of {height} rows and "
                f"{width} columns: set what was not sampled to 0, and remove the mask"
            )
        self.mask = torch.from_numpy(np.reshape(stored[()], (-1, 1) if is_rows else sides) != 0)


def has_two_parts(array: Any) -> bool:
    """Tell whether its last axis could hold real and imaginary parts."""
    return bool(array.dtype.kind in "if" and len(array.shape or ()) >= 3 and array.shape[-1] == 2)


def as_complex(array: Array) -> Array:
    if array.dtype.names == ("real", "imag"):  # As MATLAB stores it in HDF5.
        return np.asarray(array["real"] + 1j * array["imag"])
    return np.asarray(array[..., 0] + 1j * array[..., 1]) if has_two_parts(array) else array


def _frequency_axes(array: Array, path: Path) -> list[int]:
    """Return the two axes along which the energy is peaked, or else the last two that are not the coils'."""
    energy = np.abs(array / max(np.abs(array).max(), 1e-300)) ** 2
    spreads = np.array([_spread(np.moveaxis(energy, axis, 0)) for axis in range(array.ndim)])
    order = np.argsort(spreads)
    second, third = spreads[order[1:3]]
    if second < PEAKED * min(third, 1.0):
        return sorted(order[:2].tolist())
    shortest, middle, _ = sorted(sides := array.shape[-3:])
    has_coils = shortest <= MOST_COILS and 2 * shortest <= middle
    if array.ndim == 3 and third < PEAKED**2 and not has_coils:
        raise ValueError(
            f"{path} has the shape {array.shape}, and frequencies along all three axes: transform the fully sampled "
            "one, and save it as (slices, coils, H, W)"
        )
    coils = array.ndim - 3 + (sides.index(shortest) if has_coils else 0)
    return [axis for axis in range(array.ndim - 3, array.ndim) if axis != coils]


def _spread(energy: Array) -> float:
    """Return the share of the first axis that the energy fills. It is 1 if all entries hold as much."""
    profile = energy.reshape(len(energy), -1).sum(1, dtype=np.float64) + 1e-30
    return float(profile.sum() ** 2 / (profile**2).sum() / len(profile))
