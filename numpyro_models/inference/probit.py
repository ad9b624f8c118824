"""The normal tail, safe and quick in float32: what probit models are made of.

`jax.random.truncated_normal` returns 3.4e38 past about 5.4 sd in float32, which is where a lone
success among rare ones lands.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy import special

_LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))


def log_cdf_and_mills(t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log Phi(t), and its derivative phi(t) / Phi(t), for any finite t."""
    ratio = _tail_ratio(jnp.abs(t))
    log_density = -0.5 * t * t - _LOG_ROOT_2PI
    density = jnp.exp(jnp.maximum(log_density, -60))  # subnormal numbers are slow
    tail = density * ratio
    rest = 1 - tail
    # One logarithm serves both sides. The last term restores what rounding took from 1 - tail.
    log = jnp.log(jnp.where(t < 0, ratio, rest))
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


def normal_above(key: jax.Array, lower: jax.Array) -> jax.Array:
    """Standard normal draws, each given that it exceeds its `lower`."""
    uniform = jax.random.uniform(key, lower.shape, lower.dtype)
    return quantile_above(jnp.maximum(uniform, jnp.finfo(lower.dtype).eps / 4), lower)


def quantile_above(uniform: jax.Array, lower: jax.Array) -> jax.Array:
    """The x that a standard normal given x > `lower` exceeds with probability `uniform`."""
    log_tail = jnp.log(uniform) + log_cdf(-lower)
    # Invert directly until the tail underflows. Beyond, solve log Phi(-x) = log_tail from its
    # expansion -x^2 / 2 - log x - log sqrt(2 pi), and polish with Newton's method.
    floor = 0.8 * float(np.log(jnp.finfo(lower.dtype).tiny))
    near = -special.ndtri(jnp.exp(jnp.clip(log_tail, floor, -jnp.finfo(lower.dtype).eps)))
    deep = jnp.minimum(log_tail, floor)
    far = jnp.sqrt(-2 * deep - jnp.log(-4 * np.pi * deep))
    for _ in range(2):
        value, slope = log_cdf_and_mills(-far)
        far += (value - deep) / slope
    return jnp.maximum(jnp.where(log_tail > floor, near, far), lower)


def _tail_ratio(x: jax.Array) -> jax.Array:
    """Phi(-x) / phi(x) for x >= 0."""
    if x.dtype == jnp.float64:
        return np.sqrt(np.pi / 2) * special.erfcx(x / np.sqrt(2))
    # (x + 3) times the ratio is nearly linear in 3 / (x + 3), which runs from 1 to 0.
    u = 1 / (x + 3)
    return u * polynomial(_TAIL, 6 * u - 1)


def polynomial(coefficients: tuple[float, ...], x: jax.Array) -> jax.Array:
    """Horner's rule, highest power first, unrolled so that XLA fuses it."""
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def _fit_tail(degree: int) -> tuple[float, ...]:
    def scaled(v: np.ndarray) -> np.ndarray:
        x = 6 / (v + 1) - 3
        return (x + 3) * np.sqrt(np.pi / 2) * scipy.special.erfcx(x / np.sqrt(2))

    series = np.polynomial.Chebyshev.interpolate(scaled, degree)
    return tuple(np.polynomial.chebyshev.cheb2poly(series.coef)[::-1].tolist())


_TAIL = _fit_tail(9)
