"""Putting the subjects' maps on top of each other."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.tables import TableSource
from numpyro_models.io.text import listing
from numpyro_models.spatial.knots import union
from numpyro_models.tms.data import Pulses
from numpyro_models.tms.geometry import Plane
from numpyro_models.tms.recording import find_roles, read_recording

Landmarks: TypeAlias = TableSource | Mapping[str, Sequence[float]] | None

STRONGEST = 0.05  # the share of a subject's pulses whose mean place is its 'peak'
LEAST_OVERLAP = 0.25


@dataclass(frozen=True, eq=False)
class Frame:
    """One subject's plane, and where its landmark is in that. Mirroring reverses the first axis."""

    plane: Plane
    landmark: np.ndarray
    mirrored: bool

    def align(self, points: np.ndarray) -> np.ndarray:
        """From the subject's plane to the common one, where every landmark is at (0, 0)."""
        return (points - self.landmark) * [-1 if self.mirrored else 1, 1]


def find_frames(
    maps: Mapping[str, Pulses], landmarks: Landmarks, mirror: Sequence[str], provenance: Provenance
) -> list[Frame]:
    """A frame for each subject, whose pulses are in a plane of their own."""
    if unknown := [name for name in mirror if name not in maps]:
        raise InputError(f"--mirror {unknown[0]} names no subject. Use one of {listing(maps)}.")
    if landmarks is None:
        places = [np.zeros(2) for _ in maps]
    elif isinstance(landmarks, str) and landmarks in ("centre", "center", "peak"):
        places = [_peak(p) if landmarks == "peak" else p.points.mean(axis=0) for p in maps.values()]
    else:
        places = _read(landmarks, maps, provenance)
    frames = [
        Frame(pulses.plane, place, name in mirror)
        for (name, pulses), place in zip(maps.items(), places, strict=True)
    ]
    _note_strays(maps, frames, provenance)
    return frames


def _peak(pulses: Pulses) -> np.ndarray:
    level = np.sort(pulses.response)[-max(3, round(STRONGEST * len(pulses)))]
    strong = (pulses.response >= level) & (~pulses.censored | pulses.censored.all())
    return pulses.points[strong].mean(axis=0)


def _read(
    source: TableSource | Mapping[str, Sequence[float]],
    maps: Mapping[str, Pulses],
    provenance: Provenance,
) -> list[np.ndarray]:
    if isinstance(source, Mapping):
        rows = [{"subject": k, **dict(zip("xyz", v, strict=False))} for k, v in source.items()]
        source = pd.DataFrame(rows)
    elif isinstance(source, str) and not os.path.lexists(source):
        raise InputError(
            f"--landmarks {source} is no file. Give a table of subject, x and y, or centre or peak."
        )
    table = read_recording(source, provenance=provenance)
    axes = "xyz" if next(iter(maps.values())).plane.projection == "tangent" else "xy"
    cure = f"The landmarks need the columns subject, {', '.join(axes)}."
    roles = find_roles(table, None, ())
    columns = {role: roles.get(role) or table.column(role, cure) for role in ("subject", *axes)}
    names, places = table.labels(columns["subject"]), []
    for name, pulses in maps.items():
        found = table.take(names == name)
        if len(found) != 1:
            raise InputError(
                f"{table.name} has {len(found)} landmarks for subject {name!r}. Give it one row."
            )
        place = np.array([found.numbers(columns[axis])[0] for axis in axes])
        for axis in np.flatnonzero(np.isnan(place))[:1]:
            raise InputError(f"{found.where(0, columns[axes[axis]])}: no value. Fill it in.")
        places.append(pulses.plane.project(place))
    return places


def _note_strays(maps: Mapping[str, Pulses], frames: list[Frame], provenance: Provenance) -> None:
    windows = [f.align(pulses.points) for f, pulses in zip(frames, maps.values(), strict=True)]
    hulls, strays = [union([window]) for window in windows], []
    for j, name in enumerate(maps):
        overlaps = [
            hulls[j].intersection(hull).area >= LEAST_OVERLAP * min(hulls[j].area, hull.area)
            for hull in hulls[:j] + hulls[j + 1 :]
        ]
        if overlaps and not any(overlaps):
            strays.append(repr(name))
    if strays:
        provenance.note(
            f"The maps of {listing(strays)} hardly overlap any other, so the data say little on "
            "what they share. Align them with --landmarks, and --mirror the other hemisphere."
        )
