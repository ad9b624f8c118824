"""From a device export, a workbook or a plain table to one `Table` with a row per pulse.

However a file lays a waveform out, it ends up in one cell, with semicolons between its samples.
"""

import re
import shlex
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.io import brainsight, cells
from numpyro_models.io.numbers import is_number
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.tables import Columns, Table, TableSource, read_table, table_from_rows
from numpyro_models.io.tables.headers import SEARCHED_ROWS, heading_of
from numpyro_models.io.tables.selection import Where, parse_where
from numpyro_models.io.text import counted, listing

ROLES = ("x", "y", "z", "mep", "target", "replicate", "subject")
_ALIASES = {
    "x": "Loc. X",
    "y": "Loc. Y",
    "z": "Loc. Z",
    "mep": "mep_uv",
    "target": "Assoc. Target",
    "replicate": "Rep",
}
_WAVEFORM = re.compile(r"emg[ _.]?data[ _.]?(\d*)", re.IGNORECASE)
# What spreadsheets, pandas and R call a column that had no heading.
_UNNAMED = re.compile(r"|Unnamed: \d+|(\.\.\.|[VX]\.?|NA\.*|Column ?)?\d+|X|NA\.?")
_XLS_COLUMNS = 256


def read_recording(
    source: TableSource,
    *,
    columns: Columns | None = None,
    sheet: str | None = None,
    where: Where | None = None,
    no_header: bool = False,
    provenance: Provenance | None = None,
) -> Table:
    """Read a file or a DataFrame. Of a workbook's sheets, take the one with most of the signal.

    The arguments are those of `read_pulses`.
    """
    provenance = provenance or Provenance()
    expect = [*ROLES, *_ALIASES.values(), *(columns or {}).values(), *parse_where(where or {})]
    to_table = partial(_from_rows, expect=expect, no_header=no_header, provenance=provenance)
    if not isinstance(source, pd.DataFrame | Table):
        path = cells.table_path(source)
        provenance.add_file(path)
        if cells.is_workbook(path):
            return _from_workbook(path, sheet, expect, to_table, provenance).select(where)
    if sheet is not None:
        raise InputError("--sheet is for workbooks, and this table is not one. Leave it out.")
    if isinstance(source, pd.DataFrame | Table):
        return _gather_waveforms(read_table(source, provenance=provenance, where=where))
    text = cells.read_text(path, provenance)
    export = brainsight.split_export(text)
    rows, delimiter = (export, "\t") if export else cells.split_text(text, str(path))
    return replace(to_table(rows, str(path)), delimiter=delimiter).select(where)


def find_roles(
    table: Table, columns: Columns | None = None, required: tuple[str, ...] = ("x", "y")
) -> dict[str, str]:
    """The column for each role that has one: as given, by the role's name, or by a device's."""
    given = {role.strip().casefold(): name for role, name in (columns or {}).items()}
    optional = [role for role in ROLES if role not in required]
    aliases = [(role, name) for role, name in _ALIASES.items() if role not in given]
    if waveform_columns(table):  # only beside waveforms does ID mean the target
        aliases.append(("target", "ID"))
    if "x" in given and "y" in given and "z" not in given:
        if z := _z_beside(table, given):
            given["z"] = z
        elif "z" in optional:
            optional.remove("z")
        aliases = [(role, name) for role, name in aliases if role != "z"]
    for role, name in aliases:
        if table.find(role) is None and table.find(name) and name not in given.values():
            given.setdefault(role, name)
    return table.roles(required, optional, given)


def _z_beside(table: Table, given: dict[str, str | int]) -> str | None:
    """The column that is to z what the user's choices are to x and y, as 'EF z' is to 'EF x'.

    A column that merely is called z may belong to other coordinates, so it is not taken.
    """
    x, y = table.column(given["x"]), table.column(given["y"])
    taken = {table.find(name) for name in given.values()}
    names = list(table.frame.columns)
    if {x.casefold(), y.casefold()} == {"x", "y"}:
        x, y = sorted([x, y], key=str.casefold)
    first, second = heading_of(x).casefold(), heading_of(y).casefold()
    expected = "".join("z" if a + b == "xy" else b for a, b in zip(first, second, strict=False))
    for name in names[names.index(y) :] + names:
        if heading_of(name).casefold() == expected and name not in taken:
            return name
    following = names[names.index(y) + 1 : names.index(y) + 2]
    others = [name for name in names if name.casefold() == "z"] or following
    if others and others[0] not in taken and table.is_numeric(others[0]):
        table.provenance.note(
            f"{table.name}: x and y were chosen without a z, so the map is seen in their plane, "
            f"which shrinks it if it is tilted. If the column {others[0]!r} is their z, give "
            f"--column {shlex.quote(f'z={others[0]}')}."
        )
    return None


def waveform_columns(table: Table) -> dict[int, str]:
    """The column of each EMG channel that holds anything."""
    matches = filter(None, map(_WAVEFORM.fullmatch, table.frame.columns))
    return {int(m[1] or 1): m[0] for m in matches if not table.missing(table.column(m[0])).all()}


def sample_count(table: Table) -> int:
    """The usual number of samples in a waveform, or 0 if there are none."""
    counts = [
        table.frame[column][~table.missing(column)].str.count(";").median() + 1
        for column in waveform_columns(table).values()
    ]
    return int(max(counts, default=0))


def _from_rows(
    rows: cells.Rows, name: str, *, expect: list[str | int], no_header: bool, provenance: Provenance
) -> Table:
    rows = list(brainsight.sample_rows(rows, name) or rows)
    width = max((len(row) for _, row in rows), default=0)
    for i, (line, row) in enumerate(rows[:30]):
        if _WAVEFORM.fullmatch(row[-1].strip()) and width > len(row) + 1:
            rows[i] = line, row + [""] * (width - len(row))
    if no_header:
        rows = _longest_block(rows, name, provenance)
    table = table_from_rows(rows, name, provenance, expect=expect, no_header=no_header)
    return _gather_waveforms(table)


def _longest_block(rows: cells.Rows, name: str, provenance: Provenance) -> cells.Rows:
    """The rows from the last heading on, as in an export with landmarks above a stacked header."""
    counts = [sum(is_number(cell.strip()) for cell in row) for _, row in rows[:SEARCHED_ROWS]]
    headings = [index for index, count in enumerate(counts) if count == 0]
    starts = [index + 1 for index in headings if index + 1 < len(counts) and counts[index + 1]]
    # A row without numbers between pulses is a pulse that was not recorded, and no heading.
    starts = [start for start in starts if max(counts[:start]) < max(counts[start:])]
    if not starts:
        return rows
    provenance.note(f"{name}: skipped {counted(starts[-1], 'row')} above the data.")
    return rows[starts[-1] :]


def _gather_waveforms(table: Table) -> Table:
    """Join each waveform's column with the unnamed ones to its right."""
    titles, frame = list(table.frame.columns), table.frame.copy()
    keep = np.ones(len(titles), bool)
    for start in (i for i, title in enumerate(titles) if _WAVEFORM.fullmatch(title)):
        end = start + 1
        while end < len(titles) and _UNNAMED.fullmatch(titles[end]):
            end += 1
        samples = table.frame.iloc[:, start:end].to_numpy()
        frame.iloc[:, start] = [";".join(row).rstrip("; ") for row in samples]
        keep[start + 1 : end] = False
    return replace(table, frame=frame.loc[:, keep])


def _from_workbook(
    path: Path,
    sheet: str | None,
    expect: list[str | int],
    to_table: Callable[[cells.Rows, str], Table],
    provenance: Provenance,
) -> Table:
    sheets = {name: rows for name, rows in cells.read_sheets(path).items() if rows} or {"": []}
    if sheet is not None and sheet not in sheets:
        raise InputError(f"{path} has no sheet {sheet!r}. Use one of {listing(map(repr, sheets))}.")
    tables, failures = {}, {}
    for name, rows in sheets.items():
        try:
            tables[name] = to_table(rows, str(path))
        except InputError as error:
            failures[name] = error
    if sheet in failures or not tables:
        raise failures[sheet or next(iter(failures))]

    def merit(name: str) -> tuple[int, int]:
        known = {title.casefold() for title in tables[name].frame.columns}
        return sample_count(tables[name]), sum(str(title).casefold() in known for title in expect)

    best = sheet or max(tables, key=merit)
    table = tables.pop(best)
    if len(sheets) > 1 and sheet is None:
        count = sample_count(table)
        shorter = [f"{name!r} has {n}" for name, t in tables.items() if (n := sample_count(t))]
        reason = f", which has {count} samples of each waveform ({listing(shorter)})"
        provenance.note(
            f"{path}: read the sheet {best!r}{reason if shorter else ''}. Choose another of "
            f"{listing(map(repr, sheets))} with --sheet."
        )
    if sample_count(table) > 1 and len(sheets[best][0][1]) == _XLS_COLUMNS:
        provenance.note(
            f"{path}: the sheet {best!r} fills all {_XLS_COLUMNS} columns of an xls file, which "
            "may have cut the waveforms short. The device's text export has them whole."
        )
    for name, other in tables.items():
        table = _with_columns_of(table, other, name)
    return table


def _with_columns_of(table: Table, other: Table, sheet: str) -> Table:
    """Take the timing and covariates from another sheet that lists the very same pulses."""
    try:
        ours, theirs = find_roles(table), find_roles(other)
    except InputError:
        return table
    if any(list(table.frame[ours[r]]) != list(other.frame[theirs[r]]) for r in "xy"):
        return table
    taken = [column for role, column in theirs.items() if role in ours]
    new = [
        bool(title) and not (title in taken or table.find(title) or _WAVEFORM.fullmatch(title))
        for title in other.frame.columns
    ]
    if not any(new):
        return table
    table.provenance.note(
        f"{table.name}: the sheet {sheet!r} lists the same pulses, so its other columns are "
        "available too."
    )
    extra = other.frame.loc[:, new].set_axis(table.frame.index)
    return replace(table, frame=pd.concat([table.frame, extra], axis=1))
