"""The ids of a graph's nodes, and matching them with those of a table."""

import numbers
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_models.errors import InputError, InputWarning

_LISTED = 5


class NeighbourLists(NamedTuple):
    """Who names whom: the ids, pairs (pairs, 2) of positions in them, and each pair's weight."""

    ids: np.ndarray
    pairs: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, neighbours: Mapping) -> "NeighbourLists":
        """From {id: [id, ...]} or {id: {id: weight}}, in the order of the keys."""
        ids = as_ids(list(neighbours))
        owners, named, weights = [], [], []
        for position, (name, others) in enumerate(neighbours.items()):
            if isinstance(others, str) or not isinstance(others, Iterable):
                raise InputError(
                    f"The neighbours of {name!r} are {others!r}. Give a list of ids, which is "
                    "empty for an island."
                )
            for other in others:
                owners.append(position)
                named.append(other)
                weights.append(others[other] if isinstance(others, Mapping) else 1.0)
        found = find(ids, as_ids(named))
        if np.any(found < 0):
            first = int(np.argmax(found < 0))
            raise InputError(
                f"{listed(ids[[owners[first]]])} has the neighbour {named[first]!r}, which has no "
                "list of its own. Give every node a list."
            )
        return cls(ids, np.column_stack([np.array(owners, int), found]), np.array(weights))


def as_ids(ids: Any) -> np.ndarray:
    """A vector of ids: integers or text where they all are so, and Python objects otherwise."""
    if isinstance(ids, str | set) or not isinstance(ids, Iterable) or getattr(ids, "ndim", 1) != 1:
        raise InputError(
            f"The ids must be a list or one column of a table, not a {type(ids).__name__}."
        )
    values = np.fromiter(ids, dtype=object)
    missing = np.flatnonzero(pd.isna(values))
    if missing.size:
        raise InputError(f"The id at position {missing[0]} is missing. Give every row an id.")
    if all(isinstance(value, str) for value in values):
        return values.astype(str)
    if all(_is_whole(value) and abs(value) < 2**63 for value in values):
        return values.astype(np.int64)
    return values


def distinct_ids(ids: Any, cure: str = "Give each node an id of its own.") -> np.ndarray:
    """`as_ids`, refusing any that occurs twice."""
    values = as_ids(ids)
    repeated = pd.Series(values).duplicated().to_numpy()
    if repeated.any():
        raise InputError(f"Some ids are repeated: {listed(pd.unique(values[repeated]))}. {cure}")
    return values


def find(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position in `known` of each wanted id, or -1.

    Text matches as typed. A table's reader may have turned '01001' into 1001, so a number also
    matches the one text that spells it.
    """
    exact = {_normalised(name): position for position, name in enumerate(known.tolist())}
    spelled: dict[int | None, int] = {}
    for position, name in enumerate(known.tolist()):
        if isinstance(name, str):
            number = _number(name)
            spelled[number] = -1 if number in spelled else position

    def position_of(name: Any) -> int:
        if _normalised(name) in exact:
            return exact[_normalised(name)]
        if isinstance(name, str):
            return exact.get(_number(name), -1)
        return spelled.get(name, -1)

    return np.array([position_of(name) for name in wanted.tolist()], dtype=int)


def listed(ids: np.ndarray) -> str:
    """The first few ids, for a message."""
    text = ", ".join(map(repr, ids[:_LISTED].tolist()))
    if len(ids) > _LISTED:
        text += f" and {len(ids) - _LISTED:,} more"
    return text


def warn_if_shuffled(ids: np.ndarray, source: str) -> None:
    """Integer ids look like row numbers, so say when the nodes are not in their order."""
    if ids.dtype.kind == "i" and np.any(np.diff(ids) < 0):
        warnings.warn(
            f"The nodes of {source} are integers out of order: {listed(ids)}. The graph keeps "
            "that order, which may not be your table's. Align the two with "
            "graph.reindex(the table's ids).",
            InputWarning,
            stacklevel=3,
        )


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Real) and float(value).is_integer()


def _normalised(name: Any) -> Any:
    return unicodedata.normalize("NFC", name) if isinstance(name, str) else name


def _number(text: str) -> int | None:
    return int(text) if re.fullmatch(r"-?[0-9]{1,18}", text) else None
