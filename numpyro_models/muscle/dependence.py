"""The dependence between fibres, where each section has a `rho` of its own.

Pettitt's precision is Q(rho) = I + |rho| D - rho W, for a graph's degrees D and adjacency W. A
larger |rho| also shrinks the latent values, which would move a section's share of each type. So a
section's precision is multiplied by its fibres' mean variance under Q(rho). Their mean variance is
then 1 at every `rho`, and the effects mean the same in all sections.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial.chebyshev import chebpts1, chebvander

from numpyro_models.distributions import laplacian
from numpyro_models.distributions.base import cached
from numpyro_models.muscle.geometry import Geometry
from numpyro_models.spatial import Graph
from numpyro_models.spatial.spectrum import Spectrum

TYPICAL_DEGREE = 5.0
_NODES = 48


def rho_of(clustering: ArrayLike) -> Array:
    """The `rho` whose clustering, asinh(5 rho), is given.

    The latent correlation between neighbours is nearly linear in the clustering, while it levels
    off in `rho`. So it is the clustering that has a regression and a normal spread.
    """
    return jnp.sinh(clustering) / TYPICAL_DEGREE


class Spectra(NamedTuple):
    """Weighted stand-ins for the eigenvalues of each section's fibre graph.

    Attributes:
        values: With shape (2, sections, stand-ins): for D - W, and then for D + W.
        weights: Likewise. A section's add up to its number of fibres.
    """

    values: np.ndarray
    weights: np.ndarray

    def log_determinant(self, rho: Array) -> Array:
        """Each section's log det Q(rho), for `rho` with shape (sections,)."""
        eigenvalues, weights = self._of_precision(rho)
        return jnp.sum(weights * jnp.log(eigenvalues), axis=1)

    def mean_variance(self, rho: Array) -> Array:
        """The mean of the diagonal of each section's Q(rho)^-1, with shape (sections,)."""
        eigenvalues, weights = self._of_precision(rho)
        return jnp.sum(weights / eigenvalues, axis=1) / weights.sum(axis=1)

    def _of_precision(self, rho: Array) -> tuple[Array, Array]:
        is_positive = rho[:, None] >= 0
        both_values = jnp.asarray(self.values, rho.dtype)
        both_weights = jnp.asarray(self.weights, rho.dtype)
        values = jnp.where(is_positive, both_values[0], both_values[1])
        weights = jnp.where(is_positive, both_weights[0], both_weights[1])
        return 1 + jnp.abs(rho[:, None]) * values, weights


@cached
def section_spectra(geometry: Geometry) -> Spectra:
    """The `Spectra` of a geometry's sections. They are computed once."""
    return _spectra(geometry.section_graphs)


@cached
def whole_spectra(graph: Graph) -> Spectra:
    """The `Spectra` of one graph, as if it were the only section."""
    return _spectra([graph])


def _spectra(graphs: list[Graph]) -> Spectra:
    shortened = np.array(
        [
            [_shorten(laplacian.graph_spectrum(graph, False, negative)) for graph in graphs]
            for negative in (False, True)
        ]
    )
    return Spectra(values=shortened[:, :, 0], weights=shortened[:, :, 1])


def _shorten(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """A few values and weights with the spectrum's weighted sum of any smooth function.

    The function is interpolated at Chebyshev points in the log of the eigenvalue, which for
    log(1 + rho value) is exact to about ten digits at every rho. The first value stays 0.
    """
    logs = np.log(spectrum.values[1:])
    low = logs.min(initial=0.0) - 0.1
    high = logs.max(initial=0.0) + 0.1
    nodes = chebpts1(_NODES)
    moments = spectrum.weights[1:] @ chebvander(2 * (logs - low) / (high - low) - 1, _NODES - 1)
    weights = np.linalg.solve(chebvander(nodes, _NODES - 1).T, moments)
    values = np.exp(low + (high - low) * (nodes + 1) / 2)
    return np.append(0.0, values), np.append(spectrum.weights[0], weights)
