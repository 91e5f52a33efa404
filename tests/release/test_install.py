"""The package outside its checkout, beside its required dependencies and no others."""

import re
import shutil
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
EVERY_MODEL = """
import importlib.util, pathlib, sys, torchsfp
assert pathlib.Path(torchsfp.__file__).with_name("py.typed").is_file() and torchsfp.__file__.startswith(sys.prefix)
assert importlib.util.find_spec("deepinv") is None
for name in ("photos", "sensing", "mri"):
    assert sfp.imaging.Restorer.pretrained(name)(torch.rand(1, 1, 16, 16), noise=0.1).isfinite().all()
"""


def required_by(distribution, extras, found):
    for need in map(Requirement, distribution.requires or ()):
        key = canonicalize_name(need.name), frozenset(need.extras)
        if key not in found and (not need.marker or any(need.marker.evaluate({"extra": e}) for e in ("", *extras))):
            found[key] = metadata.distribution(need.name)
            required_by(found[key], need.extras, found)
    return found.values()


def link_dependencies(packages):
    """From this environment, since installing them again takes minutes and gigabytes."""
    for distribution in required_by(metadata.PathDistribution(next(packages.glob("torchsfp-*"))), (), {}):
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (packages / top).exists():
                (packages / top).symlink_to(distribution.locate_file(top))


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_it_runs_the_readme_the_demo_and_every_model(origin, workplace, run_apart, blocks):
    ignored = shutil.ignore_patterns(".*", "*.egg-info", "build", "runs", "site")
    source, home = shutil.copytree(ROOT, workplace / "source", ignore=ignored), workplace / "venv"
    if origin == "wheel":
        run_apart(sys.executable, "-m", "build", "--outdir", workplace, source)
        package = next(workplace.glob("*.whl"))
    else:
        shutil.copy(ROOT / ".gitignore", source)
        for command in ("init", "add .", "commit --no-gpg-sign --no-verify -m test"):
            run_apart("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@invalid", *command.split())
        package = f"git+{source.as_uri()}"
    venv.create(home)
    run_apart(sys.executable, "-m", "pip", "--python", home / "bin/python", "install", "--no-deps", package)
    shutil.rmtree(source)
    link_dependencies(Path(sysconfig.get_path("purelib", vars={"base": home})))
    before, *after = map(float, re.findall(r"PSNR (\S+)", run_apart(home / "bin/torchsfp", "demo")))
    assert min(after) > before + 5
    run_apart(home / "bin/python", "-c", blocks(ROOT / "README.md", "python") + EVERY_MODEL)
