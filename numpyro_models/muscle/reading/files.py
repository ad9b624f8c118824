"""One table of fibres, from one file or several, and from a table of their sections."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.io.cells import cell_text
from numpyro_models.io.formula import variables
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.tables import Columns, Table, TableSource, read_table
from numpyro_models.io.text import composed, counted, fold, listing

REQUIRED = ("x", "y", "type")
OPTIONAL = ("fascicle", "section", "fibre", "donor")


def read_fibres(
    sources: TableSource | Sequence[TableSource],
    section_table: TableSource | None,
    columns: Columns | None,
    formulas: Sequence[str],
    no_header: bool,
) -> tuple[Table, dict[str, str]]:
    """All rows as one table, and the column that has each role. The arguments are `load`'s."""
    given = {fold(role): name for role, name in (columns or {}).items()}
    named = [name for formula in formulas for name in variables(formula)]
    # The donors may be named in the table of sections, so their column is looked for last.
    of_fibres = {role: name for role, name in given.items() if role != "donor"}

    provenance = Provenance()
    expect = ["x", "y", "fascicle", "type", *of_fibres.values()]
    listed = _as_list(sources)
    tables = [
        read_table(source, expect=expect, provenance=provenance, no_header=no_header)
        for source in listed
    ]
    if len(tables) == 1:
        table = tables[0]
        role = table.roles(REQUIRED, OPTIONAL, of_fibres)
    else:
        table, role = _stacked(tables, _section_names(listed), of_fibres, named)

    if section_table is not None:
        used = [*named, given.get("donor", "donor")]
        table = _with_section_table(table, role, section_table, used)
    role.pop("donor", None)
    taken = {*role.values(), *map(table.find, named)}
    if "donor" in given:
        role["donor"] = table.column(given["donor"])
    elif (column := table.find("donor")) and column not in taken:
        role["donor"] = column
    return table, role


def _as_list(sources: TableSource | Sequence[TableSource]) -> list[TableSource]:
    if isinstance(sources, str) or not isinstance(sources, Sequence):
        return [sources]
    if not sources:
        raise InputError("The list of tables is empty. Give a file for each section.")
    return list(sources)


def _section_names(sources: list[TableSource]) -> list[str]:
    """Files' names without the ending, or with their folders if need be. DataFrames are counted."""
    paths = [
        Path(source).resolve() if isinstance(source, str | os.PathLike) else Path(str(number))
        for number, source in enumerate(sources, 1)
    ]
    if (again := pd.Index(paths).duplicated()).any():
        raise InputError(f"{paths[again.argmax()]} is given twice. Give each file once.")
    for length in range(1, max(len(path.parts) for path in paths) + 1):
        names = ["/".join(path.with_suffix("").parts[-length:]) for path in paths]
        if len(set(names)) == len(names):
            return names
    return [os.fspath(path) for path in paths]


def _stacked(
    tables: list[Table], names: list[str], columns: Columns, named: list[str]
) -> tuple[Table, dict[str, str]]:
    """The tables one below the other, under the first one's headings, each its own section."""
    tables = [
        table if table.source is None else replace(table, name=f"DataFrame {name}")
        for table, name in zip(tables, names, strict=True)
    ]
    roles = [table.roles(REQUIRED, OPTIONAL, columns) for table in tables]
    shared = {"section": "section"}
    for role in reversed(roles):
        shared |= role
    headings = {fold(column): column for table in reversed(tables) for column in table.frame}
    needed = [name for name in named if any(table.find(name) for table in tables)]
    needed += [shared[r] for r in ("fascicle", "donor") if r in shared and r not in columns]

    frames, labels = [], []
    for table, role, name in zip(tables, roles, names, strict=True):
        used = [table.column(column, "The other tables have it.") for column in needed]
        frame = _with_plain_numbers(table, [role["x"], role["y"], *set(used) - {*role.values()}])
        renamed = {column: headings[fold(column)] for column in frame}
        frame = frame.rename(columns=renamed | {role[r]: shared[r] for r in role})
        frames.append(frame.set_axis([f"{row} of {table.name}" for row in frame.index]))
        labels.append(_own_sections(table, role.get("section"), name))

    distinct = [label for own in labels for label in set(own) - {""}]
    for frame, own, name in zip(frames, labels, names, strict=True):
        if len(set(distinct)) < len(distinct):
            own = np.where((own == "") | (own == name), own, np.char.add(f"{name}/", own))
        frame[shared["section"]] = own.astype(object)

    first = tables[0]
    if len(set(first.provenance.checksums.values())) < len(first.provenance.checksums):
        _note_copies(first.provenance)
    are_ordered_alike = all(table.categories == first.categories for table in tables)
    stacked = Table(
        pd.concat(frames).fillna(""),
        f"The {len(tables)} tables",
        categories=first.categories if are_ordered_alike else {},
        provenance=first.provenance,
        places=first.places,
        has_header=first.has_header,
    )
    return stacked, shared


def _own_sections(table: Table, column: str | None, name: str) -> np.ndarray:
    """Each row's section: from the table's own column, with '' where that is empty, or `name`."""
    if column is None:
        return np.full(len(table), name)
    return np.where(table.missing(column), "", table.labels(column))


def _note_copies(provenance: Provenance) -> None:
    first_with: dict[str, str] = {}
    for path, checksum in provenance.checksums.items():
        if first_with.setdefault(checksum, path) != path:
            provenance.note(
                f"{path} is an exact copy of {first_with[checksum]}, and counts as a second "
                "section. If it is the same one, leave it out."
            )


def _with_plain_numbers(table: Table, columns: list[str]) -> pd.DataFrame:
    """The cells, with these columns' numbers rewritten, as decimal marks differ between files."""
    frame = table.frame.copy()
    for column in filter(table.is_numeric, columns):
        values = table.numbers(column).tolist()
        frame[column] = ["" if np.isnan(value) else cell_text(value) for value in values]
    return frame


def _with_section_table(
    fibres: Table, role: dict[str, str], source: TableSource, used: list[str | int]
) -> Table:
    """The fibres' table, with each row's section's columns from `source` beside it."""
    if "section" not in role:
        raise InputError(
            f"{fibres.name} has one section, so --section-table has nothing to describe. Give "
            "several files, or name the sections' column with --column section=NAME."
        )
    table = read_table(source, expect=[role["section"], "file"], provenance=fibres.provenance)
    key = table.find(role["section"]) or table.find("file")
    key = key or table.column("section", "It must name each section, or each file.")
    own = _own_sections(fibres, role["section"], "")
    sections = [label for label in dict.fromkeys(own.tolist()) if label]
    labels = pd.Index([_section_meant(label, sections) for label in table.labels(key).tolist()])
    if labels.has_duplicates:
        row = int(labels.duplicated().argmax())
        raise InputError(
            f"{table.where(row, key)}: section {labels[row]!r} has a second row. Keep one."
        )
    if missing := [label for label in sections if label not in labels]:
        raise InputError(
            f"{table.name}, column {key!r} has no row for the section {listing(missing)}. Add one "
            "for each section, under that name."
        )
    if spare := [label for label in labels if label not in sections]:
        fibres.provenance.note(
            f"{table.name}: there are no fibres for {counted(len(spare), 'row')} "
            f"({listing(spare)})."
        )

    wanted = [column for name in used if isinstance(name, str) and (column := table.find(name))]
    if both := [column for column in wanted if column != key and fibres.find(column)]:
        raise InputError(
            f"{table.name} and {fibres.name} both have a column {both[0]!r}. Rename one."
        )
    added = [column for column in table.frame if column != key and not fibres.find(column)]
    cells = _with_plain_numbers(table, wanted)[added].set_axis(labels).reindex(own).fillna("")
    frame = fibres.frame.assign(**{column: cells[column].to_numpy(object) for column in added})
    return replace(fibres, frame=frame, categories=table.categories | fibres.categories)


def _section_meant(label: str, sections: list[str]) -> str:
    """The section that a label names: by itself, or as a path to the section's file."""
    if label in sections:
        return label
    path = "/" + re.sub(r"\.[A-Za-z]\w*$", "", label.replace("\\", "/"))
    found = [section for section in sections if path.endswith(f"/{composed(section)}")]
    return max(found, key=len, default=label)
