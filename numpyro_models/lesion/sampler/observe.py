"""What is kept of each draw, in the user's units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_models.inference.kernels import probit
from numpyro_models.inference.kernels.kernel import Sites
from numpyro_models.lesion.data import Data
from numpyro_models.lesion.sampler.board import Board, dot, total
from numpyro_models.lesion.sampler.guard import guarded

WATCHED = 5  # voxels of each kind


def watched_voxels(data: Data) -> np.ndarray:
    """The commonest sites of lesions, kept apart; then rare ones, spread through the mask."""
    chosen = []
    counts = data.counts.astype(float)
    apart = np.ptp(data.coordinates, axis=0).max() / 10
    for _ in range(WATCHED):
        chosen.append(best := int(counts.argmax()))
        counts[np.linalg.norm(data.coordinates - data.coordinates[best], axis=1) < apart] = -1
    rare = np.flatnonzero(data.counts <= max(np.quantile(data.counts, 0.25), 1))
    chosen += rare[((np.arange(WATCHED) + 0.5) / WATCHED * len(rare)).astype(int)].tolist()
    return np.array(list(dict.fromkeys(chosen)))


def voxel_label(point: np.ndarray) -> str:
    """A point in millimetres as text, such as '(22 -14 24)'."""
    return "({:g} {:g} {:g})".format(*point.round(3) + 0)


def observer(board: Board, by_group: np.ndarray | None) -> Callable[[jax.Array, Sites], Sites]:
    """The function from a draw's sites to what is kept of it.

    `by_group` holds every subject's design as if in each group, for the paper's classifier.
    """
    data = board.data
    watched = watched_voxels(board.data)
    scale = np.float32(data.scaling[1])

    def fitted(arrays: tuple, gamma: jax.Array) -> tuple[jax.Array, jax.Array]:
        beta, w, lesions, inside = arrays
        probability, value = board.outcomes.fitted(beta, gamma * w, lesions)
        return probability, jnp.sum(jnp.where(inside, value, 0))

    def by_subject(arrays: tuple, gamma: jax.Array, x: jax.Array) -> jax.Array:
        beta, w, lesions, inside = arrays
        eta = dot(x, beta) + gamma * w
        return dot(probit.log_cdf(jnp.where(lesions, eta, -eta)), inside[0].astype(np.float32))

    def observe(key: jax.Array, sites: Sites) -> Sites:
        gamma = sites.get("gamma", jnp.zeros((), np.float32))
        field = board.to_field(sites["beta"].T)
        beta = (sites["beta"] / scale).T
        arrays = field, board.w, guarded(board, sites.get("in_full")).lesions, board.inside
        probability, value = board.map_blocks(fitted, arrays, gamma)
        sizes = np.bincount(data.graph.components)
        kept = {
            "alpha": dot(np.float32(sizes / sizes.sum()), sites["level"]) / scale,
            "cov": jnp.linalg.inv(sites["precision"]) / np.outer(scale, scale),
            "beta_watch": beta[:, watched].T,
            "deviance": -2 * total(value),
            "coefficients": beta,
            "positive": beta > 0,
            "probability": board.from_field(probability),
        }
        if board.has_gamma:  # as a last row, for its covariance with each voxel's beta
            kept |= {"gamma": gamma, "coefficients": jnp.vstack([beta, gamma + 0 * beta[0]])}
        if by_group is not None:
            kept["group_log_likelihood"] = jax.lax.map(
                lambda x: total(board.map_blocks(by_subject, arrays, gamma, x)),
                np.float32(by_group),
            )
        return kept

    return observe
