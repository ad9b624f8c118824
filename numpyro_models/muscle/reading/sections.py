"""Which section each fibre lies in, whose it is, and notes on columns that should have said so."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from numpyro_models.io.numbers import parse_number
from numpyro_models.io.tables import Table
from numpyro_models.io.tables.selection import kind_of_grouping
from numpyro_models.io.text import listing
from numpyro_models.muscle.geometry import members

MAX_SECTIONS = 200
_MIN_FIBRES = 10  # in the average cloud that could be a section
_INTERMINGLED = 0.2  # the share of fibres whose nearest neighbour is of another cloud
_MORE_EVEN = 1.3


class Sections(NamedTuple):
    """The sections of a table of fibres.

    Attributes:
        labels: Sorted.
        of_row: Each row's position in `labels`.
        donor: Each section's donor, or None if donors need no level of their own.
    """

    labels: np.ndarray
    of_row: np.ndarray
    donor: np.ndarray | None


def numbered(table: Table, column: str | None) -> tuple[np.ndarray, np.ndarray]:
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


def find_sections(table: Table, role: dict[str, str]) -> Sections:
    """The sections. A label that several donors use names a section of each, 'donor/section'."""
    labels, of_row = numbered(table, role.get("section"))
    donors, donor_of_row = numbered(table, role.get("donor"))
    if len(donors) == 1:
        return Sections(labels, of_row, None)
    if "section" not in role:
        return Sections(donors, donor_of_row, None)

    pairs, pair_of_row = np.unique(donor_of_row * len(labels) + of_row, return_inverse=True)
    if len(pairs) > len(labels):
        own_donor, own_label = np.divmod(pairs, len(labels))
        labels = np.char.add(np.char.add(donors[own_donor], "/"), labels[own_label])
        of_row = pair_of_row
    if len(labels) == len(donors):  # A section's effect is then its donor's as well.
        return Sections(labels, of_row, None)
    first_rows = np.unique(of_row, return_index=True)[1]
    return Sections(labels, of_row, donors[donor_of_row[first_rows]])


def note_unused_groupings(
    table: Table, used: list[str], points: np.ndarray, mark: np.ndarray, sections: Sections
) -> None:
    """Name the columns without a role that seem to tell donors, or pooled sections, apart."""
    spare = {
        column: pd.factorize(table.frame[column].str.strip())[0]
        for column in table.frame
        if column not in used
    }
    count = len(sections.labels)
    of_sections = [c for c, codes in spare.items() if _cells(sections.of_row, codes) == count]
    for column in of_sections:
        people = spare[column].max() + 1
        if sections.donor is None and 1 < people < count and kind_of_grouping(column) == "subjects":
            table.provenance.note(
                f"{table.name}: column {column!r} is not used, and seems to give the {count} "
                f"sections to {people} donors. They count as {count} independent ones, which makes "
                f"intervals too narrow. Give --column donor={column}."
            )

    cure = "give --column section={column}" if count == 1 else "give --column donor={column}"
    if table.note_pooled([*used, *of_sections], cure) or count > 1:
        return
    most = min(MAX_SECTIONS, len(table) // _MIN_FIBRES)
    candidates = {c: codes for c, codes in spare.items() if 1 < codes.max() + 1 <= most}
    kind = np.nan_to_num(mark, nan=2).astype(int)
    for column, codes in sorted(candidates.items(), key=lambda item: -item[1].max()):
        tells_the_type = _cells(codes, kind) == codes.max() + 1
        is_measurement = table.frame[column].str.fullmatch(r"-?\d*[.,]\d*[1-9]\d*").any()
        if not (tells_the_type or is_measurement) and _are_laid_over_each_other(points, codes):
            table.provenance.note(
                f"{table.name}: column {column!r} is not used, and seems to tell "
                f"{codes.max() + 1} images apart ({listing(table.frame[column].unique(), 5)}) "
                "whose fibres lie over each other. They are taken as one section, so fibres of "
                f"different images count as neighbours. Give --column section={column}."
            )
            return


def _cells(first: np.ndarray, second: np.ndarray) -> int:
    """How many different pairs of the two codes occur."""
    return len(pd.unique(first * (second.max() + 1) + second))


def _are_laid_over_each_other(points: np.ndarray, cloud: np.ndarray) -> bool:
    """Whether the clouds intermingle, and seem to be images and not kinds of fibre.

    Images follow each other in the table. Failing that, the fibres of one image keep their distance
    more evenly than those of all images together.
    """
    distance, nearest = KDTree(points).query(points, 2)
    if np.mean(cloud[nearest[:, 0]] != cloud[nearest[:, 1]]) < _INTERMINGLED:
        return False
    if np.count_nonzero(np.diff(cloud)) == cloud.max():
        return True
    within = [KDTree(points[rows]).query(points[rows], 2)[0][:, 1] for rows in members(cloud)]
    return _evenness(np.concatenate(within)) > _MORE_EVEN * _evenness(distance[:, 1])


def _evenness(distances: np.ndarray) -> float:
    """A short distance to the nearest fibre over the median: 0.39 at random, 1 on a lattice."""
    short, median = np.quantile(distances[np.isfinite(distances)], [0.1, 0.5])
    return float(short / median) if median else 0.0
