"""This module reads a table of numbers in text, as people, spreadsheets and data frames write it.

Nothing is guessed in silence.
"""

import codecs
import csv
import re
from dataclasses import dataclass

from torchsfp.runtime import warn

SHEET_ERROR = re.compile(r"#(?:[¡¿]?[^\W\da-z_][^\sa-z,;\"#]{0,15}[!?]|N/?[ADV]\b|#+(?=\"?[,;\t]\"?[-+.\d]))")
"""This matches #DIV/0!, #N/A and their translations, and the #### of a narrow column."""
NUMERIC = re.compile(r"[-+\d\s.,;\"eE]*")
MISSING = ("na", "n/a", "null", "none")
SURE_RUN = 6
"""So many numbers that count up from 0 or 1, unlike their neighbours, are labels."""


@dataclass
class _Row:
    line: int
    cells: list[str]


def read_table(content: bytes, name: str) -> list[list[float]]:
    """Read the numbers, without comments, titles, and the labels of rows and columns. `name` opens each message."""
    rows = _split(_lines(_decode(content)), name)
    while len(rows) > 1 and _is_title(rows[0], rows[-1]):
        heading = rows.pop(0)
        if len(heading.cells) > 1 and not heading.cells[0] and rows[0].cells[0]:
            rows = rows if _is_title(rows[0], rows[-1]) else [_Row(row.line, ["label", *row.cells[1:]]) for row in rows]
    if not rows:
        raise ValueError(f"{name} has no numbers: write one row on each line")
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            _to_numbers([rows[0], row], list(range(min(len(row.cells), len(rows[0].cells)))), name)
            raise ValueError(
                f"{name}, line {row.line}, has {len(row.cells)} values, but the first row has {len(rows[0].cells)}"
            )
    columns = list(range(len(rows[0].cells)))
    if empty := [j for j in columns if not any(row.cells[j] for row in rows)]:
        warn(f"{name}: column {', '.join(str(j + 1) for j in empty[:9])} is empty, and was dropped")
        columns = sorted(set(columns) - set(empty))
    if len(columns) > 1 and len(rows) > 1 and all(_is_word(row.cells[columns[0]]) for row in rows):
        columns = columns[1:]
    return _to_numbers(*_without_counts(rows, columns, name), name)


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if 0 in content[:2]:  # UTF-16 with no mark.
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    return content.decode("utf-8-sig", "replace")


def _lines(text: str) -> dict[int, str]:
    """Return the lines with content, by number. A # starts a comment, unless it starts a spreadsheet's error."""
    lines = {}
    for number, line in enumerate(text.replace("−", "-").replace("\xa0", " ").replace("\x1a", "").splitlines(), 1):
        start = line.find("#")
        if start >= 0 and not SHEET_ERROR.match(line, start):
            line = line[:start].rstrip()
        if re.search(r'[^\s,;"]', line) and not line.lower().lstrip('"').startswith("sep="):
            lines[number] = line
    return lines


def _split(lines: dict[int, str], name: str) -> list[_Row]:
    """Split lines into cells. Commas separate them unless something else does, and are then decimal commas."""
    body = [line for line in lines.values() if NUMERIC.fullmatch(line)] or list(lines.values())[-1:]
    text = "\n".join(body)
    spaced = re.search(r"[\d\"] +[-+.\d\"]", text) is not None
    tabbed = any(re.search(r"(?<![,\s])\s*\t", line.strip()[:1000]) for line in body)
    delimiter = ";" if ";" in text else "\t" if tabbed else " " if spaced or "," not in text else ","
    if delimiter == "," and all(re.fullmatch(r"-?0,\d+", line.strip()) for line in body) and re.search(r",\d\d", text):
        warn(f"{name} was read as two columns. If it is one column with decimal commas, write them as points")
    rows = []
    for number, line in lines.items():
        try:
            cells = [line] if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"{name}, line {number}, is no row of a table: {error}") from None
        cells = [cell.replace('"', "").replace(",", ".").strip() for cell in cells]
        groups = [cell.split() if delimiter == " " or all(map(_is_number, cell.split())) else [cell] for cell in cells]
        rows.append(_Row(number, [cell for group in groups for cell in group or [""]]))
    return rows


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _is_word(cell: str) -> bool:
    """Tell whether a cell is text that is neither a mistyped number nor the mark of a missing one."""
    plain = cell[:1].isalpha() and not re.fullmatch(r"[OoIl]\.\d*", cell)
    return plain and not _is_number(cell) and cell.lower() not in MISSING


def _is_title(row: _Row, last: _Row) -> bool:
    """Tell whether a row has words alone, or has a word and not the table's width."""
    filled = [cell for cell in row.cells if cell]
    if any(cell.startswith("#") for cell in filled) or not any(
        re.search(r"[^\W\d]", c) and not _is_number(c) for c in filled
    ):
        return False
    if not any(map(_is_number, filled)):
        return len(filled) < len(last.cells) or any(map(_is_word, filled))
    words = [cell for cell in filled if _is_word(cell)]
    return bool(words) and (len(filled) != sum(map(bool, last.cells)) or len(words) > 1)


def _counts_from(cells: list[str]) -> int | None:
    """Return 0 or 1 if the cells are the whole numbers from there on, and else `None`."""
    return next((k for k in (0, 1) if cells == [str(i + k) for i in range(len(cells))]), None)


def _without_counts(rows: list[_Row], columns: list[int], name: str) -> tuple[list[_Row], list[int]]:
    """Drop a header row or an index column that merely counts, as a data frame's do."""
    top, left = [rows[0].cells[j] for j in columns], [row.cells[columns[0]] for row in rows]
    if len(rows) > 1 and len(columns) > 1 and (not top[0] or _is_word(top[0])) and _counts_from(top[1:]) is not None:
        labelled = _counts_from(left[1:]) is not None or all(map(_is_word, left[1:]))
        if labelled and (len(top) > 2 or len(left) > 2):
            return rows[1:], columns[1:]
    grid = [[row.cells[j] for j in columns] for row in rows]
    if _are_labels(grid, f"{name}: the first row"):
        return rows[1:], columns
    flipped = [list(column) for column in zip(*grid, strict=True)]
    return rows, columns[1:] if _are_labels(flipped, f"{name}: the first column") else columns


def _are_labels(grid: list[list[str]], what: str) -> bool:
    first, *rest = grid
    if not rest or len(first) < 2 or (start := _counts_from(first)) is None:
        return False
    others = [cell for row in rest for cell in row]
    square, fractional = len(rest) == len(first), [not cell.lstrip("+-").isdecimal() for cell in others]
    if (all(fractional) and (start == 0 or len(first) > 2)) or (square and any(fractional)):
        return True
    if len(first) >= SURE_RUN and first != rest[0]:
        return True
    kind = "a header" if what.endswith("row") else "an index"
    doubt = f"{what} counts {start}, {start + 1}, …, so it may be {kind}: delete it if so, or else write {start}.0"
    if square and len(first) > 2:
        raise ValueError(doubt)
    warn(f"{doubt}. It was read as numbers")
    return False


def _to_numbers(rows: list[_Row], columns: list[int], name: str) -> list[list[float]]:
    for row in rows:
        for j in columns:
            if not _is_number(cell := row.cells[j]):
                fault = f"holds {cell[:40]!r}" if cell else "is empty"
                raise ValueError(f"{name}, line {row.line}, column {j + 1}, {fault}: it must hold numbers only")
    return [[float(row.cells[j]) for j in columns] for row in rows]
