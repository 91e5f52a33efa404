"""Numba's cache and the kernels' threads, each in a new process, on a copy of the compiler and a tiny kernel."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchsfp

pytestmark = [pytest.mark.slow, pytest.mark.host]
HELPER = "from compiler import helper\n@helper\ndef value():\n    return {}\n"
KERNEL = """
import numpy as np
from compiler import kernel
from helpers import value
@kernel
def fill(first, last, x):
    x[first:last] = value()
def filled():
    fill(4, 1e9, x := np.zeros(4))
    return x.sum()
"""


def python(script, folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert "Error" not in done.stderr
    return done.stdout.strip()


def test_the_cache_follows_a_helper_and_survives_damage(tmp_path):
    shutil.copy(Path(torchsfp.__file__).parent / "_kernels" / "cpu" / "compiler.py", tmp_path)
    (tmp_path / "tiny.py").write_text(KERNEL)
    for value in (1.0, 2.0):
        (tmp_path / "helpers.py").write_text(HELPER.format(value))
        assert python("import tiny; print(tiny.filled())", tmp_path) == str(4 * value)
    for pattern, kept in (("*.nbi", 0), ("*.nbc", 100)):
        for path in (paths := list(tmp_path.rglob(pattern))):
            path.write_bytes(path.read_bytes()[:kept])
        assert python("import tiny; print(tiny.filled())", tmp_path) == "8.0"
        assert max(path.stat().st_size for path in paths) > kept


def test_a_solve_works_in_a_thread_that_outlives_the_main_one(tmp_path):
    script = """
import threading, torch, torchsfp as sfp
def late():
    threading.main_thread().join()
    torch.set_num_threads(2)
    A = torch.randn(20, 50)
    print(bool(sfp.project(torch.randn(64, 50), sfp.Problem(A, sfp.sets.Box(-1, 1), sfp.sets.Point(0.0))).solved.all()))
threading.Thread(target=late).start()
"""
    assert python(script, tmp_path) == "True"
