"""Moves of the whole field, for the parameters that it pins down when it is held still.

Given the field, its precision is known to 1 / sqrt(voxels). The posterior is far wider, because
most of the field's roughness is the prior's own and follows the precision, so the two have to move
together. With F some fixed fields, of which `centre` is the first, the stretch is

    beta - centre  ->  A (beta - centre) + B F
    covariance     ->  A covariance A'
    gamma          ->  gamma + d

The Jacobian cancels the prior's normalising constant, and what is left is a probit regression in
(A, B, d), for which a Newton step is the proposal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from numpyro_models.inference.kernels.steps import choose
from numpyro_models.lesion.model import Priors
from numpyro_models.lesion.sampler.board import Board, dot, total
from numpyro_models.lesion.sampler.conditionals import Parameters, accept, level_log_prior
from numpyro_models.lesion.sampler.newton import Likelihood, likelihood


class Tuning(NamedTuple):
    """Learnt in warm-up and then fixed. Any values give an exact move.

    Attributes:
        fixed: The fields F. The centre comes first, and then any spatial covariate.
        root: A square root of the regression's inverse Hessian.
    """

    fixed: jax.Array
    root: jax.Array


def features(state: Parameters, fixed: jax.Array) -> jax.Array:
    """The field (beta - centre, F)."""
    return jnp.concatenate([state.beta - fixed[:, :, : len(state.precision)], fixed], axis=2)


def move(
    key: jax.Array,
    board: Board,
    priors: Priors,
    state: Parameters,
    cached: Likelihood,
    gram: jax.Array,
    tuning: Tuning,
    step_size: jax.Array,
    greedy: jax.Array,
) -> tuple[Parameters, Likelihood, jax.Array]:
    """One Metropolis stretch, given the `gram` of `features`. Also returns its log ratio."""
    normal_key, accept_key = jax.random.split(key)
    terms = len(state.precision)

    def drift(state: Parameters, cached: Likelihood, gram: jax.Array) -> jax.Array:
        gradient = _gradient(board, priors, state, cached, gram, tuning.fixed)
        return step_size * dot(tuning.root.T, gradient)

    # With a step size of 1 this is a draw from the Gaussian approximation of the regression.
    spread = jnp.sqrt(step_size * (2 - step_size))
    normal = jax.random.normal(normal_key, tuning.root.shape[1:], np.float32)
    white = drift(state, cached, gram) + spread * normal
    generator, d = _unpack(board, dot(tuning.root, white), terms)

    # Cayley's map: the opposite generator gives the inverse, as Metropolis' rule needs.
    identity = np.eye(terms, dtype=np.float32)
    change = jnp.linalg.solve(identity - generator[:, :terms] / 2, generator)  # (A - I, B)
    undo = jnp.linalg.solve(identity + generator[:, :terms] / 2, generator)  # A^-1 times that
    shrink = identity - undo[:, :terms]
    new = Parameters(
        state.beta + dot(change, features(state, tuning.fixed)),
        state.gamma + d,
        dot(dot(shrink.T, state.precision), shrink),
    )
    there = likelihood(board, new)
    linear = jnp.eye(len(gram), dtype=np.float32).at[:terms].add(change)
    back = (-white - drift(new, there, dot(dot(linear, gram), linear.T))) / spread

    # The prior's change is written in D alone, as the prior itself is too large for float32.
    offset = _offset(undo, terms)
    quadratic = _cross(gram, terms) + dot(offset, gram[terms:, terms:]) / 2
    log_ratio = (
        total(jnp.sum(there.value - cached.value, (2, 3)))
        - jnp.sum(dot(state.precision, offset) * quadratic)
        + (priors.df - board.data.graph.num_components) * jnp.linalg.slogdet(shrink)[1]
        - jnp.trace(new.precision - state.precision) / (2 * priors.scale)
        - (new.gamma**2 - state.gamma**2) / (2 * priors.gamma_sd**2)
        + level_log_prior(board, priors, new.beta)
        - level_log_prior(board, priors, state.beta)
    )
    uphill = greedy & (log_ratio > 0)
    log_ratio += (dot(normal, normal) - dot(back, back)) / 2
    log_ratio = jnp.where(uphill, 0, jnp.nan_to_num(log_ratio, nan=-np.inf))
    state, cached = choose(accept(accept_key, log_ratio), (new, there), (state, cached))
    return state, cached, log_ratio


def tune(
    board: Board,
    priors: Priors,
    state: Parameters,
    cached: Likelihood,
    fixed: jax.Array,
    curvature: jax.Array,
    floor: jax.Array,
) -> Tuning:
    """Factorise the regression's Hessian at `state`.

    That is a Gauss-Newton part plus the curvature of Cayley's map, which can cancel it. No
    direction is allowed less than `floor` times its Gauss-Newton part.
    """
    terms = len(state.precision)
    f = features(state, fixed)
    gram = board.gram(f)
    size = f.shape[2]
    identity = np.eye(terms, dtype=np.float32)
    # The features are far from orthogonal, so float32 needs them whitened: generator = L W R.
    factor = jnp.linalg.cholesky(state.precision).T
    left = jnp.linalg.inv(factor)
    metric = board.inner(fixed * curvature * len(board.x), fixed)
    metric += gram[terms:, terms:] * jnp.trace(state.precision)
    right = block_diag(factor, _inverse_root(metric).T)

    def padded(matrix: jax.Array, for_gamma: float = 0.0) -> jax.Array:
        return block_diag(matrix, np.float32(for_gamma)) if board.has_gamma else matrix

    offset = _offset(right, terms)
    of_prior = dot(dot(offset, gram[terms:, terms:]), offset.T)
    of_prior += dot(right[:, :terms], right[:, :terms].T) / priors.scale
    gauss_newton = _information(board, state, left, dot(right, f))
    gauss_newton += padded(jnp.kron(identity, of_prior), priors.gamma_sd**-2)

    # The map's second-order term is W[:, :terms] @ W / 2, and its inverse's is minus that.
    slope = board.inner(cached.score, f) - _prior_slope(priors, state, gram)
    slope = dot(dot(left.T, slope), right.T) / 2
    bend = slope[:, None, None] * np.eye(size, terms, dtype=np.float32)[:, :, None]
    bend = padded(bend.reshape(terms * size, -1))
    root = _inverse_root(gauss_newton)
    values, vectors = jnp.linalg.eigh(dot(dot(root.T, bend + bend.T), root))
    # Symmetric, as many values tie, and rounding would otherwise choose among their vectors.
    root = dot(
        root, dot(vectors * jax.lax.rsqrt(jnp.maximum(jnp.abs(1 - values), floor)), vectors.T)
    )
    root = dot(padded(jnp.kron(left, right.T), 1.0), root)
    return Tuning(fixed, jnp.where(jnp.isfinite(root).all(), root, 0))


def _information(board: Board, state: Parameters, left: jax.Array, f: jax.Array) -> jax.Array:
    """The information of a probit regression on w, and on x @ left's columns times each of f."""
    terms, size = len(left), f.shape[2]
    # A last column of ones goes with a last row w.
    to_columns = jnp.vstack([left.T, np.float32(board.data.constant)])

    def of_subjects(rows: jax.Array) -> jax.Array:
        columns = dot(to_columns, rows.reshape(terms, -1))
        return _products(columns).reshape(-1, *rows.shape[1:])

    def block(arrays: tuple, gamma: jax.Array) -> jax.Array:
        beta, w, lesions, f = arrays
        by_voxel = board.outcomes.information(of_subjects, beta, gamma * w, lesions)
        return dot(by_voxel, _products(jnp.concatenate([f, w])).T)

    sums = board.sum_blocks(block, (state.beta, board.w, board.lesions, f), state.gamma)
    sums = sums[_pair(terms + 1)][..., _pair(size + 1)].transpose(0, 2, 1, 3)
    main = sums[:terms, :size, :terms, :size].reshape(terms * size, -1)
    if not board.has_gamma:
        return main
    cross = sums[:terms, :size, -1, -1].reshape(-1, 1)
    return jnp.block([[main, cross], [cross.T, sums[-1:, -1:, -1, -1]]])


def _products(rows: jax.Array) -> jax.Array:
    """The product of each two rows, and of each with itself."""
    first, second = np.triu_indices(len(rows))
    return rows[first] * rows[second]


def _pair(size: int) -> np.ndarray:
    """For each two of this many rows, the position of their product in `_products`."""
    first, second = np.triu_indices(size)
    position = np.zeros((size, size), int)
    position[first, second] = position[second, first] = np.arange(len(first))
    return position


def _gradient(
    board: Board,
    priors: Priors,
    state: Parameters,
    cached: Likelihood,
    gram: jax.Array,
    fixed: jax.Array,
) -> jax.Array:
    """The log ratio's gradient at no move. The likelihood's part comes from the cached scores."""
    terms = len(state.precision)
    volume = (board.data.graph.num_components - priors.df) * np.eye(terms, len(gram), dtype="f")
    score = board.inner(cached.score, features(state, fixed))
    gradient = (score + _prior_slope(priors, state, gram) + volume).ravel()
    if not board.has_gamma:
        return gradient
    along_w = dot(np.float32(board.data.constant), score[:, 2 * terms])
    return jnp.append(gradient, along_w - state.gamma / priors.gamma_sd**2)


def _prior_slope(priors: Priors, state: Parameters, gram: jax.Array) -> jax.Array:
    terms = len(state.precision)
    pull = dot(state.precision, _cross(gram, terms))
    return jnp.hstack([pull[:, :terms] + state.precision / priors.scale, -pull])


def _offset(undo: jax.Array, terms: int) -> jax.Array:
    """The D for which A^-1 beta' = beta + D F, from A^-1 (A - I, B)."""
    return undo[:, terms:].at[:, :terms].add(-undo[:, :terms])


def _cross(gram: jax.Array, terms: int) -> jax.Array:
    """The product beta' (D - W) F, read from the `gram` of `features`."""
    return gram[:terms, terms:] + gram[terms : 2 * terms, terms:]


def _unpack(board: Board, vector: jax.Array, terms: int) -> tuple[jax.Array, jax.Array]:
    if board.has_gamma:
        return vector[:-1].reshape(terms, -1), vector[-1]
    return vector.reshape(terms, -1), jnp.zeros((), np.float32)


def _inverse_root(matrix: jax.Array) -> jax.Array:
    """R with R R' = matrix^-1, less the directions that float32 cannot resolve."""
    scale = jax.lax.rsqrt(jnp.maximum(jnp.diag(matrix), 1e-20))
    values, vectors = jnp.linalg.eigh(scale[:, None] * matrix * scale)
    return scale[:, None] * vectors * jnp.where(values > 1e-5, jax.lax.rsqrt(values), 0)
