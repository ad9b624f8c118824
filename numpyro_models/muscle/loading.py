"""From a table of fibres to `Data`. All checks and all geometry happen here, once."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.io.formula import build_design, check_rank, column_kinds
from numpyro_models.io.numbers import parse_number
from numpyro_models.io.tables import Table, TableSource, read_table
from numpyro_models.io.text import counted, listing
from numpyro_models.muscle import networks
from numpyro_models.muscle.data import LEVELS, Data
from numpyro_models.muscle.geometry import build_geometry, members, patches
from numpyro_models.muscle.marks import Labels, read_marks
from numpyro_models.muscle.networks import GraphSource

LIMITS = {"fibre": 1_000_000, "fascicle": 20_000, "section": 200}
_MOST_AT_ONE_PLACE = 10
_SCATTERED = 20  # spacings


def load(
    table: TableSource,
    *,
    positive: Labels = None,
    negative: Labels = None,
    patch_size: int | None = None,
    alpha: float | None = None,
    section_alpha: float | None = None,
    fibre_formula: str | None = None,
    fascicle_formula: str | None = None,
    section_formula: str | None = None,
    fibre_graph: GraphSource | None = None,
    fascicle_graph: GraphSource | None = None,
    columns: Mapping[str, str] | None = None,
) -> Data:
    """Read a row per fibre, with `x`, `y`, `fascicle`, `type` and, for several, `section`.

    Args:
        table: A file or a DataFrame.
        positive: The label, or labels, whose probability is modelled. By default 1, II, fast,
            dark and their like.
        negative: The other type's labels. Needed only if there are more than two labels; those
            in neither list count as untyped.
        patch_size: Where fascicles are not labelled, cut each section into compact patches of
            about this many fibres.
        alpha: The radius of the fascicles' alpha-shapes, in the units of x and y. By default 1.5
            times the median distance between a fascicle's Delaunay neighbours.
        section_alpha: Likewise for the section's outline and the fascicle graph, from the
            distances between fascicle centres.
        fibre_formula: Covariates of single fibres, such as 'log(area)'.
        fascicle_formula: Covariates of fascicles, which act on the intercept and the edge effect.
        section_formula: Likewise for sections, such as 'age + disease'.
        fibre_graph: Your own neighbours: a `Graph` with a node per row, or a table whose columns
            `from` and `to` hold labels from the column `fibre`.
        fascicle_graph: A `Graph` in the order of `Data.fascicles`, or such a table of their labels.
        columns: The column for a role, where it has another name.
    """
    for name, radius in {"alpha": alpha, "section_alpha": section_alpha}.items():
        if radius is not None and not radius > 0:
            raise InputError(f"{name} is {radius}. Give a positive radius in the units of x and y.")
    given = zip(LEVELS, (fibre_formula, fascicle_formula, section_formula), strict=True)
    formulas = {level: formula for level, formula in given if formula}

    whole = read_table(table, expect=["x", "y", "fascicle", "type", *(columns or {}).values()])
    _check_size(whole, "fibre", len(whole))
    role = whole.roles(["x", "y", "type"], ["fascicle", "section", "fibre"], columns)
    _check_partition(whole, role, patch_size)
    grouping = [role[r] for r in ("section", "fascicle")[: 1 if patch_size else 2] if r in role]
    kinds = [column_kinds(whole, formula) for formula in formulas.values()]
    numeric = [role["x"], role["y"], *(column for kind in kinds for column in kind[0])]
    labelled = [*grouping, *(column for kind in kinds for column in kind[1])]
    rows = whole.complete(numbers=numeric, labels=labelled)
    points = np.column_stack([rows.numbers(role["x"]), rows.numbers(role["y"])])
    mark, types = read_marks(rows, role["type"], positive, negative)

    sections, in_section = _numbered(rows, role.get("section"))
    _check_size(rows, "section", len(sections))
    _check_places(rows, points, in_section)
    if patch_size:
        names, local = _partitioned(rows, points, in_section, patch_size)
    else:
        names, local = _numbered(rows, role["fascicle"])
    pairs, fascicle = np.unique(in_section * len(names) + local, return_inverse=True)
    _check_size(rows, "fascicle", len(pairs))
    section, fascicles = pairs // len(names), names[pairs % len(names)]
    if len(sections) > 1:
        fascicles = np.array(
            [f"{a}/{b}" for a, b in zip(sections[section], fascicles, strict=True)]
        )

    unit = {"fibre": np.arange(len(rows)), "fascicle": fascicle, "section": in_section}
    covariates = {level: _covariates(rows, f, level, unit[level]) for level, f in formulas.items()}
    _check_covariates(rows, covariates, unit)

    own: dict[str, Any] = {}
    if fibre_graph is not None:
        own["fibre_graph"] = networks.own_fibre_graph(fibre_graph, whole, rows, role.get("fibre"))
    if fascicle_graph is not None:
        own["fascicle_graph"] = networks.own_graph(fascicle_graph, fascicles, "fascicle", rows)
    geometry = replace(build_geometry(points, fascicle, section, alpha, section_alpha), **own)
    networks.check_fibre_graph(geometry.fibre_graph, fascicle, rows)
    data = Data(mark, geometry, types, fascicles, sections, covariates, patch_size, rows.provenance)
    _note_oddities(data, rows.name)
    return data


def _check_size(table: Table, unit: str, count: int) -> None:
    if count > LIMITS[unit]:
        raise InputError(
            f"{table.name} has {counted(count, unit)}, and the limit is {LIMITS[unit]:,}. Check "
            "the columns, or fit fewer sections at once."
        )


def _check_partition(table: Table, role: dict[str, str], patch_size: int | None) -> None:
    if patch_size is None:
        if "fascicle" not in role:
            raise InputError(
                f"{table.name} has no column 'fascicle'; its columns are "
                f"{listing(map(repr, table.frame.columns), 20)}. Say which to use with --column "
                "fascicle=NAME. If fascicles are not labelled, --patch-size 30 cuts each section "
                "into patches of about 30 fibres."
            )
    elif not isinstance(patch_size, numbers.Integral) or patch_size < 3:
        raise InputError(
            f"patch_size is {patch_size!r}. Give the number of fibres per patch, 3 or more."
        )
    elif "fascicle" in role:
        table.provenance.note(
            f"{table.name}: column {role['fascicle']!r} is not used, as a partition was asked for."
        )


def _numbered(table: Table, column: str | None) -> tuple[np.ndarray, np.ndarray]:
    """A column's labels, numbers first and by value, and each row's position among them."""
    if column is None:
        return np.array(["all"]), np.zeros(len(table), int)
    labels = table.labels(column)

    def rank(label: str) -> tuple[float, str]:
        number = parse_number(label, ".")
        return np.inf if number is None else number, label

    names = np.array(sorted(set(labels.tolist()), key=rank))
    if "NA" in names:
        table.provenance.note(
            f"{table.name}, column {column!r}: 'NA' counts as a label. If it means missing, empty "
            "those cells."
        )
    return names, pd.Index(names).get_indexer(labels)


def _partitioned(
    table: Table, points: np.ndarray, section: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    patch = np.zeros(len(points), int)
    for rows in members(section):
        patch[rows] = patches(points[rows], max(round(len(rows) / size), 1))
    table.provenance.note(
        f"{table.name}: fascicles were not taken from the data. Each section was partitioned into "
        f"patches of about {size} fibres, by k-means on their positions. A patch's edge is no "
        "anatomical edge, so the edge effect says nothing about real fascicles."
    )
    return (np.arange(patch.max() + 1) + 1).astype(str), patch


def _check_places(table: Table, points: np.ndarray, section: np.ndarray) -> None:
    places = np.column_stack([section, points])
    place = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    crowd = np.bincount(place)[place]
    if crowd.max() > _MOST_AT_ONE_PLACE:
        raise InputError(
            f"{table.where(int(crowd.argmax()))}: {crowd.max():,} fibres have this position, and "
            f"the limit is {_MOST_AT_ONE_PLACE}. x and y must be each fibre's own. If the table "
            "holds several sections, give --column section=NAME."
        )
    if (shared := crowd > 1).any():
        table.provenance.note(
            f"{table.name}: {shared.sum():,} fibres share their position with another (rows "
            f"{listing(table.frame.index[shared], 20)}). All are kept, and those of one fascicle "
            "are each other's neighbours. If a fibre was entered twice, remove one row."
        )


def _covariates(table: Table, formula: str, level: str, unit: np.ndarray) -> pd.DataFrame:
    """The centred design of a formula, with a row per unit and no intercept."""
    first = np.unique(unit, return_index=True)[1]
    if len(first) == 1:
        raise InputError(
            f"{table.name} has one {level}, so {level}_formula has nothing to compare. Leave it "
            f"out, or say which column tells them apart with --column {level}=NAME."
        )
    numeric, labelled = column_kinds(table, formula)
    for column in (*numeric, *labelled):
        values = table.numbers(column) if column in numeric else table.labels(column)
        for row in np.flatnonzero(values != values[first][unit])[:1]:
            raise InputError(
                f"{table.where(row, column)}: the value differs from that in row "
                f"{table.frame.index[first[unit[row]]]}, of the same {level}. Correct it, or move "
                "the column to fibre_formula."
            )
    design = build_design(table.take(first), formula)
    frame = pd.DataFrame(design.matrix, columns=design.terms)
    frame = frame.drop(columns="Intercept", errors="ignore")
    if frame.empty:
        raise InputError(f"{level}_formula {formula!r} has no covariate. Leave it out.")
    return frame - frame.mean()


def _check_covariates(
    table: Table, covariates: dict[str, pd.DataFrame], unit: dict[str, np.ndarray]
) -> None:
    """No term may repeat the intercept, or the terms of another level."""
    columns = [frame.to_numpy()[unit[level]] for level, frame in covariates.items()]
    terms = [term for frame in covariates.values() for term in frame.columns]
    check_rank(np.column_stack([np.ones(len(table)), *columns]), ["Intercept", *terms], table.name)


def _note_oddities(data: Data, name: str) -> None:
    geometry = data.geometry
    has_inside = np.bincount(geometry.fascicle, geometry.fibre_edge != 0) > 0
    oddities = {
        "every fibre lies on the outline, so the edge covariate is 0 and the edge effect comes "
        "from the other fascicles": ~has_inside,
        "the fibres lie in groups far apart. If two fascicles share a label, give each its "
        "own": geometry.gap > _SCATTERED,
    }
    for text, odd in oddities.items():
        if odd.any():
            data.provenance.note(
                f"{name}: in {counted(odd.sum(), 'fascicle')} ({listing(data.fascicles[odd])}) "
                f"{text}."
            )
    flat = np.bincount(geometry.section, geometry.fascicle_edge != 0) == 0
    if flat.all():
        data.provenance.note(
            f"{name}: no fascicle lies deeper in its section than another, so the data say "
            "nothing about gamma."
        )
