"""A sampler that compiles in a moment, with kept draws, streamed moments and statistics."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_models.inference import Sampler, StepKernel, Target


def autoregression(rho):
    def step(key, x):
        return rho * x + (1 - rho**2) ** 0.5 * jax.random.normal(key, x.shape)

    return Sampler(
        lambda key, warmup: 5 * jax.random.normal(key, (3, 4)),
        step,
        lambda x: {"x": x, "field": x},
        lambda x: {"size": jnp.abs(x).max()},
    )


def toy(rho=0.5):
    def observe(key, sites):
        return sites | {"noise": jax.random.normal(key)}

    return Target(
        StepKernel(autoregression), (rho,), observe=observe, streamed_covariance=["field"]
    )


def assert_same_run(a, b):
    assert a.posterior.equals(b.posterior)
    assert a.sample_stats.equals(b.sample_stats)
    assert set(a.moments) == set(b.moments)
    for name, part in itertools.product(a.moments, ("means", "squares", "products")):
        np.testing.assert_array_equal(*(getattr(f.moments[name], part) for f in (a, b)))
