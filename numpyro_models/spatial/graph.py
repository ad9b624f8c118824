"""Who neighbours whom."""

import numbers
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from numpyro_models.errors import InputError, InputWarning
from numpyro_models.spatial.colouring import colour_nodes
from numpyro_models.spatial.graphs import edges as edge_lists
from numpyro_models.spatial.graphs import identifiers, polygons
from numpyro_models.spatial.graphs.graph_files import read_neighbours
from numpyro_models.spatial.graphs.identifiers import NeighbourLists, listed
from numpyro_models.spatial.points import as_points, neighbour_pairs
from numpyro_models.spatial.sphere import neighbours_on_sphere


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """An undirected graph on the nodes 0, ..., num_nodes - 1, which may have ids and weights.

    A field on the graph has a value for each node, in the order of `ids`. Whatever is derived from
    a graph is computed once and kept, so build the graph outside the model function.

    Attributes:
        edges: A row (i, j) of node numbers with i < j for each pair of neighbours, in sorted order.
        num_nodes: The number of nodes. One that no edge names is an island.
        weights: A positive number for each edge, or None if every edge counts as 1.
        labels: The ids that the nodes were given, or None. Read them as `ids`.
    """

    edges: np.ndarray
    num_nodes: int
    weights: np.ndarray | None = None
    labels: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.num_nodes < 1 or self.num_nodes != int(self.num_nodes):
            raise InputError(f"A graph needs one or more whole nodes, not {self.num_nodes}.")
        object.__setattr__(self, "num_nodes", int(self.num_nodes))
        edges, weights = edge_lists.canonical(self.edges, self.num_nodes, self.weights)
        object.__setattr__(self, "edges", _read_only(edges))
        if weights is not None:
            object.__setattr__(self, "weights", _read_only(weights))
        if self.labels is not None:
            labels = identifiers.distinct_ids(self.labels)
            if len(labels) != self.num_nodes:
                raise InputError(f"There are {self.num_nodes:,} nodes, but {len(labels):,} ids.")
            object.__setattr__(self, "labels", _read_only(labels))

    def __repr__(self) -> str:
        kind = "edges" if self.weights is None else "weighted edges"
        return f"Graph({self.num_nodes} nodes, {self.num_edges} {kind})"

    @classmethod
    def from_edges(
        cls,
        edges: ArrayLike,
        num_nodes: int | None = None,
        *,
        ids: Any = None,
        weights: ArrayLike | None = None,
    ) -> "Graph":
        """From pairs of neighbours. A pair that is repeated, in either order, counts once.

        Args:
            edges: Pairs, with shape (edges, 2): of ids if `ids` is given, else of numbers from 0.
            num_nodes: The number of nodes, if there are no `ids`.
            ids: The ids of all the nodes, in the order that the graph should have.
            weights: A weight for each pair; 0 is no edge.
        """
        weights = None if weights is None else np.asarray(weights)
        if ids is None:
            if num_nodes is None:
                raise InputError("Give num_nodes, or all the ids: edges do not show the islands.")
            return cls(np.asarray(edges), num_nodes, weights)
        ids = identifiers.distinct_ids(ids)
        nodes = cls(np.empty((0, 2)), num_nodes or len(ids), labels=ids)
        ends = np.asarray(edges, dtype=object)
        pairs = nodes.positions(ends.ravel()).reshape(ends.shape)
        return replace(nodes, edges=pairs, weights=weights)

    @classmethod
    def from_adjacency(
        cls, adjacency: Any, *, symmetrise: bool = False, weighted: bool = False, ids: Any = None
    ) -> "Graph":
        """From a square matrix: dense, sparse or a DataFrame.

        Args:
            adjacency: 1 for neighbours and 0 for others, unless it is `weighted`.
            symmetrise: Join two nodes if either names the other; average two unequal weights.
            weighted: Use the entries as weights.
            ids: An id for each row. The default for a DataFrame is its index, by which its
                columns are also ordered if they have the same ids.
        """
        if hasattr(adjacency, "columns"):
            rows = identifiers.as_ids(adjacency.index)
            order = identifiers.find(identifiers.as_ids(adjacency.columns), rows)
            if np.array_equal(np.sort(order), np.arange(adjacency.shape[1])):
                adjacency = adjacency.iloc[:, order]
            ids = rows if ids is None else ids
        pairs, weights, size = edge_lists.of_matrix(adjacency, weighted=weighted)
        edges, kept = edge_lists.undirected(
            pairs, weights, np.arange(size), symmetrise=symmetrise, weighted=weighted
        )
        return cls(edges, size, kept, ids)

    @classmethod
    def from_mask(cls, mask: ArrayLike) -> "Graph":
        """Join the non-zero cells of a 2-D or 3-D mask that share a face.

        Nodes are in the order of `image[mask]`. NaN lies outside the mask.
        """
        return cls(*edge_lists.of_mask(mask))

    @classmethod
    def from_points(
        cls,
        points: ArrayLike,
        method: Literal["delaunay", "knn", "radius"] | None = None,
        *,
        k: int | None = None,
        radius: float | None = None,
        lonlat: bool = False,
        ids: Any = None,
    ) -> "Graph":
        """Join points, an array (n, dimensions), by one of three rules.

        - "delaunay" (the default): the sides of the Delaunay triangles. Points on a line form a
          chain. Points at one place are joined to each other and share their neighbours.
        - "knn" (implied by `k`): each point and its `k` nearest, so a degree can exceed `k`.
        - "radius" (implied by `radius` alone): all pairs at most `radius` apart.

        With the first two, `radius` removes the edges that are longer. With `lonlat`, the points
        are longitudes and latitudes in degrees, and distances are in km on the sphere. `ids` names
        the points.
        """
        coordinates = as_points(points)
        join = neighbours_on_sphere if lonlat else neighbour_pairs
        return cls(join(coordinates, method, k, radius), len(coordinates), labels=ids)

    @classmethod
    def from_polygons(
        cls,
        shapes: Any,
        contiguity: Literal["queen", "rook"] = "queen",
        *,
        ids: Any = None,
        tolerance: float = 0.0,
        join_islands: bool | None = None,
        lonlat: bool | None = None,
    ) -> "Graph":
        """Join the areas of a map that touch or overlap.

        Args:
            shapes: A GeoDataFrame or GeoSeries, {id: polygon}, or a list of shapely polygons.
            contiguity: "queen" joins areas that share a point, and "rook" a stretch of border.
            ids: An id for each area, or the name of a column. The default is the index or the keys.
            tolerance: Areas this far apart, in the map's units, still touch.
            join_islands: True joins each island to its nearest area, and False leaves it alone.
                The default leaves it with a warning, as it may be a fault of the drawing.
            lonlat: Whether to find that nearest area on the sphere. The default follows the CRS.
        """
        areas = polygons.Areas.of(shapes, ids)
        pairs = polygons.touching_pairs(areas.shapes, contiguity, tolerance)
        graph = cls(pairs, len(areas.shapes), labels=areas.ids)
        if join_islands:
            lonlat = areas.lonlat if lonlat is None else lonlat
            return graph.join_islands(areas.shapes, lonlat=lonlat)
        if join_islands is None and len(graph.islands):
            warnings.warn(
                f"These areas touch no other: {listed(graph.islands)}. Pass join_islands=True to "
                "join each to its nearest, tolerance= to bridge slivers between borders, or "
                "join_islands=False to keep them as islands.",
                InputWarning,
                stacklevel=2,
            )
        return graph

    @classmethod
    def from_file(
        cls, path: str | os.PathLike, *, symmetrise: bool = False, weighted: bool = False
    ) -> "Graph":
        """From a GAL file, an INLA graph file or a WinBUGS list of `num` and `adj`.

        A GAL file keeps its own ids and order; the other two number their nodes. `symmetrise` and
        `weighted` are as in `from_adjacency`; only WinBUGS files have weights.
        """
        lists = read_neighbours(path)
        identifiers.warn_if_shuffled(lists.ids, str(path))
        try:
            return cls._from_lists(lists, symmetrise, weighted)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def from_neighbours(
        cls, neighbours: Mapping, *, symmetrise: bool = False, weighted: bool = False
    ) -> "Graph":
        """From {id: [id, ...]} or {id: {id: weight}}, in the order of the keys.

        `symmetrise` and `weighted` are as in `from_adjacency`.
        """
        if not isinstance(neighbours, Mapping):
            raise InputError(f"Expected {{id: [id, ...]}}, not a {type(neighbours).__name__}.")
        return cls._from_lists(NeighbourLists.of(neighbours), symmetrise, weighted)

    @classmethod
    def from_networkx(
        cls, graph: Any, *, symmetrise: bool = False, weighted: bool = False
    ) -> "Graph":
        """From a NetworkX graph, with `graph.nodes` as the ids, in that order.

        `symmetrise` and `weighted` are as in `from_adjacency`; a weight is the attribute "weight".
        """
        if weighted and graph.is_multigraph():
            raise InputError("A multigraph has no one weight for a pair. Make it an nx.Graph.")

        def weight_of(edge: Mapping) -> Any:
            """Unless the weights are asked for, every edge counts, whatever its attribute holds."""
            weight = edge.get("weight", 1.0)
            is_positive = isinstance(weight, numbers.Real) and 0 < float(weight) < np.inf
            return weight if weighted or is_positive else 1.0

        lists = NeighbourLists.of(
            {
                node: {other: weight_of(edge) for other, edge in graph.adj[node].items()}
                for node in graph.nodes
            }
        )
        identifiers.warn_if_shuffled(lists.ids, "this NetworkX graph")
        return cls._from_lists(lists, symmetrise, weighted)

    @classmethod
    def from_libpysal(
        cls, weights: Any, *, symmetrise: bool = False, weighted: bool = False
    ) -> "Graph":
        """From a libpysal `W` or `Graph`, with its ids, in its order. A weight of 0 is no edge.

        `symmetrise` and `weighted` are as in `from_adjacency`.
        """
        ids = weights.id_order if hasattr(weights, "id_order") else weights.unique_ids
        neighbours, values = weights.neighbors, weights.weights
        lists = {name: dict(zip(neighbours[name], values[name], strict=True)) for name in ids}
        return cls._from_lists(NeighbourLists.of(lists), symmetrise, weighted)

    @classmethod
    def _from_lists(cls, lists: NeighbourLists, symmetrise: bool, weighted: bool) -> "Graph":
        edges, weights = edge_lists.undirected(
            lists.pairs, lists.weights, lists.ids, symmetrise=symmetrise, weighted=weighted
        )
        return cls(edges, len(lists.ids), weights, lists.ids)

    @property
    def ids(self) -> np.ndarray:
        """Each node's id. Nodes that were given none have their numbers, from 0."""
        return np.arange(self.num_nodes) if self.labels is None else self.labels

    @property
    def islands(self) -> np.ndarray:
        """The ids of the nodes that have no neighbour."""
        return self.ids[self.degree == 0]

    @property
    def num_edges(self) -> int:
        """The number of pairs of neighbours."""
        return len(self.edges)

    @cached_property
    def degree(self) -> np.ndarray:
        """Each node's number of neighbours."""
        return _read_only(np.bincount(self.edges.ravel(), minlength=self.num_nodes))

    @cached_property
    def weighted_degree(self) -> np.ndarray:
        """The sum of the weights of each node's edges, which is the diagonal of D."""
        if self.weights is None:
            return self.degree
        return _read_only(self.adjacency.sum(axis=1))

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """W, the symmetric matrix of the edges' weights; without weights it holds 0 and 1."""
        weights = np.ones(self.num_edges) if self.weights is None else self.weights
        upper = sparse.csr_array((weights, tuple(self.edges.T)), shape=(self.num_nodes,) * 2)
        del weights  # The matrix has its own copy, and on a brain's graph they take megabytes.
        return (upper + upper.T).tocsr()

    @property
    def laplacian(self) -> sparse.csr_array:
        """D - W, where the diagonal matrix D holds the row sums of W."""
        return (sparse.diags_array(self.weighted_degree.astype(float)) - self.adjacency).tocsr()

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

    def positions(self, ids: Any) -> np.ndarray:
        """The node number of each id, so that `field[positions]` has a value for each table row.

        Ids may repeat, and nodes may go unnamed. An id that is not in the graph is refused.
        """
        wanted = identifiers.as_ids(ids)
        found = identifiers.find(self.ids, wanted)
        if np.any(found < 0):
            raise InputError(
                f"These ids are not in the graph: {listed(wanted[found < 0])}. The graph's ids are "
                f"{listed(self.ids)}. Correct them, or leave out their rows."
            )
        return found

    def reindex(self, ids: Any) -> "Graph":
        """The same graph with its nodes in the order of `ids`, such as a table's column.

        Every node must be named exactly once. For any other table, use `positions`.
        """
        cure = "Keep the graph as it is, and index the field with graph.positions(ids)."
        wanted = identifiers.distinct_ids(ids, cure)
        order = self.positions(wanted)
        if len(order) < self.num_nodes:
            raise InputError(
                f"These nodes of the graph are missing from the ids: "
                f"{listed(np.delete(self.ids, order))}. {cure} They then stay in the map, "
                "unobserved. To remove them, use graph.subgraph(graph.positions(ids))."
            )
        return replace(self.subgraph(order), labels=wanted)

    def join_islands(self, places: Any, *, lonlat: bool = False) -> "Graph":
        """The graph with each island joined to its nearest node, by an edge of median weight.

        Args:
            places: Polygons, or points of shape (nodes, 2), in the order of the nodes.
            lonlat: Whether they are longitudes and latitudes, in degrees.
        """
        islands = np.flatnonzero(self.degree == 0)
        added = polygons.nearest_pairs(places, islands, self.num_nodes, lonlat)
        weights = None
        if self.weights is not None and self.num_edges:
            weights = np.append(self.weights, np.full(len(added), np.median(self.weights)))
        return replace(self, edges=np.vstack([self.edges, added]), weights=weights)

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
        inside = (edges >= 0).all(axis=1)
        weights = None if self.weights is None else self.weights[inside]
        labels = None if self.labels is None else self.labels[chosen]
        return Graph(edges[inside], len(chosen), weights, labels)


def _read_only(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array
