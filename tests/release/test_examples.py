"""The examples and the GPU benchmark, as a user runs them."""

import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = [path for path in sorted(ROOT.glob("examples/**/*.py")) if path.stem not in ("common", "experiment")]


def test_the_gallery_has_every_example_with_a_picture():
    sections = (ROOT / "docs" / "gallery.md").read_text().split("\n### ")
    shown = "".join(section for section in sections if "](images/" in section)
    assert [path for path in EXAMPLES if path.relative_to(ROOT).as_posix() not in shown] == []


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_example(script, run_here, torchrun):
    if script.stem == "sharded":
        assert "1 of 1 SOLVED" in torchrun(script, "--quick").stdout
    else:
        output = run_here(script, "--quick")
        assert output
        assert not re.search(r"\bnan\b|NOT_FINITE|STALLED|INFEASIBLE|MAX_ITERATIONS", output)
    assert list(Path("figures").glob("*.png"))


@pytest.mark.slow
def test_the_gpu_benchmark_runs_on_the_cpu_and_says_when_there_is_no_gpu(run_apart):
    assert "No CUDA device" in run_apart(sys.executable, ROOT / "benchmarks" / "gpu.py")
    table = run_apart(sys.executable, ROOT / "benchmarks" / "gpu.py", "--device", "cpu", "--quick")
    assert "compiled" in table
    assert not re.search("failed|False", table)
