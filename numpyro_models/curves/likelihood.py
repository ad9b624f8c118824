"""The density of the responses with every spline coefficient integrated out.

The levels go one at a time. Each leaves a log determinant, and a small matrix of cross-products
of the bases above it and the response, weighted by the inverse of all the covariance so far.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from numpyro_models.curves.batching import in_batches
from numpyro_models.curves.data import Levels
from numpyro_models.curves.design import Design
from numpyro_models.distributions import matern


class Parameters(NamedTuple):
    """For the standardised response, and distances as shares of the diameter.

    Attributes:
        factors: For each level, F such that F F' is the covariance of its coefficients.
        noise_sd: The sd of a measurement around its unit's curve.
        range: One, or one per group; None in the independence model.
        smoothness: Likewise.
    """

    factors: Levels[Array]
    noise_sd: Array
    range: Array | None = None
    smoothness: Array | None = None

    @property
    def unit_ratio(self) -> Array:
        """The covariance of a unit's coefficients over the noise variance."""
        return self.factors.unit @ self.factors.unit.T / self.noise_sd**2


class Conditional(NamedTuple):
    """A level's coefficients are F L^-T (shift @ [-those above, 1] + z), z standard normal."""

    cholesky: Array
    shift: Array


def log_likelihood(design: Design, parameters: Parameters) -> Array:
    ratio = parameters.unit_ratio
    log_dets, grams = zip(
        *(
            _integrate_units(correlation, ratio, block.root, block.projected)
            for block, correlation in zip(
                design.blocks, correlations(design, parameters), strict=True
            )
        ),
        strict=True,
    )
    subject, group, squares = integrate_above(design, parameters, grams)
    log_det = sum(part.sum() for part in log_dets)
    log_det += log_determinant(subject.cholesky).sum() + log_determinant(group.cholesky).sum()
    log_det += design.points.sum() * jnp.log(2 * jnp.pi * parameters.noise_sd**2)
    return -(log_det + squares) / 2


def correlations(design: Design, parameters: Parameters) -> list[Array]:
    """For each block, the (clusters, size, size) correlations between units."""
    if parameters.range is None or parameters.smoothness is None:
        return [jnp.ones(block.pairs.shape) for block in design.blocks]
    function = jax.vmap(matern) if jnp.ndim(parameters.range) else matern
    table = function(design.distances, parameters.range, parameters.smoothness).ravel()
    return [table[block.pairs] for block in design.blocks]


def integrate_above(
    design: Design, parameters: Parameters, grams: Any
) -> tuple[Conditional, Conditional, Array]:
    """From the clusters' cross-products: subjects, then groups, then the sum of squares left."""
    gram = jnp.asarray(design.rest)
    for block, part in zip(design.blocks, grams, strict=True):
        gram = gram.at[block.subject].add(part)
    subject, gram = _integrate(gram / parameters.noise_sd**2, parameters.factors.subject)
    gram = jax.ops.segment_sum(gram, design.group_of_subject, len(design.distances))
    group, gram = _integrate(gram, parameters.factors.group)
    return subject, group, gram.sum()


def _integrate(grams: Array, factor: Array) -> tuple[Conditional, Array]:
    terms = len(factor)

    def one(gram: Array) -> tuple[Conditional, Array]:
        cholesky = jnp.linalg.cholesky(jnp.eye(terms) + factor.T @ gram[:terms, :terms] @ factor)
        shift = solve_triangular(cholesky, factor.T @ gram[:terms, terms:], lower=True)
        return Conditional(cholesky, shift), gram[terms:, terms:] - shift.T @ shift

    return in_batches(one, grams, size=terms, columns=grams.shape[1] - terms)


def unwhiten(level: Conditional, factor: Array, columns: Array) -> Array:
    """F L^-T `columns`, for each subject or group."""
    solve = partial(solve_triangular, lower=True, trans=1)
    return factor @ in_batches(
        solve, level.cholesky, columns, size=len(factor), columns=columns.shape[2]
    )


def log_determinant(cholesky: Array) -> Array:
    return 2 * jnp.log(jnp.diagonal(cholesky, axis1=-2, axis2=-1)).sum(-1)


def each_cluster(
    function: Callable, correlation: Array, root: Any, projected: Any, *rest: Any
) -> Any:
    _, units, terms, columns = projected.shape
    arrays = correlation, root, projected, *rest
    return in_batches(function, *arrays, size=units * terms, columns=columns)


def cluster_cholesky(correlation: Array, ratio: Array, root: Array) -> Array:
    """Of C = I + T (correlation x ratio) T', which is regular even if units coincide."""
    size, terms = root.shape[:2]
    flat = root.reshape(-1, terms)
    spread = jnp.repeat(jnp.repeat(correlation, terms, 1), terms, 0)
    covariance = spread * (flat @ ratio @ flat.T) + jnp.eye(size * terms)
    return lax.linalg.cholesky(covariance.T, symmetrize_input=False)


def whiten(cholesky: Array, projected: Array) -> Array:
    return solve_triangular(cholesky, projected.reshape(len(cholesky), -1), lower=True)


@jax.custom_jvp
def _integrate_units(
    correlation: Array, ratio: Array, root: Array, projected: Array
) -> tuple[Array, Array]:
    """For each cluster, log det C and U' C^-1 U, where U is `projected`."""

    def one(correlation: Array, root: Array, projected: Array) -> tuple[Array, Array]:
        cholesky = cluster_cholesky(correlation, ratio, root)
        white = whiten(cholesky, projected)
        return log_determinant(cholesky), white.T @ white

    return each_cluster(one, correlation, root, projected)


@_integrate_units.defjvp
def _integrate_units_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """With K = T' C^-1 T, B = T' C^-1 U and D the change in (correlation x ratio), the changes
    are tr(K D) and -B' D B. No matrix the size of C is kept. The data count as constant.
    """
    correlation, ratio, root, projected = primals
    size, terms = root.shape[1:3]

    def one(correlation: Array, root: Array, projected: Array) -> tuple[Array, ...]:
        cholesky = cluster_cholesky(correlation, ratio, root)
        white = whiten(cholesky, projected)
        # Columns go by term and then by unit, which makes the sums over K contiguous.
        basis = whiten(cholesky, root[:, :, :, None] * jnp.eye(size)[:, None, None, :])
        basis = lax.optimization_barrier(basis.T)  # XLA's product is twice as fast this way round
        information = (basis @ basis.T).reshape(terms, size, terms, size)
        return (
            log_determinant(cholesky),
            white.T @ white,
            jnp.einsum("aibj,ab->ij", information, ratio),
            jnp.einsum("aibj,ij->ab", information, correlation),
            (basis @ white).reshape(terms, size, -1),
        )

    log_det, gram, by_correlation, by_ratio, weights = each_cluster(
        one, correlation, root, projected
    )
    correlation_dot, ratio_dot = tangents[:2]
    log_det_dot = (by_correlation * correlation_dot).sum((1, 2)) + (by_ratio * ratio_dot).sum(
        (1, 2)
    )
    moved = jnp.einsum(
        "cij,cajk->caik", correlation_dot, jnp.einsum("ab,cbjk->cajk", ratio, weights)
    )
    moved += jnp.einsum(
        "ab,cbik->caik", ratio_dot, jnp.einsum("cij,cbjk->cbik", correlation, weights)
    )
    return (log_det, gram), (log_det_dot, -jnp.einsum("caik,cail->ckl", weights, moved))
