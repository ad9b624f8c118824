"""Voxel updates with no latent normals: an over-relaxed Newton proposal and a Metropolis test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_models.inference import noise, probit
from numpyro_models.lesion.board import Board, column_sums, dot
from numpyro_models.lesion.conditionals import Basis, Block, Parameters, choose, sweep
from numpyro_models.lesion.model import Priors

# Over-relaxation is tuned as if the data weighed at least this much beside the prior.
LEAST_STIFFNESS = 0.002
# A reflected step from far out can land in a likelihood's wall every time, so this share of the
# steps is short instead.
CAUTIOUS_SHARE, CAUTIOUS_FACTOR = 0.06, 0.5


class Likelihood(NamedTuple):
    """Each voxel's log-likelihood, its score, and the h for which h X'X is near its curvature."""

    value: jax.Array
    score: jax.Array
    curvature: jax.Array


def probit_terms(
    board: Board, beta: jax.Array, offset: jax.Array, lesions: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each outcome's log-likelihood, its derivative in eta, and minus its second derivative."""
    eta = dot(board.x, beta) + offset
    value = probit.log_cdf(jnp.where(lesions, eta, -eta))
    slope = jnp.where(lesions, 1.0, -1.0).astype(np.float32) * probit.mills_from(eta, value)
    return value, slope, jnp.clip(slope * (slope + eta), 0, 1)


def block_likelihood(
    board: Board, beta: jax.Array, offset: jax.Array, lesions: jax.Array
) -> Likelihood:
    x = board.data.x
    leverage = np.sum(np.linalg.qr(x)[0] ** 2, axis=1, dtype=np.float32) / x.shape[1]
    value, slope, curvature = probit_terms(board, beta, offset, lesions)
    return Likelihood(column_sums(value), dot(board.x.T, slope), dot(leverage[None], curvature))


def likelihood(board: Board, state: Parameters) -> Likelihood:
    def block(arrays: tuple, gamma: jax.Array) -> Likelihood:
        beta, w, lesions, inside = arrays
        found = block_likelihood(board, beta, gamma * w, lesions)
        return jax.tree.map(lambda rows: jnp.where(inside, rows, 0), found)

    return board.map_blocks(block, (state.beta, board.w, board.lesions, board.inside), state.gamma)


def step(
    key: jax.Array,
    board: Board,
    priors: Priors,
    state: Parameters,
    cached: Likelihood,
    usual_curvature: jax.Array,
) -> tuple[Parameters, Likelihood, jax.Array]:
    """One sweep, which evaluates the likelihood once. Also returns the share of voxels moved."""

    def update(block: Block, basis: Basis, gamma: jax.Array) -> tuple[jax.Array, Likelihood]:
        normal_key, uniform_key = block.keys
        uniform = noise.uniform(uniform_key, (2, *block.degree.shape))
        degree = jnp.maximum(block.degree, 1)
        prior = degree * basis.values
        # Adler's over-relaxation, by the factor that is best for Gauss-Seidel at this stiffness.
        factor = 2 / (1 + jnp.sqrt(jnp.minimum(2 * block.extra / prior + LEAST_STIFFNESS, 1)))
        factor = jnp.where(uniform[0] < CAUTIOUS_SHARE, CAUTIOUS_FACTOR, factor)

        def proposal(offset: jax.Array, at: Likelihood) -> tuple[jax.Array, jax.Array]:
            """The mean and precision of a step from `offset` beside the neighbours' mean."""
            precision = prior + at.curvature
            newton = (dot(basis.vectors.T, at.score) - prior * offset) / precision
            return factor * newton, precision / (factor * (2 - factor))

        offset = dot(basis.inverse, block.beta - block.neighbour_sum / degree)
        mean, precision = proposal(offset, block.cache)
        normal = noise.normal(normal_key, offset.shape)
        move = mean + normal * jax.lax.rsqrt(precision)
        beta = block.beta + dot(basis.vectors, move)
        there = block_likelihood(board, beta, gamma * block.w, block.lesions)
        back_mean, back_precision = proposal(offset + move, there)
        squares = prior * move * (2 * offset + move) + back_precision * (move + back_mean) ** 2
        terms = jnp.log(back_precision / precision) + normal**2 - squares
        gain = there.value - block.cache.value - jnp.log(uniform[1])
        accepted = column_sums(jnp.concatenate([terms / 2, gain])) > 0
        return choose(accepted & (block.degree > 0), (beta, there), (block.beta, block.cache))

    beta, cached = sweep(key, board, priors, state, cached, update, usual_curvature)
    moved = jnp.sum(beta[:, :, 0] != state.beta[:, :, 0]) / np.float32(len(board.position))
    return state._replace(beta=beta), cached, moved.astype(np.float32)
