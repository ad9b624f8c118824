"""Looking for what makes a map wrong though every cell is a number.

That is a pulse that the camera did not track, a plane that distorts the map, two maps in one
table, or an unexpected unit. A doubt is a sentence that names the cure.
"""

import shlex
from dataclasses import replace

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial import KDTree

from numpyro_models.io.tables import Table
from numpyro_models.io.tables.headers import heading_of
from numpyro_models.io.tables.selection import kind_of_grouping
from numpyro_models.io.text import counted, listing
from numpyro_models.tms.data import Pulses
from numpyro_models.tms.geometry import Plane

MAX_SHRINKAGE = 0.05  # the share of the area that the x-y projection may lose
MAX_BEND = 0.10  # the share by which the scalp's area may exceed the plane's
MAX_ROUGHNESS = 0.35  # the pulses' scatter about the scalp, over their narrower spread along it
MAX_ANGLE = 30.0  # degrees between planes that should show one patch of scalp
USUAL_DIAMETERS = (12.0, 400.0)  # of a map, in millimetres
_MUSCLES = {"fdi", "apb", "adm", "ecr", "fcr", "edc", "fds", "ecu", "fcu", "bb", "tb", "ta", "ah"}
_MIN_PLACES = 12  # fewer do not show where the scalp is


def with_doubts(pulses: Pulses, doubts: list[str], table: Table) -> Pulses:
    """Note each doubt now, and keep it with the pulses so that the fit repeats it as a warning."""
    for doubt in doubts:
        table.provenance.note(doubt)
    return replace(pulses, doubts=tuple(dict.fromkeys([*pulses.doubts, *doubts])))


def off_the_scalp(device: np.ndarray) -> np.ndarray:
    """Which of one map's pulses lie far from the others, and not on the scalp's continuation.

    Args:
        device: Finite coordinates, with shape (pulses, 2) or (pulses, 3).

    Returns:
        A boolean per pulse. A lone control site on the scalp is not marked.
    """
    places, place_of_pulse = np.unique(device, axis=0, return_inverse=True)
    if len(places) < _MIN_PLACES:
        return np.zeros(len(device), bool)
    radii = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    width = 2.5 * np.quantile(radii, 0.7)
    cluster = hierarchy.fcluster(hierarchy.linkage(places, "single"), 0.3 * width, "distance")
    in_map = np.bincount(cluster)[cluster] >= 0.25 * len(places)
    if in_map.mean() < 0.6:  # the places are so sparse that they form no cluster
        in_map = radii < width
    width = max(width, 2 * radii[in_map].max())
    gap = KDTree(places[in_map]).query(places)[0]
    if device.shape[1] == 2:
        return (gap > 1.5 * width)[place_of_pulse]
    height = np.abs(Plane.fit(places[in_map], "tangent").above_scalp(places))
    far = (gap > 2 * width) | ((gap > 0.3 * width) & (height > 0.5 * gap))
    return far[place_of_pulse]


def without_untracked(table: Table, untracked: np.ndarray, keep: bool) -> Table:
    """List the rows that `off_the_scalp` marked, and drop them unless they are to be kept."""
    if not untracked.any():
        return table
    found = (
        f"{counted(int(untracked.sum()), 'pulse')} far off the scalp, as an untracked coil leaves "
        f"(row {listing(table.frame.index[untracked], 50)})"
    )
    if keep:
        table.provenance.note(f"{table.name}: kept {found}.")
        return table
    table.provenance.note(f"{table.name}: left out {found}. --keep-outliers keeps such pulses.")
    return table.take(~untracked)


def doubts_about_places(device: np.ndarray, projection: str, name: str) -> list[str]:
    """What is amiss with one map's coordinates under a projection. `name` starts each sentence."""
    device = np.unique(device[np.isfinite(device).all(axis=1)], axis=0)
    if len(device) < 4:
        return []
    if gap := _gap_between_patches(device):
        return [
            f"{name}: the pulses form two separate patches, {gap:.3g} mm apart, such as two "
            "hemispheres. One map of both has its centre of gravity between them. Choose one with "
            "--where COLUMN=VALUE, or give each a file of its own."
        ]
    if device.shape[1] == 2:
        return []
    plane, doubts = Plane.fit(device, "tangent"), []
    shrinkage = 1 - abs(plane.normal[2])
    if projection == "xy" and shrinkage > MAX_SHRINKAGE:
        doubts.append(
            f"{name}: the map is tilted {plane.tilt:.0f} degrees from the x-y plane, which shrinks "
            f"its areas by {shrinkage:.0%}. Leave out --projection to use the map's own plane."
        )
    points = plane.project(device)
    bend = float(plane.stretch(points).mean()) - 1
    narrower_spread = np.sqrt(max(np.linalg.eigvalsh(np.cov(points.T))[0], 0))
    if projection == "tangent" and plane.above_scalp(device).std() > (
        MAX_ROUGHNESS * narrower_spread + 1e-9 * np.ptp(points)
    ):
        doubts.append(
            f"{name}: the pulses do not lie on one surface, so no plane suits them. Check the "
            "columns x, y and z. If z is no coordinate, use --projection xy."
        )
    elif bend > MAX_BEND:
        doubts.append(
            f"{name}: the scalp bends too much under this map for a plane. Its area is {bend:.0%} "
            "larger than the plane's, so areas and distances near the rim come out too small. Fit "
            "the pulses around the active area alone."
        )
    return doubts


def doubts_about_borrowed_plane(pulses: Pulses, plane: Plane, name: str) -> list[str]:
    """Whether another map's tangent plane, in which these pulses are modelled, distorts them."""
    if plane.projection == "xy" or pulses.plane.projection == "xy":
        return []
    angle = np.degrees(np.arccos(min(abs(pulses.plane.normal @ plane.normal), 1)))
    if angle <= MAX_ANGLE:
        return []
    return [
        f"{name}: its map is tilted {angle:.0f} degrees from the one that it is laid on. Give all "
        "files in the same coordinates, and of the same hemisphere."
    ]


def doubts_about_pooling(table: Table, used: list[str], maps: list[np.ndarray]) -> list[str]:
    """Look for a column that tells several recordings apart within one of the `maps` (rows).

    Pooling muscles, hemispheres or subjects is a doubt. Sessions may well be pooled on purpose,
    and get a note. The `used` columns have a role or are in the formula.
    """
    taken, doubts = {table.find(name) for name in used}, []
    for column in table.frame.columns:
        if column in taken:
            continue
        cells = table.frame[column].str.strip().mask(table.missing(column))
        labels = sorted(cells.dropna().unique())
        kind = kind_of_grouping(heading_of(column)) or _kind_of_labels(labels)
        if kind is None or all(cells.iloc[rows].nunique() < 2 for rows in maps):
            taken.add(column)
        elif kind in ("muscles", "hemispheres", "subjects"):
            taken.add(column)
            doubts.append(
                f"{table.name}: the pulses of {len(labels):,} {kind} ({listing(labels, 5)}, in "
                f"column {column!r}) are pooled into one map. Choose one with --where "
                f"{shlex.quote(f'{column}={labels[0]}')}."
            )
    table.note_pooled(taken)
    return doubts


def note_length_unit(pulses: Pulses, table: Table) -> None:
    """Results are labelled in millimetres, so say if the coordinates seem to be in another unit."""
    if not USUAL_DIAMETERS[0] <= pulses.diameter <= USUAL_DIAMETERS[1]:
        table.provenance.note(
            f"{table.name}: the pulses span {pulses.diameter:.3g}, which is unusual for "
            "millimetres. Lengths and areas are labelled mm and mm², but are in the file's unit."
        )


def _kind_of_labels(labels: list[str]) -> str | None:
    """'muscles' or 'hemispheres' if the labels are plainly such, whatever their heading."""
    folded = {label.casefold() for label in labels}
    if folded <= _MUSCLES:
        return "muscles"
    return "hemispheres" if folded <= {"l", "r", "lh", "rh", "left", "right"} else None


def _gap_between_patches(places: np.ndarray) -> float:
    """The distance between two large and clearly separate groups of places, or else 0."""
    if len(places) < _MIN_PLACES:
        return 0.0
    tree = hierarchy.linkage(places, "single")
    gap, next_gap = tree[-1, 2], tree[-2, 2]
    patch = hierarchy.fcluster(tree, 2, "maxclust")
    smaller_share = min(np.mean(patch == 1), np.mean(patch != 1))
    separate = gap > 2.5 * next_gap and gap > 0.1 * np.linalg.norm(np.ptp(places, axis=0))
    return float(gap) if separate and smaller_share >= 0.15 else 0.0
