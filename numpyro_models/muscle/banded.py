"""Cholesky factors of diag(d) - w W for a graph's adjacency W, without a dense matrix.

Numbered well, a map of K nodes has bandwidth b near sqrt(K). The matrix is then block tridiagonal,
and costs K b^2 to factorise where a dense one costs K^3 / 3.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.sparse.csgraph import reverse_cuthill_mckee

from numpyro_models.errors import InputError
from numpyro_models.spatial import Graph

_MAX_ENTRIES = 10_000_000


class Factor(NamedTuple):
    """L's diagonal blocks, the transposes of those below them, and L^-1 times some columns."""

    diagonal: Array
    coupling: Array
    whitened: Array

    @property
    def log_det(self) -> Array:
        """Of L L'."""
        return 2 * jnp.log(jnp.diagonal(self.diagonal, axis1=1, axis2=2)).sum()


class Bands:
    """A graph's adjacency, reordered and cut into blocks. Spare places get rows of the identity."""

    def __init__(self, graph: Graph) -> None:
        size = graph.num_nodes
        order = reverse_cuthill_mckee(graph.adjacency, symmetric_mode=True)
        self.place = np.argsort(order)
        low, high = np.sort(self.place[graph.edges], axis=1).T
        width = max(int((high - low).max(initial=0)), min(size, 8))
        if size * width > _MAX_ENTRIES:
            raise InputError(
                f"The fascicle graph joins distant fascicles: its bandwidth is {width:,}, and the "
                f"limit for {size:,} fascicles is {_MAX_ENTRIES // size:,}. Give a graph of near "
                "neighbours, or use --sampler nuts."
            )
        count = -(-size // width)
        self.node = np.pad(order, (0, count * width - size), constant_values=size)
        self.node = self.node.reshape(count, width)
        rows = np.zeros((count, width, 2 * width))
        rows[low // width, low % width, high - low // width * width] = 1
        self.within = rows[..., :width] + rows[..., :width].transpose(0, 2, 1)
        self.onward = rows[..., width:].copy()

    def factorise(self, diagonal: Array, weight: Array, columns: Array) -> Factor:
        """Factorise diag(diagonal) - weight W = L L', and solve for `columns` (nodes, any)."""
        width = self.node.shape[1]

        def eliminate(carried: Array, block: tuple) -> tuple[Array, Factor]:
            own, within, onward, right = block
            pivot = jnp.diag(own) - weight * within - carried[:, :width]
            lower = jax.lax.linalg.cholesky(pivot, symmetrize_input=False)
            beside = jnp.hstack([-weight * onward, right - carried[:, width:]])
            solved = solve_triangular(lower, beside, lower=True)
            coupling = solved[:, :width]
            return coupling.T @ solved, Factor(lower, coupling, solved[:, width:])

        blocks = (
            jnp.append(diagonal, 1)[self.node],
            jnp.asarray(self.within, diagonal.dtype),
            jnp.asarray(self.onward, diagonal.dtype),
            jnp.pad(columns, ((0, 1), (0, 0)))[self.node],
        )
        nothing = jnp.zeros((width, width + columns.shape[1]), diagonal.dtype)
        return jax.lax.scan(eliminate, nothing, blocks)[1]

    def back_substitute(self, factor: Factor, vector: Array) -> Array:
        """L'^-1 times a vector (blocks, width), as a value per node."""

        def substitute(following: Array, block: tuple) -> tuple[Array, Array]:
            lower, coupling, right = block
            solved = solve_triangular(lower, right - coupling @ following, lower=True, trans=1)
            return solved, solved

        blocks = factor.diagonal, factor.coupling, vector
        solved = jax.lax.scan(substitute, jnp.zeros_like(vector[0]), blocks, reverse=True)[1]
        return solved.ravel()[self.place]
