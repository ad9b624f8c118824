"""The integrated algebra against the dense joint density."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from numpyro_models import InputWarning, curves
from numpyro_models.curves.coefficients import draw_coefficients
from numpyro_models.curves.comparison import unit_log_densities
from numpyro_models.curves.data import Levels
from numpyro_models.curves.design import design_of
from numpyro_models.curves.likelihood import Parameters, log_likelihood
from tests.support.curves import Dense, ragged_table
from tests.support.statistics import limit

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(
    scope="module", params=["per group", pytest.param("independent", marks=pytest.mark.validate)]
)
def case(request):
    """Two blocks, padding, a lone unit, two units at one place, and curves of a single point."""
    table = ragged_table([[17, 1], [3]])
    table.loc[table["unit"] == "u1", ["x", "y"]] = table.loc[0, ["x", "y"]].to_numpy(float)
    data = curves.load(table, knots=(3, 1, 2), degree=(2, 3, 1))
    random = np.random.default_rng(1)
    factors = Levels(*(random.normal(0, 0.5, (s.size, s.size)) for s in data.splines))
    if request.param == "independent":
        return data, design_of(data, True), Parameters(factors, 0.6)
    with pytest.warns(InputWarning, match="1 unit at the same place"):
        design = design_of(data, False)
    assert len(design.blocks) == 2
    return data, design, Parameters(factors, 0.6, np.array([0.5, 0.9]), np.array([0.11, 1.7]))


def test_the_density_and_its_gradient(case):
    data, design, parameters = case
    value, gradient = jax.jit(jax.value_and_grad(partial(log_likelihood, design)))(parameters)
    assert value == pytest.approx(Dense(data, parameters).log_density(), abs=1e-7)

    def moved(step):
        return Dense(data, jax.tree.map(np.asarray, unravel(flat + step))).log_density()

    flat, unravel = ravel_pytree(parameters)
    for direction in np.random.default_rng(0).normal(size=(3, len(flat))):
        slope = (moved(1e-5 * direction) - moved(-1e-5 * direction)) / 2e-5
        assert ravel_pytree(gradient)[0] @ direction == pytest.approx(slope, rel=1e-5)


def test_coefficients_come_from_their_joint_posterior(case):
    data, design, parameters = case
    count = 4000
    draw = jax.vmap(lambda key, parameters: draw_coefficients(key, design, parameters), (0, None))
    levels = jax.jit(draw)(jax.random.split(jax.random.PRNGKey(0), count), parameters)
    draws = np.hstack([np.reshape(level, (count, -1)) for level in levels])
    mean, covariance = Dense(data, parameters).posterior()
    variances, directions = np.linalg.eigh(covariance)
    free = variances > 1e-10
    assert np.abs((draws - mean) @ directions[:, ~free]).max(initial=0) < 1e-3
    white = (draws - mean) @ directions[:, free] / np.sqrt(variances[free])
    assert np.abs(white.mean(0)).max() * count**0.5 < limit(free.sum())
    identity = np.eye(free.sum())
    errors = (white.T @ white / count - identity) / np.sqrt((1 + identity) / count)
    assert np.abs(errors).max() < limit(errors.size / 2)


def test_each_units_density_given_the_others(case):
    data, design, parameters = case
    dense = Dense(data, parameters)
    others = [dense.log_density(data.unit_index != unit) for unit in range(len(data.units))]
    found = jax.jit(unit_log_densities)(design, parameters)
    np.testing.assert_allclose(found, dense.log_density() - np.array(others), atol=1e-6)
