"""Tables as people save them. Cells stay text until a model asks for numbers or labels."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_models.errors import InputError
from numpyro_models.io import cells
from numpyro_models.io.numbers import decimal_mark, is_number, parse_number
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.text import counted, listing

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame

MISSING = frozenset({"", "n/a", "#n/a", "(null)", "null", "<na>", "nan"})
# These could be somebody's initials or a real category, so they are missing only among numbers.
MISSING_NUMBER = MISSING | {"na", "none", ".", "-", "--", "?", "\u2013", "\u2014"}


@dataclass(frozen=True, eq=False)
class Table:
    """A table of text cells that knows its file and row numbers, for messages.

    Attributes:
        frame: The cells, indexed by the row number that a spreadsheet shows.
        name: What messages call the table.
        folder: What paths in the table are relative to.
        delimiter: Between cells, or '' where the source has typed cells.
        categories: The order of the labels, for a DataFrame's categorical columns.
        kept: The positions that these rows had when read, once some have been dropped.
        source: The DataFrame that was read, if it was one.
    """

    frame: pd.DataFrame
    name: str
    folder: Path = Path()
    delimiter: str = ""
    categories: dict[str, list[str]] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    kept: np.ndarray | None = None
    source: pd.DataFrame | None = None

    @property
    def positions(self) -> np.ndarray:
        """Each row's position among the rows that were read, counted from 0."""
        return np.arange(len(self)) if self.kept is None else self.kept

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, name: str) -> str | None:
        """The column called `name`, in any letter case, or None."""
        names = list(self.frame.columns)
        found = [c for c in names if c == name] or [c for c in names if _fold(c) == _fold(name)]
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns called {name!r}. Rename one.")
        return found[0] if found else None

    def column(self, name: str, cure: str = "Check the spelling.") -> str:
        """As `find`, but the column must be there."""
        if (found := self.find(name)) is None:
            raise InputError(
                f"{self.name} has no column {name!r}; its columns are "
                f"{listing(map(repr, self.frame.columns), 20)}. {cure}"
            )
        return found

    def roles(
        self,
        required: Sequence[str],
        optional: Sequence[str] = (),
        columns: Mapping[str, str] | None = None,
    ) -> dict[str, str]:
        """The column for each role: the one that `columns` gives, or the one of the role's name."""
        given = {_fold(role): name for role, name in (columns or {}).items()}
        known = [*required, *optional]
        if unknown := [role for role in given if role not in known]:
            raise InputError(f"{unknown[0]!r} is not a column role. Use one of {listing(known)}.")
        found = {role: self.column(name) for role, name in given.items()}
        for role in (role for role in known if role not in found):
            name = self.find(role)
            if name is not None and name not in found.values():
                found[role] = name
            elif role in required:
                cure = f"Say which to use with --column {role}=NAME."
                self.column(role, cure)
                raise InputError(f"{self.name}: column {name!r} has another role. {cure}")
        return {role: found[role] for role in known if role in found}

    def where(self, position: int, column: str | None = None) -> str:
        """The start of a message about the row at `position`."""
        place = f"{self.name}, row {self.frame.index[position]}"
        return place if column is None else f"{place}, column {column!r}"

    def take(self, keep: np.ndarray) -> "Table":
        """The rows that a boolean mask or an array of positions selects."""
        return replace(self, frame=self.frame.iloc[keep], kept=self.positions[keep])

    def missing(self, column: str, *, numeric: bool = False) -> np.ndarray:
        folded = self._trimmed(column).str.casefold()
        return folded.isin(MISSING_NUMBER if numeric else MISSING).to_numpy(bool)

    def complete(self, *, numbers: Iterable[str] = (), labels: Iterable[str] = ()) -> "Table":
        """Drop, and list, the rows that lack any of these columns."""
        gaps = {column: self.missing(column) for column in labels}
        gaps |= {column: self.missing(column, numeric=True) for column in numbers}
        lacking = np.any([np.zeros(len(self), bool), *gaps.values()], axis=0)
        if lacking.all():
            columns = listing(repr(column) for column, gap in gaps.items() if gap.any())
            raise InputError(
                f"{self.name}: every row lacks a value in {columns}. Fill these in, or use other "
                "columns."
            )
        if lacking.any():
            rows = (
                f"row {self.frame.index[i]} ({self._identity(i)}no "
                f"{' or '.join(column for column, gap in gaps.items() if gap[i])})"
                for i in np.flatnonzero(lacking).tolist()
            )
            self.provenance.note(
                f"{self.name}: dropped {counted(lacking.sum(), 'incomplete row')} of "
                f"{len(self):,}: {listing(rows, 50)}."
            )
        return self.take(~lacking)

    def is_numeric(self, column: str) -> bool:
        """Whether most of a column's distinct values are numbers, and none a code like 007."""
        values = set(self._trimmed(column)[~self.missing(column, numeric=True)])
        coded = any(len(v) > 1 and v[0] == "0" and v.isdigit() for v in values)
        mostly = 2 * sum(map(is_number, values)) > len(values)
        return mostly and not coded and column not in self.categories

    def numbers(self, column: str, cure: str = "Correct the cell, or empty it.") -> np.ndarray:
        """A column as floats, with NaN where a value is missing."""
        texts = self._trimmed(column).tolist()
        mark = self._decimal_mark(column, texts)
        values = np.full(len(self), np.nan)
        for i in np.flatnonzero(~self.missing(column, numeric=True)).tolist():
            value = parse_number(texts[i], mark)
            if value is None or not np.isfinite(value):
                like = f" with the decimal mark {mark!r}" if is_number(texts[i]) else ""
                raise InputError(
                    f"{self.where(i, column)}: {texts[i]!r} is not a finite number{like}. {cure}"
                )
            values[i] = value
        return values

    def labels(self, column: str) -> np.ndarray:
        """A column as typed, less surrounding spaces. Labels that look alike get a warning."""
        twins = defaultdict(list)
        for label in dict.fromkeys(self.frame[column]):
            number = parse_number(label.strip(), ".")
            twins[_fold(label) if number is None else number].append(label)
        for alike in (alike for alike in twins.values() if len(alike) > 1):
            same = len({label.strip() for label in alike}) == 1
            self.provenance.note(
                f"{self.name}, column {column!r}: the labels {listing(map(repr, alike))} "
                + (
                    "differ only in spaces and count as one."
                    if same
                    else "look alike but count as different. If they are one, spell them alike."
                )
            )
        return self._trimmed(column).to_numpy(str)

    def with_results(self, results: Mapping[str, ArrayLike] | pd.DataFrame) -> pd.DataFrame:
        """The rows as they were given, with new columns; see `beside`."""
        if self.source is not None:
            return beside(self.source.iloc[self.positions], results)
        return beside(self.frame.reset_index(drop=True), results)

    def _trimmed(self, column: str) -> pd.Series:
        return self.frame[column].str.strip()

    def _identity(self, position: int) -> str:
        """Name a row by its first cell too, where that identifies it."""
        first = self.frame.iloc[:, 0]
        return f"{first.name} {first.iloc[position].strip()}: " if first.is_unique else ""

    def _decimal_mark(self, column: str, texts: list[str]) -> str:
        """1,234 could mean either: ask the column, then the table, then the delimiter."""
        unclear = [i for i, t in enumerate(texts) if ("," in t or "." in t) and is_number(t)]
        if not unclear or (mark := decimal_mark(texts)):
            return mark if unclear and mark else "."
        if self.delimiter:
            mark = decimal_mark(cell.strip() for cell in self.frame.head(500).to_numpy().ravel())
        commas = [i for i in unclear if "," in texts[i]]
        if not commas and mark != ",":
            return "."
        if mark == "." or (commas and (mark or self.delimiter == ";")):
            return mark or ","
        first = (commas or unclear)[0]
        raise InputError(
            f"{self.where(first, column)}: {texts[first]!r} could have a decimal mark or a "
            "thousands separator. Save the table with decimal points and no separators."
        )


def beside(given: pd.DataFrame, results: Mapping[str, ArrayLike] | pd.DataFrame) -> pd.DataFrame:
    """`given` with new columns, row by row. One of its own of the same name gets '_input' added."""
    new = pd.DataFrame(dict(results)).set_axis(given.index)
    return pd.concat([given.rename(columns={name: f"{name}_input" for name in new}), new], axis=1)


def read_table(
    source: TableSource, *, expect: Iterable[str] = (), provenance: Provenance | None = None
) -> Table:
    """Read a delimited text file, a workbook or a DataFrame.

    Args:
        source: A path or a DataFrame.
        expect: Column names that help to find the header under a title, and the right sheet.
        provenance: Where to put notes and the checksum; by default a new one.
    """
    provenance = provenance or Provenance()
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, provenance)
    path, wanted = Path(source), {_fold(name) for name in expect}
    cells.check_file(path)
    provenance.add_file(path)
    if cells.is_workbook(path):
        sheets = {name: rows for name, rows in cells.read_sheets(path).items() if rows} or {"": []}
        best = max(sheets, key=lambda s: max(_matches(sheets[s], wanted), default=0))
        if len(sheets) > 1:
            provenance.note(f"{path}: read the sheet {best!r}, out of {listing(sheets)}.")
        rows, delimiter = sheets[best], ""
    else:
        rows, delimiter = cells.split_text(cells.read_text(path, provenance), str(path))
    table = table_from_rows(rows, str(path), provenance, expect=wanted)
    return replace(table, folder=path.parent, delimiter=delimiter)


def table_from_rows(
    rows: cells.Rows, name: str, provenance: Provenance, *, expect: Iterable[str] = ()
) -> Table:
    """Find the header among `rows`, and make a table of what follows it."""
    widths = [sum(bool(cell.strip()) for cell in row) for _, row in rows[:30]]
    scores = [
        (matches, 2 * width > max(widths))
        for matches, width in zip(_matches(rows, set(map(_fold, expect))), widths, strict=True)
    ]
    start = scores.index(max(scores)) if rows else 0
    body = rows[start + 1 :]
    if not body:
        raise InputError(f"{name} has no rows of data. It needs a header, then a row per record.")
    if start:
        provenance.note(f"{name}: skipped {counted(start, 'row')} above the header.")
    header = [cell.strip() for cell in rows[start][1]]
    if all(len(row) == len(header) + 1 and row[-1].strip() for _, row in body):
        header = ["", *header]  # R writes row names without a heading
    for line, row in body:
        if any(cell.strip() for cell in row[len(header) :]):
            raise InputError(
                f"{name}, row {line}: {len(row)} cells under {len(header)} headings. Put quotes "
                "around any cell that holds the delimiter, or add the missing heading."
            )
    padded = [(row + [""] * len(header))[: len(header)] for _, row in body]
    frame = pd.DataFrame(padded, index=[line for line, _ in body], columns=header, dtype=object)
    used = [
        bool(title) or any(c.strip() for c in frame.iloc[:, i]) for i, title in enumerate(header)
    ]
    return Table(frame.loc[:, used], name, provenance=provenance)


def _from_frame(source: pd.DataFrame, provenance: Provenance) -> Table:
    if source.empty:
        raise InputError("The DataFrame is empty. It needs a row per record.")
    frame = source.astype(object).where(source.notna(), "").map(cells.cell_text).astype(object)
    frame.columns = [str(column).strip() for column in source.columns]
    categories = {
        str(column).strip(): [cells.cell_text(label).strip() for label in dtype.categories]
        for column, dtype in source.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype)
    }
    return Table(
        frame, "The DataFrame", categories=categories, provenance=provenance, source=source
    )


def _matches(rows: cells.Rows, wanted: set[str]) -> list[int]:
    return [len(wanted.intersection(map(_fold, row))) for _, row in rows[:30]]


def _fold(text: str) -> str:
    return " ".join(text.split()).casefold()
