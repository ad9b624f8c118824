"""The default sampler against NUTS, and its calibration. See also test_collapsed.py."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.infer import NUTS
from scipy import stats

from benchmarks.tms_borrowing_refit import refit
from numpyro_models.inference import Target, sample
from numpyro_models.tms import borrowing
from numpyro_models.tms.borrowing import collapsed
from tests.support.borrowing import PRIORS, dense, log_student, tiny
from tests.support.statistics import assert_same_distribution, limit

pytestmark = [
    pytest.mark.validate,
    pytest.mark.filterwarnings("ignore::numpyro_models.errors.ConvergenceWarning"),
]
RUNS = 150


def test_it_agrees_with_nuts_on_the_written_out_program():
    data, run = tiny("power", histories=1, smooth=None, knots=5), {"chains": 2, "progress": False}
    ours = borrowing.fit(data, PRIORS, draws=1500, **run).posterior
    with jax.enable_x64(True):
        target = Target(NUTS(borrowing.model, target_accept_prob=0.9), (data, PRIORS))
        nuts = sample(target, warmup=400, draws=1000, **run).posterior

    def compared(posterior):
        positive = ("range", "smoothness", "field_sd", "noise_sd")
        found = {name: posterior[name].to_numpy() for name in ("omega", "beta", "field")}
        return found | {name: np.log(posterior[name].to_numpy()) for name in positive}

    assert_same_distribution(compared(ours), compared(nuts))


def simulated(data, rng):
    """Parameters from their prior, and new responses from the dense formulas."""

    def log_normal(median, log_sd, *shape):
        return median * rng.lognormal(0, log_sd, shape)

    hyper = {
        "range": log_normal(data.pulses.diameter / 2, PRIORS.range_log_sd),
        "smoothness": log_normal(1, PRIORS.smoothness_log_sd),
        "field_ratio": log_normal(PRIORS.field_ratio_median, 1),
    }
    if data.prior == "power":
        return simulated_power(data, rng, hyper | {"omega": rng.random(1)})
    hyper["history_noise_ratio"] = log_normal(1, 1, 1)
    hyper["commensurability"] = log_normal(3, PRIORS.commensurability_log_sd, 1, 2)
    hyper["history_field_ratio"] = log_normal(PRIORS.field_ratio_median, 1, 1)
    hyper |= {
        f"{n}_factor": log_normal(1, PRIORS.history_log_sd, 1) for n in ("range", "smoothness")
    }
    noise_sd = PRIORS.noise_scale * rng.gamma(PRIORS.noise_shape, 1 / PRIORS.noise_shape) ** -0.5
    mean, covariance = dense(data, PRIORS, hyper)
    joint = rng.multivariate_normal(mean, noise_sd**2 * covariance)
    size = len(joint) - 2 * len(data.pulses)
    effects, current, earlier = np.split(joint, [size, size + len(data.pulses)])
    history = {name: replace(one, mep=earlier) for name, one in data.histories.items()}
    data = replace(data, pulses=replace(data.pulses, mep=current), histories=history)
    return data, hyper | {"noise_sd": noise_sd, "effects": effects}


def simulated_power(data, rng, hyper):
    """The power prior is given its history, which therefore stays as it is: eq. 5.11."""
    (mean, covariance), (visit,) = dense(data, PRIORS, hyper), data.earlier.values()
    count = len(visit.response)
    old, new, miss = slice(-count, None), slice(-count), visit.response - mean[-count:]
    gain = np.linalg.solve(covariance[old, old], covariance[old, new]).T
    squares = miss @ np.linalg.solve(covariance[old, old], miss)
    rate = PRIORS.noise_shape * PRIORS.noise_scale**2 + squares / 2
    noise_sd = rng.gamma(PRIORS.noise_shape + hyper["omega"][0] * count / 2, 1 / rate) ** -0.5
    rest = covariance[new, new] - gain @ covariance[old, new]
    joint = rng.multivariate_normal(mean[new] + gain @ miss, noise_sd**2 * rest)
    effects, current = np.split(joint, [-len(data.pulses)])
    data = replace(data, pulses=replace(data.pulses, mep=current))
    return data, hyper | {"noise_sd": noise_sd, "effects": effects}


def calibration(prior):
    """How far, in standard errors, the truth's ranks are from uniform in mean and in spread."""
    data, rng, ranks = tiny(prior, histories=1, smooth=None, knots=5), np.random.default_rng(0), []
    for seed in range(RUNS):
        one, truth = simulated(data, rng)
        draws = dict(refit(one, PRIORS, seed=seed).draws)
        draws["effects"] = np.hstack([draws["coefficients"], draws["field"]])[:, :3]
        draws["field_ratio"] = draws["field_sd"] / draws["noise_sd"]
        if "history_field_sd" in draws:
            draws["history_field_ratio"] = draws["history_field_sd"] / draws["history_noise_sd"]
        truth["effects"] = truth["effects"][:3]
        # Every fourth draw is nearly independent.
        below = [np.ravel(np.sum(draws[n][::4] < truth[n], axis=0)) for n in truth if n in draws]
        ranks.append(np.concatenate(below))
    shares = (np.array(ranks) + rng.random(np.shape(ranks))) / 21
    scores = stats.norm.ppf(shares)
    return (
        np.abs(np.r_[scores.mean(axis=0), (np.mean(scores**2, axis=0) - 1) / np.sqrt(2)])
        * RUNS**0.5
    )


@pytest.mark.parametrize("prior", ["power", "commensurate", "scalable"])
def test_it_is_calibrated(prior):
    errors = calibration(prior)
    assert errors.max() < limit(len(errors))


def test_calibration_fails_without_the_power_priors_constant(monkeypatch):
    monkeypatch.setattr(collapsed.Form, "is_normalised", False)
    jax.clear_caches()
    errors = calibration("power")
    jax.clear_caches()
    assert errors.max() > limit(len(errors))


def test_the_studies_exact_cpo_is_that_of_leaving_a_pulse_out():
    data = tiny("commensurate", histories=1, smooth=None, knots=5)
    fit = refit(data, PRIORS)
    first = jax.tree.map(lambda values: values[:1], fit[1:])
    one = {name: values[0] for name, values in fit.draws.items()}
    hyper = one | {
        f"{n}_ratio": one[f"{n}_sd"] / one["noise_sd"] for n in ("field", "history_noise")
    }
    hyper["history_field_ratio"] = one["history_field_sd"] / one["history_noise_sd"]
    mean, covariance = dense(data, PRIORS, hyper)
    y = np.concatenate([visit.response for visit in (data.current, *data.earlier.values())])
    whole, rest = (
        log_student(y[-n:], mean[-n:], covariance[-n:, -n:], PRIORS) for n in (len(y), len(y) - 1)
    )
    assert type(fit)(data, *first).log_cpo()[0] == pytest.approx(whole - rest)
