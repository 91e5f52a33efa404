"""This module decides where each photo's result goes, so that nothing of the user's is overwritten."""

from collections.abc import Iterable
from pathlib import Path

from torchsfp.atomic import check_can_write, check_replaceable
from torchsfp.io import check_writable, list_images, scans
from torchsfp.io.foreign import foreign_format
from torchsfp.io.matrices import check_holds_kernels


def _identity(path: Path) -> tuple[int, int]:
    """Return a key that is the same for every name and link of one file."""
    status = path.stat()
    return status.st_dev, status.st_ino


def check_free(target: Path, force: bool) -> None:
    check_writable(target)
    check_replaceable(target, force)


def _listed(folder: Path) -> list[Path]:
    """List a folder's images and scans.

    HDF5 and MATLAB files count if there are no images, since those of a project may hold anything.
    """
    images, found = list_images(folder), list_images(folder, also=scans.SUFFIXES)
    held = [path for path in set(found) - set(images) if scans.holds_k_space(path)]
    return sorted(images + [path for path in held if not images or path.suffix.lower() in (".npz", ".cfl")])


def _name_for(photo: Path) -> str:
    if photo.suffix.lower() in scans.SUFFIXES:
        return f"{photo.stem}.npy"
    return photo.name if photo.suffix else f"{photo.name}.png"


class Destinations:
    def __init__(
        self,
        source: Path,
        output: Path,
        reference: Path | None,
        others: Iterable[Path | None],
        force: bool,
        kernels: Path | None = None,
    ) -> None:
        self.is_folder, self.output, self.force = source.is_dir(), output, force
        self.photos = _listed(source) if self.is_folder else [source]
        if not self.photos:
            for path in sorted(source.iterdir()):
                if path.is_file() and (foreign := foreign_format(path)) is not None:
                    raise ValueError(f"{path} {foreign}")
            raise ValueError(f"{source} has no PNG, JPEG, TIFF, BMP, WebP or .npy image: name a folder that has")
        if self.is_folder and output.exists() and (not output.is_dir() or output.samefile(source)):
            raise ValueError(
                f"{output} is a file or the input folder: for a folder of photos, -o must name another folder"
            )
        if self.is_folder and reference is not None and not reference.is_dir():
            raise ValueError(f"{reference} is not a folder: for a folder of photos, --reference must name one too")
        if (
            self.is_folder
            and kernels is not None
            and kernels.exists()
            and (kernels.is_file() or kernels.samefile(source))
        ):
            raise ValueError(f"{kernels} is a file or the input folder: --save-kernel must name another folder")
        self.reference, self.kernels = reference, kernels
        self.references = list_images(reference) if reference is not None and reference.is_dir() else None
        inputs = [*self.photos, *(self.references or []), reference, *others]
        self.inputs = {_identity(path) for path in inputs if path is not None}
        self.finished = {photo for photo in self.photos if self.is_folder and not force and self._has_result(photo)}
        """The photos of a folder that an earlier run has restored. A result appears whole or not at all."""

    def _has_result(self, photo: Path) -> bool:
        target = self.output / _name_for(photo)
        is_own = target.name == photo.name or photo.with_name(target.name) not in self.photos
        return is_own and target.is_file() and _identity(target) not in self.inputs

    def target(self, photo: Path) -> Path:
        """Return the path of the photo's result, or raise if it may not be written."""
        target = self.output
        if self.is_folder or target.is_dir():
            target = target / _name_for(photo)
            if target.name != photo.name and (other := photo.with_name(target.name)) in self.photos:
                raise ValueError(f"{photo} and {other} would both be written to {target}: rename one")
        return self.checked(target)

    def kernel_target(self, photo: Path) -> Path | None:
        """Return the path for the photo's kernel if one is wanted, or raise if it may not be written."""
        if (target := self.kernels) is None:
            return None
        target = target / f"{photo.name}.kernel.png" if self.is_folder or target.is_dir() else target
        check_holds_kernels(target)
        if target.resolve() == self.target(photo).resolve():
            raise ValueError(f"{target} would get both the result and the kernel: choose another name for one")
        return self.checked(target)

    def checked(self, target: Path) -> Path:
        if target.exists() and _identity(target) in self.inputs:
            raise ValueError(f"{target} is an input, which is never overwritten: choose another name")
        check_free(target, self.force)
        check_can_write(target.parent)
        return target

    def reference_of(self, photo: Path) -> Path | None:
        if self.references is None:
            return self.reference
        matches = sorted((path.name != photo.name, path) for path in self.references if path.stem == photo.stem)
        if not matches:
            raise ValueError(f"{self.reference} has no image named {photo.stem}: add it, or leave out --reference")
        return matches[0][1]
