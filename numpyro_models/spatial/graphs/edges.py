"""Lists of edges and their weights: checked, made undirected and put in one order."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from numpyro_models.errors import InputError, InputWarning

_SAME_WEIGHT = 1e-6
"""Two weights that differ by less than this share are one weight, rounded differently."""


def canonical(
    edges: ArrayLike, num_nodes: int, weights: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each edge once, as a row (i, j) with i < j, in sorted order; and the weights to match.

    An edge of weight 0 is left out.
    """
    pairs = _checked_pairs(edges, num_nodes)
    low = np.minimum(*pairs.T).astype(np.int64)
    high = np.maximum(*pairs.T).astype(np.int64)
    if np.any(low == high):
        raise _self_loop(low[low == high][0])
    key = low * num_nodes + high
    if weights is not None:
        key, weights = _one_weight_each(key, _checked_weights(weights, pairs), num_nodes)
        low, high = np.divmod(key, num_nodes)
    elif np.any(key[1:] <= key[:-1]):
        key.sort()
        low, high = np.divmod(key[np.diff(key, prepend=-1) > 0], num_nodes)
    return np.stack([low, high], axis=1, dtype=np.int32), weights


def undirected(
    pairs: np.ndarray, weights: np.ndarray, ids: np.ndarray, *, symmetrise: bool, weighted: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Edges from pairs in which each node names its neighbours, so that each is expected twice.

    Args:
        pairs: Node numbers, with shape (pairs, 2).
        weights: One for each pair. A pair of weight 0 is no edge.
        ids: What messages call the nodes.
        symmetrise: Join one-way pairs, and average the two weights of a pair.
        weighted: Return the weights. Otherwise they are None, with a warning if they differ.
    """
    weights = _checked_weights(weights, ids[pairs])
    pairs, weights = pairs[weights > 0], weights[weights > 0]
    first, second = pairs.astype(np.int64).T
    if np.any(first == second):
        raise _self_loop(ids[first[first == second][0]])
    if not symmetrise:
        one_way = ~np.isin(second * len(ids) + first, first * len(ids) + second)
        if one_way.any():
            a, b = ids[pairs[one_way][0]]
            raise InputError(
                f"The adjacency is not symmetric: it has the pair ({a}, {b}) but not "
                f"({b}, {a}). Correct it, or pass symmetrise=True to join such pairs."
            )
    if not weighted:
        if len(weights) and not np.allclose(weights, weights[0], _SAME_WEIGHT, 0):
            warnings.warn(
                f"The edges have weights from {weights.min():g} to {weights.max():g}, which are "
                "not used: every edge counts as 1. Pass weighted=True to use them, unless they "
                "are only row-standardised, which the CAR distributions do themselves.",
                InputWarning,
                stacklevel=4,
            )
        return pairs, None
    key = np.minimum(first, second) * len(ids) + np.maximum(first, second)
    edge = np.unique(key, return_inverse=True)[1]
    mean = (np.bincount(edge, weights) / np.bincount(edge))[edge]
    unequal = ~np.isclose(weights, mean, _SAME_WEIGHT, 0)
    if unequal.any() and not symmetrise:
        a, b = ids[pairs[unequal][0]]
        both = weights[edge == edge[unequal][0]]
        raise InputError(
            f"The weights are not symmetric: the pair ({a}, {b}) has both {both.min():g} and "
            f"{both.max():g}. If they are row-standardised, give the original weights; or pass "
            "symmetrise=True to average them."
        )
    return pairs, mean


def of_matrix(adjacency: Any, *, weighted: bool) -> tuple[np.ndarray, np.ndarray, int]:
    """The pairs and the weights in a square matrix, and its number of rows."""
    if not sparse.issparse(adjacency):
        adjacency = np.asarray(adjacency)
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise InputError(
            f"An adjacency matrix must be square, but this has shape {adjacency.shape}. "
            "For a list of pairs, use Graph.from_edges."
        )
    try:
        entries = sparse.coo_array(adjacency, dtype=float)
    except (TypeError, ValueError):
        raise InputError("An adjacency matrix must hold numbers alone.") from None
    other = np.flatnonzero((entries.data != 0) & (entries.data != 1))
    if other.size and not weighted:
        k = other[0]
        raise InputError(
            f"The adjacency matrix holds {entries.data[k]:g} at ({entries.row[k]}, "
            f"{entries.col[k]}). Pass weighted=True to use its entries as weights, or "
            "`adjacency > 0` to count every positive entry as one edge."
        )
    return np.column_stack([entries.row, entries.col]), entries.data, adjacency.shape[0]


def of_mask(mask: ArrayLike) -> tuple[np.ndarray, int]:
    """The pairs of non-zero cells that share a face, and the number of such cells."""
    values = np.asarray(mask)
    if values.ndim == 4 and values.shape[3] == 1:
        values = values[..., 0]
    if values.ndim not in (2, 3):
        raise InputError(f"A mask must be 2-D or 3-D, but this has shape {values.shape}.")
    inside = (values != 0) & ~np.isnan(values)
    if not inside.any():
        raise InputError("The mask is empty: it has no non-zero cell.")
    if values[inside].min() != values[inside].max():
        raise InputError(
            "The mask has more than one non-zero value, as a probability map or an atlas "
            "does. Threshold it first, for example with `mask > 0.5`."
        )
    num_nodes = int(inside.sum())
    node = np.full(np.add(inside.shape, 1), -1, dtype=np.int32)
    cells = (slice(-1),) * inside.ndim
    node[cells][inside] = np.arange(num_nodes)
    # The last axis comes first, which leaves the edges sorted.
    following = np.column_stack(
        [np.roll(node, -1, axis)[cells][inside] for axis in reversed(range(inside.ndim))]
    )
    joined = following >= 0
    return np.column_stack([np.nonzero(joined)[0], following[joined]]), num_nodes


def _checked_pairs(edges: ArrayLike, num_nodes: int) -> np.ndarray:
    pairs = np.asarray(edges)
    if pairs.size == 0:
        return np.empty((0, 2), dtype=np.int32)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iuf":
        raise InputError(
            "Edges must be node numbers in an array of shape (edges, 2), but these are "
            f"{pairs.dtype} of shape {pairs.shape}. For pairs of names, give all the names as ids=."
        )
    valid = (pairs >= 0) & (pairs < num_nodes) & (pairs == np.round(pairs))
    if not valid.all():
        row = np.flatnonzero(~valid.all(axis=1))[0]
        raise InputError(
            f"Edge {row} is ({pairs[row, 0]}, {pairs[row, 1]}), but nodes are whole numbers from 0 "
            f"to {num_nodes - 1}. If yours count from 1, subtract 1."
        )
    return pairs


def _checked_weights(weights: ArrayLike, pairs: np.ndarray) -> np.ndarray:
    try:
        values = np.array(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The weights must be numbers: {error}.") from None
    if values.shape != (len(pairs),):
        raise InputError(
            f"There are {len(pairs)} edges, but the weights have shape {values.shape}. Give one "
            "weight for each edge."
        )
    bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if bad.size:
        a, b = pairs[bad[0]]
        raise InputError(
            f"The pair ({a}, {b}) has the weight {values[bad[0]]:g}. A weight must be finite and "
            "positive, or 0 for no edge."
        )
    return values


def _one_weight_each(
    key: np.ndarray, weights: np.ndarray, num_nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys that have a positive weight, in order, and those weights."""
    distinct, first, edge = np.unique(key, return_index=True, return_inverse=True)
    kept = weights[first]
    clash = np.flatnonzero(~np.isclose(weights, kept[edge], _SAME_WEIGHT, 0))
    if clash.size:
        row = clash[0]
        raise InputError(
            f"The pair {divmod(int(key[row]), num_nodes)} is given with the weights "
            f"{kept[edge[row]]:g} and {weights[row]:g}. Give each edge one weight."
        )
    return distinct[kept > 0], kept[kept > 0]


def _self_loop(node: object) -> InputError:
    return InputError(
        f"The pair ({node}, {node}) is a self-loop: a node cannot be its own neighbour. "
        "Remove it, or set the adjacency matrix's diagonal to 0."
    )
