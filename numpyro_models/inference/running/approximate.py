"""Quick looks: independent draws from a Gaussian fitted to a program's unconstrained posterior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpyro.infer import init_to_feasible
from threadpoolctl import threadpool_limits

from numpyro_models.errors import InputError
from numpyro_models.inference.hoisting import Hoisted
from numpyro_models.inference.kernels.kernel import Sampler, StepKernel
from numpyro_models.inference.kernels.laplace import Density, Gaussian
from numpyro_models.inference.settings import Settings
from numpyro_models.inference.target import Target

DEFAULTS = Settings(chains=2, warmup=0, draws=500)
MAX_DENSE = 150  # parameters that get a full covariance
DENSE_STEPS, DIAGONAL_STEPS = 400, 3000


class Draw(NamedTuple):
    """One draw from the Gaussian, with its log importance weight for the posterior."""

    position: Array
    log_weight: Array


def approximate(target: Target, method: str) -> Target:
    """A target whose kernel is NUTS, with 'laplace' or 'svi' on the same program in its place."""
    nuts: Any = target.kernel
    independent = kernel(nuts.model, method, init_strategy=target.init_strategy)
    return replace(target, kernel=independent, approximation=method, defaults=DEFAULTS)


def kernel(
    model: Callable, method: str, *, init_strategy: Callable = init_to_feasible
) -> StepKernel:
    """Each step is a new draw. Its `log_weight` is the log posterior less the log Gaussian.

    'laplace' takes the mode and the curvature there. 'svi' maximises the evidence lower bound: for
    a full covariance from that start, or for a diagonal one past `MAX_DENSE` parameters.
    """

    def build(*args: Any, **kwargs: Any) -> Sampler:
        density = Density.of(model, *args, init_strategy=init_strategy, **kwargs)
        start = density.start
        with threadpool_limits(1, user_api="blas"):  # so that a resumed run finds the same one
            mean, factor = (part.astype(start.dtype) for part in _fit(density, method))

        def step(key: Array, _: Draw) -> Draw:
            z = jax.random.normal(key, start.shape, start.dtype)
            position = mean + _times(factor, z)
            return Draw(position, z @ z / 2 - density.energy(position)[0])

        return Sampler(
            lambda key, warmup: Draw(jnp.asarray(mean), jnp.zeros((), start.dtype)),
            step,
            lambda draw: density.sites(draw.position),
            lambda draw: {"log_weight": draw.log_weight},
        )

    return StepKernel(build)


def _fit(density: Density, method: str) -> Gaussian:
    size = len(density.start)
    if size <= MAX_DENSE:
        found = density.laplace
        return found if method == "laplace" else _ascend(density, found, DENSE_STEPS, 0.05)
    if method == "laplace":
        raise InputError(
            f"The Laplace approximation is for up to {MAX_DENSE} parameters, and this program "
            f"has {size:,}. Use --sampler svi or auto."
        )
    return _ascend(density, Gaussian(density.start, np.ones(size)), DIAGONAL_STEPS, 0.05)


def _ascend(density: Density, base: Gaussian, steps: int, rate: float) -> Gaussian:
    """Adam on the evidence lower bound, in the coordinates that make `base` a standard normal."""
    dtype = density.start.dtype
    dense = base.factor.ndim == 2
    origin, basis = (part.astype(dtype) for part in base)
    zeros = np.zeros_like(origin)
    first = {"shift": zeros, "log_sd": zeros - (0.5 if dense else 3)}
    if dense:
        first["lower"] = np.zeros_like(basis)
    schedule = optax.cosine_decay_schedule(rate, steps, 0.01)
    optimiser = optax.apply_if_finite(optax.adam(schedule, b2=0.99), steps)

    def root(fitted: dict) -> Array:
        sd = jnp.exp(fitted["log_sd"])
        return jnp.diag(sd) + jnp.tril(fitted["lower"], -1) / len(sd) ** 0.5 if dense else sd

    def surrogate(fitted: dict, z: Array) -> Array:
        """A function whose gradient estimates that of minus the bound, from the one draw `z`."""
        position = origin + _times(basis, fitted["shift"] + _times(root(fitted), z))
        slope = density.energy(jax.lax.stop_gradient(position))[1]
        return slope @ position - fitted["log_sd"].sum()

    def step(i: Array, carry: tuple) -> tuple:
        fitted, state = carry
        # In opposite pairs, which cancels most of the noise in the mean's gradient.
        z = jax.random.normal(jax.random.fold_in(jax.random.key(0), i // 2), zeros.shape, dtype)
        sign = 1 - 2 * (i % 2)
        change, state = optimiser.update(jax.grad(surrogate)(fitted, sign * z), state)
        return optax.apply_updates(fitted, change), state

    def run(fitted: dict) -> tuple[Array, Array, Array]:
        fitted, state = jax.lax.fori_loop(0, steps, step, (fitted, optimiser.init(fitted)))
        factor = basis @ root(fitted) if dense else basis * root(fitted)
        return origin + _times(basis, fitted["shift"]), factor, state.total_notfinite

    compiled = Hoisted(run, first)
    mean, factor, skipped = compiled.jitted(compiled.constants, first)
    if skipped > steps / 2:
        raise InputError(
            "SVI kept meeting a density that is not finite. Look for extreme values in the data or "
            "the priors, or use --sampler auto."
        )
    return Gaussian(np.asarray(mean), np.asarray(factor))


def _times(factor: Any, vector: Array) -> Array:
    """A matrix, or a diagonal one given as a vector, times a vector."""
    return factor @ vector if factor.ndim == 2 else factor * vector
