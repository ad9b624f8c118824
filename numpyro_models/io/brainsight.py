"""The sample section of a Brainsight text export.

An export is a preamble of comments and then sections (targets, samples, landmarks), each under a
heading line that starts with '#'. Names may start with '#' too, and people edit the mark away, so
a heading is known by its words.
"""

import re

from numpyro_models.errors import InputError
from numpyro_models.io.cells import Rows

_SAMPLE_HEADING = re.compile(r'^[#" ]*Sample\sName[" ]*\t', re.IGNORECASE | re.MULTILINE)
_PREAMBLE = re.compile(r'^"?# *Created by: *Brainsight', re.IGNORECASE | re.MULTILINE)


def split_export(text: str) -> Rows | None:
    """The cells of a tab-separated export, or None if `text` is something else.

    Semicolons are commoner than tabs in an export with waveforms, and a comment may hold a lone
    quotation mark, so neither is left to a CSV reader.
    """
    if not (_SAMPLE_HEADING.search(text) or (_PREAMBLE.search(text) and "\t" in text)):
        return None
    return [
        (number, [_unquoted(cell) for cell in line.split("\t")])
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip()
    ]


def sample_rows(rows: Rows, name: str) -> Rows | None:
    """The heading and rows of the sample section, or None if `rows` are not an export."""
    starts = [i for i, (_, cells) in enumerate(rows) if _title(cells).casefold() == "sample name"]
    if not starts:
        if any(_PREAMBLE.match(cells[0]) for _, cells in rows[:10]):
            raise InputError(
                f"{name} is a Brainsight export without samples. Export the session again, with "
                "its samples and their EMG."
            )
        return None
    line, heading = rows[starts[0]]
    found, inside = [(line, [_title(heading), *heading[1:]])], True
    for i, (line, cells) in enumerate(rows[starts[0] + 1 :], starts[0] + 1):
        if i in starts:
            if _words(cells)[1:] != _words(heading)[1:]:
                raise InputError(
                    f"{name}, row {line}: a second sample section has other columns than the "
                    "first. Save each export as a file of its own."
                )
            inside = True
        elif _is_heading(cells):
            inside = False
        elif inside and not (cells[0].startswith("#") and len(_words(cells)) == 1):
            found.append((line, cells))
    return found


def _is_heading(cells: list[str]) -> bool:
    marked = cells[0].lstrip().startswith("#") or "loc. x" in _words(cells)
    return marked and _title(cells).casefold().endswith(" name")


def _title(cells: list[str]) -> str:
    return " ".join(cells[0].strip().lstrip("#").split())


def _words(cells: list[str]) -> list[str]:
    return [" ".join(cell.split()).casefold() for cell in cells if cell.strip()]


def _unquoted(cell: str) -> str:
    """A spreadsheet that saves an export again quotes the cells that hold a comma."""
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        return cell[1:-1].replace('""', '"')
    return cell
