"""An exact sampler for any NumPyro program, which leans on its Laplace approximation.

The sampler is split Hamiltonian Monte Carlo. In coordinates z that make the approximation a
standard normal, the energy is |z|^2 / 2 plus a remainder. The flow of the first part is a
rotation, so only the remainder needs small steps. A nearly normal posterior gives a nearly
independent draw for one or two gradients; any other makes warm-up choose shorter steps. It suits
up to a hundred or so parameters whose density is costly, as when a field is integrated out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import init_to_feasible
from threadpoolctl import threadpool_limits

from numpyro_models.inference.kernels.density import Density, Energy, Gaussian
from numpyro_models.inference.kernels.kernel import Sampler, Sites, StepKernel
from numpyro_models.inference.kernels.scaling import Scaling
from numpyro_models.inference.kernels.steps import choose

MAX_STEPS = 64
DIVERGENCE = 1000.0


class Point(NamedTuple):
    """A position in standard coordinates, its energy, and the gradient of the remainder.

    `summary` is a third result of the energy function, if that has one.
    """

    z: Array
    energy: Array
    force: Array
    summary: Any = None


class State(NamedTuple):
    """A chain between two iterations.

    Attributes:
        point: Where it is.
        log_step: The log of the step's angle, which warm-up tunes.
        iteration: The number of iterations done.
        num_warmup: The number after which tuning stops.
        stats: What the last transition reported.
        scaling: What warm-up has learnt of the posterior's spread, if it learns that.
    """

    point: Point
    log_step: Array
    iteration: Array
    num_warmup: Array
    stats: Sites
    scaling: Scaling | None = None


def locate(energy: Energy, gaussian: Gaussian, z: Array) -> Point:
    """The point at the standard coordinates `z` of `gaussian`."""
    value, gradient, *more = energy(gaussian.mean + gaussian.factor @ z)
    return Point(z, value, gradient @ gaussian.factor - z, *more)


def transition(
    key: Array,
    point: Point,
    evaluate: Callable[[Array], Point],
    step_size: Array,
    is_stale: bool = False,
) -> tuple[Point, Sites]:
    """Turn by about a right angle, in steps of about `step_size`, and accept or reject.

    With `is_stale`, the density has changed since `point` was found, so that is evaluated again.
    """
    normal_key, uniform_key = jax.random.split(key)
    momentum = jax.random.normal(normal_key, point.z.shape, point.z.dtype)
    for_angle, for_steps, for_accept = jax.random.uniform(uniform_key, (3,), point.z.dtype)
    angle = jnp.minimum(jnp.pi * (0.4 + 0.3 * for_angle), MAX_STEPS * step_size)
    # Now and then the steps are much shorter, which frees a chain from a tight corner.
    wanted = angle / step_size * jnp.where(for_steps < 0.1, 3, 1)
    steps = jnp.maximum(wanted + for_steps, 1).astype(jnp.int32)
    turn = angle / steps

    def advance(by: Array, here: Point, speed: Array) -> tuple[Point, Array]:
        speed = speed - by / 2 * here.force
        there = evaluate(jnp.cos(by) * here.z + jnp.sin(by) * speed)
        return there, jnp.cos(by) * speed - jnp.sin(by) * here.z - by / 2 * there.force

    # A first step of no length renews the point, and spares compiling the density twice.
    def renew_or_advance(i: Array, carry: tuple) -> tuple:
        start, here, speed = carry
        there, speed = advance(jnp.where(i < 0, 0, turn), here, speed)
        return choose(i < 0, (there, there, momentum), (start, there, speed))

    if is_stale:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, point.z))._replace(z=point.z)
        carry = blank, blank, momentum
        point, end, speed = jax.lax.fori_loop(np.int32(-1), steps, renew_or_advance, carry)
    else:
        end, speed = jax.lax.fori_loop(
            np.int32(0), steps, lambda _, carry: advance(turn, *carry), (point, momentum)
        )
    before = point.energy + momentum @ momentum / 2
    after = end.energy + speed @ speed / 2
    error = jnp.where(jnp.isfinite(after), after - before, jnp.inf)
    acceptance = jnp.exp(-jnp.maximum(error, 0))
    accept = for_accept < acceptance
    stats = {"acceptance_rate": acceptance, "diverging": error > DIVERGENCE, "n_steps": steps}
    return jax.tree.map(partial(jnp.where, accept), end, point), stats


def split_hmc(
    density: Density,
    gaussian: Gaussian,
    target_accept: float = 0.85,
    rescale: bool = False,
    is_stale: bool = False,
) -> Sampler:
    """The sampler of `density` that follows `gaussian` exactly, and corrects for the difference.

    It can be built within a compiled function, from a `gaussian` that is traced. With
    `rescale`, warm-up also shifts and stretches each of the Gaussian's axes. With `is_stale`,
    the density may change between iterations, as that of one block of a Gibbs sampler does.
    """
    dtype = density.start.dtype

    def in_use(state: State) -> Gaussian:
        if state.scaling is None:
            return gaussian
        centre, scale = state.scaling.centre, state.scaling.scale
        return Gaussian(gaussian.mean + gaussian.factor @ centre, gaussian.factor * scale)

    def init(key: Array, num_warmup: int) -> State:
        # An infinite energy accepts the first proposal, and spares compiling the density here.
        z = 1.5 * jax.random.normal(key, density.start.shape, dtype)
        zero = jnp.zeros((), dtype)
        return State(
            point=Point(z, zero + jnp.inf, jnp.zeros_like(z)),
            log_step=zero - 0.7,
            iteration=jnp.int32(0),
            num_warmup=jnp.int32(num_warmup),
            stats={"acceptance_rate": zero, "diverging": zero > 0, "n_steps": jnp.int32(0)},
            scaling=Scaling.start(z) if rescale else None,
        )

    def step(key: Array, state: State) -> State:
        evaluate = partial(locate, density.energy, in_use(state))
        point, stats = transition(key, state.point, evaluate, jnp.exp(state.log_step), is_stale)
        gain = (state.iteration < state.num_warmup) * 4 / (state.iteration.astype(dtype) + 8)
        log_step = state.log_step + gain * (stats["acceptance_rate"] - target_accept)
        log_step = jnp.minimum(log_step, np.log(np.pi).astype(dtype))
        scaling = state.scaling
        if scaling is not None:
            learnt, z, gradient = scaling.after(point.z, point.force + point.z)
            moved = point._replace(z=z, force=gradient - z)
            # The first draws are far out, and the last ones serve to tune the step alone.
            is_learning = (state.iteration >= 5) & (state.iteration < 0.8 * state.num_warmup)
            point, scaling = choose(is_learning, (moved, learnt), (point, scaling))
        return State(point, log_step, state.iteration + 1, state.num_warmup, stats, scaling)

    def sites(state: State) -> Sites:
        mean, factor = in_use(state)
        return density.sites(mean + factor @ state.point.z)

    return Sampler(init, step, sites, lambda state: state.stats)


def laplace_kernel(
    model: Callable,
    *,
    init_strategy: Callable = init_to_feasible,
    target_accept: float = 0.85,
    slow: str | None = None,
    rescale: bool = False,
) -> StepKernel:
    """Use in place of `NUTS(model)`. Warm-up has little to tune, so 150 iterations are plenty.

    Args:
        model: A NumPyro program whose latent sites are continuous.
        init_strategy: Where the search for the mode begins.
        target_accept: The share of proposals that warm-up aims to accept.
        slow: A scalar site with a long tail that the others follow, such as a Matérn range.
        rescale: Let warm-up widen the approximation, which suits a posterior with a funnel.
    """

    def build(*args: Any, **kwargs: Any) -> Sampler:
        density = Density.of(model, *args, init_strategy=init_strategy, **kwargs)
        return split_hmc(*approximated(density, slow), target_accept, rescale)

    return StepKernel(build)


def approximated(
    density: Density, slow: str | None, loose: np.ndarray | None = None
) -> tuple[Density, Gaussian]:
    """The density, straightened along the site `slow` if there is one, and a Gaussian near it."""
    with threadpool_limits(1, user_api="blas"):  # so that a resumed run finds the same one
        if slow is None:
            gaussian = density.matched()
        else:
            density, gaussian = density.straightened(slow, loose)
            gaussian = density.matched(2, gaussian)
    return density, Gaussian(*(part.astype(density.start.dtype) for part in gaussian))
