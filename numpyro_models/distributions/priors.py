"""Penalised-complexity priors for a Matérn field (Fuglstad, Simpson, Lindgren and Rue, 2019)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, Exponential, constraints
from numpyro.distributions.util import validate_sample

from numpyro_models.distributions.base import as_float, known
from numpyro_models.errors import InputError


class PCRange(Distribution):
    """The prior for a range with P(range < threshold) = probability.

    It shrinks towards an infinite range: range^(-dimensions / 2) is exponential.
    """

    arg_constraints = {
        "threshold": constraints.positive,
        "probability": constraints.open_interval(0, 1),
    }
    reparametrized_params = ["threshold", "probability"]
    support = constraints.positive
    pytree_aux_fields = ("dimensions",)

    def __init__(
        self,
        threshold: ArrayLike,
        probability: ArrayLike,
        *,
        dimensions: int = 2,
        validate_args: bool | None = None,
    ) -> None:
        if dimensions < 1:
            raise InputError(f"The space needs at least one dimension, not {dimensions}.")
        self.threshold, self.probability = _checked(threshold, probability)
        self.dimensions = dimensions
        shape = jnp.broadcast_shapes(self.threshold.shape, self.probability.shape)
        super().__init__(shape, validate_args=validate_args)

    def _log_cdf(self, value: ArrayLike) -> Array:
        return jnp.log(self.probability) * (self.threshold / value) ** (self.dimensions / 2)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        log_factor = jnp.log(-jnp.log(self.probability) * self.dimensions / 2)
        log_ratio = jnp.log(self.threshold) - jnp.log(value)
        return log_factor + self.dimensions / 2 * log_ratio - jnp.log(value) + self._log_cdf(value)

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(self._log_cdf(value))

    def icdf(self, q: ArrayLike) -> Array:
        return self.threshold * (jnp.log(self.probability) / jnp.log(q)) ** (2 / self.dimensions)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        smallest = jnp.finfo(jnp.result_type(float)).tiny
        return self.icdf(jax.random.uniform(key, self.shape(sample_shape), minval=smallest))


class PCScale(Exponential):
    """The prior for a standard deviation with P(scale > threshold) = probability.

    It shrinks towards 0, and is exponential.
    """

    def __init__(
        self, threshold: ArrayLike, probability: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        threshold, probability = _checked(threshold, probability)
        super().__init__(-jnp.log(probability) / threshold, validate_args=validate_args)


def _checked(threshold: ArrayLike, probability: ArrayLike) -> tuple[Array, Array]:
    limit, share = known(threshold), known(probability)
    if limit is not None and not np.all(limit > 0):
        raise InputError(f"A PC prior's threshold must be positive, not {limit}.")
    if share is not None and not np.all((share > 0) & (share < 1)):
        raise InputError(f"A PC prior's probability must lie between 0 and 1, not {share}.")
    return as_float(threshold), as_float(probability)
