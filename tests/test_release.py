"""The examples, the manual's code and the built package, as a user meets them."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest
import torch

import torchsfp as sfp
from torchsfp.imaging import kernels
from torchsfp.imaging.files import Picture, sample_photo, write_image

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [
    path for path in sorted(ROOT.glob("examples/**/*.py")) if path.stem not in ("common", "experiment", "sharded")
]


def run(*command, cwd):
    result = subprocess.run(
        list(map(str, command)), cwd=cwd, env=os.environ | {"MPLBACKEND": "agg"}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_example(script, tmp_path):
    output = run(sys.executable, script, "--quick", cwd=tmp_path)
    assert output
    assert not re.search(r"\bnan\b|NOT_FINITE|STALLED|INFEASIBLE|MAX_ITERATIONS", output)


@pytest.mark.slow
def test_the_sharded_example(torchrun):
    assert "1 of 1 SOLVED" in torchrun(ROOT / "examples" / "sharded.py", "--quick").stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_manuals_code(page, tmp_path):
    photo = sample_photo().tensor()[..., ::4, ::4]
    files = {
        "photo.png": photo,
        "kernel.png": 5 * kernels.gaussian(1.0)[None, None],
        "mask.png": torch.rand_like(photo),
    }
    files |= {f"{folder}/{i}.png": photo for folder in ("photos", "images", "train400") for i in (1, 2)}
    for name, image in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        write_image(tmp_path / name, Picture.of(image))
    run(sys.executable, "-c", blocks(page, "python"), cwd=tmp_path)
    for line in re.findall(r"^(?:\.venv/bin/)?(torchsfp .*)", blocks(page, "sh"), re.MULTILINE):
        shortened = ["--steps", "2"] if line.startswith("torchsfp train") else []
        run(sys.executable, "-m", *shlex.split(line, comments=True), *shortened, cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"]\((?!https:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_lists_every_preset_set_and_operator():
    text = "".join(page.read_text() for page in PAGES)
    names = [*sfp.presets(), *sfp.sets.__all__, *sfp.operators.__all__, *sfp.methods.__all__]
    assert [name for name in names if name not in text] == []


@pytest.mark.slow
def test_the_wheel_runs_the_demo_with_its_required_dependencies_only(tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "runs")
    )
    run(sys.executable, "-m", "build", "--outdir", tmp_path, source, cwd=tmp_path)
    shutil.rmtree(source)
    venv.create(tmp_path / "venv", with_pip=True)
    try:
        run(tmp_path / "venv/bin/pip", "install", "--no-compile", *tmp_path.glob("*.whl"), cwd=tmp_path)
        before, after = map(float, re.findall(r"PSNR (\S+)", run(tmp_path / "venv/bin/torchsfp", "demo", cwd=tmp_path)))
        assert after > before + 5
        assert list(tmp_path.glob("venv/lib/*/site-packages/torchsfp/py.typed"))
    finally:
        shutil.rmtree(tmp_path / "venv")  # It holds gigabytes.


@pytest.mark.slow
def test_the_gpu_benchmark_runs_on_the_cpu_and_says_when_there_is_no_gpu(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "No CUDA device" in run(sys.executable, ROOT / "benchmarks" / "gpu.py", cwd=tmp_path)
    table = run(sys.executable, ROOT / "benchmarks" / "gpu.py", "--device", "cpu", "--quick", cwd=tmp_path)
    assert "compiled" in table
    assert not re.search("failed|False", table)
