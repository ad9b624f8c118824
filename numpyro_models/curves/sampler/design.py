"""The measurements reduced, once, to what the likelihood needs.

Every row is divided by the noise profile, which makes the noise even. A unit's basis matrix is then
Q T, with orthonormal columns in Q. Its coefficients touch the data only through Q'y, so a unit
costs the same however many points its curve has.

The `columns` are the bases of the levels above the unit, from the bottom up, and last the response.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import squareform

from numpyro_models.curves.data import Data, unit_name
from numpyro_models.curves.sampler.clusters import Cluster, Grid, find_grid, stack_grids
from numpyro_models.distributions.base import cached
from numpyro_models.errors import InputError
from numpyro_models.inference.padding import padded, room_for
from numpyro_models.io.text import counted

MAX_COEFFICIENTS = 900
"""Of one subject's units (150 units by default), and of groups and covariates that are fitted
together. Time grows with the cube of either number."""


class Block(NamedTuple):
    """Clusters of units, padded to one size with units that have no data.

    A cluster is a subject, or in the independence model a few of its units.

    Attributes:
        subject: (clusters,) indices.
        units: (clusters, size) indices; padding is one past the last unit.
        pairs: (clusters, size, size) indices into the flattened `Design.distances`.
        clusters: Their data, with a leading axis for the clusters.
        mixing: (clusters, rank, columns). Units that share positions give Q' times the columns a
            low rank. `clusters.projected @ mixing` is then the whole of it. Otherwise None.
    """

    subject: np.ndarray
    units: np.ndarray
    pairs: np.ndarray
    clusters: Cluster
    mixing: np.ndarray | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """One level above the units: the subjects, the individuals or the groups.

    Attributes:
        level: Its name among the covariances.
        count: The number of its members that are independent, given the levels above.
        curves: The number of curves in each member. Covariates and pairing tie the groups together,
            and then one member holds the curves of all groups and covariates.
        parent: The member that each member of the stage below belongs to.
        loading: (members below, their columns, these columns), if the two kinds of column differ.
    """

    level: str = field(metadata={"static": True})
    count: int = field(metadata={"static": True})
    curves: int = field(metadata={"static": True})
    parent: np.ndarray
    loading: np.ndarray | None = None


class Design(NamedTuple):
    """All that the likelihood reads.

    Attributes:
        blocks: Clusters of like size.
        stages: From the subjects up.
        distances: (groups, any) distinct distances, as shares of the diameter. The first is 0,
            and the second so far that the correlation is 0.
        rest: (subjects, columns, columns) cross-products of what Q leaves of the columns.
        points: (units,) numbers of measurements.
        log_profile: (units,) sums of the log noise profile.
        subject_of_unit: (units,) indices.
        groups: The groups' indices. Any further curves of the last stage are covariates'.
    """

    blocks: tuple[Block, ...]
    stages: tuple[Stage, ...]
    distances: np.ndarray
    rest: np.ndarray
    points: np.ndarray
    log_profile: np.ndarray
    subject_of_unit: np.ndarray
    groups: np.ndarray

    def with_spare_units(self) -> "Design":
        """With further units that have no data, so that their draws come in few shapes."""
        return self._replace(points=padded(self.points, room_for(len(self.points), 2)))


@cached
def design_of(data: Data, independent: bool) -> Design:
    """Worked out on first use, and kept as long as `data` is."""
    independent = independent or not data.has_units
    if not independent:
        check_places(data)
    stages = _stages(data)
    terms, width = data.splines[2].size, _columns(data, slice(1)).shape[1]
    # A last unit of zeros serves as padding.
    upper = np.zeros((len(data.units) + 1, terms, terms + width))
    rest = np.zeros((len(data.subjects), width, width))
    for unit, (top, left) in enumerate(project(data)):
        upper[unit, : len(top)] = top
        rest[data.subject_of_unit[unit]] += left.T @ left

    if independent:
        # A cluster's cross-products cost as much as the factorisation of a few units.
        size = max(width // (2 * terms), 1)
        members = [own[i : i + size] for own in data.members for i in range(0, len(own), size)]
        distances = np.zeros((len(data.groups), 1))
        pairs = [np.zeros((len(own), len(own)), int) for own in members]
    else:
        members = data.members
        distances, pairs = _pairs(data)
    grids = [find_grid(upper[own, :, :terms]) for own in members]
    blocks = []
    for chosen in _alike(np.array([len(own) for own in members]), grids):
        their_members = [members[c] for c in chosen]
        their_pairs = [pairs[c] for c in chosen]
        their_grids = [grids[c] for c in chosen]
        blocks.append(_block(data, upper, their_members, their_pairs, their_grids))
    return Design(
        blocks=tuple(blocks),
        stages=stages,
        distances=distances,
        rest=rest,
        points=np.bincount(data.unit_index),
        log_profile=np.bincount(data.unit_index, np.log(data.noise_profile(data.position))),
        subject_of_unit=data.subject_of_unit,
        groups=np.arange(len(data.groups)),
    )


def project(data: Data) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each unit, [T, Q' columns], and a factor of the cross-products of what Q leaves."""
    terms = data.splines[2].size
    matrix = np.hstack([data.bases.unit, _columns(data, slice(None))])
    matrix /= data.noise_profile(data.position)[:, None]
    for rows in data.rows:
        factor = np.asarray(np.linalg.qr(matrix[rows], mode="r"))
        yield factor[:terms], factor[terms:, terms:]


def check_places(data: Data) -> None:
    """Refuse subjects that would take too long, and note units that coincide."""
    largest, most = max(data.members, key=len), MAX_COEFFICIENTS // data.splines[2].size
    if len(largest) > most:
        group, subject, _ = data.units.iloc[largest[0]]
        raise InputError(
            f"Subject {subject!r} in group {group!r} has {len(largest):,} units, and the limit is "
            f"{most} units per subject with these splines. Split the subject into distant parts, "
            "use fewer knots for the units, or use --independent, which has no limit."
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


def _columns(data: Data, rows: slice) -> np.ndarray:
    bases = [data.bases.subject, data.bases.group]
    if data.individual_of_subject is not None:
        bases.insert(1, data.bases.subject)
    return np.column_stack([part[rows] for part in (*bases, data.standardised)])


def _stages(data: Data) -> tuple[Stage, ...]:
    count, individual = len(data.subjects), data.individual_of_subject
    subjects = Stage("subject", count, 1, np.arange(count))
    if individual is None and not data.covariate_terms:
        return subjects, Stage("group", len(data.groups), 1, data.group_of_subject)

    covariates = data.covariate_matrix / data.covariate_matrix.std(0)
    weights = np.hstack([np.eye(len(data.groups))[data.group_of_subject], covariates])
    curves, terms = weights.shape[1], data.splines[0].size
    if curves * terms > MAX_COEFFICIENTS:
        raise InputError(
            f"The groups and covariates need {curves} curves together, and the limit is "
            f"{MAX_COEFFICIENTS // terms} with these splines. Use fewer of them, or fewer --knots."
        )
    kept = np.eye(0 if individual is None else data.splines[1].size)
    loading = np.array([block_diag(kept, np.kron(row, np.eye(terms)), 1) for row in weights])
    if individual is None:
        return subjects, Stage("group", 1, curves, np.zeros(count, int), loading)
    individuals = Stage("individual", int(individual.max()) + 1, 1, individual, loading)
    return subjects, individuals, Stage("group", 1, curves, np.zeros(individuals.count, int))


def _block(
    data: Data,
    upper: np.ndarray,
    members: list[np.ndarray],
    pairs: list[np.ndarray],
    grids: list[Grid | None],
) -> Block:
    size, terms = max(map(len, members)), upper.shape[1]
    units = np.full((len(members), size), len(data.units))
    index = np.tile(1 - np.eye(size, dtype=np.int32), (len(members), 1, 1))
    for row, (own, own_pairs) in enumerate(zip(members, pairs, strict=True)):
        units[row, : len(own)] = own
        index[row, : len(own), : len(own)] = own_pairs
    root = upper[units, :, :terms]
    projected, mixing = _low_rank(upper[units, :, terms:])
    found = [grid for grid in grids if grid is not None]
    clusters = Cluster(root, projected, stack_grids(found) if len(found) == len(grids) else None)
    return Block(data.subject_of_unit[units[:, 0]], units, index, clusters, mixing)


def _low_rank(projected: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Each cluster's columns as fewer columns times a mixing matrix, if that halves them."""
    count, size, terms, width = projected.shape
    flat = projected.reshape(count, -1, width)
    lengths = np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-300)
    left, values, right = np.linalg.svd(flat / lengths, full_matrices=False)
    rank = max(int((values > 1e-12).sum(1).max()), 1)
    if size == 1 or 2 * rank > width:
        return projected, None
    mixing = values[:, :rank, None] * right[:, :rank] * lengths
    return left[:, :, :rank].reshape(count, size, terms, rank), mixing


def _pairs(data: Data) -> tuple[np.ndarray, list[np.ndarray]]:
    """`Design.distances`, and for each subject the (units, units) indices into it."""
    shares = [pairs / data.diameter for pairs in data.distances]
    distinct = [
        np.unique(np.concatenate([shares[s] for s in np.flatnonzero(data.group_of_subject == g)]))
        for g in range(len(data.groups))
    ]
    table = np.ones((len(distinct), room_for(2 + max(map(len, distinct)), 1)))
    table[:, :2] = 0, 1e9
    for row, values in zip(table, distinct, strict=True):
        row[2 : 2 + len(values)] = values
    return table, [
        squareform(group * table.shape[1] + 2 + np.searchsorted(distinct[group], values))
        for group, values in zip(data.group_of_subject, shares, strict=True)
    ]


def _alike(sizes: np.ndarray, grids: list[Grid | None]) -> list[np.ndarray]:
    """Sort the clusters into blocks, each of which is compiled apart and padded to its largest.

    Only clusters under half the size start a new block. Among large clusters, those with no grid or
    with far more corrections than most go apart too, or all would be as slow as they are.
    """
    corrections = np.array([np.inf if grid is None else len(grid.sign) for grid in grids])
    blocks, left = [], np.arange(len(sizes))
    while len(left):
        largest = sizes[left].max()
        together = (2 * sizes[left] >= largest) | (largest <= 16)
        chosen, left = left[together], left[~together]
        is_slow = corrections[chosen] > 1.5 * np.median(corrections[chosen]) + 10
        if largest > 30 and is_slow.any():
            blocks.append(chosen[is_slow])
            chosen = chosen[~is_slow]
        blocks.append(chosen)
    return blocks
