"""Which files hold k-space, and how each is opened."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchsfp.io.arrays import NPY, ZIP, is_array_file, read_array
from torchsfp.io.scans.bart import bart_scan
from torchsfp.io.scans.hdf5 import fastmri_scan, matlab_arrays, open_hdf5
from torchsfp.io.scans.scan import Scan, as_complex, has_two_parts

HDF5, MATLAB, MATLAB_IN_HDF5 = b"\x89HDF", b"MATLAB", b"MATLAB 7.3"
SUFFIXES = (".h5", ".hdf5", ".npz", ".mat", ".cfl")
SIGNED_SHARE = (0.3, 0.7)
"""Two real planes are the parts of complex numbers if in each such a share of those that are not 0 is negative."""


def holds_k_space(path: Path) -> bool:
    """Tell whether it is a file of HDF5, MATLAB or BART, a .npz with an array `kspace`, or a complex .npy."""
    head = _head(path)
    with suppress(Exception):  # The reader of images then names the damage.
        if head.startswith(ZIP):
            with zipfile.ZipFile(path) as archive:
                return "kspace.npy" in archive.namelist()
        if head.startswith(NPY):
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            return array.dtype.kind == "c" or (has_two_parts(array) and all(map(_is_signed, np.moveaxis(array, -1, 0))))
    return head.startswith((HDF5, MATLAB)) or path.suffix.lower() == ".cfl"


@contextmanager
def open_scan(path: Path) -> Iterator[Scan]:
    head = _head(path)
    if path.suffix.lower() == ".cfl":
        yield bart_scan(path)
    elif is_array_file(path):
        yield Scan.of_array(path, read_array(path, ("kspace",)))
    elif head.startswith((HDF5, MATLAB_IN_HDF5)):
        with open_hdf5(path) as file:
            yield fastmri_scan(file, path) if head.startswith(HDF5) else _matlab_scan(path, matlab_arrays(file, path))
    else:
        yield _matlab_scan(path, _older_matlab_arrays(path))


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(MATLAB_IN_HDF5))


def _is_signed(plane: Any) -> bool:
    return bool(SIGNED_SHARE[0] < np.count_nonzero(plane < 0) / max(int(np.count_nonzero(plane)), 1) < SIGNED_SHARE[1])


def _older_matlab_arrays(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat  # Slow to import.

    try:
        return {name: value for name, value in loadmat(path, appendmat=False).items() if isinstance(value, np.ndarray)}
    except MemoryError:
        raise
    except Exception as error:  # SciPy and zlib each have their own.
        raise ValueError(f"{path} is damaged: copy it again ({error})") from error


def _matlab_scan(path: Path, arrays: dict[str, Any]) -> Scan:
    """Take the array `kspace`, or else the only complex one."""
    found = [name for name, array in arrays.items() if array.squeeze().ndim > 1 and array.dtype.kind in "cV"]
    found = ["kspace"] if "kspace" in arrays else [name for name in found if as_complex(arrays[name]).dtype.kind == "c"]
    if len(found) != 1:
        raise ValueError(
            f"{path} is a MATLAB file with {len(found)} complex arrays among {sorted(arrays)}: name its k-space "
            "'kspace', or save an image in it as .npy, as with SciPy"
        )
    return Scan.of_array(path, arrays[found[0]])
