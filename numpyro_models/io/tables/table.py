"""A table whose cells stay text until a model asks for numbers or labels."""

import shlex
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_models.errors import InputError
from numpyro_models.io.cells import MISSING, MISSING_NUMBER
from numpyro_models.io.numbers import decimal_mark, is_bound, is_number, limit_of, parse_number
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.tables import headers, selection
from numpyro_models.io.tables.selection import Where
from numpyro_models.io.text import composed, counted, fold, listing, outline

Columns: TypeAlias = Mapping[str, str | int]
"""The column of each role, as a name or a position from 1."""

_LISTED_ROWS = 50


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
        places: The name of the column at each position in the file, counted from 1.
        has_header: False if the columns are only numbered, as Column1, Column2 and so on.
    """

    frame: pd.DataFrame
    name: str
    folder: Path = Path()
    delimiter: str = ""
    categories: dict[str, list[str]] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    kept: np.ndarray | None = None
    source: pd.DataFrame | None = None
    places: dict[int, str] = field(default_factory=dict)
    has_header: bool = True

    @property
    def positions(self) -> np.ndarray:
        """Each row's position among the rows that were read, counted from 0."""
        return np.arange(len(self)) if self.kept is None else self.kept

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, name: str | int) -> str | None:
        """The column called `name`, in any letter case and with spaces for '_', or None.

        An integer is a position from 1. So is a number as text, unless it is a column's name.
        """
        names = list(self.frame.columns)
        if isinstance(name, str):
            found = [c for c in names if c == name]
            found = found or [c for c in names if fold(name) in (fold(c), _folded_heading(c))]
            found = found or [c for c in names if fold(c).replace(" ", "_") == fold(name)]
            if len(found) > 1:
                places = [place for place, column in self.places.items() if column in found]
                raise InputError(
                    f"{self.name} has {len(found)} columns called {name!r}, at the positions "
                    f"{listing(places)}. Rename one, or give each role's position, as in "
                    f"--column {name}={min(places, default=1)}. {self._first_row()}"
                )
            if found:
                return found[0]
        placed = self.places.get(headers.as_position(name))
        return placed if placed in names else None

    def column(self, name: str | int, cure: str = "Check the spelling.") -> str:
        """As `find`, but the column must be there. `cure` ends the message if it is not."""
        if (found := self.find(name)) is not None:
            return found
        if not self.has_header:
            raise InputError(
                f"{self.name} has no header, and no column {name!r}. {self._first_row()} Give "
                "--no-header and each role's position from 1, as in "
                f"--column {'ROLE' if headers.as_position(name) else name}=1. A formula calls "
                "the third column Column3."
            )
        if self.source is not None and is_geographic(self.source):
            cure += " Its geometry is not read: put the coordinates in columns of their own."
        raise InputError(
            f"{self.name} has no column {name!r}; its columns are "
            f"{listing(map(repr, self.frame.columns), 20)}. {cure}"
        )

    def roles(
        self,
        required: Sequence[str],
        optional: Sequence[str] = (),
        columns: Columns | None = None,
    ) -> dict[str, str]:
        """The column for each role: the one that `columns` gives, or the one of the role's name."""
        given = {fold(role): name for role, name in (columns or {}).items()}
        known = [*required, *optional]
        if unknown := [role for role in given if role not in known]:
            raise InputError(f"{unknown[0]!r} is not a column role. Use one of {listing(known)}.")
        found = {role: self.column(name) for role, name in given.items()}
        for role in (role for role in known if role not in found):
            name = self.find(role)
            if name is not None and name not in found.values():
                found[role] = name
            elif role in required:
                cure = (
                    f"Say which to use with --column {role}=NAME, or by its position from 1, as "
                    f"in --column {role}=3."
                )
                self.column(role, cure)
                raise InputError(f"{self.name}: column {name!r} has another role. {cure}")
        return {role: found[role] for role in known if role in found}

    def select(self, where: Where | None) -> "Table":
        """The rows that `where` asks for, with a note of how many they are; see `read_table`."""
        if not where:
            return self
        keep = np.ones(len(self), bool)
        conditions, others = [], []
        for name, values in selection.parse_where(where).items():
            column = self.column(name, "Check the column in --where.")
            numeric = self.is_numeric(column)
            labels = self._trimmed(column) if numeric else pd.Series(self.labels(column))
            distinct = labels.unique().tolist()
            place = f"{self.name}, column {column!r}"
            chosen = selection.chosen_labels(values, distinct, place, numeric=numeric)
            keep &= labels.isin(chosen).to_numpy()
            conditions.append(f"{column} is {' or '.join(values)}")
            others += [repr(label) for label in distinct if label not in chosen]
        condition = " and ".join(conditions)
        if not keep.any():
            raise InputError(f"{self.name} has no row where {condition}. Change --where.")
        left_out = f" Left out: {listing(others)}." if others else ""
        self.provenance.note(
            f"{self.name}: kept {counted(keep.sum(), 'row')} of {len(self):,}, where {condition}."
            + left_out
        )
        return self.take(keep)

    def note_pooled(self, used: Iterable[str | None], cure: str = "") -> list[str]:
        """Note each unused column that seems to tell sessions, muscles, images or such apart.

        Args:
            used: The columns that have a role or are in a formula.
            cure: Another way out than --where, such as 'give --column section={column}'.

        Returns:
            The columns that were noted.
        """
        taken = {self.find(name) for name in used if name}
        noted = []
        for column in self.frame.columns:
            kind = selection.kind_of_grouping(headers.heading_of(column))
            if kind is None or column in taken:
                continue
            labels = self._trimmed(column)[~self.missing(column)].unique().tolist()
            if 1 < len(labels) <= len(self) / 2:
                other = f", or {cure.replace('{column}', column)}" if cure else ""
                self.provenance.note(
                    f"{self.name}: column {column!r} is not used, and seems to tell "
                    f"{len(labels):,} {kind} apart ({listing(labels, 5)}). Their rows are pooled. "
                    f"Choose one with --where {shlex.quote(f'{column}={labels[0]}')}{other}."
                )
                noted.append(column)
        return noted

    def where(self, position: int, column: str | None = None) -> str:
        """The start of a message about the row at `position`."""
        place = f"{self.name}, row {self.frame.index[position]}"
        return place if column is None else f"{place}, column {column!r}"

    def take(self, keep: np.ndarray) -> "Table":
        """The rows that a boolean mask or an array of positions selects."""
        return replace(self, frame=self.frame.iloc[keep], kept=self.positions[keep])

    def missing(self, column: str, *, numeric: bool = False) -> np.ndarray:
        """Booleans for the cells that hold no value. More spellings count in a numeric column."""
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
            self._note_incomplete(np.flatnonzero(lacking), gaps)
        return self.take(~lacking)

    def is_numeric(self, column: str) -> bool:
        """Whether most of a column's distinct values are numbers, and none a code like 007."""
        values = set(self._trimmed(column)[~self.missing(column, numeric=True)])
        coded = any(len(v) > 1 and v[0] == "0" and v.isdigit() for v in values)
        numbers = sum(map(is_number, values))
        bounds = sum(map(is_bound, values)) if numbers > 2 else 0
        mostly = 2 * numbers > len(values) - bounds
        return mostly and not coded and column not in self.categories

    def numbers(self, column: str, cure: str = "Correct the cell, or empty it.") -> np.ndarray:
        """A column as floats, with NaN where a value is missing."""
        texts = self._trimmed(column).tolist()
        mark = self._decimal_mark(column, texts)
        values = np.full(len(self), np.nan)
        for i in np.flatnonzero(~self.missing(column, numeric=True)).tolist():
            value = parse_number(texts[i], mark)
            if value is None and is_bound(texts[i]):
                raise InputError(
                    f"{self.describe_bounds(column)} Replace each with a number, or empty it to "
                    "drop the row."
                )
            if value is None or not np.isfinite(value):
                like = f" with the decimal mark {mark!r}" if is_number(texts[i]) else ""
                raise InputError(
                    f"{self.where(i, column)}: {texts[i]!r} is not a finite number{like}. {cure}"
                )
            values[i] = value
        return values

    def bounds(self, column: str) -> np.ndarray:
        """Booleans for the cells of a column that are bounds, such as '89+' or '<5'."""
        return self._trimmed(column).map(is_bound).to_numpy(bool)

    def describe_bounds(self, column: str) -> str:
        """The start of a message about a column that has bounds among its numbers."""
        bounded = self._trimmed(column)[self.bounds(column)]
        verb = "holds a bound" if len(bounded) == 1 else "hold bounds"
        return (
            f"{self.name}, column {column!r}: {counted(len(bounded), 'cell')} {verb} in place of "
            f"a number ({listing(map(repr, bounded.unique()), 5)}, in row "
            f"{listing(bounded.index)})."
        )

    def labels(self, column: str) -> np.ndarray:
        """A column as typed, less surrounding spaces. Labels that look alike get a warning."""
        twins = defaultdict(list)
        for label in dict.fromkeys(map(composed, self.frame[column])):
            number = parse_number(label.strip(), ".")
            twins[outline(label) if number is None else number].append(label)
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

    def with_numbers(self, column: str, values: np.ndarray) -> "Table":
        """The table with a column of numbers added or replaced. NaN is an empty cell."""
        texts = ["" if np.isnan(value) else f"{value:.17e}" for value in values]
        frame = self.frame.copy()
        frame[column] = np.array(texts, object)
        return replace(self, frame=frame)

    def with_limits(self, column: str, *, empty: bool = False) -> "Table":
        """The table with each bound in a column put at its limit, or else emptied."""
        frame, bounded = self.frame.copy(), self.bounds(column)
        limits = self._trimmed(column).map(lambda cell: "" if empty else limit_of(cell))
        frame[column] = np.where(bounded, limits, frame[column])
        return replace(self, frame=frame)

    def with_results(self, results: Mapping[str, ArrayLike] | pd.DataFrame) -> pd.DataFrame:
        """The rows as they were given, with new columns; see `beside`."""
        if self.source is not None:
            return beside(self.source.iloc[self.positions], results)
        return beside(self.frame.reset_index(drop=True), results)

    def _trimmed(self, column: str) -> pd.Series:
        return self.frame[column].str.strip().str.normalize("NFC")

    def _first_row(self) -> str:
        """A sentence that shows what each position holds."""
        first = self.frame.iloc[0]
        shown = (f"{n}: {first[c].strip()[:20]!r}" for n, c in self.places.items() if c in first)
        return f"By position, row {self.frame.index[0]} holds {listing(shown, 20)}."

    def _note_incomplete(self, positions: np.ndarray, gaps: Mapping[str, np.ndarray]) -> None:
        """List the first of the rows that are dropped, by their first cell too if it names them."""
        first = self.frame.iloc[:, 0]
        is_identifier = first.is_unique
        rows = []
        for i in positions[:_LISTED_ROWS].tolist():
            identity = f"{first.name} {first.iloc[i].strip()}: " if is_identifier else ""
            lacks = " or ".join(column for column, gap in gaps.items() if gap[i])
            rows.append(f"row {self.frame.index[i]} ({identity}no {lacks})")
        more = f" and {len(positions) - len(rows)} more" if len(positions) > len(rows) else ""
        self.provenance.note(
            f"{self.name}: dropped {counted(len(positions), 'incomplete row')} of {len(self):,}: "
            f"{', '.join(rows)}{more}."
        )

    def _decimal_mark(self, column: str, texts: list[str]) -> str:
        """1,234 could mean either: ask the column, then the table, then the delimiter."""
        unclear = [i for i, t in enumerate(texts) if ("," in t or "." in t) and is_number(t)]
        if not unclear:
            return "."
        if mark := decimal_mark(texts):
            return mark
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


def is_geographic(frame: pd.DataFrame) -> bool:
    """Whether a DataFrame is GeoPandas', which need not be installed."""
    return type(frame).__name__ == "GeoDataFrame"


def _folded_heading(column: str) -> str:
    return fold(headers.heading_of(column))
