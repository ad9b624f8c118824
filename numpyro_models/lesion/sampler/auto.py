"""The default sampler: Newton sweeps, and now and then moves of the whole field."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_models.lesion.model import Priors
from numpyro_models.lesion.sampler import directions, guard, newton, stretch
from numpyro_models.lesion.sampler.board import Board
from numpyro_models.lesion.sampler.conditionals import Parameters, draw_precision
from numpyro_models.lesion.sampler.outcomes import Condensed
from numpyro_models.lesion.sampler.shift import shift

# Sweeps per round of global moves. The stretch costs about a sweep and a half, and the field takes
# several sweeps to settle after it.
PERIOD = 4
TARGET_ACCEPTANCE = 0.6
# The shares of warm-up at which the stretch is tuned anew. Until GREEDY it follows every sweep and
# takes any step uphill, which makes it an optimiser for the slowest parameters.
TUNE_AT = (0.0, 0.02, 0.04, 0.07, 0.1, 0.14, 0.19, 0.25, 0.33, 0.45, 0.8)
GREEDY = 0.3
# The least curvature of a stretch, as a share of its Gauss-Newton part, after GREEDY.
FLOOR = 0.15


class State(NamedTuple):
    """The parameters, what is cached of them, and all that warm-up tunes."""

    parameters: Parameters
    likelihood: newton.Likelihood
    tuning: stretch.Tuning
    usual_curvature: jax.Array
    step_size: jax.Array
    window: jax.Array  # `directions.summands`, added up since the last tuning
    window_length: jax.Array
    iteration: jax.Array
    warmup: jax.Array
    voxel_acceptance: jax.Array
    stretch_acceptance: jax.Array
    checks: guard.Guard | None = None  # of a condensed likelihood

    @property
    def in_full(self) -> jax.Array | None:
        """The blocks that have fallen back to the full likelihood."""
        return None if self.checks is None else self.checks.in_full


def init(board: Board, start: Parameters, warmup: int) -> State:
    """The state at the parameters `start`, before `warmup` iterations of tuning."""
    cached = newton.likelihood(board, start)
    window = jax.eval_shape(lambda: directions.summands(board, start, cached))
    fixed = jax.eval_shape(lambda w: directions.fixed_fields(board, w, start.precision), window)
    terms = len(start.precision)
    size = terms * (terms + fixed.shape[2]) + board.has_gamma
    return State(
        parameters=start,
        likelihood=cached,
        tuning=stretch.Tuning(jnp.zeros_like(fixed), jnp.zeros((size, size), np.float32)),
        usual_curvature=jnp.ones_like(board.w),
        step_size=jnp.float32(0.3),
        window=jnp.zeros_like(window),
        window_length=jnp.int32(0),
        iteration=jnp.int32(0),
        warmup=jnp.int32(warmup),
        voxel_acceptance=jnp.float32(1),
        stretch_acceptance=jnp.float32(1),
        checks=guard.Guard.start(board) if board.has_rule else None,
    )


def step(key: jax.Array, board: Board, priors: Priors, state: State) -> State:
    """One iteration: the global moves if they are due, and then a Newton sweep."""
    sweep_key, global_key = jax.random.split(key)

    def whole_field(state: State) -> State:
        if isinstance(board.outcomes, Condensed):
            state = _check(board, state)
        present = guard.guarded(board, state.in_full)
        adapting = state.iteration < jnp.maximum(state.warmup, 1)
        state = jax.lax.cond(adapting, lambda s: _adapt(present, priors, s), lambda s: s, state)
        return global_moves(global_key, present, priors, state)

    due = (state.iteration % PERIOD == 0) | _is_greedy(state)
    state = jax.lax.cond(due, whole_field, lambda s: s, state)
    present = guard.guarded(board, state.in_full)
    parameters, cached, moved = newton.step(
        sweep_key, present, priors, state.parameters, state.likelihood, state.usual_curvature
    )
    return state._replace(
        parameters=parameters,
        likelihood=cached,
        voxel_acceptance=moved,
        iteration=state.iteration + 1,
    )


def _check(board: Board, state: State) -> State:
    """Check the condensed likelihood if that is due, and renew the cache if a block changes."""
    before = state.checks
    assert before is not None
    after = jax.lax.cond(
        state.iteration % guard.PERIOD == 0,
        lambda: guard.check(board, state.parameters, before, state.iteration, state.warmup),
        lambda: before,
    )
    cached = jax.lax.cond(
        jnp.any(after.in_full != before.in_full),
        lambda: newton.likelihood(guard.guarded(board, after.in_full), state.parameters),
        lambda: state.likelihood,
    )
    return state._replace(checks=after, likelihood=cached)


def _adapt(board: Board, priors: Priors, state: State) -> State:
    """Add the state to the window of averages, and tune anew if the window ends here."""

    def retune(state: State) -> State:
        means = state.window / state.window_length
        fixed = directions.fixed_fields(board, means, state.parameters.precision)
        h = means[:, :, -1:]
        floor = jnp.where(_is_greedy(state), np.float32(1), np.float32(FLOOR))
        return state._replace(
            tuning=stretch.tune(board, priors, state.parameters, state.likelihood, fixed, h, floor),
            usual_curvature=h,
            window=jnp.zeros_like(means),
            window_length=jnp.int32(0),
        )

    window = state.window + directions.summands(board, state.parameters, state.likelihood)
    state = state._replace(window=window, window_length=state.window_length + 1)
    marks = (np.array(TUNE_AT, np.float32) * state.warmup).astype(np.int32) // PERIOD * PERIOD
    return jax.lax.cond(jnp.any(marks == state.iteration), retune, lambda s: s, state)


def global_moves(key: jax.Array, board: Board, priors: Priors, state: State) -> State:
    """Shift gamma, draw the precision, and stretch, all from one pass over the edges."""
    shift_key, precision_key, stretch_key = jax.random.split(key, 3)
    parameters = state.parameters
    terms = len(state.parameters.precision)
    gram = board.gram(stretch.features(parameters, state.tuning.fixed))
    if board.has_gamma:
        parameters, gram = shift(shift_key, board, priors, parameters, gram)
    of_beta = gram[: 2 * terms, : 2 * terms].reshape(2, terms, 2, terms).sum((0, 2))
    parameters, cached, log_ratio = stretch.move(
        stretch_key,
        board,
        priors,
        parameters._replace(precision=draw_precision(precision_key, board, priors, of_beta)),
        state.likelihood,
        gram,
        state.tuning,
        state.step_size,
        _is_greedy(state),
    )
    chance = jnp.exp(jnp.minimum(log_ratio, 0))
    gain = 0.25 * (state.iteration < state.warmup) * (1 + _is_greedy(state))
    step_size = jnp.clip(state.step_size * jnp.exp(gain * (chance - TARGET_ACCEPTANCE)), 1e-4, 1)
    return state._replace(
        parameters=parameters, likelihood=cached, step_size=step_size, stretch_acceptance=chance
    )


def _is_greedy(state: State) -> jax.Array:
    return state.iteration < GREEDY * state.warmup
