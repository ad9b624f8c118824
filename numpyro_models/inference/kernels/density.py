"""A NumPyro program's posterior as a function of one vector, and Gaussians that resemble it."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_feasible
from numpyro.infer.util import constrain_fn, potential_energy
from scipy import optimize

from numpyro_models.errors import InputError
from numpyro_models.inference.devices import cores
from numpyro_models.inference.hoisting import Hoisted
from numpyro_models.inference.kernels.kernel import Sites
from numpyro_models.inference.kernels.ridge import trace_ridge

Energy = Callable[[Any], tuple[Any, ...]]
"""A vector -> minus the log density there, its gradient, and perhaps a summary."""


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
        staged: For a program with a `summary`, (vector, summary or None) -> the energy, its
            gradient and the summary. Given one, it treats that as a constant and is cheap.
    """

    start: np.ndarray
    energy: Energy
    sites: Callable[[Any], Sites]
    positions: Mapping[str, np.ndarray] = field(default_factory=dict)
    staged: Callable[[Any, Any], tuple[Any, Any, Any]] | None = None

    @classmethod
    def of(
        cls,
        model: Callable,
        *args: Any,
        init_strategy: Callable = init_to_feasible,
        summary: str | None = None,
        **kwargs: Any,
    ) -> "Density":
        """The posterior of the program `model(*args, **kwargs)`.

        `summary` names a costly deterministic site, which the program also takes as a keyword.
        """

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

        def potential(x: Array, known: Any = None) -> tuple[Array, Any]:
            given = {} if known is None or summary is None else {summary: known}
            traced = handlers.trace(model)
            value = potential_energy(traced, args, kwargs | given, unravel(x))
            return value, traced.trace[summary]["value"] if summary and not given else known

        def with_gradient(x: Array, known: Any = None) -> tuple[Array, Array, Any]:
            (value, found), gradient = jax.value_and_grad(potential, has_aux=True)(x, known)
            return value, gradient, found

        whole = _compiled(with_gradient, start)
        rest = _compiled(with_gradient, start, jax.eval_shape(whole, start)[2]) if summary else None

        def staged(x: Array, known: Any) -> tuple[Array, Array, Any]:
            return whole(x) if known is None or rest is None else rest(x, known)

        return cls(
            np.asarray(start),
            lambda x: whole(x)[:2],
            lambda x: constrain_fn(model, args, kwargs, unravel(x), return_deterministic=True),
            dict(zip(sorted(sites), np.split(np.arange(len(start)), ends[:-1]), strict=True)),
            staged if summary else None,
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

    def straightened(
        self, site: str, loose: np.ndarray | None = None
    ) -> tuple["Density", Gaussian]:
        """The density in the coordinates of `ridge.py` for a scalar site, and a Gaussian for it.

        If the ridge cannot be traced, they are this density and its Laplace approximation.
        `loose` is as for `trace_ridge`.
        """
        (slow,) = self.positions[site]
        found = trace_ridge(self.energy, *self.laplace, slow, loose)
        if found is None:
            return self, self.laplace
        ridge, factor = jax.device_put(found[0]), found[1]

        def energy(new: Array) -> tuple[Array, Array]:
            return ridge.pull_back(new, *self.energy(ridge.position(new)[0]))

        def staged(new: Array, known: Any) -> tuple[Array, Array, Any]:
            assert self.staged is not None
            value, gradient, found = self.staged(ridge.position(new)[0], known)
            return *ridge.pull_back(new, value, gradient), found

        def sites(new: Array) -> Sites:
            return self.sites(ridge.position(new)[0])

        origin = np.zeros_like(self.start)
        density = Density(origin, energy, sites, self.positions, staged if self.staged else None)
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


def _compiled(function: Callable, *like: Any) -> Callable:
    """The function, compiled with the arrays that it closes over as further arguments."""
    hoisted = Hoisted(function, *like)
    return partial(hoisted.jitted, jax.device_put(hoisted.constants))
