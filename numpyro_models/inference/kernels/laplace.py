"""A Laplace approximation of any NumPyro program, and an exact sampler that leans on it.

The sampler is split Hamiltonian Monte Carlo. In coordinates z that make the approximation a
standard normal, the energy is |z|^2 / 2 plus a remainder. The flow of the first part is a
rotation, so only the remainder needs small steps. A nearly normal posterior gives a nearly
independent draw for one or two gradients; any other makes warm-up choose shorter steps. It suits
up to a hundred or so parameters whose density is costly, as when a field is integrated out.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_feasible
from numpyro.infer.util import constrain_fn, potential_energy
from scipy import optimize
from threadpoolctl import threadpool_limits

from numpyro_models.errors import InputError
from numpyro_models.inference.devices import cores
from numpyro_models.inference.hoisting import Hoisted
from numpyro_models.inference.kernels.kernel import Sampler, Sites, StepKernel
from numpyro_models.inference.kernels.ridge import trace_ridge
from numpyro_models.inference.kernels.scaling import Scaling
from numpyro_models.inference.kernels.steps import choose

Energy = Callable[[Any], tuple[Any, Any]]
"""A vector -> minus the log density there, and its gradient."""

MAX_STEPS = 64
DIVERGENCE = 1000.0


class Gaussian(NamedTuple):
    """The distribution of `mean + factor @ z` for a standard normal z."""

    mean: np.ndarray
    factor: np.ndarray


@dataclass(frozen=True, eq=False)
class Density:
    """A program's posterior as a function of one unconstrained vector.

    Attributes:
        start: Where the search for the mode begins.
        energy: Compiled, and fit for use inside other compiled functions.
        sites: A vector -> the program's latent and deterministic sites.
        positions: Where each latent site's values lie in the vector.
    """

    start: np.ndarray
    energy: Energy
    sites: Callable[[Any], Sites]
    positions: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, model: Callable, *args: Any, init_strategy: Callable = init_to_feasible, **kwargs: Any
    ) -> "Density":
        """The posterior of the program `model(*args, **kwargs)`."""

        def unconstrained_start() -> Sites:
            seeded = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_strategy)
            return {
                name: biject_to(site["fn"].support).inv(site["value"])
                for name, site in handlers.trace(seeded).get_trace(*args, **kwargs).items()
                if site["type"] == "sample" and not site["is_observed"]
            }

        starting = Hoisted(unconstrained_start)
        sites = starting.jitted(starting.constants)
        start, unravel = ravel_pytree(sites)
        ends = np.cumsum([sites[name].size for name in sorted(sites)])
        energy = Hoisted(
            jax.value_and_grad(lambda x: potential_energy(model, args, kwargs, unravel(x))), start
        )
        return cls(
            np.asarray(start),
            partial(energy.jitted, jax.device_put(energy.constants)),
            lambda x: constrain_fn(model, args, kwargs, unravel(x), return_deterministic=True),
            dict(zip(sorted(sites), np.split(np.arange(len(start)), ends[:-1]), strict=True)),
        )

    @cached_property
    def laplace(self) -> Gaussian:
        """The mode, and the inverse of the curvature there."""
        mode = self._mode()
        step = np.finfo(self.start.dtype).eps ** (1 / 3) * 10
        shifts = step * np.eye(len(mode))
        curvature = (self._gradients(mode + shifts) - self._gradients(mode - shifts)) / (2 * step)
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature + curvature.T) / 2)
        return Gaussian(mode, vectors / np.sqrt(np.maximum(np.abs(values), 1e-8)))

    def straightened(self, site: str) -> tuple["Density", Gaussian]:
        """The density in the coordinates of `ridge.py` for a scalar site, and a Gaussian for it.

        If the ridge cannot be traced, they are this density and its Laplace approximation.
        """
        (slow,) = self.positions[site]
        found = trace_ridge(self.energy, *self.laplace, slow)
        if found is None:
            return self, self.laplace
        ridge, factor = jax.device_put(found[0]), found[1]

        def energy(new: Array) -> tuple[Array, Array]:
            return ridge.pull_back(new, *self.energy(ridge.position(new)[0]))

        origin = np.zeros_like(self.start)
        density = Density(origin, energy, lambda new: self.sites(ridge.position(new)[0]))
        return density, Gaussian(origin, factor)

    def matched(self, rounds: int = 4, start: Gaussian | None = None) -> Gaussian:
        """The Laplace approximation, or `start`, moved to match the mean slope and curvature.

        That is the condition for the best variational Gaussian, which suits a skewed posterior
        better than the mode does. A normal posterior is left exactly as it is.
        """
        mean, factor = start or self.laplace
        random = np.random.default_rng(0)
        size = len(mean)
        pairs = max(2 * size, 16)
        for _ in range(rounds):
            half = np.linalg.qr(random.normal(size=(pairs, size)))[0] * np.sqrt(pairs)
            z = np.concatenate([half, -half])
            remainder = self._gradients(mean + z @ factor.T) @ factor - z
            if not np.isfinite(remainder).all():
                factor = factor / 2
                continue
            # A point on a steep wall would otherwise decide the whole update.
            length = np.linalg.norm(remainder, axis=1, keepdims=True)
            remainder /= np.maximum(length / (3 * np.sqrt(size)), 1)
            values, vectors = np.linalg.eigh((z.T @ remainder + remainder.T @ z) / (2 * len(z)))
            update = vectors / np.sqrt(np.maximum(1 + values / 2, 0.5))
            mean = mean - factor @ update @ update.T @ remainder.mean(0) / 2
            factor = factor @ update
        return Gaussian(mean, factor)

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        """The energy's gradient at each row of `points`, with a thread for each core."""
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def gradient(x: np.ndarray) -> np.ndarray:
            with jax.enable_x64(x64), jax.default_device(device):  # scopes belong to a thread
                return np.asarray(self.energy(x)[1])

        with ThreadPoolExecutor(cores()) as pool:
            return np.array(list(pool.map(gradient, points.astype(self.start.dtype))), float)

    def _mode(self) -> np.ndarray:
        first = float(self.energy(self.start)[0])
        if not np.isfinite([first, *self._gradients(self.start[None])[0]]).all():
            raise InputError(
                "The posterior density is not finite where the search for its mode starts. Look "
                "for extreme values in the data or the priors."
            )

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.energy(x.astype(self.start.dtype))
            if np.isfinite(value) and np.isfinite(gradient).all():
                return float(value), np.asarray(gradient, float)
            return first + abs(first) + 1, np.zeros_like(x)  # the line search then steps back

        options = {"maxcor": 50, "maxiter": 500, "ftol": 1e-11}
        start = self.start.astype(float)
        return optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x


class Point(NamedTuple):
    """A position in standard coordinates, its energy, and the gradient of the remainder."""

    z: Array
    energy: Array
    force: Array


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
    value, gradient = energy(gaussian.mean + gaussian.factor @ z)
    return Point(z, value, gradient @ gaussian.factor - z)


def transition(
    key: Array, point: Point, evaluate: Callable[[Array], Point], step_size: Array
) -> tuple[Point, Sites]:
    """Turn by about a right angle, in steps of about `step_size`, and accept or reject."""
    normal_key, uniform_key = jax.random.split(key)
    momentum = jax.random.normal(normal_key, point.z.shape, point.z.dtype)
    for_angle, for_steps, for_accept = jax.random.uniform(uniform_key, (3,), point.z.dtype)
    angle = jnp.minimum(jnp.pi * (0.4 + 0.3 * for_angle), MAX_STEPS * step_size)
    # Now and then the steps are much shorter, which frees a chain from a tight corner.
    wanted = angle / step_size * jnp.where(for_steps < 0.1, 3, 1)
    steps = jnp.maximum(wanted + for_steps, 1).astype(jnp.int32)
    turn = angle / steps

    def advance(_: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        here, speed = carry
        speed = speed - turn / 2 * here.force
        there = evaluate(jnp.cos(turn) * here.z + jnp.sin(turn) * speed)
        return there, jnp.cos(turn) * speed - jnp.sin(turn) * here.z - turn / 2 * there.force

    end, speed = jax.lax.fori_loop(np.int32(0), steps, advance, (point, momentum))
    before = point.energy + momentum @ momentum / 2
    after = end.energy + speed @ speed / 2
    error = jnp.where(jnp.isfinite(after), after - before, jnp.inf)
    acceptance = jnp.exp(-jnp.maximum(error, 0))
    accept = for_accept < acceptance
    stats = {"acceptance_rate": acceptance, "diverging": error > DIVERGENCE, "n_steps": steps}
    return jax.tree.map(partial(jnp.where, accept), end, point), stats


def split_hmc(
    density: Density, gaussian: Gaussian, target_accept: float = 0.85, rescale: bool = False
) -> Sampler:
    """The sampler of `density` that follows `gaussian` exactly, and corrects for the difference.

    It can be built within a compiled function, from a `gaussian` that is traced. With
    `rescale`, warm-up also shifts and stretches each of the Gaussian's axes.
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
        point, stats = transition(key, state.point, evaluate, jnp.exp(state.log_step))
        gain = (state.iteration < state.num_warmup) * 4 / (state.iteration.astype(dtype) + 8)
        log_step = state.log_step + gain * (stats["acceptance_rate"] - target_accept)
        log_step = jnp.minimum(log_step, np.log(np.pi).astype(dtype))
        scaling = state.scaling
        if scaling is not None:
            learnt, z, gradient = scaling.after(point.z, point.force + point.z)
            moved = Point(z, point.energy, gradient - z)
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
        dtype = density.start.dtype
        with threadpool_limits(1, user_api="blas"):  # so that a resumed run finds the same one
            if slow is None:
                gaussian = density.matched()
            else:
                density, gaussian = density.straightened(slow)
                gaussian = density.matched(2, gaussian)
        gaussian = Gaussian(*(part.astype(dtype) for part in gaussian))
        return split_hmc(density, gaussian, target_accept, rescale)

    return StepKernel(build)
