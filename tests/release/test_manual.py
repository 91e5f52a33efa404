"""The code and links of the pages and docstrings. `make docs` runs the tutorials, and checks the site's links."""

import doctest
import importlib
import inspect
import re
import shlex
from pathlib import Path

import pytest
import torch

import torchsfp as sfp
from torchsfp.methods.presets import NOTES

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = [sfp, *(getattr(sfp, name) for name in sfp.__all__ if inspect.ismodule(getattr(sfp, name)))]
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.search("```(python|sh)", page.read_text())], ids=lambda path: path.stem
)
@pytest.mark.usefixtures("short_validation")
def test_the_manuals_code(page, blocks, run_here):
    Path("page.py").write_text(blocks(page, "python"))
    Path("mine.py").write_text(blocks(page, "python"))  # The file of methods that a page may name.
    run_here("page.py")
    for line in re.findall(r"^torchsfp (.*)", blocks(page, "sh").replace("\\\n", ""), re.MULTILINE):
        shortened = ["--steps", "2"] if line.startswith("train") else []
        assert "wrote" in run_here(ROOT / "torchsfp" / "__main__.py", *shlex.split(line, comments=True), *shortened)


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in value.__doc__])
def test_the_docstrings_examples(name):
    names = {"torch": torch, "sfp": sfp} | {module.__name__.rpartition(".")[2]: module for module in MODULES}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"]\((?!https:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_lists_every_module_preset_set_and_operator():
    text = "".join(page.read_text() for page in PAGES)
    assert {importlib.import_module(name) for name in re.findall(r"<!-- reference: (\S+)", text)} == set(MODULES)
    assert list(NOTES) == sfp.presets()
    names = [*sfp.sets.__all__, *sfp.operators.__all__, *sfp.methods.__all__]
    assert [name for name in names if name not in text] == []
