import jax
import numpy as np
import pytest
from scipy import stats

from numpyro_models import InputError
from numpyro_models.distributions import PCRange, PCScale


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_range_prior_is_inverse_weibull(dimensions):
    prior, values = PCRange(3.0, 0.05, dimensions=dimensions), np.array([1.0, 3.0, 50.0])
    exact = stats.invweibull(dimensions / 2, scale=3 * np.log(20) ** (2 / dimensions))
    log_prob, below, draws = jax.jit(
        lambda d: (d.log_prob(values), d.cdf(3.0), d.sample(jax.random.key(0), (2000,)))
    )(prior)
    np.testing.assert_allclose(log_prob, exact.logpdf(values), rtol=1e-5)
    assert below == pytest.approx(0.05, rel=1e-5)
    assert stats.kstest(draws, exact.cdf).pvalue > 1e-3


def test_scale_prior_has_the_stated_tail():
    below = jax.jit(lambda d: d.cdf(2.0))(PCScale(2.0, np.array([0.01, 0.5])))
    np.testing.assert_allclose(below, [0.99, 0.5], rtol=1e-5)


@pytest.mark.parametrize("prior", [PCRange, PCScale])
@pytest.mark.parametrize("arguments", [(0, 0.5), (1, 1), (1, 5)])
def test_bad_statements_are_refused(prior, arguments):
    with pytest.raises(InputError, match="PC prior"):
        prior(*arguments)
