"""The normal tail, safe and quick in float32: what probit models are made of.

`jax.random.truncated_normal` returns 3.4e38 past about 5.4 sd in float32, which is where a lone
success among rare ones lands.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

_LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))
_MIN_LOG_DENSITY = -60.0  # smaller ones lead to subnormal numbers, which are slow
_ROOT_MIN_S = float(np.log(4)) ** 0.25  # sqrt(s) at the median


def log_cdf_and_mills(t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log Phi(t), and its derivative phi(t) / Phi(t), for any finite t.

    Differentiate `log_cdf` instead: in float32 this goes through a number's bits.
    """
    ratio = _tail_ratio(jnp.abs(t))
    log_density = -0.5 * t * t - _LOG_ROOT_2PI
    density = jnp.exp(jnp.maximum(log_density, _MIN_LOG_DENSITY))
    tail = density * ratio
    rest = 1 - tail
    # One logarithm serves both sides. The last term restores what rounding took from 1 - tail.
    log = _log(jnp.where(t < 0, ratio, rest))
    log_cdf = log + jnp.where(t < 0, log_density, (1 - rest) - tail)
    return log_cdf, jnp.where(t < 0, 1, density) / jnp.where(t < 0, ratio, rest)


@jax.custom_jvp
def log_cdf(t: jax.Array) -> jax.Array:
    """log Phi(t), with a gradient that is right in both tails."""
    return log_cdf_and_mills(t)[0]


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    value, slope = log_cdf_and_mills(primals[0])
    return value, slope * tangents[0]


def log_cdf_from_mills(t: jax.Array, mills: jax.Array) -> jax.Array:
    """log Phi(t) from the Mills ratio, for a third less work than both at once.

    In float32 its error is absolute for t > 0, a few times 1e-6, which a sum of them can afford.
    """
    log_density = -0.5 * t * t - _LOG_ROOT_2PI
    return jnp.where(t < 0, log_density, jnp.maximum(log_density, _MIN_LOG_DENSITY)) - _log(mills)


def fine_log_cdf_from_mills(t: jax.Array, mills: jax.Array) -> jax.Array:
    """As `log_cdf_from_mills`, with a relative error for large t, for terms with large weights."""
    odds = mills * _tail_ratio(jnp.abs(t))
    return jnp.where(t > 2.5, odds * (odds * (0.5 - odds / 3) - 1), log_cdf_from_mills(t, mills))


def logit_and_slope(t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log(Phi(t) / Phi(-t)), and its derivative, for any finite t."""
    ratio = _tail_ratio(jnp.abs(t))
    log_density = -0.5 * t * t - _LOG_ROOT_2PI
    rest = 1 - jnp.exp(jnp.maximum(log_density, _MIN_LOG_DENSITY)) * ratio
    slope = 1 / (ratio * rest)
    return jnp.sign(-t) * (_log(slope * ratio * ratio) + log_density), slope


def normal_above(key: jax.Array, lower: jax.Array) -> jax.Array:
    """Standard normal draws, each given that it exceeds its `lower`."""
    uniform = jax.random.uniform(key, lower.shape, lower.dtype)
    return quantile_above(jnp.maximum(uniform, jnp.finfo(lower.dtype).eps / 4), lower)


def quantile_above(uniform: jax.Array, lower: jax.Array) -> jax.Array:
    """The x that a standard normal given x > `lower` exceeds with probability `uniform`."""
    ratio, log_density = _tail_ratio(jnp.abs(lower)), -0.5 * lower * lower - _LOG_ROOT_2PI
    tail = jnp.exp(jnp.maximum(log_density, _MIN_LOG_DENSITY)) * ratio
    # The masses above and below x where lower < 0. Elsewhere the mass above is the smaller one,
    # and it stays on the log scale so that it cannot underflow.
    above, below = uniform * (1 - tail), (1 - uniform) + uniform * tail
    log_mass = _log(jnp.where(lower > 0, uniform * ratio, jnp.minimum(above, below)))
    x = _upper_quantile(log_mass + jnp.where(lower > 0, log_density, 0))
    return jnp.maximum(jnp.where((lower > 0) | (above < below), x, -x), lower)


def _upper_quantile(log_mass: jax.Array) -> jax.Array:
    """The x >= 0 with log Phi(-x) = log_mass. It tends to s = sqrt(-2 log_mass)."""
    s = jnp.sqrt(-2 * log_mass)
    x = s * _polynomial(_QUANTILE, 2 * _ROOT_MIN_S * jax.lax.rsqrt(s) - 1)
    for _ in range(2 if x.dtype == jnp.float64 else 0):  # Newton's method
        value, slope = log_cdf_and_mills(-x)
        x += (value - log_mass) / slope
    return x


def _tail_ratio(x: jax.Array) -> jax.Array:
    """Phi(-x) / phi(x) for x >= 0."""
    # (x + 3) times the ratio is nearly linear in 3 / (x + 3), which runs from 1 to 0.
    u = 1 / (x + 3)
    return u * _polynomial(_TAIL_64 if x.dtype == jnp.float64 else _TAIL, 6 * u - 1)


def _log(x: jax.Array) -> jax.Array:
    """For positive, normal x. XLA's own float32 logarithm would be a sampler's largest cost."""
    if x.dtype != jnp.float32:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, np.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
    excess = jax.lax.bitcast_convert_type(bits - (exponent << 23), np.float32) - 1
    return excess * _polynomial(_LOG, excess) + exponent.astype(np.float32) * math.log(2)


def _polynomial(coefficients: tuple[float, ...], x: jax.Array) -> jax.Array:
    """Highest power first, by Estrin's scheme, whose steps do not wait for each other."""
    terms: list[Any] = list(coefficients[::-1])
    while len(terms) > 1:
        odd = terms[-1:] if len(terms) % 2 else []
        terms = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)] + odd
        x = x * x
    return terms[0]


def _interpolate(function: Callable, degree: int, domain: tuple = (-1, 1)) -> tuple[float, ...]:
    nodes = np.polynomial.polyutils.mapdomain(
        np.polynomial.chebyshev.chebpts1(200), (-1, 1), domain
    )
    series = np.polynomial.Chebyshev.fit(nodes, function(nodes), degree, domain)
    # A second fit, to what is left, takes out the rounding errors of the first.
    series += np.polynomial.Chebyshev.fit(nodes, function(nodes) - series(nodes), degree, domain)
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


def _scaled_tail(v: np.ndarray) -> np.ndarray:
    x = 6 / (v + 1) - 3
    return (x + 3) * np.sqrt(np.pi / 2) * scipy.special.erfcx(x / np.sqrt(2))


def _scaled_quantile(v: np.ndarray) -> np.ndarray:
    s = (2 * _ROOT_MIN_S / (v + 1)) ** 2
    return -scipy.special.ndtri_exp(-s * s / 2) / s


# These are as accurate as their floats, and several times quicker than log, erfc and ndtri.
_LOG = _interpolate(lambda f: np.log1p(f) / f, 8, (0.5**0.5 - 1, 2**0.5 - 1))
_TAIL, _TAIL_64 = _interpolate(_scaled_tail, 9), _interpolate(_scaled_tail, 26)
_QUANTILE = _interpolate(_scaled_quantile, 14)
