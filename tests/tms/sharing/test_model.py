"""The NumPyro program, against dense SciPy formulas."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import special, stats

from numpyro_models import prior_predictive
from numpyro_models.tms import sharing
from tests.support.sharing import covariance, tiny


@pytest.mark.usefixtures("x64")
def test_the_likelihood_sums_over_the_atoms_on_offer():
    data, rng = tiny(formula="tilt", floor=12), np.random.default_rng(0)
    shapes = dict.fromkeys(["concentration", "field_sd", "smoothness"], 3)
    shapes |= {"breaks": (3, 2), "normal": (3, 3, 4), "noise_scale": 2, "noise_ratio": 5}
    given = {name: rng.uniform(0.5, 2, shape) for name, shape in shapes.items()}
    given |= {"range": np.array([20.0, 40, 60]), "epsilon": np.array([0.2, 0.7])}
    given["scores"] = rng.normal(0, 0.02, (2, 2))

    @jax.jit
    def run(given):
        program = handlers.trace(handlers.substitute(sharing.model, given))
        trace = program.get_trace(data, truncation=3)
        return trace["response"]["fn"].log_factor, trace["coefficients"]["value"]

    ours, coefficients = map(np.asarray, run(given))
    # The quantile of a Beta(1, concentration) that the exponential draw stands for.
    sticks = stats.beta.ppf(stats.expon.cdf(given["breaks"]), 1, given["concentration"][:, None])
    weights = [[a, (1 - a) * b, (1 - a) * (1 - b)] for a, b in sticks]
    expected, pulses = 0.0, data.pulses
    for r, j in enumerate(data.subject_of_replicate):
        rows, terms = data.replicate == r, []
        sd = given["noise_scale"][j] / np.sqrt(given["noise_ratio"][r])
        for process, chance in [(0, given["epsilon"][j]), (j + 1, 1 - given["epsilon"][j])]:
            base = (given[name][process] for name in ("field_sd", "range", "smoothness"))
            root = np.linalg.cholesky(covariance(data.knots.points, *base))
            for weight, normal in zip(weights[process], given["normal"][process], strict=True):
                noise = stats.norm(data.design @ coefficients[j] + data.basis @ root @ normal, sd)
                below, exactly = noise.logcdf(np.log(12)), noise.logpdf(pulses.response)
                scores = np.where(pulses.censored, below, exactly)
                terms.append(np.log(chance * weight) + scores[rows].sum())
        expected += special.logsumexp(terms)
    assert pulses.censored.any() and ours == pytest.approx(expected, abs=1e-7)


@pytest.mark.validate
def test_prior_predictive_draws_are_censored_as_the_data_are():
    data = tiny(floor=12)
    draws = prior_predictive(data, draws=20, truncation=3).to_numpy()
    assert draws.min() == data.floor < draws.max()
