"""Sphinx's settings. `make docs` builds the site, and runs the tutorials as it does."""

import logging
import sys
from pathlib import Path

from jupyter_client.manager import KernelManager

import torchsfp

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project, release, author = "torchsfp", torchsfp.__version__, "The torchsfp contributors"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "formulas",
    "generated",
    "tutorials",
]
exclude_patterns = ["**/.ipynb_checkpoints"]
default_role = "py:obj"
smartquotes_action = "D"  # Dashes only: quotes and dots may be code.
myst_heading_anchors = 3

nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 600, True
nb_execution_in_temp, nb_merge_streams, nb_output_stderr = True, True, "warn"
logging.getLogger("traitlets").setLevel(logging.WARNING)
if hasattr(KernelManager, "transport_encryption"):  # Without it, each tutorial's kernel warns.
    KernelManager.transport_encryption.default_value = "auto"

autodoc_typehints, autodoc_preserve_defaults = "none", True
add_module_names, toc_object_entries_show_parents = False, "hide"
copybutton_exclude = ".linenos, .gp, .go"

html_theme, html_title = "furo", "torchsfp"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_show_copyright = False
