"""Which column of a table plays which role, in long tables and in wide ones."""

import re
import shlex
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from numpyro_models.curves.data import AXES
from numpyro_models.errors import InputError
from numpyro_models.io.tables import Columns, Table
from numpyro_models.io.tables.headers import heading_of
from numpyro_models.io.text import counted, fold, listing

ROLES = ("group", "condition", "subject", "unit", *AXES, "position", "value")
ONLY_GROUP = "all"
"""The label of the one group of a table that has no column for groups."""

# A number between two texts without digits, as in 20, -0.5, day_3 or 100 ms.
_POSITION = re.compile(r"(\D*?)(-?\d+(?:[.,]\d+)?)(\D*)")


def assign_roles(table: Table, columns: Columns | None) -> tuple[Table, dict[str, str]]:
    """The table with a row per measurement, and the column of each role that has one."""
    given = {fold(role) for role in columns or {}}
    names = table.roles([], ROLES, columns)
    if "value" not in names and "position" not in names:
        table, names = _lengthen(table, names)
    if "y" in given and "z" not in given:
        names.pop("z", None)
    required = ["subject", "position", "value"]
    if any(role in names for role in ("unit", *AXES)):
        required = ["subject", "unit", "x", "position", "value"]
    table.roles(required, [role for role in names if role not in required], names)  # or refuse

    if "x" in given and (unasked := [names[a] for a in AXES if a in names and a not in given]):
        table.provenance.note(
            f"{table.name}: the units' places are taken from {names['x']!r} and also from "
            f"{listing(map(repr, unasked))}. Rename any of these that is not a coordinate."
        )
    # Unless it is asked for, a condition has its role only where some subject has several.
    if "condition" in names and "condition" not in given:
        subject = [names[role] for role in ("group", "subject") if role in names]
        if not varies_within(table, names["condition"], subject):
            del names["condition"]
    return table, names


def varies_within(table: Table, column: str, keys: list[str]) -> bool:
    """Whether some rows that agree in the columns `keys` differ in `column`."""
    cells = table.frame[[*keys, column]].drop_duplicates().map(str.strip).drop_duplicates()
    return bool(cells[cells[column] != ""].duplicated(keys).any())


def group_labels(table: Table, names: dict[str, str]) -> np.ndarray:
    """Each row's group: its label, its condition, or both, as in 'patients: rest'."""
    parts = [table.labels(names[role]) for role in ("group", "condition") if role in names]
    if not parts:
        return np.full(len(table), ONLY_GROUP)
    return np.array([": ".join(labels) for labels in zip(*parts, strict=True)])


def note_possible_groups(table: Table, names: dict[str, str], used: list[str]) -> None:
    """For a table without groups, name the unused columns that sort its subjects into a few."""
    subjects = table.frame[names["subject"]].nunique()
    candidates = [
        column
        for column in table.frame.columns
        if column not in used and 1 < table.frame[column].nunique() <= max(subjects // 2, 2)
    ]
    if candidates:
        table.provenance.note(
            f"{table.name} has no column 'group', so all its subjects form one group. To compare "
            f"the labels of {listing(map(repr, candidates))}, give a column that role, as in "
            f"--column {shlex.quote(f'group={candidates[0]}')}."
        )


def _positions(table: Table, used: list[str]) -> dict[str, float]:
    """The position that each of a series of three or more numbered columns stands for."""
    series: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for column in table.frame.columns:
        if column not in used and (match := _POSITION.fullmatch(heading_of(column))):
            before, number, after = match.groups()
            series[before, after][column] = float(number.replace(",", "."))
    series.pop(("Column", ""), None)  # these stand for missing headings, and are no positions
    found = {texts: positions for texts, positions in series.items() if len(positions) >= 3}
    if not found:
        return {}
    if len(found) > 1:
        raise InputError(
            f"{table.name} has {len(found)} series of numbered columns, which start with "
            f"{listing(repr(next(iter(positions))) for positions in found.values())}. Keep the one "
            "that holds the curves, and remove or rename the others."
        )
    (before, _), positions = found.popitem()
    # In day-1, day-2 and so on, the dash is no minus sign.
    if before[-1:].isalpha() and all(column.startswith(f"{before}-") for column in positions):
        return {column: abs(number) for column, number in positions.items()}
    return positions


def _lengthen(table: Table, names: dict[str, str]) -> tuple[Table, dict[str, str]]:
    """Turn a table with a column per position into a long one. Any other is left as it is."""
    positions = _positions(table, list(names.values()))
    if not positions:
        return table, names
    numbers = list(positions.values())
    if len(repeated := pd.Series(numbers)[pd.Series(numbers).duplicated()]):
        raise InputError(
            f"{table.name} has two columns for the position {repeated.iloc[0]:g}. Give each curve "
            "a row of its own."
        )
    values = np.column_stack([table.numbers(column) for column in positions])
    row, column = np.nonzero(~np.isnan(values))
    if not len(row):
        raise InputError(f"{table.name}: the columns {listing(positions, 5)} are all empty.")
    message = f"{table.name}: read the columns {listing(positions, 5)} as positions along a curve."
    if empty := values.size - len(row):
        rows = table.frame.index[np.isnan(values).any(1)]
        message += f" Left out {counted(empty, 'empty cell')}, in row {listing(rows, 50)}."
    table.provenance.note(message)

    frame = table.frame.drop(columns=list(positions)).iloc[row]
    cells = {
        "position": np.array(numbers)[column],
        "value": values[row, column],
    }
    added = {role: f"{role} on the curve" if table.find(role) else role for role in cells}
    for role, own in cells.items():
        # With an exponent, a number cannot be read as having a thousands separator.
        frame[added[role]] = pd.Series([f"{n:.16e}" for n in own], frame.index, object)
    return replace(table, frame=frame, kept=table.positions[row]), names | added
