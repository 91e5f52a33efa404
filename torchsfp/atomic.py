"""These functions write files so that each appears whole or not at all."""

import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path


def check_replaceable(target: Path, force: bool) -> None:
    """Raise unless a command may write this file."""
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder: choose another name")
    if (target.exists() or target.is_symlink()) and not force:
        raise FileExistsError(f"{target} exists: pass --force to replace it, or choose another name")


def check_can_write(folder: Path) -> None:
    """Raise an `OSError` that names the folder if it, or the nearest one above it that exists, takes no file."""
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file: the output must name a folder, or a place in one")
    try:
        with tempfile.TemporaryFile(dir=nearest) as file:
            file.write(bytes(4096))
            file.flush()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from error


def write_atomically(path: str | Path, content: bytes) -> None:
    """Write beside the target and rename, so that an interruption or a full disk leaves what was there before."""
    target = Path(path)
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        with suppress(OSError):  # On a read-only disk this fails even for a missing file, and would hide the cause.
            partial.unlink()
