"""A read-only or full disk gets one line that names it, before the work begins, and nothing is lost."""

import errno
import os
import tempfile
from pathlib import Path

import pytest
import torch

from torchsfp._kernels.cpu import compiler
from torchsfp.atomic import write_atomically

FAULTS = {errno.EROFS: "read-only file system", errno.ENOSPC: "no space left on device"}


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("code", FAULTS)
@pytest.mark.parametrize(
    "line",
    [
        "restore photo.png -o out/old.png --force",
        "train . -o out --steps 1 --iterations 1 --widths 2 --patch-size 16",
        "compare --problem wu-fixed-point -o out",
    ],
)
def test_a_command_names_the_disk(run, monkeypatch, line, code):
    Path("out").mkdir()
    Path("out/old.png").write_bytes(b"mine")
    monkeypatch.setattr(tempfile, "TemporaryFile", failing(code))
    status, _, errors = run(line)
    assert (status, f"error: out: {FAULTS[code]}" in errors, "Traceback" in errors) == (1, True, False)
    assert [(path.name, path.read_bytes()) for path in Path("out").iterdir()] == [("old.png", b"mine")]


def test_a_read_only_disk_is_named_by_the_users_file(tmp_path, monkeypatch):
    for name in ("open", "unlink"):
        monkeypatch.setattr(Path, name, failing(errno.EROFS))
    with pytest.raises(OSError, match=r"Read-only file system: .*model"):
        write_atomically(tmp_path / "model", b"")


def _count(first, last, counts):
    for i in range(first, last):
        counts[i] += 1


def test_a_kernel_runs_once_although_its_code_cannot_be_saved(monkeypatch):
    monkeypatch.setattr("numba.core.caching.Cache._save_overload", failing(errno.ENOSPC))
    compiler.kernel(_count)(3, 1.0, (counts := torch.zeros(3)).numpy())
    assert counts.tolist() == [1, 1, 1]
