"""The density of the responses with every spline coefficient integrated out.

The levels go one at a time. Each leaves a log determinant, and a small matrix of cross-products
of the bases above it and the response, weighted by the inverse of all the covariance so far.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from numpyro_models.curves.covariance import Parameters
from numpyro_models.curves.sampler.batching import in_batches
from numpyro_models.curves.sampler.clusters import Cluster, Solution, log_determinant, solve
from numpyro_models.curves.sampler.design import Design, Stage
from numpyro_models.distributions import matern
from numpyro_models.inference.padding import as_input


class Conditional(NamedTuple):
    """The coefficients of a stage's members, given the data and the stages above.

    They are factor L^-T (shift @ [-those above, 1] + z), where L is `cholesky` and z is standard
    normal. `cholesky` and `shift` have a leading axis for the members.
    """

    factor: Array
    cholesky: Array
    shift: Array

    def unwhiten(self, columns: Array) -> Array:
        """factor L^-T `columns`, for each member."""
        solve_one = partial(solve_triangular, lower=True, trans=1)
        size, width = columns.shape[1:]
        return self.factor @ in_batches(solve_one, self.cholesky, columns, size=size, columns=width)


def log_likelihood(
    design: Design, parameters: Parameters, units: tuple[Array, Array] | None = None
) -> Array:
    """The log density of the standardised response, from `integrate_units` if that is given."""
    log_det, gram = units or integrate_units(design, parameters)
    conditionals, squares = integrate_above(design, parameters, gram)
    log_det += sum(log_determinant(stage.cholesky).sum() for stage in conditionals)
    return -(log_det + squares) / 2


def integrate_units(design: Design, parameters: Parameters) -> tuple[Array, Array]:
    """log det(2 pi covariance) of the units and the noise, and each subject's cross-products."""
    ratio = unit_ratio(design, parameters)
    log_det = as_input(design.points.sum()) * jnp.log(2 * jnp.pi * parameters.noise_sd**2)
    log_det += 2 * as_input(design.log_profile.sum())
    grams = []
    for block, correlation in zip(design.blocks, correlations(design, parameters), strict=True):
        log_dets, gram = _integrate_clusters(correlation, ratio, block.clusters)
        log_det += log_dets.sum()
        grams.append(gram)
    return log_det, subject_grams(design, parameters, grams)


def unit_ratio(design: Design, parameters: Parameters) -> Array:
    """The covariance of a unit's coefficients over the noise variance."""
    factor = unit_factor(design, parameters)
    return factor @ factor.T / parameters.noise_sd**2


def unit_factor(design: Design, parameters: Parameters) -> Array:
    """The factor of the covariance of a unit's coefficients: zero, if there is no unit level."""
    if "unit" in parameters.covariances:
        return parameters.covariances["unit"].factor
    return jnp.zeros(design.blocks[0].clusters.root.shape[2:])


def correlations(design: Design, parameters: Parameters) -> list[Array]:
    """For each block, the (clusters, size, size) correlations between units."""
    if parameters.range is None or parameters.smoothness is None:
        shapes = [block.pairs.shape for block in design.blocks]
        return [jnp.broadcast_to(jnp.eye(shape[1]), shape) for shape in shapes]
    function = jax.vmap(matern) if jnp.ndim(parameters.range) else matern
    table = function(design.distances, parameters.range, parameters.smoothness).ravel()
    return [table[block.pairs] for block in design.blocks]


def subject_grams(design: Design, parameters: Parameters, grams: Sequence[Array]) -> Array:
    """From each block's U' C^-1 U to the (subjects, columns, columns) cross-products."""
    total = jnp.asarray(design.rest)
    for block, gram in zip(design.blocks, grams, strict=True):
        if block.mixing is not None:
            gram = block.mixing.mT @ gram @ block.mixing
        total = total.at[block.subject].add(gram)
    return total / parameters.noise_sd**2


def integrate_above(
    design: Design, parameters: Parameters, gram: Array
) -> tuple[list[Conditional], Array]:
    """From the subjects' cross-products: each stage's conditional, and the sum of squares left."""
    conditionals = []
    for stage in design.stages:
        factor = jnp.kron(jnp.eye(stage.curves), parameters.covariances[stage.level].factor)
        conditional, gram = _integrate(_gather(stage, gram), factor)
        conditionals.append(conditional)
    return conditionals, gram.sum()


def hand_down(stage: Stage, columns: Array) -> Array:
    """From combinations of the members' columns to the same, for the members of the stage below."""
    below = columns[stage.parent]
    return below if stage.loading is None else stage.loading @ below


def each_cluster(function: Callable, correlation: Array, clusters: Cluster, *rest: Any) -> Any:
    """Map `function(correlation, cluster, *rest)` over the clusters of a block."""
    _, units, terms, columns = clusters.projected.shape
    return in_batches(function, correlation, clusters, *rest, size=units * terms, columns=columns)


def _gather(stage: Stage, grams: Array) -> Array:
    """Add up the cross-products of the stage below, for each member of this one."""
    if stage.level == "subject":
        return grams
    if stage.loading is not None:
        if stage.count == 1:
            return jnp.tensordot(stage.loading, grams @ stage.loading, [(0, 1), (0, 1)])[None]
        grams = stage.loading.mT @ grams @ stage.loading
    return jax.ops.segment_sum(grams, stage.parent, stage.count)


def _integrate(grams: Array, factor: Array) -> tuple[Conditional, Array]:
    """Integrate out the leading columns' coefficients, whose covariance is factor factor'."""
    terms = len(factor)
    precision = jnp.eye(terms) + factor.T @ grams[:, :terms, :terms] @ factor
    crossed = factor.T @ grams[:, :terms, terms:]

    def one(precision: Array, crossed: Array) -> tuple[Array, Array]:
        cholesky = jnp.linalg.cholesky(precision)
        return cholesky, solve_triangular(cholesky, crossed, lower=True)

    cholesky, shift = in_batches(one, precision, crossed, size=terms, columns=crossed.shape[2])
    return Conditional(factor, cholesky, shift), grams[:, terms:, terms:] - shift.mT @ shift


@jax.custom_jvp
def _integrate_clusters(correlation: Array, ratio: Array, clusters: Cluster) -> tuple[Array, Array]:
    """For each cluster, log det C and U' C^-1 U."""

    def one(correlation: Array, cluster: Cluster) -> tuple[Array, Array]:
        solution = solve(correlation, ratio, cluster)
        return solution.log_det, solution.gram

    return each_cluster(one, correlation, clusters)


@_integrate_clusters.defjvp
def _integrate_clusters_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """A change D in correlation ⊗ ratio changes U' C^-1 U by -B' D B, where B = T' C^-1 U.

    No matrix of the size of C is kept. The data count as constant.
    """
    correlation, ratio, clusters = primals
    correlation_dot, ratio_dot = tangents[:2]

    def one(correlation: Array, cluster: Cluster) -> Solution:
        return solve(correlation, ratio, cluster)

    solution = each_cluster(one, correlation, clusters)
    weights = solution.weights
    log_det_dot = (solution.by_correlation * correlation_dot).sum((1, 2))
    log_det_dot += (solution.by_ratio * ratio_dot).sum((1, 2))
    mixed_terms = jnp.einsum("ab,cbjk->cajk", ratio, weights)
    mixed_units = jnp.einsum("cij,cbjk->cbik", correlation, weights)
    moved = jnp.einsum("cij,cajk->caik", correlation_dot, mixed_terms)
    moved += jnp.einsum("ab,cbik->caik", ratio_dot, mixed_units)
    gram_dot = -jnp.einsum("caik,cail->ckl", weights, moved)
    return (solution.log_det, solution.gram), (log_det_dot, gram_dot)
