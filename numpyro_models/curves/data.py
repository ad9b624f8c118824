"""Curves of units within subjects within groups: read, checked and put in one order."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist

from numpyro_models.errors import InputError
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.tables import Table, TableSource, read_table
from numpyro_models.io.text import counted, listing
from numpyro_models.spatial.splines import Spline

T = TypeVar("T")
PerLevel = int | str | Sequence[int]

LEVELS = ("group", "subject", "unit")
AXES = ("x", "y", "z")
ROLES = (*LEVELS, "x", "position", "value")
MOST_DEGREE, MOST_KNOTS = 5, 30


class Levels(NamedTuple, Generic[T]):
    group: T
    subject: T
    unit: T


@dataclass(frozen=True, eq=False)
class Data:
    """Measurements, sorted by group, subject, unit and position. `load` and `from_arrays` make one.

    Attributes:
        units: The labels `group`, `subject` and `unit`, a row per unit.
        location: (units, dimensions) places.
        extent: (units, 2) the positions that count as 0 and 1 on each unit's curve.
        unit_index: Each measurement's row in `units`.
        position: Each measurement's position along its curve, rescaled to run from 0 to 1.
        value: The responses, as given.
        centre: What is subtracted from the responses before the priors apply.
        scale: What they are then divided by.
        splines: The basis of the group, subject and unit curves.
        rescale: 'overall' or 'unit'.
        columns: The table's column for each role.
    """

    units: pd.DataFrame
    location: np.ndarray
    extent: np.ndarray
    unit_index: np.ndarray
    position: np.ndarray
    value: np.ndarray
    centre: float
    scale: float
    splines: tuple[Spline, Spline, Spline]
    rescale: str
    columns: dict[str, str]
    provenance: Provenance = field(default_factory=Provenance)

    @classmethod
    def from_arrays(
        cls,
        *,
        group: ArrayLike,
        subject: ArrayLike,
        unit: ArrayLike,
        location: ArrayLike,
        position: ArrayLike,
        value: ArrayLike,
        **options: Any,
    ) -> "Data":
        """Arrays with an entry (in `location`, or a row) per measurement, and `load`'s options."""
        places = np.atleast_2d(np.asarray(location).T)
        arrays = {"group": group, "subject": subject, "unit": unit, "position": position}
        named = arrays | {"value": value} | dict(zip(AXES, places, strict=False))
        shapes = {np.shape(array) for array in named.values()}
        if len(places) > 3 or shapes != {places.shape[1:2]}:
            raise InputError(
                "Give arrays of one length, with an entry per measurement, and a location of one "
                "to three columns."
            )
        return load(pd.DataFrame({name: np.asarray(a) for name, a in named.items()}), **options)

    def __repr__(self) -> str:
        return f"<curves.Data: {self.description}>"

    @property
    def description(self) -> str:
        sizes = len(self.groups), len(self.subjects), len(self.units), len(self.value)
        return ", ".join(map(counted, sizes, (*LEVELS, "measurement")))

    @cached_property
    def groups(self) -> list[str]:
        return list(dict.fromkeys(self.units["group"]))

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """The labels `group` and `subject`, a row per subject."""
        return self.units[["group", "subject"]].drop_duplicates(ignore_index=True)

    @cached_property
    def subject_of_unit(self) -> np.ndarray:
        return self.units.groupby(["group", "subject"], sort=False).ngroup().to_numpy()

    @cached_property
    def group_of_subject(self) -> np.ndarray:
        return pd.factorize(self.subjects["group"])[0]

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The units of each subject."""
        return _runs(self.subject_of_unit)

    @cached_property
    def rows(self) -> list[np.ndarray]:
        """The measurements of each unit."""
        return _runs(self.unit_index)

    @cached_property
    def distances(self) -> list[np.ndarray]:
        """For each subject, the distance between each pair of its units."""
        return [pdist(self.location[units]) for units in self.members]

    @cached_property
    def diameter(self) -> float:
        """The greatest distance between two units of one subject."""
        return float(max(pairs.max(initial=0) for pairs in self.distances))

    @property
    def span(self) -> tuple[float, float]:
        """The first and last position on the scale that results use."""
        low, high = self.extent[0] if self.rescale == "overall" else (0, 1)
        return float(low), float(high)

    @property
    def standardised(self) -> np.ndarray:
        return (self.value - self.centre) / self.scale

    @cached_property
    def indices(self) -> Levels[np.ndarray]:
        """The group, subject and unit of each measurement."""
        subject = self.subject_of_unit[self.unit_index]
        return Levels(self.group_of_subject[subject], subject, self.unit_index)

    def evaluate(self, *coefficients: Any) -> Any:
        """The sum of the group, subject and unit curves with these coefficients, at each row."""
        levels = zip(coefficients, self.indices, self.splines, strict=True)
        return sum((c[index] * spline.basis(self.position)).sum(1) for c, index, spline in levels)

    def to_frame(self) -> pd.DataFrame:
        """A row per measurement, with columns named by their roles."""
        low, high = self.extent[self.unit_index].T
        return (
            self.units.iloc[self.unit_index]
            .reset_index(drop=True)
            .assign(
                **dict(zip(AXES, self.location[self.unit_index].T, strict=False)),
                position=low + self.position * (high - low),
                value=self.value,
            )
        )


def load(
    table: TableSource,
    *,
    knots: PerLevel = (5, 5, 3),
    degree: PerLevel = 2,
    rescale: str = "overall",
    columns: Mapping[str, str] | None = None,
) -> Data:
    """Read a table with a row per measurement.

    Args:
        table: A path or a DataFrame with the columns `group`, `subject`, `unit`, `x` (and perhaps
            `y` and `z`), `position` and `value`. Labels are read within their group and subject.
        knots: The number of knots: one for all levels, or one each for group, subject and unit.
        degree: The degree of the splines, likewise.
        rescale: 'overall' maps the least and greatest position in the table to 0 and 1; 'unit'
            does so within each unit.
        columns: The column for each role whose name differs.
    """
    counts = _per_level("knots", knots, MOST_KNOTS)
    degrees = _per_level("degree", degree, MOST_DEGREE)
    if rescale not in ("overall", "unit"):
        raise InputError(f"rescale is {rescale!r}. Use overall or unit.")
    source = read_table(table, expect=[*ROLES, *(columns or {}).values()])
    names = source.roles(ROLES, AXES[1:], columns)
    axes = [names[axis] for axis in AXES if axis in names]
    labels, numbers = [names[level] for level in LEVELS], [*axes, names["position"]]
    whole = source.complete(labels=labels, numbers=[*numbers, names["value"]])
    rows = pd.DataFrame({level: _ordered(whole, names[level]) for level in LEVELS})
    rows = rows.assign(**{role: whole.numbers(names[role]) for role in ("position", "value")})
    rows = rows.sort_values(list(rows.columns))
    whole = whole.take(rows.index.to_numpy())
    unit_index = rows.groupby(list(LEVELS), observed=True).ngroup().to_numpy()
    first = np.flatnonzero(np.diff(unit_index, prepend=-1))
    units = rows.iloc[first][list(LEVELS)].astype(str).reset_index(drop=True)

    value, position = rows["value"].to_numpy(), rows["position"].to_numpy()
    for role, column in (("value", value), ("position", position)):
        if np.ptp(column) <= 1e-13 * np.abs(column).max():
            raise InputError(
                f"{source.name}, column {names[role]!r}: every {role} is {column[0]:g}, so there "
                f"is no curve to fit. Check that it is the right column (--column {role}=NAME)."
            )
    extent = np.tile([position.min(), position.max()], (len(units), 1))
    if rescale == "unit":
        extent = _unit_extents(source, names, units)
    low, high = extent[unit_index].T
    position = (position - low) / (high - low)
    group, subject, unit = (
        Spline.at_quantiles(position, *n) for n in zip(degrees, counts, strict=True)
    )
    data = Data(
        units=units,
        location=_locations(whole, axes, units, unit_index, first),
        extent=extent,
        unit_index=unit_index,
        position=position,
        value=value,
        centre=float(value.mean()),
        scale=float(value.std()),
        splines=(group, subject, unit),
        rescale=rescale,
        columns=names,
        provenance=source.provenance,
    )
    _check_design(data, whole)
    return data


def unit_name(units: pd.DataFrame, index: int) -> str:
    group, subject, unit = units.iloc[index]
    return f"unit {unit!r} of subject {subject!r} in group {group!r}"


def _runs(index: np.ndarray) -> list[np.ndarray]:
    return np.split(np.arange(len(index)), np.flatnonzero(np.diff(index)) + 1)


def _per_level(name: str, given: PerLevel, most: int) -> list[int]:
    parts = re.split(r"[,\s]+", given.strip()) if isinstance(given, str) else np.ravel(given)
    if len(parts) not in (1, 3) or not all(str(n).isdecimal() and int(n) <= most for n in parts):
        raise InputError(
            f"{name} is {given!r}. Give a whole number from 0 to {most}, or three of them, for the "
            "group, subject and unit curves."
        )
    return [int(n) for n in parts] * (3 // len(parts))


def _ordered(table: Table, column: str) -> pd.Categorical:
    """Labels in an order that the rows have no part in: a categorical's own, or rat2 < rat10."""

    def natural(label: str) -> tuple:
        parts = re.split(r"(\d+)", label.casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], label

    labels = table.labels(column).tolist()
    order = table.categories.get(column) or sorted(set(labels), key=natural)
    return pd.Categorical(labels, list(dict.fromkeys(order)))


def _locations(
    table: Table, axes: list[str], units: pd.DataFrame, unit_index: np.ndarray, first: np.ndarray
) -> np.ndarray:
    places = np.column_stack([table.numbers(axis) for axis in axes])
    moved = np.abs(places - places[first][unit_index]) > 1e-9 * np.ptp(places, axis=0).max()
    if moved.any():
        row, axis = np.argwhere(moved)[0]
        other = first[unit_index[row]]
        raise InputError(
            f"{table.where(row, axes[axis])}: {unit_name(units, unit_index[row])} has two "
            f"locations, {places[row, axis]:.10g} here and {places[other, axis]:.10g} in row "
            f"{table.frame.index[other]}. Correct one, or give the two units different labels."
        )
    return places[first]


def _unit_extents(table: Table, names: dict[str, str], units: pd.DataFrame) -> np.ndarray:
    """Rows without a value count too: a cell that was not read still has its place in the crypt."""
    keys = [table.frame[names[level]].str.strip().to_numpy(str) for level in LEVELS]
    ends = pd.Series(table.numbers(names["position"])).groupby(keys).agg(["min", "max"])
    extent = ends.loc[pd.MultiIndex.from_frame(units)].to_numpy()
    if len(flat := np.flatnonzero(extent[:, 0] == extent[:, 1])):
        raise InputError(
            f"{table.name}: {unit_name(units, flat[0])} has one position only, which cannot be "
            "rescaled within the unit. Remove the unit, or use --rescale overall."
        )
    return extent


def _check_design(data: Data, table: Table) -> None:
    if len(data.units) == 1:
        raise InputError(
            f"{table.name} holds a single unit, so its curve cannot be told from its subject's or "
            f"its group's. Add units, or check the column {data.columns['unit']!r}."
        )
    if len(data.subjects) == len(data.groups):
        data.provenance.note(
            f"{table.name}: no group has a second subject, so the variation between subjects, and "
            "with it the width of the groups' bands, comes from the prior."
        )
    twice = np.flatnonzero((np.diff(data.unit_index) == 0) & (np.diff(data.position) == 0))
    if len(twice):
        data.provenance.note(
            f"{table.name}: {counted(len(twice), 'row')} with the unit and position of another "
            f"count as repeated measurements (row {listing(sorted(table.frame.index[twice + 1]))})."
        )
