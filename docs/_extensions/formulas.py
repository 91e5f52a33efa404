"""Typesets the plain Unicode formulas of the pages and docstrings, so that the site needs no script or web font."""

import re
import unicodedata

from docutils import nodes
from sphinx.transforms import SphinxTransform
from sphinx.util.docutils import SphinxDirective

SCRIPTS = re.compile(
    r"(?P<low>[₀-₉₊₋ₙₖᵢⱼ]+|(?<=[Pσ])_(?:\{[^}]+\}|graph|[CQ]))|(?P<high>\^(?:\([^)]+\)|power)|[ⁿᵐᵃᵀ]+)"
)
VERBATIM = (nodes.literal, nodes.FixedTextElement, nodes.raw)


class Formula(SphinxDirective):
    """Lines of equations, with three or more spaces between two on a line."""

    has_content = True

    def run(self):
        lines = [
            nodes.line("", "", *(nodes.inline("", f"{part} ") for part in re.split(r" {3,}", line.replace("`", ""))))
            for line in self.content
        ]
        return [nodes.line_block("", *lines, classes=["formula"])]


class Scripts(SphinxTransform):
    """P_C and xₙ₊₁ get real subscripts: few fonts have all of Unicode's."""

    default_priority = 900

    def apply(self):
        for text in list(self.document.findall(nodes.Text)):
            if SCRIPTS.search(text.astext()) and not _is_verbatim(text):
                text.parent.replace(text, list(_typeset(text.astext())))


def _is_verbatim(node):
    return node is not None and (isinstance(node, VERBATIM) or _is_verbatim(node.parent))


def _typeset(text):
    done = 0
    for found in SCRIPTS.finditer(text):
        yield nodes.Text(text[done : found.start()])
        script = unicodedata.normalize("NFKC", found[0]).strip("_^{}()")
        yield (nodes.subscript if found["low"] else nodes.superscript)("", script)
        done = found.end()
    yield nodes.Text(text[done:])


def as_markup(app, what, name, obj, options, lines):
    """A docstring's indented paragraphs are formulas, and its * and | are symbols, as in A*y and |x|."""
    result, section, previous = [], None, ""
    for line in lines:
        if line and not line.startswith(" "):
            section = line if re.fullmatch(r"[A-Z]\w+:", line) else None
        elif line and not previous and section is None:
            section = "formula"
            result += [".. formula::", ""]
        result.append(line if section in ("formula", "Example:") else _escaped(line))
        previous = line
    lines[:] = result


def _escaped(line):
    return re.sub(r"(`[^`]*`|^ *\*+\w+:)|([*|])", lambda found: found[1] or "\\" + found[2], line)


def setup(app):
    app.add_directive("formula", Formula)
    app.add_transform(Scripts)
    app.connect("autodoc-process-docstring", as_markup, priority=100)  # Before Napoleon reads the sections.
    return {"parallel_read_safe": True}
