"""Shows the notebooks in `notebooks/` as pages. Sphinx reads only its own folder, so it gets copies."""

import shutil
from pathlib import Path


def copy(app, config):
    folder = Path(app.srcdir) / "tutorials"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for notebook in (folder.parents[1] / "notebooks").glob("*.ipynb"):
        # From a notebook, the manual's pages are in ../docs, and from its copy in the folder above.
        (folder / notebook.name).write_text(notebook.read_text("utf-8").replace("](../docs/", "](../"), "utf-8")


def relink(app, page, source):
    source[0] = source[0].replace("](../notebooks/", "](tutorials/")


def setup(app):
    app.connect("config-inited", copy)
    app.connect("source-read", relink)
    return {"parallel_read_safe": True}
