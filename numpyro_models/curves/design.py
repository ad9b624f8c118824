"""The measurements reduced, once, to what the likelihood needs.

A unit's basis matrix is Q T, with orthonormal columns in Q. Its coefficients touch the data only
through Q'y, so a unit costs the same however many points its curve has.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial.distance import squareform

from numpyro_models.curves.data import Data, unit_name
from numpyro_models.errors import InputError
from numpyro_models.io.text import counted

MOST_COEFFICIENTS = 900
"""Of the units of one subject: 150 units with the default splines. Time grows with its cube."""


class Block(NamedTuple):
    """Clusters of correlated units, padded to one size with units that have no data.

    A cluster is a subject, or in the independence model a unit. The `columns` are the subject
    basis, the group basis and the response.

    Attributes:
        subject: (clusters,) indices.
        units: (clusters, size) indices; padding is one past the last unit.
        pairs: (clusters, size, size) indices into the flattened `Design.distances`.
        root: (clusters, size, terms, terms) T.
        projected: (clusters, size, terms, columns) Q' times the columns.
    """

    subject: np.ndarray
    units: np.ndarray
    pairs: np.ndarray
    root: np.ndarray
    projected: np.ndarray


class Design(NamedTuple):
    """All that the likelihood reads.

    Attributes:
        blocks: Clusters of like size.
        distances: (groups, any) distinct distances, as shares of the diameter. The first is 0,
            and the second so far that the correlation is 0.
        rest: (subjects, columns, columns) cross-products of what Q leaves of the columns.
        unit_rest: The same for each unit.
        points: (units,) numbers of measurements.
        subject_of_unit: (units,) indices.
        group_of_subject: (subjects,) indices.
    """

    blocks: tuple[Block, ...]
    distances: np.ndarray
    rest: np.ndarray
    unit_rest: np.ndarray
    points: np.ndarray
    subject_of_unit: np.ndarray
    group_of_subject: np.ndarray


_designs: WeakKeyDictionary[Data, dict[bool, Design]] = WeakKeyDictionary()


def design_of(data: Data, independent: bool) -> Design:
    """Worked out on first use, and kept as long as `data` is."""
    known = _designs.setdefault(data, {})
    if independent not in known:
        if not independent:
            check_places(data)
        known[independent] = _build(data, independent)
    return known[independent]


def check_places(data: Data) -> None:
    """Refuse units whose correlation cannot be estimated, or would take too long."""
    largest, most = max(data.members, key=len), MOST_COEFFICIENTS // data.splines[2].size
    if len(largest) > most:
        group, subject, _ = data.units.iloc[largest[0]]
        raise InputError(
            f"Subject {subject!r} in group {group!r} has {len(largest):,} units, and the limit is "
            f"{most} units per subject with these splines. Split the subject into distant parts, "
            "use fewer knots for the units, or use --independent, which has no limit."
        )
    if data.diameter == 0:
        raise InputError(
            "No subject has units at two different places, so there is no correlation to estimate. "
            f"Check the column {data.columns['x']!r}, or use --independent."
        )
    _, first, place = np.unique(
        np.column_stack([data.subject_of_unit, data.location]),
        axis=0,
        return_index=True,
        return_inverse=True,
    )
    if len(shared := np.flatnonzero(first[place] != np.arange(len(place)))):
        data.provenance.note(
            f"Found {counted(len(shared), 'unit')} at the same place as another, such as "
            f"{unit_name(data.units, shared[0])}. Units at one place get one curve, and any "
            "difference between them counts as noise. If they do differ, give finer locations."
        )


def _build(data: Data, independent: bool) -> Design:
    root, projected, unit_rest = _project(data)
    if independent:
        clusters = list(np.arange(len(data.units))[:, None])
        distances, pairs = np.zeros((len(data.groups), 1)), [np.zeros((1, 1), int)] * len(clusters)
    else:
        clusters, (distances, pairs) = data.members, _pairs(data)
    blocks = []
    for chosen in _like_sizes(np.array([len(units) for units in clusters])):
        size = max(len(clusters[c]) for c in chosen)
        units = np.full((len(chosen), size), len(data.units))
        index = np.tile(1 - np.eye(size, dtype=np.int32), (len(chosen), 1, 1))
        for row, cluster in enumerate(chosen):
            used = len(clusters[cluster])
            units[row, :used], index[row, :used, :used] = clusters[cluster], pairs[cluster]
        subject = data.subject_of_unit[units[:, 0]]
        blocks.append(Block(subject, units, index, root[units], projected[units]))
    return Design(
        blocks=tuple(blocks),
        distances=distances,
        rest=np.stack([unit_rest[units].sum(0) for units in data.members]),
        unit_rest=unit_rest,
        points=np.bincount(data.unit_index),
        subject_of_unit=data.subject_of_unit,
        group_of_subject=data.group_of_subject,
    )


def _project(data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One QR decomposition per unit. A last unit of zeros serves as padding."""
    group, subject, unit = (spline.basis(data.position) for spline in data.splines)
    matrix, terms = np.column_stack([unit, subject, group, data.standardised]), unit.shape[1]
    upper = np.zeros((len(data.units) + 1, matrix.shape[1], matrix.shape[1]))
    for index, rows in enumerate(data.rows):
        factor = np.linalg.qr(matrix[rows], mode="r")
        upper[index, : len(factor)] = factor
    left = upper[:-1, terms:, terms:]
    return upper[:, :terms, :terms], upper[:, :terms, terms:], left.mT @ left


def _pairs(data: Data) -> tuple[np.ndarray, list[np.ndarray]]:
    shares = [pairs / data.diameter for pairs in data.distances]
    distinct = [
        np.unique(np.concatenate([shares[s] for s in np.flatnonzero(data.group_of_subject == g)]))
        for g in range(len(data.groups))
    ]
    table = np.ones((len(distinct), 2 + max(map(len, distinct))))
    table[:, :2] = 0, 1e9
    for row, values in zip(table, distinct, strict=True):
        row[2 : 2 + len(values)] = values
    return table, [
        squareform(group * table.shape[1] + 2 + np.searchsorted(distinct[group], values))
        for group, values in zip(data.group_of_subject, shares, strict=True)
    ]


def _like_sizes(sizes: np.ndarray) -> list[np.ndarray]:
    """Each block is compiled apart, so only clusters under half the size start a new one."""
    blocks, left = [], np.arange(len(sizes))
    while len(left):
        largest = sizes[left].max()
        together = (2 * sizes[left] >= largest) | (largest <= 16)
        blocks.append(left[together])
        left = left[~together]
    return blocks
