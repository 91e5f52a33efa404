"""K-space in HDF5, as fastMRI lays it out."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchsfp.io.decoding import MAX_PIXELS
from torchsfp.io.scans.scan import Scan

MOST_HEADER_BYTES = 10**6
"""A scanner's header has a few thousand bytes. A data set that is larger than this is not read as one."""
SHOWN_SIZE = re.compile(
    rb"reconSpace>(?>.{0,200}?matrixSize>)(?>.{0,99}?x>)\s*(\d{1,9}).{0,99}?y>\s*(\d{1,9})", re.DOTALL
)


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise ValueError(f"{path} is an HDF5 file, which needs h5py: run `pip install h5py`") from None
    with ExitStack() as stack:
        with _naming_damage(path):
            file = stack.enter_context(h5py.File(path, "r"))
        yield file


def fastmri_scan(file: Any, path: Path) -> Scan:
    with _naming_damage(path):
        if _shape_of(file, "kspace") is None:
            raise ValueError(
                f"{path} is an HDF5 file with no data set 'kspace', as fastMRI's have, but only {sorted(file)}: save "
                "the image or the k-space in it as .npy, as with h5py"
            )
        scan = Scan(path, file["kspace"])
        if _shape_of(file, "mask") is not None:
            scan.apply_mask(file["mask"])
        scan.size = _shown_size(file, scan)
        return scan


def matlab_arrays(file: Any, path: Path) -> dict[str, Any]:
    """Read the arrays of a MATLAB file of version 7.3, which stores them transposed."""
    with _naming_damage(path):
        shapes = {name: _shape_of(file, name) for name in file}
        return {
            name: file[name][()].T
            for name, shape in shapes.items()
            if shape and np.prod(shape, dtype=float) <= MAX_PIXELS
        }


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: copy it again ({error})") from error


def _shape_of(file: Any, name: str) -> tuple[int, ...] | None:
    """Return the shape of a data set, or `None` if it is missing, empty or a group."""
    return getattr(file.get(name), "shape", None)


def _shown_size(file: Any, scan: Scan) -> tuple[int, int] | None:
    is_text = _shape_of(file, "ismrmrd_header") is not None and file["ismrmrd_header"].nbytes <= MOST_HEADER_BYTES
    header = file["ismrmrd_header"][()] if is_text else b""
    found = SHOWN_SIZE.search(header.tobytes() if isinstance(header, np.ndarray | np.generic) else bytes(header))
    stated = [(_shape_of(file, name) or ())[-2:] for name in ("reconstruction_rss", "reconstruction_esc")]
    sizes = [
        size for size in (*stated, tuple(map(int, found.groups())) if found else ()) if len(size) == 2 and all(size)
    ]
    height, width = scan.shape[-2:]
    return (min(sizes[0][0], height), min(sizes[0][1], width)) if sizes else None
