"""Checked pulses: where each was given, and the response that it evoked."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.io.formula import column_kinds
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.tables import Table, TableSource
from numpyro_models.io.text import counted, listing
from numpyro_models.tms.geometry import Plane, diameter, group_pulses
from numpyro_models.tms.recording import ROLES, find_roles, read_recording
from numpyro_models.tms.waveforms import Reduction, SignalOptions, amplitudes

MAX_PULSES = 10_000  # per subject
_TOTAL = re.compile(
    r"\s*((grand |sub-?)?totals?|sum|mean|average|median|gesamt|summe|somme)\s*:?\s*", re.IGNORECASE
)


class ReadOptions(SignalOptions, total=False):
    """The keywords that every TMS model's `load` hands to `read_pulses`."""

    columns: Mapping[str, str] | None
    sheet: str | None
    response: str
    floor: float | None
    projection: str


@dataclass(frozen=True, eq=False)
class Pulses:
    """A row per pulse.

    Attributes:
        device: x, y and, if the file has it, z.
        mep: The amplitude as recorded.
        target: The label of the place that the pulse was aimed at.
        replicate: Its number among that target's pulses.
        plane: The map from `device` to `points`.
        scale: 'log' models the log of the amplitude, 'raw' the value itself.
        floor: Amplitudes up to this one are only known to be that small.
        subject: Labels, where a model asked for them.
    """

    device: np.ndarray
    mep: np.ndarray
    target: np.ndarray
    replicate: np.ndarray
    plane: Plane
    scale: str = "log"
    floor: float | None = None
    subject: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.mep)

    @cached_property
    def points(self) -> np.ndarray:
        """The (n, 2) coordinates that are modelled."""
        return self.plane.project(self.device)

    @cached_property
    def diameter(self) -> float:
        return diameter(self.points)

    @cached_property
    def censored(self) -> np.ndarray:
        return self.mep <= (-np.inf if self.floor is None else self.floor)

    @cached_property
    def response(self) -> np.ndarray:
        """What is modelled. A censored pulse has the floor's value."""
        values = self.mep if self.floor is None else np.maximum(self.mep, self.floor)
        return np.log(values) if self.scale == "log" else values

    @property
    def log_jacobian(self) -> np.ndarray:
        """Added to a log-likelihood of `response`, this gives that of the amplitude."""
        return np.where(self.censored | (self.scale == "raw"), 0.0, -self.response)

    @property
    def label(self) -> str:
        return "log MEP" if self.scale == "log" else "MEP"

    def to_response(self, amplitude: float, name: str = "The threshold") -> float:
        """An amplitude on the modelled scale."""
        if not np.isfinite(amplitude) or (self.scale == "log" and amplitude <= 0):
            kind = "positive" if self.scale == "log" else "finite"
            raise InputError(f"{name} is {amplitude:g}. Give a {kind} amplitude, as recorded.")
        return float(np.log(amplitude) if self.scale == "log" else amplitude)

    def take(self, keep: np.ndarray) -> "Pulses":
        """The pulses that a mask or an array of positions selects, in the same plane."""
        names = ("device", "mep", "target", "replicate", "subject")
        return replace(self, **{n: v[keep] for n in names if (v := getattr(self, n)) is not None})


def read_pulses(
    source: TableSource,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    response: str = "log",
    floor: float | None = None,
    projection: str = "xy",
    subjects: bool | None = False,
    censoring: bool = True,
    formula: str = "1",
    labels: Sequence[str] = (),
    provenance: Provenance | None = None,
    **signal: Unpack[SignalOptions],
) -> tuple[Pulses, Table]:
    """Read a Brainsight export, a workbook, a plain table or a DataFrame.

    Args:
        source: A path or a DataFrame.
        columns: The column for a role, where it has neither the role's nor the device's name.
        sheet: A workbook's sheet; by default the one with the longest waveforms.
        response: 'log' or 'raw'. A raw response may have any sign.
        floor: Treat amplitudes up to this one as left-censored.
        projection: 'xy' or 'tangent'.
        subjects: Require a `subject` column, and derive targets within each subject. With None,
            do so if there is one.
        censoring: Whether the model can take censored pulses. If not, they are refused.
        formula: Rows that lack one of its columns are dropped and listed.
        labels: Other columns that each row must have.
        provenance: Where notes and the checksum go.
        signal: `summary`, `window`, `timing` and `channel`; see `Reduction`.

    Returns:
        The pulses, and their rows of the table for `build_design`. The table has a column named
        after each role, derived or not, and carries the provenance.
    """
    if response not in ("log", "raw"):
        raise InputError(f"There is no response {response!r}. Use log or raw.")
    table = read_recording(source, columns=columns, sheet=sheet, provenance=provenance)
    table = _without_totals(table)
    if subjects is None:
        subjects = "subject" in find_roles(table, columns)
    required = ("x", "y", *["z"] * (projection == "tangent"), *["subject"] * subjects)
    roles = find_roles(table, columns, required)
    mep = amplitudes(table, roles.get("mep"), Reduction(**signal))
    table = _by_role(table, roles)
    table = _with(table, mep=np.where(np.isnan(mep), "", [f"{value:.17e}" for value in mep]))

    # Targets and replicates come first: a pulse with a gap in a covariate still counts in them.
    table = table.complete(
        numbers=[*(r for r in required if r != "subject"), "mep"], labels=["subject"] * subjects
    )
    table = _with_targets(table, _subjects(table, subjects))
    numeric, named = column_kinds(table, formula)
    table = table.complete(numbers=numeric, labels=[*named, *map(table.column, labels)])

    device = _coordinates(table)
    pulses = Pulses(
        device,
        table.frame["mep"].to_numpy(float),
        table.labels("target"),
        table.numbers("replicate").astype(int),
        Plane.fit(device, projection),
        response,
        None if floor is None else float(floor),
        table.labels("subject") if subjects else None,
    )
    _check(pulses, table, censoring)
    return pulses, table


def read_places(
    source: TableSource, plane: Plane, columns: Mapping[str, str] | None = None
) -> tuple[np.ndarray, Table, pd.DataFrame]:
    """New rows for `predict`: their points in `plane`, their table, and their cells as given."""
    table = read_recording(source, columns=columns)
    given = (
        source.copy() if isinstance(source, pd.DataFrame) else table.frame.reset_index(drop=True)
    )
    needed = ("x", "y", "z") if plane.projection == "tangent" else ("x", "y")
    present = {role: name for role, name in (columns or {}).items() if table.find(name)}
    roles = find_roles(table, present, needed)
    table = _by_role(table, roles)
    device = np.column_stack([table.numbers(role) for role in needed])
    for row, axis in np.argwhere(np.isnan(device))[:1]:
        raise InputError(
            f"{table.where(row, roles[needed[axis]])}: no value. Fill it in or remove the row."
        )
    return plane.project(device), table, given


def _without_totals(table: Table) -> Table:
    """Drop the rows that a spreadsheet's user has put under the pulses to sum them up."""
    frame, end = table.frame.to_numpy(), len(table)
    while end > 1:
        found = [(i, cell) for i, cell in enumerate(frame[end - 1]) if _TOTAL.fullmatch(cell)]
        titles = [cell.strip() for i, cell in found if cell not in frame[: end - 1, i]]
        if not titles:
            break
        end -= 1
        table.provenance.note(f"{table.where(end)}: dropped {titles[0]!r}, which is no pulse.")
    return table if end == len(table) else table.take(np.arange(end))


def _by_role(table: Table, roles: dict[str, str]) -> Table:
    """Add each role's column under the role's own name, which then means nothing else."""
    table = _with(table, **{role: table.frame[name].to_numpy() for role, name in roles.items()})
    others = [role for role in ROLES if role not in roles]
    return replace(table, frame=table.frame.drop(columns=others, errors="ignore"))


def _with(table: Table, **columns: Any) -> Table:
    frame = table.frame.copy()
    for name, values in columns.items():
        frame[name] = pd.Series(values, frame.index, dtype=object)
    return replace(table, frame=frame)


def _coordinates(table: Table) -> np.ndarray:
    has_z = "z" in table.frame and not table.missing("z", numeric=True).all()
    return np.column_stack([table.numbers(axis) for axis in ("xyz" if has_z else "xy")])


def _subjects(table: Table, wanted: bool) -> np.ndarray:
    if wanted:
        return table.labels("subject")
    if "subject" in table.frame and len(names := set(table.frame["subject"].str.strip())) > 1:
        table.provenance.note(
            f"{table.name}: the pulses of {len(names)} subjects ({listing(sorted(names), 5)}) are "
            "pooled into one map. For one subject's map, keep only that subject's rows."
        )
    return np.full(len(table), "")


def _with_targets(table: Table, subject: np.ndarray) -> Table:
    """Fill in the targets and replicates that the file does not give."""
    if (most := np.unique(subject, return_counts=True)[1].max()) > MAX_PULSES:
        raise InputError(
            f"{table.name} has {most:,} pulses in one map, over the limit of {MAX_PULSES:,}. "
            "Split it by session."
        )
    target, lacking = np.full(len(table), "", object), np.ones(len(table), bool)
    if "target" in table.frame:
        target, lacking = table.labels("target").astype(object), table.missing("target")
        if len(set(target[~lacking])) < 3:  # one name for a whole session marks no place
            lacking = np.ones(len(table), bool)
    device = _coordinates(table)
    device = device[:, np.isfinite(device).all(axis=0)]
    for rows in (lacking & (subject == name) for name in np.unique(subject[lacking])):
        target[rows] = [f"place {number + 1}" for number in group_pulses(device[rows])]
    if lacking.any() and "target" in table.frame:
        table.provenance.note(
            f"{table.name}: the target column does not place {counted(lacking.sum(), 'pulse')}, "
            "whose targets were derived from the coordinates."
        )
    replicate = pd.Series(target).groupby([subject, target]).cumcount().to_numpy() + 1
    if "replicate" in table.frame:
        given = table.numbers("replicate")
        for row in np.flatnonzero(given % 1 > 0)[:1]:
            raise InputError(f"{table.where(row)}: the replicate must be a whole number.")
        replicate = np.where(np.isnan(given), replicate, given).astype(int)
    return _with(table, target=target, replicate=replicate.astype(str))


def _check(pulses: Pulses, table: Table, censoring: bool) -> None:
    mep, zeros = pulses.mep, np.flatnonzero(pulses.mep == 0)
    cure = "If the device writes 0 below some amplitude, give that amplitude with --floor."
    if not censoring:
        cure = (
            "This model cannot censor, as `fit tms --floor` does. Leave out --floor, and either "
            "use --response raw or write a small amplitude, such as half the device's floor, in "
            "the place of each zero."
        )
        if count := int(pulses.censored.sum()):
            raise InputError(f"{table.name}: --floor covers {counted(count, 'amplitude')}. {cure}")
    if pulses.floor is not None:
        pulses.to_response(pulses.floor, "--floor")
        if (~pulses.censored).sum() < 3:
            raise InputError(
                f"{table.name}: under three amplitudes exceed --floor {pulses.floor:g}; the "
                f"largest is {mep.max():g}. Give the floor in the same unit."
            )
    elif pulses.scale == "log" and (mep < 0).any():
        raise InputError(
            f"{table.where(int(mep.argmin()))}: the response is {mep.min():g}, which has no log. "
            f"Use --response raw{', or censor small values with --floor' * censoring}."
        )
    elif len(zeros):
        found = (
            f"{table.name}: {len(zeros):,} of {len(mep):,} amplitudes are zero (rows "
            f"{listing(table.frame.index[zeros], 3)})"
        )
        if pulses.scale == "log":
            raise InputError(f"{found}, and zeros have no log. {cure}")
        if mep.min() == 0 and len(zeros) > 0.05 * len(mep):
            table.provenance.note(f"{found}, and are taken at face value.{f' {cure}' * censoring}")
    if len(np.unique(pulses.points, axis=0)) < 3:
        raise InputError(f"{table.name}: a map needs pulses at three places or more.")
    if np.ptp(pulses.response) == 0:
        raise InputError(
            f"{table.name}: the response is {mep[0]:g} at every pulse, so there is nothing to "
            "map. Check the column."
        )
