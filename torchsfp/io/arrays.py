"""This module reads arrays of any shape, real or complex, from NumPy's files."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsfp.io.samples import Array, full_scale

ZIP, NPY = b"PK\x03\x04", b"\x93NUMPY"


def is_array_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(NPY)).startswith((ZIP, NPY))


def read_array(path: Path, names: tuple[str, ...]) -> Array:
    """Read the array of a .npy file.

    From a .npz file, read the first of `names` that it has, or else its only image.
    """
    try:
        with path.open("rb") as file:
            if file.peek(len(NPY)).startswith(NPY):
                # Mapping a file checks the size that its header claims, before any memory is asked for.
                arrays = {"": np.array(np.load(path, mmap_mode="r", allow_pickle=False))}
            else:
                content = np.load(file, allow_pickle=False)
                chosen = [name for name in names if name in content.files][:1] or content.files
                arrays = {name: np.asarray(content[name]) for name in chosen}
    except MemoryError as error:
        raise MemoryError(f"{path} holds, or claims to hold, more than fits in memory ({error})") from error
    except Exception as error:  # Zip, zlib and NumPy each have their own.
        raise ValueError(f"{path} is damaged, or holds no plain array: save it again ({error})") from error
    found = [array for array in arrays.values() if array.ndim > 1 or len(arrays) == 1]
    if len(found) != 1:
        raise ValueError(f"{path} holds the arrays {sorted(arrays)}: name the one to use {names[0]!r}")
    if found[0].dtype.kind not in "buifc" or not found[0].ndim or not found[0].size:
        raise ValueError(f"{path} holds {found[0].dtype} of shape {found[0].shape}, but must hold an array of numbers")
    return found[0]


def as_stored(array: Array) -> Tensor:
    """Convert an array to a tensor of uint8, uint16, float32 or complex64."""
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind == "u" and size > 2:
        array = array / full_scale(array.dtype)
    dtype = f"u{size}" if kind == "u" and size <= 2 else "c8" if kind == "c" else "f4"
    with np.errstate(over="ignore"):
        return torch.from_numpy(np.require(array, dtype, ["C", "W"]))
