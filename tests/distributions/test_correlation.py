"""Bessel K and the Matérn correlation, against mpmath and SciPy."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from numpyro_models import InputError
from numpyro_models.distributions import bessel_k, log_bessel_k, matern

ORDERS = [0.02, 0.11, 0.5, 1.0, 1.0001, 2.3, 9.5, 30.0]
ARGUMENTS = [1e-8, 1e-4, 0.1, 1.9, 2.1, 20.0, 500.0]
X = np.geomspace(1e-8, 500, 700)


def reference(order, x):
    """The correlation at argument x, and its derivative in x."""
    log_factor = np.log(2) + order * np.log(x / 2) - special.gammaln(order) - x
    value, slope = np.exp(log_factor + np.log([special.kve(order, x), special.kve(order - 1, x)]))
    return value, -slope


def at_argument(order, x):
    return matern(x, (8 * order) ** 0.5, order)


@jax.jit
def with_slopes(order, x):
    value, in_x = jax.jvp(lambda x: at_argument(order, x), (x,), (jnp.ones_like(x),))
    return value, in_x, jax.jacfwd(at_argument)(order, x)


def against_mpmath(orders, arguments):
    order, x = (grid.ravel() for grid in np.meshgrid(orders, arguments))
    value, gradients = jax.jit(jax.vmap(jax.value_and_grad(bessel_k, (0, 1))))(order, x)
    with mpmath.workdps(40):
        h, k = mpmath.mpf("1e-15"), mpmath.besselk
        expected = [
            (k(v, z), (k(v + h, z) - k(v - h, z)) / (2 * h), -(k(v - 1, z) + k(v + 1, z)) / 2)
            for v, z in zip(map(mpmath.mpf, order), map(mpmath.mpf, x), strict=True)
        ]
    return np.abs(np.array([value, *gradients]) / np.array(expected, float).T - 1).max(axis=1)


def test_bessel_k_and_its_gradients_match_mpmath(x64):
    assert np.all(against_mpmath(ORDERS, ARGUMENTS) < [1e-8, 1e-6, 1e-6])


@pytest.mark.validate
def test_bessel_k_matches_mpmath_on_a_fine_grid(x64):
    errors = against_mpmath(np.geomspace(0.02, 30, 40), np.geomspace(1e-8, 500, 50))
    print("relative error of K, dK/dorder, dK/dx:", errors)
    assert np.all(errors < [1e-8, 1e-6, 1e-6])


@given(st.floats(-30, 30, allow_subnormal=False))
def test_log_bessel_k_matches_scipy(order):
    with jax.enable_x64(True):
        result = log_bessel_k(order, X)
    np.testing.assert_allclose(result, np.log(special.kve(order, X)) - X, rtol=0, atol=1e-10)


def test_bessel_k_at_its_limits():
    result = bessel_k(np.array([1, 1, 1, 0]), np.array([0, np.inf, -1, 1]))
    np.testing.assert_allclose(result, [np.inf, 0, np.nan, special.k0(1)], rtol=1e-5)


@given(st.floats(np.log(0.02), np.log(30)))
def test_interpolated_matern_matches_scipy(log_order):
    order = np.exp(log_order)
    with jax.enable_x64(True):
        value, in_x, _ = with_slopes(order, X)
    np.testing.assert_allclose([value, in_x], reference(order, X), rtol=1e-8)


def test_matern_gradient_in_smoothness_matches_mpmath(x64):
    def exact(v, x):
        return 2 * (x / 2) ** v * mpmath.besselk(v, x) / mpmath.gamma(v)

    with mpmath.workdps(40):
        h = mpmath.mpf("1e-15")
        for v in ORDERS:
            slopes = [(exact(v + h, x) - exact(v - h, x)) / (2 * h) for x in X[::99]]
            result = np.asarray(with_slopes(np.float64(v), X)[2])[::99]
            # Where the correlation is 1 to rounding, so is the slope 0 to rounding.
            np.testing.assert_allclose(result, np.array(slopes, float), rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize("order", [0.5, 1, 1.5, 2.5])
def test_fast_formulas(order, x64):
    result = jax.jit(jax.vmap(jax.value_and_grad(lambda x: at_argument(order, x))))(X)
    np.testing.assert_allclose(result, reference(order, X), rtol=1e-8, atol=1e-15)


def test_float32_is_accurate_and_finite_at_the_ends():
    for order in (0.02, 0.11, 1.0, 2.5):
        value, in_x, in_order = with_slopes(order, np.r_[0, 1e30, X].astype(np.float32))
        np.testing.assert_allclose(value, np.r_[1, 0, reference(order, X)[0]], atol=3e-6)
        assert np.isfinite([in_x, in_order]).all()


@pytest.mark.parametrize("fixed", [None, 0.5, 1.0])
def test_distance_zero(fixed):
    function = jax.value_and_grad(lambda p: matern(p[0], p[1], fixed or p[2]))
    value, gradient = jax.jit(function)(np.array([0, 2, 0.1]))
    assert value == 1
    np.testing.assert_array_equal(gradient, 0)


def test_second_derivatives(x64):
    gradient = jax.jit(jax.grad(lambda p: log_bessel_k(p[0], p[1])))
    point, direction = np.array([0.3, 0.7]), np.array([1.0, 0.5])
    expected = (gradient(point + 1e-5 * direction) - gradient(point - 1e-5 * direction)) / 2e-5
    result = jax.jit(lambda p: jax.jvp(gradient, (p,), (direction,))[1])(point)
    np.testing.assert_allclose(result, expected, rtol=1e-6)


@pytest.mark.parametrize("arguments", [(1, 0, 1), (1, 1, -0.5), (1, np.nan, 1)])
def test_bad_parameters_are_refused(arguments):
    with pytest.raises(InputError, match="must be positive"):
        matern(*arguments)
