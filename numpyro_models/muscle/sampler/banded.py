"""Cholesky factors of diag(d) - w W for a graph's adjacency W, without a dense matrix.

Numbered well, a map of K nodes has bandwidth b near sqrt(K). Its matrix then costs K b^2 to
factorise, where a dense one costs K^3 / 3.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from numpyro_models.errors import InputError
from numpyro_models.inference.kernels.banded import Factor, Layout
from numpyro_models.inference.padding import next_multiple
from numpyro_models.spatial import Graph

_MAX_ENTRIES = 10_000_000


class Bands:
    """A graph's adjacency, reordered into a band. Spare places get rows of the identity."""

    def __init__(self, graph: Graph, pad: bool = False) -> None:
        size = graph.num_nodes
        order = reverse_cuthill_mckee(graph.adjacency, symmetric_mode=True)
        self.place = np.argsort(order)
        low, high = np.sort(self.place[graph.edges], axis=1).T
        width = int((high - low).max(initial=0))
        if size * width > _MAX_ENTRIES:
            raise InputError(
                f"The fascicle graph joins distant fascicles: its bandwidth is {width:,}, and the "
                f"limit for {size:,} fascicles is {_MAX_ENTRIES // size:,}. Give a graph of near "
                "neighbours, or use --sampler nuts."
            )
        self.layout = Layout.of(size, next_multiple(width, 8) if pad else width, border=1)
        self.node = np.pad(order, (0, self.layout.size - size), constant_values=size)
        self.diagonal = self.layout.position(*[np.arange(self.layout.size)] * 2)
        self.adjacency = np.zeros(self.layout.panel_entries + 1)
        self.adjacency[self.layout.position(low, high)] = 1

    def factorise(self, diagonal: Array, weight: Array, columns: Array) -> tuple[Factor, Array]:
        """L, with L L' = diag(diagonal) - weight W, and L^-1 times `columns` (nodes, any)."""
        entries = jnp.asarray(-weight * self.adjacency, diagonal.dtype)
        entries = entries.at[self.diagonal].set(jnp.append(diagonal, 1)[self.node])
        factor = self.layout.factorise(entries)
        return factor, factor.solve(self.in_band_order(columns))

    def in_band_order(self, columns: Array) -> Array:
        """From a row per node to a row per place of the band, with zeros in the spare places."""
        return jnp.pad(columns, ((0, 1), (0, 0)))[self.node]

    def back_substitute(self, factor: Factor, vector: Array) -> Array:
        """L'^-1 times a vector in the band's order, as a value per node."""
        return factor.solve_transposed(vector)[self.place]
