"""The sampler's work on single fibres: draw z, and reduce it to what the other steps need."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_models.distributions.base import take
from numpyro_models.inference.kernels.probit import quantile_above
from numpyro_models.inference.padding import next_multiple, padded, room_for
from numpyro_models.muscle.data import Data
from numpyro_models.muscle.dependence import section_spectra, whole_spectra
from numpyro_models.spatial import Graph

_BATCHES = 16
_LANES = 32  # XLA vectorises a batch poorly unless its size is a multiple of this
_UNBOUNDED = -30.0


class Products(NamedTuple):
    """Inner products under Q(rho), of X = (1, delta), the fibre covariates F, and z.

    Those with X are per fascicle, along the last axis.
    """

    xx: Array  # (2, 2, fascicles)
    fx: Array  # (terms, 2, fascicles)
    zx: Array  # (2, fascicles)
    ff: Array  # (terms, terms)
    zf: Array  # (terms,)


def log_det_precision(graph: Graph, rho: Array) -> Array:
    """log det(I + |rho| D - rho W), from the eigenvalues of D - W or of D + W."""
    return whole_spectra(graph).log_determinant(jnp.reshape(rho, 1))[0]


def fascicle_room(data: Data, pad: bool) -> int:
    """The number of fascicles, with any that are padding. Those have no fibres or neighbours."""
    return room_for(len(data.fascicles)) if pad else len(data.fascicles)


class FibreLevel:
    """The algebra for one set of fibres. `rho` is a number, or has one entry per section.

    With `pad` there are further fibres, which have no neighbours, and whose z and mean stay 0.
    """

    def __init__(self, data: Data, pad: bool = False) -> None:
        geometry = data.geometry
        self.geometry = geometry
        self.by_section = data.rho_by_section
        self.graph = geometry.fibre_graph
        size = room_for(len(data.mark)) if pad else len(data.mark)
        self.present = padded(np.ones(len(data.mark)), size)
        self.degree = padded(self.graph.degree, size)
        self.fascicle = padded(geometry.fascicle, size)
        self.section = padded(geometry.fibre_section, size)
        self.edge = padded(geometry.fibre_edge, size)
        self.covariates = padded(data.design("fibre"), size)
        self.num_fascicles = fascicle_room(data, pad)
        self.fascicle_section = padded(geometry.section, self.num_fascicles)

        table = _neighbour_table(self.graph, size, pad)
        self.table = table[:-1].T.copy()
        self.batches = _independent_batches(self.graph, size, pad)
        self.neighbours = table[self.batches].transpose(0, 2, 1).copy()
        self.batch_degree = np.sum(self.neighbours < size, axis=1)
        self.batch_section = np.append(self.section, 0)[self.batches]

        # Q = I + (|rho| - rho) D + rho (D - W), so products of fixed columns have three parts.
        covariates = data.design("fibre")
        columns = np.column_stack([np.ones(len(covariates)), geometry.fibre_edge, covariates])
        parts = [columns, self.graph.degree[:, None] * columns, self.graph.laplacian @ columns]

        def by_fascicle(values: np.ndarray) -> np.ndarray:
            return np.bincount(geometry.fascicle, values, self.num_fascicles)

        self._with_x = np.array(
            [[[by_fascicle(x * column) for x in columns.T[:2]] for column in p.T] for p in parts]
        )
        blocks = geometry.section_fibres if self.by_section else [slice(None)]
        self._with_f = np.array(
            [[covariates[rows].T @ part[rows, 2:] for rows in blocks] for part in parts]
        )

    def mean(self, beta: Array, coef: Array) -> Array:
        """The mean of z, for `beta` of shape (2, fascicles) and the fibres' coefficients."""
        intercept, slope = (take(effect, self.fascicle) for effect in beta)
        return intercept * self.present + slope * self.edge + self.covariates @ coef

    def draw(self, key: Array, z: Array, mean: Array, rho: Array, sign: Array) -> Array:
        """A Gibbs sweep over z, each value on the side of zero that its `sign` demands."""

        weights = self.weights(rho)

        def update(deviation: Array, batch: tuple) -> tuple[Array, None]:
            fibres, neighbours, degree, section, centre, side, uniform = batch
            own, by_degree, by_roughness = self._at(weights, section)
            precision = own + (by_degree + by_roughness) * degree
            pull = by_roughness * take(deviation, neighbours).sum(0) / precision
            root = jnp.sqrt(precision)
            bound = jnp.where(side == 0, _UNBOUNDED, -side * (centre + pull) * root)
            # Single precision is several times quicker, and exact far beyond Monte Carlo error.
            normal = quantile_above(uniform, bound.astype(jnp.float32))
            new = pull + jnp.where(side < 0, -normal, normal) / root
            return deviation.at[fibres].set(jnp.where(fibres < len(z), new, 0)), None

        uniform = jax.random.uniform(key, self.batches.shape, jnp.float32, minval=2.0**-25)
        centre, side = (take(jnp.append(values, 0), self.batches) for values in (mean, sign))
        layout = self.batches, self.neighbours, self.batch_degree, self.batch_section
        deviation, _ = jax.lax.scan(
            update, jnp.append(z - mean, 0), (*layout, centre, side, uniform)
        )
        return mean + deviation[:-1]

    def conditionals(self, deviation: Array, rho: Array) -> tuple[Array, Array]:
        """The mean of each fibre's deviation given all others, and the root of its precision."""
        own, by_degree, by_roughness = self._at(self.weights(rho), self.section)
        precision = own + (by_degree + by_roughness) * self.degree
        return by_roughness * self._around(deviation) / precision, jnp.sqrt(precision)

    def squares(self, deviation: Array) -> Array:
        """The three parts of deviation' Q deviation, with shape (3,) or (3, sections)."""
        square = deviation**2
        rough = deviation * (self.degree * deviation - self._around(deviation))
        parts = [square, square * self.degree, rough]
        if not self.by_section:
            return jnp.stack([part.sum() for part in parts])
        section, count = self.section, len(self.geometry.section_fibres)
        return jax.ops.segment_sum(jnp.stack(parts, axis=1), section, count).T

    def products(self, z: Array, rho: Array) -> Products:
        """All that the fascicles' steps need to know of z."""
        weights = self.weights(rho)
        own, by_degree, by_roughness = self._at(weights, self.section)
        qz = (own + (by_degree + by_roughness) * self.degree) * z - by_roughness * self._around(z)
        sums = [
            jax.ops.segment_sum(x, self.fascicle, self.num_fascicles) for x in (qz, qz * self.edge)
        ]
        of_fascicles = self._at(weights, self.fascicle_section).reshape(3, 1, 1, -1)
        with_x = jnp.sum(of_fascicles * self._with_x, axis=0)
        ff = jnp.tensordot(weights.reshape(3, -1), self._with_f, 2)
        return Products(with_x[:2], with_x[2:], jnp.stack(sums), ff, qz @ self.covariates)

    def weights(self, rho: Array) -> Array:
        """The weights of I, D and D - W in the precision, with shape (3,) or (3, sections)."""
        weights = jnp.stack([jnp.ones_like(rho), jnp.abs(rho) - rho, rho])
        if self.by_section:
            weights *= section_spectra(self.geometry).mean_variance(rho)
        return weights

    def _around(self, values: Array) -> Array:
        """The sum of the values at each fibre's neighbours."""
        return take(jnp.append(values, 0), self.table).sum(0)

    def _at(self, weights: Array, section: np.ndarray | Array) -> Array:
        """The weights in these sections. Those that all sections share stay three numbers."""
        return take(weights, section) if self.by_section else weights


def _independent_batches(graph: Graph, spare: int, pad: bool) -> np.ndarray:
    """Equal batches of nodes of one colour. Gaps hold `spare`, which points at a spare zero."""
    size = _LANES * -(-spare // (_BATCHES * _LANES))
    colours = [np.flatnonzero(graph.colours == colour) for colour in np.unique(graph.colours)]
    filled = [padded(nodes, next_multiple(len(nodes), size), spare) for nodes in colours]
    batches = np.concatenate(filled).reshape(-1, size).astype(np.uint32)
    return padded(batches, next_multiple(len(batches), 3), spare) if pad else batches


def _neighbour_table(graph: Graph, spare: int, pad: bool) -> np.ndarray:
    """A row of neighbours for each node up to and with `spare`, which also fills the gaps."""
    width = max(graph.degree.max(), 1)
    width = max(next_multiple(width, 2), 8) if pad else width
    table = np.full((spare + 1, width), spare, np.uint32)
    table[: graph.num_nodes][np.arange(width) < graph.degree[:, None]] = graph.adjacency.indices
    return table
