"""The nearest-neighbour Gaussian process (Vecchia, 1988; Datta et al., 2016)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.typing import ArrayLike

from numpyro_models.distributions.base import LOG_2PI, as_float, safe_sqrt, take
from numpyro_models.distributions.process import Kernel, Kriger, Process
from numpyro_models.errors import InputError
from numpyro_models.spatial import NearestNeighbours
from numpyro_models.spatial.points import as_points

_CHUNK = 1024  # Points whose small systems are in memory at once.


class NNGP(Process):
    """`MaternProcess` with each point conditioned on its k nearest predecessors, at linear cost.

    The approximation is made to the noisy values, so these can be observed directly, with no
    latent field. It is exact for k >= n - 1. Kriging uses the k nearest of all the points.
    """

    pytree_aux_fields = ("neighbours",)

    def __init__(
        self,
        neighbours: NearestNeighbours,
        range: ArrayLike,
        scale: ArrayLike = 1.0,
        smoothness: ArrayLike = 1.0,
        noise_sd: ArrayLike = 0.0,
        *,
        loc: ArrayLike = 0.0,
        jitter: float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(neighbours, NearestNeighbours):
            raise InputError(
                f"Expected NearestNeighbours, not {type(neighbours).__name__}. Build "
                "NearestNeighbours(points, k=15) once, outside the model."
            )
        self.neighbours = neighbours
        parameters = range, scale, smoothness, noise_sd
        super().__init__(len(neighbours.points), parameters, loc, jitter, validate_args)

    def _regressions(
        self, kernel: Kernel, targets: np.ndarray, parents: np.ndarray
    ) -> tuple[Array, Array]:
        """Weights (..., targets, k) on the parents' values, and the field's variance given them."""
        offsets = as_float(self.neighbours.points[parents] - targets[:, None])
        count, is_parent = len(parents), parents >= 0
        if count <= _CHUNK:
            return _regress(kernel, self.jitter, offsets, is_parent)
        # Recomputing each chunk for the gradient keeps memory at n k numbers, not n k^2.
        num_chunks = -(-count // _CHUNK)
        chunks = np.resize(np.arange(count), (num_chunks, -(-count // num_chunks)))
        with jax.ensure_compile_time_eval():
            arguments = offsets[chunks], is_parent[chunks]
        weights, variance = lax.map(
            jax.checkpoint(lambda chunk: _regress(kernel, self.jitter, *chunk), prevent_cse=False),
            arguments,
        )
        weights, variance = jnp.moveaxis(weights, 0, -3), jnp.moveaxis(variance, 0, -2)
        return (
            weights.reshape(*weights.shape[:-3], chunks.size, -1)[..., :count, :],
            variance.reshape(*variance.shape[:-2], -1)[..., :count],
        )

    def _conditionals(self, *, raise_when_compiled: bool = False) -> tuple[Array, Array]:
        kernel, neighbours = self._kernel, self.neighbours
        weights, variance = self._regressions(kernel, neighbours.points, neighbours.parents)
        variance += kernel.expanded(1).nugget(self.jitter, variance.dtype)
        sd = jnp.sqrt(jnp.where(variance > 0, variance, jnp.nan))
        return weights, self._checked(sd, raise_when_compiled=raise_when_compiled)

    def _log_density(self, deviation: Array) -> Array:
        weights, sd = self._conditionals()
        expected = jnp.sum(weights * take(deviation, self.neighbours.parents.clip(0)), axis=-1)
        return -jnp.sum(0.5 * (((deviation - expected) / sd) ** 2 + LOG_2PI) + jnp.log(sd), axis=-1)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        weights, sd = self._conditionals(raise_when_compiled=True)
        order, parents = self.neighbours.order.astype(np.int32), self.neighbours.parents.clip(0)
        noise = sd * jax.random.normal(key, shape + self.event_shape, sd.dtype)

        def add_expected(field: Array, step: tuple) -> tuple[Array, None]:
            point, its_parents, weight = step
            return field.at[..., point].add(jnp.sum(weight * take(field, its_parents), -1)), None

        steps = order, parents[order], jnp.moveaxis(take(weights.mT, order), -1, 0)
        return lax.scan(add_expected, noise, steps)[0]

    def _kriger(self, new_points: ArrayLike) -> Kriger:
        targets = as_points(new_points, self.neighbours.points.shape[1])
        nearest = self.neighbours.nearest(targets)

        def krige(kernel: Kernel, deviation: Array) -> tuple[Array, Array]:
            weights, variance = self._regressions(kernel, targets, nearest)
            return jnp.sum(weights * take(deviation, nearest), axis=-1), variance

        return krige


def _regress(
    kernel: Kernel, jitter: float | None, offsets: Array, is_parent: Array | np.ndarray
) -> tuple[Array, Array]:
    """Regress the field at the origin on noisy values at `offsets`, (points, k, dimensions)."""
    k, kernel = offsets.shape[1], kernel.expanded(2)
    # Each pair is evaluated once; the origin is the last of the k + 1 places.
    places = jnp.pad(offsets, ((0, 0), (0, 1), (0, 0))).mT
    present = jnp.pad(is_parent, ((0, 0), (0, 1)), constant_values=True)
    first, second = np.tril_indices(k + 1, -1)
    distance = safe_sqrt(jnp.sum((take(places, first) - take(places, second)) ** 2, axis=1))
    pairs = kernel.covariance(distance) * (take(present, first) & take(present, second))
    total = kernel.scale**2 + kernel.nugget(jitter, pairs.dtype)
    pairs, total = jnp.broadcast_arrays(pairs, total)
    slot = np.full((k + 1, k + 1), len(first))
    slot[first, second] = slot[second, first] = np.arange(len(first))
    matrix, cross = (
        take(jnp.concatenate([pairs, total[..., :1]], -1), slot[:k, :k]),
        pairs[..., -k:],
    )

    # Differentiating the solve, not the factorisation, makes the gradient k^2 work per point.
    factor = jnp.linalg.cholesky(lax.stop_gradient(matrix), symmetrize_input=False)
    weights = lax.custom_linear_solve(
        lambda x: jnp.sum(matrix * x[..., None, :], axis=-1),
        cross,
        lambda _, right: cho_solve((factor, True), right[..., None])[..., 0],
        symmetric=True,
    )
    return weights, (kernel.scale**2 - jnp.sum(weights * cross, axis=-1, keepdims=True))[..., 0]
