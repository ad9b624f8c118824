"""What the Gaussian fields have in common."""

import copy
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, Self, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    Normal,
    biject_to,
    constraints,
)
from numpyro.distributions.util import validate_sample

from numpyro_models.errors import InputError

LOG_2PI = math.log(2 * math.pi)

MAX_VARIANCE_SIZE = 5000
"""The largest sparse field whose `variance` is worked out, as that takes dense matrices."""

Result = TypeVar("Result")


class _Location(constraints.ParameterFreeConstraint):
    """A finite mean: a value for each node, or one number for them all."""

    event_dim = 1

    def __call__(self, value: ArrayLike) -> Array:
        return jnp.isfinite(jnp.atleast_1d(value)).all(axis=-1)

    def feasible_like(self, prototype: ArrayLike) -> Array:
        return jnp.zeros_like(prototype)


location = _Location()


def innermost(wrapped: Distribution) -> Any:
    """The distribution within any number of `expand` and `to_event`."""
    while isinstance(wrapped, Independent | ExpandedDistribution):
        wrapped = wrapped.base_dist
    return wrapped


class GaussianField(Distribution):
    """A field around `loc`. Subclasses give the density and the draws of the deviation from it."""

    pytree_data_fields: tuple[str, ...] = ("loc",)

    def __init__(
        self,
        event_shape: tuple[int, ...],
        *batch_shapes: tuple[int, ...],
        loc: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        self.loc = as_float(loc)
        if self.loc.shape[-1:] not in ((), (1,), event_shape[-1:]):
            raise InputError(
                f"loc has shape {self.loc.shape}, but must be a number or end in {event_shape}."
            )
        batch_shape = jnp.broadcast_shapes(self.loc.shape[:-1], *batch_shapes)
        super().__init__(batch_shape, event_shape, validate_args=validate_args)

    def _log_density(self, deviation: Array) -> Array:
        """The log-density at `loc + deviation`, with no check of the support."""
        raise NotImplementedError

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Deviations of shape `shape + event_shape`, where `shape` ends in the batch shape."""
        raise NotImplementedError

    def _deviation(self, value: ArrayLike) -> Array:
        field = as_float(value)
        if field.shape[-self.event_dim :] != self.event_shape:
            raise InputError(
                f"{type(self).__name__} needs values whose shape ends in {self.event_shape}, but "
                f"got shape {field.shape}. Give every node a value; index the field to pick those "
                "that were observed."
            )
        return field - self.loc

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The normalised log-density of values whose shape ends in `event_shape`."""
        return self._log_density(self._deviation(value))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws, with shape `sample_shape + batch_shape + event_shape`."""
        return self.loc + self._draw(key, tuple(sample_shape) + self.batch_shape)

    @property
    def mean(self) -> Array:
        """`loc`, with the shape of one draw."""
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def rank(self) -> int:
        """The dimension of the space that holds a draw: its size, less its constraints."""
        return math.prod(biject_to(self.support).inverse_shape(self.event_shape))

    def entropy(self) -> Array:
        """The differential entropy in nats, on the space that holds a draw."""
        return self.rank / 2 - self._log_density(jnp.zeros_like(self.mean))

    def standard_parts(self) -> dict[str, Distribution]:
        """The independent variables of the non-centred form, by the suffixes of their sites."""
        raise InputError(f"{type(self).__name__} has no non-centred form.")

    def from_standard(self, *parts: Array) -> Array:
        """The deviation from `loc` that values of the `standard_parts` stand for."""
        raise NotImplementedError

    def with_parameters(self, **parameters: Any) -> Self:
        """An unchecked copy with other values, of the same shapes, for some parameters."""
        field = copy.copy(self)
        field.__dict__.update(parameters, _validate_args=False)
        return field

    def _check_variance_size(self) -> None:
        if self.event_shape[0] > MAX_VARIANCE_SIZE:
            raise InputError(
                f"The variance of a {type(self).__name__} is limited to {MAX_VARIANCE_SIZE:,} "
                f"nodes, and this has {self.event_shape[0]:,}. Estimate it from draws, as "
                "field.sample(key, (1000,)).var(axis=0)."
            )


class ScaledField(GaussianField):
    """A vector that is `loc` plus `scale` times the same field at scale 1."""

    scale: Array

    def standard_parts(self) -> dict[str, Distribution]:
        zero = jnp.zeros((), self.scale.dtype)
        return {"standard": self.with_parameters(loc=zero, scale=jnp.ones_like(self.scale))}

    def from_standard(self, *parts: Array) -> Array:
        return self.scale[..., None] * parts[0]


def white_noise(size: int) -> Distribution:
    """A vector of independent standard normals."""
    return Normal().expand((size,)).to_event(1)


def as_float(value: Any) -> Array:
    """A floating-point JAX array. What is known stays `known`, even inside `jit`."""
    if isinstance(value, np.ndarray):
        # JAX remembers a NumPy array's dtype by identity, even across `enable_x64` scopes.
        value = value.astype(jax.dtypes.canonicalize_dtype(value.dtype))
    with jax.ensure_compile_time_eval():
        array = jax.device_put(value) if isinstance(value, float) else jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def constant(values: Any, like: Array) -> Array:
    """Host-side values in the precision of `like`. Caches hold NumPy float64, never JAX arrays."""
    return jnp.asarray(np.array(values, dtype=like.dtype))


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None while JAX is tracing it."""
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return None


def take(values: Array, index: np.ndarray | Array) -> Array:
    """`values[..., index]`, for indices that are known to be in range.

    They are made unsigned, which spares XLA from folding huge constants at compile time.
    """
    return values.at[..., index.astype(np.uint32)].get(mode="promise_in_bounds")


def cached(function: Callable[..., Result]) -> Callable[..., Result]:
    """Keep the results for as long as the first argument, a graph or a mesh, lives."""
    results: WeakKeyDictionary[Any, dict[tuple, Result]] = WeakKeyDictionary()

    @wraps(function)
    def lookup(owner: Any, *options: Any) -> Result:
        kept = results.setdefault(owner, {})
        if options not in kept:
            kept[options] = function(owner, *options)
        return kept[options]

    return lookup


def solve(multiply: Callable[[Array], Array], diagonal: Array, right: Array) -> Array:
    """Solve one positive definite system by conjugate gradients, nearly to rounding error."""
    tolerance = float(jnp.finfo(right.dtype).eps) ** 0.85
    return cg(multiply, right, M=lambda residual: residual / diagonal, tol=tolerance)[0]


def draw_each(
    draw: Callable[..., Array], key: Array, shape: tuple[int, ...], *parameters: Array
) -> Array:
    """Call draw(key, *scalar parameters) independently for each element of `shape`."""
    flat = (jnp.broadcast_to(parameter, shape).ravel() for parameter in parameters)
    draws = jax.vmap(draw)(jax.random.split(key, math.prod(shape)), *flat)
    return draws.reshape(shape + draws.shape[1:])


def safe_sqrt(value: Array) -> Array:
    """The square root, with a gradient of 0 rather than infinity at 0."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))
