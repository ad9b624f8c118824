"""From the files of the current map and of its histories to `Data`."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from numpyro_models.errors import InputError
from numpyro_models.io.formula import variables
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.tables import Table, TableSource
from numpyro_models.io.tables.selection import Where
from numpyro_models.io.text import listing
from numpyro_models.options import Flag, takes_options
from numpyro_models.spatial.knots import union
from numpyro_models.tms.additive import SPLINES, build_additive, lay_knots, with_smooth
from numpyro_models.tms.borrowing.data import AREAS, BORROWED, PRIORS, Data
from numpyro_models.tms.data import Pulses
from numpyro_models.tms.options import Bandwidth, Formula, KnotCount, SmoothColumn, Splines
from numpyro_models.tms.reading import read_pulses
from numpyro_models.tms.reading.arrays import as_frame
from numpyro_models.tms.reading.screening import doubts_about_borrowed_plane, with_doubts

KNOTS = 80
MAX_HISTORIES = 20
FURTHEST = 5  # from the current window to a history's, in diameters of the larger
MAX_OFF_SCALP = 0.15  # a history's height over the current scalp, in diameters of the current map

Histories: TypeAlias = TableSource | Sequence[TableSource] | Mapping[str, TableSource] | None
PRIOR = Flag(
    "How the histories count: power, commensurate or scalable; or the baselines none and full.",
    choices=PRIORS,
)
BORROW = Flag(
    "Borrow all terms; or the field alone, so that each history has its own intercept and effects.",
    "all|field",
    choices=BORROWED,
)


@takes_options(read_pulses)
def load(
    table: TableSource,
    *,
    history: Annotated[
        Histories,
        Flag(
            "An earlier map, read as the current one is; there may be several.",
            "FILE",
            kind=list[Path],
        ),
    ] = (),
    history_where: Annotated[
        Where | None,
        Flag(
            "In the histories, use these rows in place of those of --where, as when one file holds "
            "several visits.",
            "COLUMN=VALUE",
            kind=list[str],
        ),
    ] = None,
    prior: Annotated[str, PRIOR] = "power",
    borrow: Annotated[str, BORROW] = "all",
    formula: Formula = "1",
    current_only: Annotated[
        str | Sequence[str],
        Flag("A covariate to take from the current pulses alone; there may be several.", "COLUMN"),
    ] = (),
    smooth: SmoothColumn = None,
    splines: Splines = SPLINES,
    knots: KnotCount = KNOTS,
    bandwidth: Bandwidth = None,
    area: Annotated[
        str,
        Flag(
            "What the knots and the map cover: the union of all windows, or, under scalable and "
            "none, the current one.",
            "union|current",
            choices=AREAS,
        ),
    ] = "union",
    **reading: Any,
) -> Data:
    """Read and check the current map and its histories, all in the current map's plane.

    Args:
        table: The current pulses: a Brainsight export, a workbook, a plain table or a DataFrame.
        history: One such source, a list of them, or a dict that names them.

    Returns:
        The pulses and the form of the model, for `fit`.
    """
    sources = _named(history)
    if history_where and not sources:
        raise InputError("--history-where chooses rows of a history. Give --history FILE too.")
    provenance = Provenance()
    read: Callable[..., Any] = partial(read_pulses, provenance=provenance, **reading)
    pulses, rows = read(table, formula=with_smooth(formula, smooth))
    used = variables(with_smooth(formula, smooth))
    withheld = _withheld(rows, current_only, used)

    if history_where:
        read = partial(read, where=history_where)
    histories: dict[str, Pulses] = {}
    tables, lacking = [rows], [set[str]()]
    for name, source in sources.items():
        earlier, its_rows, absent = _read_history(read, name, source, rows, used, withheld)
        histories[name] = _in_current_plane(earlier, its_rows, pulses, histories.values())
        tables.append(its_rows)
        lacking.append(absent)

    covered = [pulses, *histories.values()] if area == "union" else [pulses]
    lattice = lay_knots([one.points for one in covered], knots, bandwidth)
    additive = build_additive(
        tables, lattice, formula=formula, smooth=smooth, splines=splines, lacking=lacking
    )
    columns = dict(reading.get("columns") or {})
    return Data(pulses, histories, additive, prior, borrow, area, columns, provenance)


def from_arrays(
    points: ArrayLike,
    mep: ArrayLike,
    history: Sequence[tuple[ArrayLike, ArrayLike]],
    **options: Any,
) -> Data:
    """`load` for (n, 2) or (n, 3) coordinates and n amplitudes, and such a pair per history."""
    earlier = [as_frame(*pair) for pair in history]
    return load(as_frame(points, mep), history=earlier, **options)


def revised(
    data: Data,
    *,
    prior: Annotated[str | None, PRIOR] = None,
    borrow: Annotated[str | None, BORROW] = None,
) -> Data:
    """The data with the way of borrowing that `fit` was given, in place of that of `load`."""
    return data.using(prior=prior, borrow=borrow) if prior or borrow else data


def _named(history: Histories) -> dict[str, TableSource]:
    """A file is called by its stem, and a DataFrame by its number."""
    if isinstance(history, str | os.PathLike | pd.DataFrame | Table):
        history = [history]
    if isinstance(history, Mapping):
        named = {str(name): source for name, source in history.items()}
    else:
        named = {}
        for number, source in enumerate(history or (), 1):
            name = (
                Path(source).stem if isinstance(source, str | os.PathLike) else f"history {number}"
            )
            named[f"{name} ({number})" if name in named else name] = source
    if len(named) > MAX_HISTORIES:
        raise InputError(
            f"There are {len(named)} histories, over the limit of {MAX_HISTORIES}. Put the oldest "
            "together in one file."
        )
    for name, source in named.items():
        if not isinstance(source, str | os.PathLike | pd.DataFrame):
            kind = type(source).__name__
            raise InputError(f"The history {name!r} is a {kind}. Give a path or a DataFrame.")
    return named


def _withheld(rows: Table, current_only: str | Sequence[str], used: Collection[str]) -> set[str]:
    """Those of the `used` variables that `current_only` names, in whatever spelling."""
    names = [current_only] if isinstance(current_only, str) else current_only
    columns = set(map(rows.column, names))
    if unused := columns - set(map(rows.column, used)):
        raise InputError(f"--current-only {min(unused)} is not in the model. Add it to --formula.")
    return {name for name in used if rows.column(name) in columns}


def _read_history(
    read: Callable[..., tuple[Pulses, Table]],
    name: str,
    source: TableSource,
    current: Table,
    used: Mapping[str, bool],
    withheld: set[str],
) -> tuple[Pulses, Table, set[str]]:
    """Its pulses and rows, and the variables that it is not asked for."""
    try:
        pulses, rows = read(source)
    except InputError as error:
        raise InputError(str(error).replace("The DataFrame", f"The DataFrame {name!r}")) from None
    if isinstance(source, pd.DataFrame):
        rows = replace(rows, name=f"The DataFrame {name!r}")
    absent: set[str] = set()
    numbers: list[str] = []
    labels: list[str] = []
    for variable in (variable for variable in used if variable not in withheld):
        column = rows.find(variable)
        numeric = not used[variable] and current.is_numeric(current.column(variable))
        if column is None or rows.missing(column, numeric=numeric).all():
            absent.add(variable)
        elif numeric:
            numbers.append(column)
        else:
            labels.append(column)
    if absent:
        rows.provenance.note(
            f"{rows.name} has no {listing(sorted(absent))}: its pulses count as average in that "
            "respect, and say nothing of the effect."
        )
    complete = rows.complete(numbers=numbers, labels=labels)
    return pulses.take(np.isin(rows.positions, complete.positions)), complete, absent | withheld


def _in_current_plane(
    history: Pulses, rows: Table, current: Pulses, others: Iterable[Pulses]
) -> Pulses:
    """The history in the current map's plane, checked. `others` are the histories before it."""
    has_z = history.device.shape[1] == 3 and np.isfinite(history.device).all()
    if current.plane.projection == "tangent" and current.plane.needs_z and not has_z:
        raise InputError(
            f"{rows.name} has no z, and the current map is too steep for x and y alone to give a "
            "place on it. Add the column."
        )
    doubts = doubts_about_borrowed_plane(history, current.plane, rows.name)
    if has_z and not doubts:
        doubts = _doubts_about_scalp(history, rows, current)
    history = replace(history, plane=current.plane)
    gap = union([history.points]).distance(union([current.points]))
    if gap > FURTHEST * max(history.diameter, current.diameter):
        raise InputError(
            f"{rows.name}: its pulses are {gap:.3g} mm from the current ones. Give every file in "
            "the same coordinates and units."
        )
    if gap > 0:
        rows.provenance.note(
            f"{rows.name}: its window does not meet the current one, so little shows whether the "
            "two agree. Check that the coordinates have the same origin."
        )
    own = _responses(history)
    known = set().union(*map(_responses, [current, *others]))
    if 2 * len(own & known) > len(own):
        doubts.append(
            f"{rows.name}: most of its pulses are in another of the files too, and count twice. If "
            "one file holds several visits, choose them with --where and --history-where."
        )
    return with_doubts(history, doubts, rows)


def _doubts_about_scalp(history: Pulses, rows: Table, current: Pulses) -> list[str]:
    """A warning if the history lies above or below the current map, which a plane would hide."""
    if current.plane.projection != "tangent":
        return []
    reach = union([current.points]).buffer(current.diameter / 10)
    over = shapely.intersects_xy(reach, *current.plane.project(history.device).T)
    if not over.any():
        return []
    apart = np.median(np.abs(current.plane.above_scalp(history.device[over])))
    if apart < MAX_OFF_SCALP * current.diameter:
        return []
    return [
        f"{rows.name}: its pulses lie about {apart:.0f} mm off the scalp of the current map, so "
        "they are in other coordinates or from another part of the head. Register the visits to "
        "one frame, or leave this history out."
    ]


def _responses(pulses: Pulses) -> set[tuple]:
    """The place and amplitude of each response. On a fixed grid, two visits' zeros are alike."""
    return set(map(tuple, np.column_stack([pulses.points, pulses.mep])[~pulses.censored]))
