"""This module reads k-space from NumPy's files and from HDF5 in fastMRI's layout, and writes the images."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.atomic import write_atomically
from torchsfp.io.arrays import ZIP, as_stored, is_array_file, read_array
from torchsfp.io.picture import Picture
from torchsfp.io.read import MAX_PIXELS
from torchsfp.io.write import ARRAY_SUFFIXES, write_image

HDF5, SUFFIXES = b"\x89HDF", (".h5", ".hdf5", ".npz")
MOST_COILS = 64
"""A last dimension up to this long, after two longer ones, is taken to be that of the coils."""
MOST_HEADER_BYTES = 10**6
"""A scanner's header has a few thousand bytes. A data set that is larger than this is not read as one."""
SHOWN_SIZE = re.compile(
    rb"reconSpace>(?>.{0,200}?matrixSize>)(?>.{0,99}?x>)\s*(\d{1,9}).{0,99}?y>\s*(\d{1,9})", re.DOTALL
)


@dataclass
class Scan:
    """A scan is a file of k-space, whose slices are read one at a time."""

    path: Path
    slices: Any
    """This array, or HDF5 data set that is read when asked, has shape (slices, coils, H, W) or (slices, H, W)."""
    mask: Tensor | None = None
    size: tuple[int, int] | None = None
    """This is the size of the image's middle part, if the header says that the rest is oversampling."""

    def __len__(self) -> int:
        return len(self.slices)

    def __getitem__(self, index: int) -> Tensor:
        """Read one slice as (1, coils, H, W), with its frequencies laid out as in the file."""
        try:
            kspace = as_stored(np.asarray(self.slices[index])).reshape(1, -1, *self.slices.shape[-2:])
        except OSError as error:
            raise ValueError(f"{self.path} is damaged: copy it again ({error})") from error
        kspace = kspace if self.mask is None else torch.where(self.mask, kspace, 0)
        if not kspace.isfinite().all():
            raise ValueError(f"{self.path} has NaN or infinite entries: set those that were not sampled to 0")
        return kspace


def holds_k_space(path: Path) -> bool:
    """Tell whether it is an HDF5 file, a .npz file with an array `kspace`, or a .npy file of complex numbers."""
    with path.open("rb") as file:
        head = file.read(256)
    if head.startswith(ZIP):
        try:
            with zipfile.ZipFile(path) as archive:
                return "kspace.npy" in archive.namelist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError):  # The reader of images then names the damage.
            return False
    return head.startswith(HDF5) or (is_array_file(path) and re.search(rb"'descr': *'[<>=]c\d", head) is not None)


@contextmanager
def open_scan(path: Path) -> Iterator[Scan]:
    if is_array_file(path):
        array = read_array(path, ("kspace",))
        if array.ndim in (3, 4) and array.shape[-1] <= MOST_COILS and 2 * array.shape[-1] <= min(array.shape[-3:-1]):
            array = np.moveaxis(array, -1, -3) if array.ndim == 3 or array.shape[-1] < array.shape[1] else array
        yield _checked(Scan(path, array[None] if array.ndim in (2, 3) else array))
        return
    try:
        import h5py
    except ImportError:
        raise ValueError(f"{path} is an HDF5 file, which needs h5py: run `pip install h5py`") from None
    with ExitStack() as stack:
        try:
            scan = _scan_in(stack.enter_context(h5py.File(path, "r")), path)
        except (OSError, RuntimeError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged: copy it again ({error})") from error
        yield scan


def _scan_in(file: Any, path: Path) -> Scan:
    if not hasattr(file.get("kspace"), "shape"):
        raise ValueError(
            f"{path} is an HDF5 or MATLAB file with no data set 'kspace', as fastMRI's have, but only "
            f"{sorted(file)}: save the image or the k-space in it as .npy, as with h5py"
        )
    scan = _checked(Scan(path, file["kspace"]))
    scan.mask, scan.size = _mask_in(file, scan), _shown_size(file, scan)
    return scan


def _shape_of(file: Any, name: str) -> tuple[int, ...] | None:
    """Return the shape of a data set, or `None` if it is missing, empty or a group."""
    return getattr(file.get(name), "shape", None)


def _checked(scan: Scan) -> Scan:
    shape, dtype = scan.slices.shape or (), scan.slices.dtype
    if dtype.kind != "c" or len(shape) not in (3, 4) or 0 in shape or min(shape[-2:]) < 2:
        raise ValueError(
            f"{scan.path} holds {dtype} of shape {shape}, but k-space is complex, (H, W), (coils, H, W) or "
            "(slices, coils, H, W); in HDF5 the slices always come first"
        )
    if np.prod(shape[1:], dtype=float) > MAX_PIXELS:
        raise ValueError(f"a slice of {scan.path} has over {MAX_PIXELS // 10**6} million entries: compress its coils")
    return scan


def _mask_in(file: Any, scan: Scan) -> Tensor | None:
    """Read the mask, if there is one. The files of the fastMRI challenge list the sampled columns."""
    shape, plane = _shape_of(file, "mask"), scan.slices.shape[-2:]
    return torch.from_numpy(file["mask"][()] != 0) if shape in (plane, plane[1:]) else None


def _shown_size(file: Any, scan: Scan) -> tuple[int, int] | None:
    is_text = _shape_of(file, "ismrmrd_header") is not None and file["ismrmrd_header"].nbytes <= MOST_HEADER_BYTES
    header = file["ismrmrd_header"][()] if is_text else b""
    found = SHOWN_SIZE.search(header.tobytes() if isinstance(header, np.ndarray | np.generic) else bytes(header))
    stated = [(_shape_of(file, name) or ())[-2:] for name in ("reconstruction_rss", "reconstruction_esc")]
    sizes = [
        size for size in (*stated, tuple(map(int, found.groups())) if found else ()) if len(size) == 2 and all(size)
    ]
    height, width = scan.slices.shape[-2:]
    return (min(sizes[0][0], height), min(sizes[0][1], width)) if sizes else None


def files_for(target: Path, slices: int) -> list[Path]:
    """List the files to write. A format that holds one picture gets a numbered file for each slice."""
    if slices == 1 or target.suffix.lower() in ARRAY_SUFFIXES:
        return [target]
    return [target.with_stem(f"{target.stem}_{i:0{len(str(slices - 1))}d}") for i in range(slices)]


def write_scan(target: Path, images: Tensor) -> None:
    """Write complex images (slices, H, W).

    A .npy keeps them whole, a TIFF their magnitudes, and a picture the magnitudes over their peak.
    """
    suffix, buffer = target.suffix.lower(), io.BytesIO()
    if suffix not in ARRAY_SUFFIXES:
        shown = images.abs() / images.abs().max().clamp(min=torch.finfo(torch.float32).tiny)
        for path, image in zip(files_for(target, len(images)), shown, strict=True):
            write_image(path, Picture.of(image[None, None]))
        return
    if suffix == ".npy":
        np.save(buffer, images.squeeze(0).numpy())
    else:
        import tifffile

        tifffile.imwrite(buffer, images.squeeze(0).abs().numpy(), photometric="minisblack", compression="zlib")
    write_atomically(target, buffer.getvalue())
