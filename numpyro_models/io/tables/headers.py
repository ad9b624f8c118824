"""Which rows of a file are its title, its header and its data, and what each column is called."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import PurePath

import numpy as np

from numpyro_models.io.cells import MISSING_NUMBER, Rows
from numpyro_models.io.numbers import is_bound, is_number, parse_number
from numpyro_models.io.text import fold

SEARCHED_ROWS = 30
_UNIT = re.compile(r"[(\[].*[)\]]|[mcuµμ]m|[muµμ]v|ms|years?|%", re.IGNORECASE)
_REPEATED = re.compile(r"(.*) \(column \d+\)")


def count_matches(rows: Rows, expect: Iterable[str | int]) -> list[int]:
    """How many of the expected column names each of the first rows holds."""
    first_rows = [row for _, row in rows[:SEARCHED_ROWS]]
    width = max(map(len, first_rows), default=0)
    names = {fold(str(name)) for name in expect if not 0 < as_position(name) <= width}
    return [len(names.intersection(map(fold, row))) for row in first_rows]


def find_header(rows: Rows, expect: Iterable[str | int]) -> tuple[int | None, int]:
    """The index in `rows` of the header, or None if there is none, and of the first data row.

    The header is the row with most of the expected names, or else the first full row.
    """
    widths = [len(_filled(row)) for _, row in rows[:SEARCHED_ROWS]]
    matches = count_matches(rows, expect)
    scores = [(n, 2 * width > max(widths)) for n, width in zip(matches, widths, strict=True)]
    header = scores.index(max(scores))
    below = [row for _, row in rows[header + 1 : header + 1 + SEARCHED_ROWS]]
    numeric = _numeric_columns(below)
    if not matches[header] and _is_data(rows[header][1], below, numeric):
        return None, first_data_row(rows)
    start = header + 1
    while start < len(rows) and _continues_header(rows[start][1], rows[header][1], numeric):
        start += 1
    return header, start


def first_data_row(rows: Rows) -> int:
    """Where the data start in a table with no header: after any title of one cell."""
    if max(len(_filled(row)) for _, row in rows[:SEARCHED_ROWS]) < 3:
        return 0
    is_title = (len(_filled(row)) == 1 and not is_number(_filled(row)[0]) for _, row in rows)
    return next(index for index, title in enumerate(is_title) if not title)


def distinct_names(headings: Sequence[str]) -> list[str]:
    """A name for each column: 'Column3' for no heading, and 'x (column 3)' for a repeated one."""
    names = [heading or f"Column{place}" for place, heading in enumerate(headings, 1)]
    counts = Counter(names)
    return [
        name if counts[name] == 1 else f"{name} (column {place})"
        for place, name in enumerate(names, 1)
    ]


def heading_of(name: str) -> str:
    """The heading in the file, for a name from `distinct_names`."""
    repeated = _REPEATED.fullmatch(name)
    return repeated[1] if repeated else name


def as_position(name: str | int) -> int:
    """The whole number that `name` is or spells, or 0 if it is not one."""
    text = str(name).strip()
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else 0


def _filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _cell(row: list[str], column: int) -> str:
    return row[column].strip() if column < len(row) else ""


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    """The columns in which most of the values are numbers."""
    numeric = []
    for column in range(max(map(len, rows), default=0)):
        cells = [_cell(row, column) for row in rows]
        values = [cell for cell in cells if cell.casefold() not in MISSING_NUMBER]
        if 2 * sum(map(is_number, values)) > len(values):
            numeric.append(column)
    return numeric


def _is_data(row: list[str], below: list[list[str]], numeric: list[int]) -> bool:
    """Whether a row that would be the header is of a kind with the rows below it."""
    cells = [_cell(row, column) for column in numeric]
    values = [cell for cell in cells if cell.casefold() not in MISSING_NUMBER]
    if values:
        return all(is_number(v) or is_bound(v) for v in values) and not _is_axis(values)
    for column, cell in enumerate(cell.strip() for cell in row):
        others = [_cell(other, column) for other in below if other != row]
        suffix = PurePath(cell).suffix
        names_files = suffix and others and all(other.endswith(suffix) for other in others)
        if names_files or (cell and cell in others):
            return True
    return False


def _is_axis(cells: list[str]) -> bool:
    """Whether numbers are headings: pandas' 0, 1, 2, or five or more evenly spaced positions."""
    values = np.array([parse_number(cell, ".") for cell in cells], float)
    if len(values) >= 3 and cells == [str(n) for n in range(len(cells))]:
        return True
    steps = np.diff(values)
    return len(values) >= 5 and steps[0] != 0 and bool(np.allclose(steps, steps[0]))


def _continues_header(row: list[str], header: list[str], numeric: list[int]) -> bool:
    """Whether a row under the header has units, or words under repeated or merged headings."""
    words = _filled([_cell(row, column) for column in numeric])
    if not words or any(is_number(word) or is_bound(word) for word in words):
        return False
    if any(word.casefold() in MISSING_NUMBER for word in words):
        return False
    headings = [_cell(header, column) for column in numeric]
    return len(set(headings)) < len(headings) or all(map(_UNIT.fullmatch, words))
