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


def packages_of(home):
    return Path(sysconfig.get_path("purelib", vars={"base": home}))


def installed_files(home):
    """The package, its metadata and its command, without what names the place or the origin of the install."""
    packages = packages_of(home)
    files = [
        *packages.glob("torchsfp/**/*"),
        *packages.glob("torchsfp-*/METADATA"),
        *packages.glob("*/entry_points.txt"),
    ]
    return {file.relative_to(home): file.read_bytes() for file in files if file.is_file()}


@pytest.mark.slow
def test_a_wheel_and_git_install_the_same_and_it_runs_the_readme_the_demo_and_every_model(workplace, run_apart, blocks):
    ignored = shutil.ignore_patterns(".*", "*.egg-info", "build", "runs", "site", "tutorials")
    source, home, other = shutil.copytree(ROOT, workplace / "source", ignore=ignored), workplace / "a", workplace / "b"
    shutil.copy(ROOT / ".gitignore", source)
    for command in ("init", "add .", "commit --no-gpg-sign --no-verify -m test"):
        run_apart("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@invalid", *command.split())
    run_apart(sys.executable, "-m", "build", "--outdir", workplace, source)
    for place, package in ((home, next(workplace.glob("*.whl"))), (other, f"git+{source.as_uri()}")):
        venv.create(place)
        pip = [sys.executable, "-m", "pip", "--python", place / "bin/python"]
        run_apart(*pip, "install", "--no-deps", "--no-compile", package)
    shutil.rmtree(source)
    assert installed_files(home) == installed_files(other)
    link_dependencies(packages_of(home))
    before, *after = map(float, re.findall(r"PSNR (\S+)", run_apart(home / "bin/torchsfp", "demo")))
    assert min(after) > before + 5
    run_apart(home / "bin/python", "-c", blocks(ROOT / "README.md", "python") + EVERY_MODEL)
