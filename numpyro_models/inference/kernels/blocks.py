"""Split HMC in two blocks, for a density whose costly part depends on few of its parameters.

Those take one transition in an iteration. The others then take several, given the summary that the
costly part has left, so a funnel among them is explored by many short steps at little expense.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from numpyro_models.inference.kernels.density import Density, Gaussian
from numpyro_models.inference.kernels.kernel import Sampler, Sites, StepKernel
from numpyro_models.inference.kernels.laplace import State, approximated, split_hmc

CHEAP_TRANSITIONS = 2
CHEAP_ACCEPTANCE = 0.95  # short steps cost little there, and long ones diverge in a funnel


class Blocks(NamedTuple):
    """A chain between two iterations, as the state of each block's own sampler."""

    costly: State
    cheap: State


def two_block_kernel(
    model: Callable, summary: str, is_cheap: Callable[[str], bool], slow: str | None = None
) -> StepKernel:
    """Use in place of `laplace_kernel(model, slow=slow, rescale=True)`.

    Args:
        model: A NumPyro program whose latent sites are continuous.
        summary: A deterministic site that holds the costly part's result. The program must take
            its value as a keyword of the same name, and then not compute it.
        is_cheap: Whether the summary is free of the latent site with this name.
        slow: As for `laplace_kernel`. It must be among the costly sites.
    """

    def build(*args: Any, **kwargs: Any) -> Sampler:
        density = Density.of(model, *args, summary=summary, **kwargs)
        cheap = np.concatenate([at for name, at in density.positions.items() if is_cheap(name)])
        density, gaussian = approximated(density, slow, loose=cheap)
        return _sampler(density, gaussian.mean, *_axes(gaussian.factor, cheap))

    return StepKernel(build)


def _axes(factor: np.ndarray, cheap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor of the same covariance in two parts, of which the second moves only `cheap`."""
    costly = np.delete(np.arange(len(factor)), cheap)
    turned = factor @ np.linalg.qr(factor[costly].T, mode="complete")[0]
    first, second = np.hsplit(turned, [len(costly)])
    second[costly] = 0
    # Warm-up rescales each axis on its own, which works best along the principal ones.
    first, second = (part @ np.linalg.svd(part)[2].T for part in (first, second))
    return first, second


def _sampler(density: Density, mean: np.ndarray, first: np.ndarray, second: np.ndarray) -> Sampler:
    """The sampler of the vector `mean + first @ u + second @ v`, for u and v in turn."""

    def block(axes: np.ndarray, rest: Any = 0, known: Any = None) -> Sampler:
        def energy(coordinates: Array) -> Any:
            assert density.staged is not None
            value, gradient, found = density.staged(mean + rest + axes @ coordinates, known)
            return value, gradient @ axes, found if known is None else None

        origin = np.zeros(axes.shape[1], mean.dtype)
        own = Density(origin, energy, lambda coordinates: {"offset": axes @ coordinates})
        standard = Gaussian(origin, np.eye(len(origin), dtype=mean.dtype))
        acceptance = CHEAP_ACCEPTANCE if axes is second else 0.85
        return split_hmc(own, standard, acceptance, rescale=True, is_stale=True)

    def offset(axes: np.ndarray, state: State) -> Array:
        return block(axes).sites(state)["offset"]

    def init(key: Array, num_warmup: int) -> Blocks:
        costly_key, cheap_key = jax.random.split(key)
        return Blocks(
            costly=block(first).init(costly_key, num_warmup),
            cheap=block(second).init(cheap_key, CHEAP_TRANSITIONS * num_warmup),
        )

    def step(key: Array, state: Blocks) -> Blocks:
        costly_key, cheap_key = jax.random.split(key)
        costly = block(first, offset(second, state.cheap)).step(costly_key, state.costly)
        given = block(second, offset(first, costly), costly.point.summary)
        cheap = jax.lax.fori_loop(
            0,
            CHEAP_TRANSITIONS,
            lambda i, cheap: given.step(jax.random.fold_in(cheap_key, i), cheap),
            state.cheap,
        )
        return Blocks(costly._replace(point=costly.point._replace(summary=None)), cheap)

    def sites(state: Blocks) -> Sites:
        return density.sites(mean + offset(first, state.costly) + offset(second, state.cheap))

    def stats(state: Blocks) -> Sites:
        costly, cheap = state.costly.stats, state.cheap.stats
        diverging = costly["diverging"] | cheap["diverging"]
        return {**costly, "diverging": diverging, "cheap_steps": cheap["n_steps"]}

    return Sampler(init, step, sites, stats)
