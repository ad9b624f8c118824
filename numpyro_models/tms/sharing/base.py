"""A Dirichlet process's base distribution: a Matérn field on the knots."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import cdist

from numpyro_models.distributions import matern
from numpyro_models.inference.padding import padded, room_for

NUGGET = 1e-6  # of the variance; it lets the smoothest fields be factorised


class Distances(NamedTuple):
    """The distinct distances between knots, of which a lattice has few.

    Attributes:
        values: The distances in rising order, in mm. The last is repeated, as padding.
        index: For each pair of knots, the position of its distance in `values`.
        typical: The position of the lag at which data say most about a field, which is about two
            steps between knots.
    """

    values: Any
    index: Any
    typical: Any

    @classmethod
    def between(cls, knots: np.ndarray) -> "Distances":
        """The distances between knots of shape (knots, 2)."""
        apart = cdist(knots, knots)
        rounded = np.round(apart / apart.max(), 11).ravel()
        _, first, index = np.unique(rounded, return_index=True, return_inverse=True)
        values = apart.ravel()[first]
        step = np.median(np.sort(apart, axis=1)[:, 1])
        typical = np.abs(values - 2 * step).argmin()
        values = padded(values, room_for(len(values), 2, 48), values[-1])
        return cls(values, index.reshape(apart.shape), typical)

    def correlations(self, range: Array, smoothness: Array) -> Array:
        """The Matérn correlation at each distinct distance, with the nugget at distance 0."""
        return matern(self.values, range, smoothness) + NUGGET * (self.values == 0)

    def root(self, field_sd: Array, range: Array, smoothness: Array) -> Array:
        """The lower Cholesky factor of the field's covariance, with shape (knots, knots)."""
        return field_sd * jnp.linalg.cholesky(self.correlations(range, smoothness)[self.index])
