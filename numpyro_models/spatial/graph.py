"""Who neighbours whom."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from numpyro_models.errors import InputError
from numpyro_models.spatial import points as point_graphs
from numpyro_models.spatial.colouring import colour_nodes


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """An undirected, unweighted graph on the nodes 0, ..., num_nodes - 1.

    `edges` has a row (i, j) with i < j for each pair of neighbours, in sorted order. A node that
    no edge names is an island. Whatever is derived from a graph is computed once and kept, so
    build the graph outside the model function.
    """

    edges: np.ndarray
    num_nodes: int

    def __post_init__(self) -> None:
        if self.num_nodes < 1 or self.num_nodes != int(self.num_nodes):
            raise InputError(f"A graph needs one or more whole nodes, not {self.num_nodes}.")
        object.__setattr__(self, "num_nodes", int(self.num_nodes))
        object.__setattr__(self, "edges", _read_only(_canonical(self.edges, self.num_nodes)))

    def __repr__(self) -> str:
        return f"Graph({self.num_nodes} nodes, {self.num_edges} edges)"

    @classmethod
    def from_edges(cls, edges: ArrayLike, num_nodes: int) -> "Graph":
        """From pairs of 0-based nodes. A pair that is repeated, in either order, counts once."""
        return cls(np.asarray(edges), num_nodes)

    @classmethod
    def from_adjacency(cls, adjacency: Any, *, symmetrise: bool = False) -> "Graph":
        """From a square 0/1 matrix, dense or sparse.

        With `symmetrise`, two nodes are neighbours if either names the other.
        """
        if not sparse.issparse(adjacency):
            adjacency = np.asarray(adjacency)
        if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
            raise InputError(
                f"An adjacency matrix must be square, but this has shape {adjacency.shape}. "
                "For a list of pairs, use Graph.from_edges."
            )
        entries = sparse.coo_array(adjacency)
        weighted = np.flatnonzero((entries.data != 0) & (entries.data != 1))
        if weighted.size:
            k = weighted[0]
            raise InputError(
                f"The adjacency matrix holds {entries.data[k]} at ({entries.row[k]}, "
                f"{entries.col[k]}), but edges carry no weights. To count every positive entry as "
                "an edge, pass `adjacency > 0`."
            )
        pairs = np.column_stack([entries.row, entries.col])[entries.data != 0]
        return cls._from_directed(pairs, adjacency.shape[0], symmetrise)

    @classmethod
    def from_mask(cls, mask: ArrayLike) -> "Graph":
        """Join the non-zero cells of a 2-D or 3-D mask that share a face.

        Nodes are in the order of `image[mask]`. NaN lies outside the mask.
        """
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
        return cls(np.column_stack([np.nonzero(joined)[0], following[joined]]), num_nodes)

    @classmethod
    def from_points(
        cls,
        points: ArrayLike,
        method: Literal["delaunay", "knn", "radius"] | None = None,
        *,
        k: int | None = None,
        radius: float | None = None,
    ) -> "Graph":
        """Join points, an array (n, dimensions), by one of three rules.

        - "delaunay" (the default): the sides of the Delaunay triangles. Points on a line form a
          chain. Points at one place are joined to each other and share their neighbours.
        - "knn" (implied by `k`): each point and its `k` nearest, so a degree can exceed `k`.
        - "radius" (implied by `radius` alone): all pairs at most `radius` apart.

        With the first two, `radius` removes the edges that are longer.
        """
        coordinates = point_graphs.as_points(points)
        return cls(point_graphs.neighbour_pairs(coordinates, method, k, radius), len(coordinates))

    @classmethod
    def from_networkx(cls, graph: Any, *, symmetrise: bool = False) -> "Graph":
        """From a NetworkX graph, in the order of `graph.nodes`. Edge attributes are not used."""
        return cls._from_neighbours(list(graph.nodes), graph.adj, symmetrise)

    @classmethod
    def from_libpysal(cls, weights: Any, *, symmetrise: bool = False) -> "Graph":
        """From a libpysal `W` or `Graph`, in the order of its ids. Only its neighbours are used."""
        ids = weights.id_order if hasattr(weights, "id_order") else weights.unique_ids
        return cls._from_neighbours(list(ids), weights.neighbors, symmetrise)

    @classmethod
    def _from_neighbours(cls, ids: list, neighbours: Any, symmetrise: bool) -> "Graph":
        node = {name: i for i, name in enumerate(ids)}
        pairs = [(node[name], node[other]) for name in ids for other in neighbours[name]]
        return cls._from_directed(np.reshape(pairs, (-1, 2)), len(ids), symmetrise)

    @classmethod
    def _from_directed(cls, pairs: np.ndarray, num_nodes: int, symmetrise: bool) -> "Graph":
        graph = cls(pairs, num_nodes)
        if not symmetrise:
            i, j = pairs.astype(np.int64).T
            one_way = np.flatnonzero(~np.isin(j * num_nodes + i, i * num_nodes + j))
            if one_way.size:
                a, b = pairs[one_way[0]]
                raise InputError(
                    f"The adjacency is not symmetric: it has the pair ({a}, {b}) but not "
                    f"({b}, {a}). Correct it, or pass symmetrise=True to join such pairs."
                )
        return graph

    @property
    def num_edges(self) -> int:
        return len(self.edges)

    @cached_property
    def degree(self) -> np.ndarray:
        """Each node's number of neighbours."""
        return _read_only(np.bincount(self.edges.ravel(), minlength=self.num_nodes))

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """W, the symmetric 0/1 matrix."""
        upper = sparse.csr_array(
            (np.ones(self.num_edges), tuple(self.edges.T)), shape=(self.num_nodes,) * 2
        )
        return (upper + upper.T).tocsr()

    @property
    def laplacian(self) -> sparse.csr_array:
        """D - W, with D the diagonal matrix of degrees."""
        return (sparse.diags_array(self.degree.astype(float)) - self.adjacency).tocsr()

    @cached_property
    def components(self) -> np.ndarray:
        """Each node's connected component, numbered from 0 in order of first appearance."""
        return _read_only(connected_components(self.adjacency, directed=False)[1])

    @cached_property
    def num_components(self) -> int:
        """The number of connected components, islands included."""
        return int(self.components.max()) + 1

    @cached_property
    def colours(self) -> np.ndarray:
        """A label per node that no neighbour shares; 0 and 1 wherever two colours suffice."""
        return _read_only(colour_nodes(self.adjacency))

    def subgraph(self, keep: ArrayLike) -> "Graph":
        """The graph among some nodes: a boolean per node, or node numbers in their new order."""
        chosen = np.asarray(keep)
        if chosen.dtype == bool and chosen.shape == (self.num_nodes,):
            chosen = np.flatnonzero(chosen)
        if (
            chosen.ndim != 1
            or chosen.dtype.kind not in "iu"
            or np.any((chosen < 0) | (chosen >= self.num_nodes))
            or np.any(np.bincount(chosen) > 1)
        ):
            raise InputError(
                f"`keep` must be {self.num_nodes} booleans, or distinct node numbers from 0 to "
                f"{self.num_nodes - 1}."
            )
        renumbered = np.full(self.num_nodes, -1)
        renumbered[chosen] = np.arange(len(chosen))
        edges = renumbered[self.edges]
        return Graph(edges[(edges >= 0).all(axis=1)], len(chosen))


def _canonical(edges: ArrayLike, num_nodes: int) -> np.ndarray:
    pairs = np.asarray(edges)
    if pairs.size == 0:
        return np.empty((0, 2), dtype=np.int32)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iuf":
        raise InputError(
            "Edges must be node numbers in an array of shape (edges, 2), but these are "
            f"{pairs.dtype} of shape {pairs.shape}."
        )
    valid = (pairs >= 0) & (pairs < num_nodes) & (pairs == np.round(pairs))
    if not valid.all():
        row = np.flatnonzero(~valid.all(axis=1))[0]
        raise InputError(
            f"Edge {row} is ({pairs[row, 0]}, {pairs[row, 1]}), but nodes are whole numbers from 0 "
            f"to {num_nodes - 1}. If yours count from 1, subtract 1."
        )
    low, high = np.minimum(*pairs.T).astype(np.int64), np.maximum(*pairs.T).astype(np.int64)
    if np.any(low == high):
        node = low[low == high][0]
        raise InputError(
            f"The pair ({node}, {node}) is a self-loop: a node cannot be its own neighbour. "
            "Remove it, or set the adjacency matrix's diagonal to 0."
        )
    key = low * num_nodes + high
    if np.any(key[1:] <= key[:-1]):
        key.sort()
        low, high = np.divmod(key[np.diff(key, prepend=-1) > 0], num_nodes)
    return np.stack([low, high], axis=1, dtype=np.int32)


def _read_only(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array
