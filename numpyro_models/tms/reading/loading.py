"""From a file or a DataFrame to checked `Pulses`, and to the places of new rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.io.formula import column_kinds, variables
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.tables import Columns, Table, TableSource
from numpyro_models.io.tables.headers import as_position
from numpyro_models.io.tables.selection import Where
from numpyro_models.io.text import counted
from numpyro_models.options import Flag, takes_options
from numpyro_models.tms.data import MAX_PULSES, Pulses
from numpyro_models.tms.geometry import PROJECTIONS, Plane, group_pulses
from numpyro_models.tms.reading import responses, screening
from numpyro_models.tms.reading.recording import ROLES, find_roles, read_recording
from numpyro_models.tms.reading.waveforms import Reduction, amplitudes, peak_columns


@takes_options(Reduction)
def read_pulses(
    source: TableSource,
    *,
    floor: Annotated[
        float | None,
        Flag("Amplitudes up to this one, in µV, count as no response: they are censored.", "UV"),
    ] = None,
    unit: Annotated[
        str | None,
        Flag("The unit of the file's amplitudes, which become µV; by default uV.", "uV|mV|V"),
    ] = None,
    response: Annotated[
        str, Flag("Model the log of the amplitude, or the raw value, of any sign.", "log|raw")
    ] = "log",
    projection: Annotated[
        str,
        Flag(
            "The plane of the model: tangent is the map's own, and xy drops z. The default, auto, "
            "is tangent where there is a z.",
            "auto|tangent|xy",
        ),
    ] = "auto",
    keep_outliers: Annotated[
        bool, Flag("Keep pulses that lie far off the scalp, as an untracked coil leaves.")
    ] = False,
    sheet: Annotated[
        str | None, Flag("A workbook's sheet; by default the one with the longest waveforms.")
    ] = None,
    columns: Columns | None = None,
    where: Where | None = None,
    no_header: bool = False,
    subjects: bool | None = False,
    formula: str = "1",
    labels: Sequence[str] = (),
    provenance: Provenance | None = None,
    **signal: Any,
) -> tuple[Pulses, Table]:
    """Read a Brainsight export, a workbook, a plain table or a DataFrame.

    Args:
        source: A path or a DataFrame.
        subjects: Require a `subject` column, and treat each subject's pulses as a map. With None,
            do so if there is one.
        formula: Rows that lack one of its columns are dropped and listed.
        labels: Other columns that each row must have.
        provenance: Where notes and the checksum go.

    Returns:
        The pulses, and their rows of the table for `build_design`. The table has a column named
        after each role, derived or not, and carries the provenance.
    """
    if response not in ("log", "raw"):
        raise InputError(f"There is no response {response!r}. Use log or raw.")
    if projection not in ("auto", *PROJECTIONS):
        raise InputError(f"There is no projection {projection!r}. Use auto, tangent or xy.")
    table = read_recording(
        source,
        columns=columns,
        sheet=sheet,
        where=where,
        no_header=no_header,
        provenance=provenance,
    )
    table = responses.without_named_totals(table)
    if subjects is None:
        subjects = "subject" in find_roles(table, columns)
    subject_role = ["subject"] if subjects else []
    axes = "xyz" if projection == "tangent" else "xy"
    roles = find_roles(table, columns, (*axes, *subject_role))
    table = _with_microvolts(table, roles, Reduction(**signal), floor, unit)
    if projection == "auto":
        projection = "tangent" if _has_depth(table) else "xy"
        axes = "xyz" if projection == "tangent" else "xy"

    doubts = responses.doubts_about_gaps(table)
    table = table.complete(numbers=[*axes, "mep"], labels=subject_role)
    table = responses.without_unnamed_totals(table)
    table = screening.without_untracked(table, _untracked(table, subjects), keep_outliers)
    # Targets and replicates come first: a pulse with a gap in a covariate still counts in them.
    table = _with_targets(table, _maps(table, subjects))
    numeric, named = column_kinds(table, formula)
    table = table.complete(numbers=numeric, labels=[*named, *map(table.column, labels)])

    device = _coordinates(table)
    pulses = Pulses(
        device=device,
        mep=table.frame["mep"].to_numpy(float),
        target=table.labels("target"),
        replicate=table.numbers("replicate").astype(int),
        plane=Plane.fit(device, projection),
        scale=response,
        floor=None if floor is None else float(floor),
        subject=table.labels("subject") if subjects else None,
    )
    if len(np.unique(pulses.points, axis=0)) < 3:
        raise InputError(f"{table.name}: a map needs pulses at three places or more.")
    responses.check_responses(pulses, table)
    screening.note_length_unit(pulses, table)
    maps = _maps(table, subjects)
    used = [*variables(formula), *labels, *(roles[role] for role in roles if role != "subject")]
    if roles.get("subject", "subject") != "subject":  # a message is to name the file's own column
        used.append("subject")
    doubts += screening.doubts_about_pooling(table, used, list(maps.values()))
    for label, rows in maps.items():
        name = f"{table.name}, subject {label!r}" if subjects else table.name
        doubts += screening.doubts_about_places(device[rows], projection, name)
        doubts += responses.doubts_about_amplitudes(
            pulses.mep[rows], table.frame.index[rows], name, unit
        )
    return screening.with_doubts(pulses, doubts, table), table


def read_places(
    source: TableSource, plane: Plane, columns: Columns | None = None
) -> tuple[np.ndarray, Table, pd.DataFrame]:
    """Read new rows for `predict`. A row without z is put on the fitted scalp.

    Returns:
        Their points in `plane`, with shape (rows, 2); their table; and their cells as given.
    """
    table = read_recording(source, columns=columns)
    given = (
        source.copy() if isinstance(source, pd.DataFrame) else table.frame.reset_index(drop=True)
    )
    # A position in the fitted file says nothing about a table that names the role itself.
    present = {
        role: name
        for role, name in (columns or {}).items()
        if table.find(name) and not (as_position(name) and table.find(role))
    }
    roles = find_roles(table, present)
    table = _by_role(table, roles)
    return plane.project(places_of(table, plane)), table, given


def places_of(table: Table, plane: Plane) -> np.ndarray:
    """The device coordinates of rows with the columns x, y and perhaps z, checked for `plane`."""
    needed = "xyz" if plane.needs_z else "xy"
    cure = "The map is too steep for x and y alone to give a place on it. Add the column."
    for axis in needed:
        gaps = np.flatnonzero(table.missing(table.column(axis, cure), numeric=True))
        if len(gaps):
            raise InputError(
                f"{table.where(gaps[0], axis)}: no value. Fill it in or remove the row."
            )
    has_z = plane.projection == "tangent" and "z" in table.frame
    return np.column_stack([table.numbers(axis) for axis in ("xyz" if has_z else "xy")])


def _with_microvolts(
    table: Table, roles: dict[str, str], reduction: Reduction, floor: float | None, unit: str | None
) -> Table:
    """The table with a column for each role, where `mep` holds the amplitudes in µV."""
    factor = responses.microvolts_in(unit)
    peaks = peak_columns(table)
    column = roles.get("mep") or peaks.get(reduction.channel or min(peaks, default=1))
    if column:
        in_file = None if floor is None else floor / factor
        table = responses.with_no_response_as_zero(table, column, in_file)
    mep = factor * amplitudes(table, roles.get("mep"), reduction)
    digits = 17 if factor == 1 else 14  # rounded, a converted amplitude can equal the floor
    cells = np.where(np.isnan(mep), "", [f"{value:.{digits}e}" for value in mep])
    return _with(_by_role(table, roles), mep=cells)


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


def _has_depth(table: Table) -> bool:
    """Whether most pulses have a z, and it is more than a constant that stands in for one."""
    if "z" not in table.frame:
        return False
    z = table.numbers("z")[~table.missing("x", numeric=True)]
    known = z[np.isfinite(z)]
    if 0 < len(known) <= len(z) / 2:
        table.provenance.note(
            f"{table.name}: only {len(known):,} of {len(z):,} pulses have a z, so the map is seen "
            "in the x-y plane, which shrinks it if it is tilted."
        )
    return len(known) > len(z) / 2 and bool(np.ptp(known) > 0)


def _coordinates(table: Table) -> np.ndarray:
    has_z = "z" in table.frame and not table.missing("z", numeric=True).all()
    return np.column_stack([table.numbers(axis) for axis in ("xyz" if has_z else "xy")])


def _complete_coordinates(table: Table) -> np.ndarray:
    """x and y, and z if every row has one."""
    device = _coordinates(table)
    return device[:, np.isfinite(device).all(axis=0)]


def _maps(table: Table, subjects: bool) -> dict[str, np.ndarray]:
    """The rows of each subject, or all rows as one map."""
    subject = table.labels("subject") if subjects else np.full(len(table), "")
    maps = {
        str(name): np.asarray(rows)
        for name, rows in pd.Series(subject).groupby(subject).indices.items()
    }
    if (most := max(map(len, maps.values()))) > MAX_PULSES:
        raise InputError(
            f"{table.name} has {most:,} pulses in one map, over the limit of {MAX_PULSES:,}. "
            "Split it by session."
        )
    return maps


def _untracked(table: Table, subjects: bool) -> np.ndarray:
    device, untracked = _complete_coordinates(table), np.zeros(len(table), bool)
    for rows in _maps(table, subjects).values():
        untracked[rows] = screening.off_the_scalp(device[rows])
    return untracked


def _with_targets(table: Table, maps: dict[str, np.ndarray]) -> Table:
    """Fill in the targets and replicates that the file does not give, within each map."""
    target, lacking = np.full(len(table), "", object), np.ones(len(table), bool)
    if "target" in table.frame:
        target, lacking = table.labels("target").astype(object), table.missing("target")
        if len(set(target[~lacking])) < 3:  # one name for a whole session marks no place
            lacking = np.ones(len(table), bool)
    device, replicate = _complete_coordinates(table), np.zeros(len(table), int)
    for rows in maps.values():
        unplaced = rows[lacking[rows]]
        target[unplaced] = [f"place {number + 1}" for number in group_pulses(device[unplaced])]
        replicate[rows] = pd.Series(rows).groupby(target[rows]).cumcount() + 1
    if lacking.any() and "target" in table.frame:
        table.provenance.note(
            f"{table.name}: the target column does not place {counted(lacking.sum(), 'pulse')}, "
            "whose targets were derived from the coordinates."
        )
    if "replicate" in table.frame:
        given = table.numbers("replicate")
        if len(broken := np.flatnonzero(given % 1 > 0)):
            raise InputError(f"{table.where(broken[0])}: the replicate must be a whole number.")
        replicate = np.where(np.isnan(given), replicate, given).astype(int)
    return _with(table, target=target, replicate=replicate.astype(str))
