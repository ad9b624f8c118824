"""The default sampler against NUTS, and its calibration, with and without censoring.

The second sources are in test_collapsed.py and test_censored.py.
"""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.infer import NUTS
from scipy import special, stats

from benchmarks.tms_borrowing_refit import refit
from numpyro_models.inference import Target, sample
from numpyro_models.inference.kernels.probit import log_cdf
from numpyro_models.tms import borrowing
from numpyro_models.tms.borrowing.priors import Form
from numpyro_models.tms.borrowing.sampler import censored
from numpyro_models.tms.borrowing.sampler.summary import Summary
from tests.support.borrowing import PRIORS, default_sampler, dense, log_student, tiny, with_floor
from tests.support.statistics import assert_same_distribution, limit

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::numpyro_models.errors.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::numpyro_models.errors.ResultWarning"),
    pytest.mark.filterwarnings("ignore::numpyro_models.errors.InputWarning"),
]
RUNS = 100
FLOOR = 1.97  # 80% of the tiny problem's responses are lower
HIGH_FLOOR = 3.5  # and about as many of those that its prior gives


def smallest(prior):
    return tiny(prior, histories=1, smooth=None, knots=5)


def assert_agrees_with_nuts(data, ours, draws=600):
    target = Target(NUTS(borrowing.model, target_accept_prob=0.9), (data, PRIORS))
    nuts = sample(target, chains=2, warmup=300, draws=draws, progress=False).posterior

    def compared(posterior):
        names = [name for name in ("omega", "coefficients", "field") if name in nuts]
        positive = ["range", "smoothness", "field_sd", "noise_sd", "commensurability"]
        found = {name: np.asarray(posterior[name]) for name in names}
        return found | {n: np.log(np.asarray(posterior[n])) for n in positive if n in nuts}

    assert_same_distribution(compared(ours), compared(nuts))


@pytest.mark.parametrize(
    ("prior", "floor"),
    [
        pytest.param("power", None, marks=pytest.mark.thorough),
        pytest.param("commensurate", FLOOR, marks=pytest.mark.thorough),
    ],
)
def test_a_fit_agrees_with_nuts_on_the_written_out_program(prior, floor):
    data = with_floor(smallest(prior), floor)
    fit = borrowing.fit(data, PRIORS, chains=2, draws=1000, progress=False)
    assert_agrees_with_nuts(data, fit.posterior)


@pytest.mark.validate
@pytest.mark.parametrize("prior", ["none", "full", "power", "scalable"])
def test_the_censored_sampler_agrees_with_nuts(prior):
    data = with_floor(smallest(prior), FLOOR)
    assert data.pulses.censored.mean() > 0.6
    problem = censored.Problem.of(data, PRIORS)
    chains = [default_sampler(problem, seed, draws=500) for seed in range(8)]
    assert_agrees_with_nuts(data, jax.tree.map(lambda *parts: np.stack(parts), *chains), 2000)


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
    if data.prior in ("commensurate", "scalable"):
        hyper["history_noise_ratio"] = log_normal(1, 1, 1)
        hyper["commensurability"] = log_normal(3, PRIORS.commensurability_log_sd, 1, 2)
        hyper["history_field_ratio"] = log_normal(PRIORS.field_ratio_median, 1, 1)
        for name in ("range", "smoothness"):
            hyper[f"{name}_factor"] = log_normal(1, PRIORS.history_log_sd, 1)
    noise_sd = PRIORS.noise_scale * rng.gamma(PRIORS.noise_shape, 1 / PRIORS.noise_shape) ** -0.5
    mean, covariance = dense(data, PRIORS, hyper)
    joint = rng.multivariate_normal(mean, noise_sd**2 * covariance)
    size = sum(part.shape[1] for part in data.current.bases)
    effects, current, earlier = np.split(joint, [size, size + len(data.pulses)])
    history = {name: replace(data.histories[name], mep=earlier) for name in data.earlier}
    data = replace(data, pulses=replace(data.pulses, mep=current), histories=history)
    return data, hyper | {"noise_sd": noise_sd, "effects": effects}


def simulated_power(data, rng, hyper):
    """The power prior is given its history, which therefore stays as it is: eq. 5.11.

    The draw is exact. The uncensored pulses are conjugate, and the censored ones accept or reject.
    """
    (visit,), (power,) = data.earlier.values(), hyper["omega"]
    mean, covariance = dense(data, PRIORS, hyper)
    design = np.hstack(visit.bases)
    new = np.arange(len(mean) - len(design))
    old = len(new) + np.flatnonzero(~visit.censored)
    miss = visit.response[~visit.censored] - mean[old]
    gain = np.linalg.solve(covariance[np.ix_(old, old)], covariance[np.ix_(old, new)]).T
    squares = miss @ np.linalg.solve(covariance[np.ix_(old, old)], miss)
    rate = PRIORS.noise_shape * PRIORS.noise_scale**2 + squares / 2
    rest = covariance[np.ix_(new, new)] - gain @ covariance[np.ix_(old, new)]
    accepted = []
    while not len(accepted):
        sd = rng.gamma(PRIORS.noise_shape + power * len(old) / 2, 1 / rate, (2000, 1)) ** -0.5
        joint = mean[new] + gain @ miss + sd * rng.multivariate_normal(0 * new, rest, len(sd))
        margins = visit.response - joint[:, : design.shape[1]] @ design.T
        logs = special.log_ndtr(margins / sd * PRIORS.history_precision**0.5) @ visit.censored
        accepted = np.flatnonzero(np.log(rng.random(len(sd))) < power * logs)
    effects, current = np.split(joint[accepted[0]], [design.shape[1]])
    data = replace(data, pulses=replace(data.pulses, mep=current))
    return data, hyper | {"noise_sd": sd[accepted[0], 0], "effects": effects}


def calibration(prior, floor, runs=RUNS):
    """How far, in standard errors, the truth's ranks are from uniform in mean and in spread."""
    data, rng, ranks = with_floor(smallest(prior), floor), np.random.default_rng(0), []
    problem_of = Summary.of if floor is None else censored.Problem.of
    for seed in range(runs):
        one, truth = simulated(data, rng)
        draws = default_sampler(problem_of(one, PRIORS), seed)
        draws["effects"] = np.hstack([draws["coefficients"], draws["field"]])[:, :3]
        draws["field_ratio"] = draws["field_sd"] / draws["noise_sd"]
        if "history_field_sd" in draws:
            draws["history_field_ratio"] = draws["history_field_sd"] / draws["history_noise_sd"]
        truth["effects"] = truth["effects"][:3]
        # Every fifth draw is nearly independent.
        below = [np.ravel(np.sum(draws[n][::5] < truth[n], axis=0)) for n in truth if n in draws]
        ranks.append(np.concatenate(below))
    scores = stats.norm.ppf((np.array(ranks) + rng.random(np.shape(ranks))) / 21)
    errors = np.r_[scores.mean(axis=0), (np.mean(scores**2, axis=0) - 1) / np.sqrt(2)]
    print(f"{prior}, floor {floor}: at most {np.abs(errors).max() * runs**0.5:.1f} standard errors")
    return np.abs(errors) * runs**0.5


@pytest.mark.validate
@pytest.mark.parametrize(
    ("prior", "floor"),
    [
        ("power", FLOOR),
        *[(prior, HIGH_FLOOR) for prior in ("none", "full", "commensurate", "scalable")],
        *[(prior, None) for prior in ("power", "commensurate", "scalable")],
    ],
)
def test_it_is_calibrated(prior, floor):
    errors = calibration(prior, floor)
    assert errors.max() < limit(len(errors))


@pytest.mark.validate
@pytest.mark.parametrize(
    ("prior", "floor", "broken"),
    [
        ("power", None, (Form, "is_normalised", False)),
        ("none", HIGH_FLOOR, (censored, "log_cdf", lambda margins: log_cdf(-margins))),
    ],
    ids=["without the power prior's constant", "with censoring from above"],
)
def test_calibration_fails_when_a_term_is_broken(prior, floor, broken, monkeypatch):
    monkeypatch.setattr(*broken)
    jax.clear_caches()
    errors = calibration(prior, floor)
    jax.clear_caches()
    assert errors.max() > limit(len(errors))


@pytest.mark.validate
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
