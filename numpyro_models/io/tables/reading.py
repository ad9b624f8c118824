"""From a file or a DataFrame to a `Table`."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeAlias

import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.io import cells
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.tables import headers, selection
from numpyro_models.io.tables.selection import Where
from numpyro_models.io.tables.table import Table, is_geographic
from numpyro_models.io.text import composed, counted, listing

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Table
"""A table as the loaders take it: the path of a file, a DataFrame, or a `Table`."""


def read_table(
    source: TableSource,
    *,
    expect: Iterable[str | int] = (),
    provenance: Provenance | None = None,
    where: Where | None = None,
    no_header: bool = False,
) -> Table:
    """Read a delimited text file, a workbook or a DataFrame.

    Args:
        source: A path, a DataFrame, or a table that has been read already.
        expect: Column names that help to find the header under a title, and the right sheet.
            Positions among them are passed over.
        provenance: Where to put notes and the checksum; by default a new one.
        where: The rows to keep: {column: value or values}, 'COLUMN=VALUE', or a list of such
            strings. A row must have one of the values in each of the columns.
        no_header: The file's first row is data. Its columns are Column1, Column2 and so on.

    Returns:
        The rows that were asked for, as text.
    """
    if isinstance(source, Table):
        return source.select(where)
    provenance = provenance or Provenance()
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, provenance).select(where)
    path = cells.table_path(source)
    expect = [*expect, *selection.parse_where(where or {})]
    provenance.add_file(path)
    if cells.is_workbook(path):
        sheets = {name: rows for name, rows in cells.read_sheets(path).items() if rows} or {"": []}
        best = max(sheets, key=lambda s: max(headers.count_matches(sheets[s], expect), default=0))
        if len(sheets) > 1:
            provenance.note(f"{path}: read the sheet {best!r}, out of {listing(sheets)}.")
        rows, delimiter = sheets[best], ""
    else:
        rows, delimiter = cells.split_text(cells.read_text(path, provenance), str(path))
    table = table_from_rows(rows, str(path), provenance, expect=expect, no_header=no_header)
    return replace(table, folder=path.parent, delimiter=delimiter).select(where)


def table_from_rows(
    rows: cells.Rows,
    name: str,
    provenance: Provenance,
    *,
    expect: Iterable[str | int] = (),
    no_header: bool = False,
) -> Table:
    """Find the header among `rows`, and make a table of what follows it; see `read_table`."""
    header, start = None, 0
    if rows and no_header:
        start = headers.first_data_row(rows)
    elif rows:
        header, start = headers.find_header(rows, expect)
    body = rows[start:]
    if not body:
        raise InputError(f"{name} has no rows of data. It needs a header, then a row per record.")

    if header is None:
        headings = [""] * max(len(row) for _, row in body)
        if start:
            provenance.note(f"{name}: skipped {counted(start, 'row')} above the data.")
        if not no_header:
            provenance.note(f"{name} seems to have no header, so row {body[0][0]} is read as data.")
    else:
        headings = _headings(rows[header][1], body, name)
        if header:
            provenance.note(f"{name}: skipped {counted(header, 'row')} above the header.")
        if start > header + 1:
            lines = listing(line for line, _ in rows[header + 1 : start])
            provenance.note(f"{name}: row {lines} is taken as part of the header, and skipped.")

    names = headers.distinct_names(headings)
    padded = [(row + [""] * len(names))[: len(names)] for _, row in body]
    frame = pd.DataFrame(padded, index=[line for line, _ in body], columns=names, dtype=object)
    used = [
        bool(heading) or any(cell.strip() for cell in frame.iloc[:, i])
        for i, heading in enumerate(headings)
    ]
    return Table(
        frame.loc[:, used],
        name,
        provenance=provenance,
        places=dict(enumerate(names, 1)),
        has_header=header is not None,
    )


def _headings(header: list[str], body: cells.Rows, name: str) -> list[str]:
    """The header's cells, checked to cover every row."""
    headings = [cell.strip() for cell in header]
    if all(len(row) == len(headings) + 1 and row[-1].strip() for _, row in body):
        headings = ["", *headings]  # R writes row names without a heading
    for line, row in body:
        if any(cell.strip() for cell in row[len(headings) :]):
            raise InputError(
                f"{name}, row {line}: {len(row)} cells under {len(headings)} headings. Put quotes "
                "around any cell that holds the delimiter, or add the missing heading."
            )
    return headings


def _from_frame(source: pd.DataFrame, provenance: Provenance) -> Table:
    name = "The GeoDataFrame" if is_geographic(source) else "The DataFrame"
    if source.empty:
        raise InputError(f"{name} is empty. It needs a row per record.")
    plain = pd.DataFrame(source)
    frame = plain.astype(object).where(plain.notna(), "").map(cells.cell_text).astype(object)
    names = headers.distinct_names([str(column).strip() for column in source.columns])
    categories = {
        column: [composed(cells.cell_text(label).strip()) for label in dtype.categories]
        for column, dtype in zip(names, source.dtypes, strict=True)
        if isinstance(dtype, pd.CategoricalDtype)
    }
    return Table(
        frame.set_axis(names, axis=1),
        name,
        categories=categories,
        provenance=provenance,
        source=source,
        places=dict(enumerate(names, 1)),
    )
