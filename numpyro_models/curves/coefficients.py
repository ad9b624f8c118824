"""Exact draws of the spline coefficients, given the parameters."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from numpyro_models.curves.data import Levels
from numpyro_models.curves.design import Design
from numpyro_models.curves.likelihood import (
    Conditional,
    Parameters,
    cluster_cholesky,
    correlations,
    each_cluster,
    integrate_above,
    unwhiten,
    whiten,
)


def draw_coefficients(key: Array, design: Design, parameters: Parameters) -> Levels[Array]:
    """One joint draw from their posterior: the groups', then the subjects', then the units'.

    The units' are a draw from their prior, corrected by the regression on what that draw would
    have left unexplained (Matheron's rule), so the correlation matrix is never inverted.
    """
    factors, ratio, terms = parameters.factors, parameters.unit_ratio, len(parameters.factors.unit)
    counts = len(design.distances), len(design.rest), len(design.points) + 1
    widths = len(factors.group), len(factors.subject), 2 * terms
    normal = jnp.split(
        jax.random.normal(key, (sum(counts), max(widths))), [counts[0], sum(counts[:2])]
    )
    white = Levels(*(part[:, :width] for part, width in zip(normal, widths, strict=True)))

    def one(correlation: Array, root: Array, projected: Array, white: Array) -> tuple[Array, ...]:
        prior = correlated(correlation, white[:, :terms] @ factors.unit.T)
        made_up = root @ prior[..., None] + parameters.noise_sd * white[:, terms:, None]
        cholesky = cluster_cholesky(correlation, ratio, root)
        columns = whiten(cholesky, jnp.concatenate([projected, made_up], -1))
        solved = solve_triangular(cholesky, columns, lower=True, trans=1)
        weights = root.mT @ solved.reshape(len(root), terms, -1)
        return columns[:, :-1].T @ columns[:, :-1], prior, weights

    matrices = correlations(design, parameters)
    grams, priors, weights = zip(
        *(
            each_cluster(one, matrix, block.root, block.projected, white.unit[block.units])
            for block, matrix in zip(design.blocks, matrices, strict=True)
        ),
        strict=True,
    )
    for_subject, for_group, _ = integrate_above(design, parameters, grams)
    group, contrast = _draw(for_group, factors.group, jnp.ones((counts[0], 1)), white.group)
    contrast = contrast[design.group_of_subject]
    subject, contrast = _draw(for_subject, factors.subject, contrast, white.subject)
    contrast = jnp.pad(contrast, ((0, 0), (0, 1)), constant_values=-1)
    units = [
        prior + matrix @ jnp.einsum("ciak,ck->cia", weight, contrast[block.subject]) @ ratio
        for block, matrix, prior, weight in zip(
            design.blocks, matrices, priors, weights, strict=True
        )
    ]
    return Levels(group, subject, by_unit(design, units))


def _draw(level: Conditional, factor: Array, contrast: Array, white: Array) -> tuple[Array, Array]:
    """`contrast` combines the columns into a residual: minus the coefficients so far, then 1."""
    shifted = level.shift @ contrast[..., None] + white[..., None]
    drawn = unwhiten(level, factor, shifted)[..., 0]
    return drawn, jnp.concatenate([-drawn, contrast], 1)


def correlation_cholesky(correlation: Array) -> Array:
    """With just enough on the diagonal for units at one place."""
    jitter = 1e-9 if correlation.dtype == jnp.float64 else 1e-4
    return jnp.linalg.cholesky(correlation + jitter * jnp.eye(correlation.shape[-1]))


def correlated(correlation: Array, independent: Array) -> Array:
    return correlation_cholesky(correlation) @ independent


def by_unit(design: Design, parts: list[Array]) -> Array:
    """From a (clusters, size, ...) array per block to one (units, ...) array."""
    result = jnp.zeros((len(design.points) + 1, *parts[0].shape[2:]))
    for block, part in zip(design.blocks, parts, strict=True):
        result = result.at[block.units].set(part)
    return result[:-1]
