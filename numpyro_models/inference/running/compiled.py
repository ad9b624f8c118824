"""A target compiled into two functions: start a chain, and advance it by a chunk."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import HMC

from numpyro_models.errors import InputError
from numpyro_models.inference.devices import Place, put
from numpyro_models.inference.hoisting import Hoisted
from numpyro_models.inference.kernels.kernel import Sites, StepKernel
from numpyro_models.inference.results import moments
from numpyro_models.inference.target import Target

BUFFER_BYTES = 16 * 2**20
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "num_steps": "n_steps",
    "accept_prob": "acceptance_rate",
}


class Program:
    """One compilation serves warm-up, sampling, every chunk length and every chain.

    Chunk lengths are arguments of the compiled loop, so where a run is cut into chunks, or
    stopped and resumed, has no effect on its draws.
    """

    def __init__(self, target: Target, warmup: int) -> None:
        self.target = target
        kernel = target.kernel
        key = jax.random.PRNGKey(0)
        if kernel.is_ensemble_kernel:
            raise InputError(
                f"{type(kernel).__name__} moves all chains at once, and the runner advances each "
                "on its own. Use numpyro.infer.MCMC for it."
            )

        def init(key: jax.Array) -> Any:
            key, subkey = jax.random.split(key)
            start = target.init_params(subkey) if target.init_params else None
            state = kernel.init(key, warmup, start, target.args, target.kwargs)
            return jax.tree.map(jnp.asarray, state)

        # Other kernels may keep values from `init` for later, so it cannot be traced for them.
        self._init = Hoisted(init, key) if isinstance(kernel, HMC | StepKernel) else init
        state = self._init.shapes if isinstance(self._init, Hoisted) else init(key)
        self.state_like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)

        variables, stats = jax.eval_shape(self._observe, key, self.state_like)
        streamed = [*target.streamed, *target.streamed_covariance]
        if unknown := [name for name in streamed if name not in variables]:
            raise InputError(f"There is no {unknown[0]!r} to stream. Use one of {[*variables]}.")
        self._streamed_like = {name: variables.pop(name) for name in streamed}
        self.draw_like = {"posterior": variables, "sample_stats": stats}
        self.draw_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.draw_like))
        self.capacity = int(np.clip(BUFFER_BYTES // max(self.draw_bytes, 1), 1, 500))
        count = np.int32(0)
        self.advance = Hoisted(
            self._advance, self.state_like, self.no_sums(), key, count, count, count, donate=(0, 1)
        )

    def start(self, key: jax.Array, place: Place) -> Any:
        """The first state of a chain, on its device."""
        init = self._init.on(place) if isinstance(self._init, Hoisted) else self._init
        # Copied, as the state's buffers are donated and two leaves may share one.
        return put(init(put(key, place)), place, copy=True)

    def no_sums(self) -> dict[str, dict[str, np.ndarray]]:
        """The running moments of the streamed variables, before the first draw."""
        return {
            name: moments.start(like, name in self.target.streamed_covariance)
            for name, like in self._streamed_like.items()
        }

    def on_host(self, rows: dict, count: int) -> dict:
        """A copy of the first `count` draws in `rows`, without the sampler's padding."""

        def cut(name: str, values: Any) -> np.ndarray:
            sizes = map(self.target.sizes.get, self.target.dims.get(name, ()))
            return np.asarray(values)[slice(count), *map(slice, sizes)].copy()

        return {group: {n: cut(n, v) for n, v in found.items()} for group, found in rows.items()}

    def _observe(self, key: jax.Array, state: Any) -> tuple[Sites, Sites]:
        """The variables of one kept draw, and the sampler's statistics for it."""
        target = self.target
        kernel = target.kernel
        constrain = kernel.postprocess_fn(target.args, target.kwargs)
        sites = constrain(getattr(state, kernel.sample_field))
        sites = sites if isinstance(sites, dict) else {"z": sites}
        if isinstance(kernel, StepKernel):
            stats = kernel.sampler(target.args, target.kwargs).stats(state.z)
        else:
            inner = getattr(state, "hmc_state", state)
            stats = {new: getattr(inner, old) for old, new in _STATS.items() if hasattr(inner, old)}
        return dict(target.observe(key, sites) if target.observe else sites), stats

    def _advance(
        self,
        state: Any,
        sums: dict,
        key: jax.Array,
        done: jax.Array,
        draws: jax.Array,
        thin: jax.Array,
    ) -> tuple[Any, dict, dict]:
        """Keep `draws` draws, one every `thin` iterations, after the `done` kept so far."""
        target = self.target

        def iterate(_: jax.Array, state: Any) -> Any:
            return target.kernel.sample(state, target.args, target.kwargs)

        def keep(i: jax.Array, carry: tuple[Any, dict, dict]) -> tuple[Any, dict, dict]:
            state, sums, kept = carry
            state = jax.lax.fori_loop(np.int32(0), thin, iterate, state)
            variables, stats = self._observe(jax.random.fold_in(key, done + i), state)
            sums = {n: moments.update(sums[n], variables.pop(n), done + i + 1) for n in sums}
            draw = {"posterior": variables, "sample_stats": stats}
            return state, sums, jax.tree.map(lambda rows, row: rows.at[i].set(row), kept, draw)

        kept = jax.tree.map(lambda x: jnp.zeros((self.capacity, *x.shape), x.dtype), self.draw_like)
        return jax.lax.fori_loop(np.int32(0), draws, keep, (state, sums, kept))
