"""Voxel updates with no latent normals: an over-relaxed Newton proposal and a Metropolis test."""

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_models.inference.kernels import noise
from numpyro_models.inference.kernels.steps import choose
from numpyro_models.lesion.model import Priors
from numpyro_models.lesion.sampler.board import Board, column_sums, dot
from numpyro_models.lesion.sampler.conditionals import Basis, Block, Parameters, sweep
from numpyro_models.lesion.sampler.outcomes import Likelihood as Likelihood

# Over-relaxation is tuned as if the data weighed at least this much beside the prior.
MIN_STIFFNESS = 0.002
# A reflected step from far out can land in a likelihood's wall every time, so this share of the
# steps is short instead.
CAUTIOUS_SHARE, CAUTIOUS_FACTOR = 0.06, 0.5


def likelihood(board: Board, state: Parameters) -> Likelihood:
    """The `Likelihood` of every voxel at `state`, as fields."""

    def block(arrays: tuple, gamma: jax.Array) -> Likelihood:
        beta, w, lesions, inside = arrays
        found = board.outcomes.likelihood(beta, gamma * w, lesions)
        return jax.tree.map(lambda rows: jnp.where(inside, rows, 0), found)

    return board.map_blocks(block, (state.beta, board.w, board.lesions, board.inside), state.gamma)


def curvature(board: Board, state: Parameters) -> jax.Array:
    """The h for which h X'X is near minus each voxel's Hessian: a mean weighted by leverage."""
    x = board.data.x
    whiten = np.linalg.inv(np.linalg.cholesky(x.T @ x)).astype(np.float32)

    def leverage(rows: jax.Array) -> jax.Array:
        white = dot(whiten, rows.reshape(len(rows), -1))
        return column_sums(white**2).reshape(1, *rows.shape[1:]) / len(rows)

    def block(arrays: tuple, gamma: jax.Array) -> jax.Array:
        beta, w, lesions, inside = arrays
        found = board.outcomes.information(leverage, beta, gamma * w, lesions)
        return jnp.where(inside, jnp.maximum(found, 0), 0)

    return board.map_blocks(block, (state.beta, board.w, board.lesions, board.inside), state.gamma)


def step(
    key: jax.Array,
    board: Board,
    priors: Priors,
    state: Parameters,
    cached: Likelihood,
    usual_curvature: jax.Array,
) -> tuple[Parameters, Likelihood, jax.Array]:
    """One sweep, which evaluates the likelihood once. Also returns the share of voxels moved.

    Any `usual_curvature` gives an exact update, as long as it does not depend on the state.
    """

    def update(block: Block, basis: Basis, gamma: jax.Array) -> tuple[jax.Array, Likelihood]:
        normal_key, uniform_key = block.keys
        uniform = noise.uniform(uniform_key, (2, *block.degree.shape))
        degree = jnp.maximum(block.degree, 1)
        prior = degree * basis.values
        # Adler's over-relaxation, by the factor that is best for Gauss-Seidel at this stiffness.
        factor = 2 / (1 + jnp.sqrt(jnp.minimum(2 * block.extra / prior + MIN_STIFFNESS, 1)))
        factor = jnp.where(uniform[0] < CAUTIOUS_SHARE, CAUTIOUS_FACTOR, factor)

        precision = prior + block.extra
        spread = jnp.sqrt(factor * (2 - factor) / precision)

        def drift(offset: jax.Array, at: Likelihood) -> jax.Array:
            """The mean of a step from `offset` beside the neighbours' mean."""
            return factor * (dot(basis.vectors.T, at.score) - prior * offset) / precision

        offset = dot(basis.inverse, block.beta - block.neighbour_sum / degree)
        forward = drift(offset, block.cache)
        move = forward + spread * noise.normal(normal_key, offset.shape)
        beta = block.beta + dot(basis.vectors, move)
        there = board.outcomes.likelihood(beta, gamma * block.w, block.lesions)
        proposals = (move - forward) ** 2 - (move + drift(offset + move, there)) ** 2
        terms = proposals / spread**2 - prior * move * (2 * offset + move)
        gain = there.value - block.cache.value - jnp.log(uniform[1])
        accepted = column_sums(terms / 2 + gain / len(terms)) > 0
        return choose(accepted & (block.degree > 0), (beta, there), (block.beta, block.cache))

    beta, cached = sweep(key, board, priors, state, cached, update, usual_curvature)
    moved = jnp.sum(beta[:, :, 0] != state.beta[:, :, 0]) / np.float32(len(board.position))
    return state._replace(beta=beta), cached, moved.astype(np.float32)
