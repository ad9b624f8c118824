"""The running check of the condensed likelihood against the full one, and the way back to that."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from numpyro_models.lesion.sampler.board import Board
from numpyro_models.lesion.sampler.conditionals import Parameters
from numpyro_models.lesion.sampler.outcomes import Condensed

BOUND = 0.01  # on the error in a voxel's log-likelihood
PERIOD = 16  # iterations between checks
TRIED = 16  # voxels of each block in a check; the next check takes the next ones


class Guard(NamedTuple):
    """What the checks have found.

    Attributes:
        in_full: The blocks that sum over all subjects, with shape (2, blocks, 1, 1).
        error: The largest error since warm-up, in a block that was condensed at the time.
    """

    in_full: jax.Array
    error: jax.Array

    @classmethod
    def start(cls, board: Board) -> "Guard":
        return cls(jnp.zeros((*board.degree.shape[:2], 1, 1), bool), jnp.float32(0))


def guarded(board: Board, in_full: jax.Array | None) -> Board:
    """The board on which these blocks use the full likelihood."""
    if in_full is None or not isinstance(board.outcomes, Condensed):
        return board
    return replace(board, lesions=board.outcomes.falling_back(board.lesions, in_full))


def check(
    board: Board, state: Parameters, guard: Guard, iteration: jax.Array, warmup: jax.Array
) -> Guard:
    """Mark the blocks whose error passes `BOUND`.

    In the first half of warm-up, while the chain finds the posterior, a block may be condensed
    again. After that it may not, so the sampler changes only a finite number of times.
    """
    outcomes, width = board.outcomes, board.degree.shape[3]
    assert isinstance(outcomes, Condensed)
    places = (iteration // PERIOD + np.arange(TRIED) * max(width // TRIED, 1)) % width

    def block(arrays: tuple, gamma: jax.Array) -> jax.Array:
        beta, w, inside = arrays
        return jnp.where(inside, outcomes.error(beta, gamma * w), 0).max(keepdims=True)

    tried = [field[..., places] for field in (state.beta, board.w, board.inside)]
    errors = board.map_blocks(block, tuple(tried), state.gamma)
    in_use = jnp.where(guard.in_full | (iteration < warmup), 0, errors)
    in_full = ~(errors <= BOUND) | (guard.in_full & (2 * iteration >= warmup))
    return Guard(in_full, jnp.maximum(guard.error, in_use.max()))


def statistics(board: Board, guard: Guard) -> dict[str, jax.Array]:
    """The largest error so far, and the share of the blocks that are condensed."""
    is_condensed = ~guard.in_full & isinstance(board.outcomes, Condensed)
    return {"likelihood_error": guard.error, "condensed_share": is_condensed.mean(dtype="float32")}


def record(sample_stats: xr.Dataset) -> dict[str, Any]:
    """The entry `likelihood` of `run.json`, from the `statistics` of all chains."""
    signs = ("condensed_share", "likelihood_error")
    if not any(sample_stats[name].any() for name in signs if name in sample_stats):
        return {"method": "full"}
    return {
        "method": "condensed",
        "bound": BOUND,
        "largest_error": float(sample_stats["likelihood_error"].max()),
        "share_in_full": 1 - float(sample_stats["condensed_share"].min()),
    }
