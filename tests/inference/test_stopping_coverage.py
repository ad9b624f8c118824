"""Intervals keep their coverage when a run stops as soon as it has converged.

The runner's own `Course` stops simulated chains: four autoregressions whose stationary distribution
is the posterior, a standard normal. An interval's coverage is then known exactly, as the posterior
mass inside it. Each stopped run is compared with a run of the same length from new random numbers,
whose length therefore owes nothing to its draws. With `-s`, this prints the figures.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal, special

from numpyro_models.inference import Settings
from numpyro_models.inference.results.arviz_compat import mcse
from numpyro_models.inference.running.course import Course
from numpyro_models.inference.running.stopping import Stopping
from tests.support.statistics import limit
from tests.support.toy import toy

USUAL = Settings(draws=5000)
LOSS = 0.003  # of coverage, which stopping may cost at most


class Replay:
    """A chain whose draws are made beforehand, with as much of `Chain` as a `Course` uses."""

    def __init__(self, values, target):
        self.values, self.kept, self.iteration, self.seconds = values, 0, 0, {}
        self.program = SimpleNamespace(target=target, draw_like={"posterior": ["x"]})

    def run(self, draws, stop, deadline):
        self.kept = self.iteration = draws

    def iterations_for(self, draws):
        return draws

    def draws_of(self, name):
        return self.values[: self.kept]


def autoregressions(random, rho, draws, scalars):
    noise = random.normal(size=(USUAL.chains, draws, scalars))
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=1)


def stopped(random, rho, scalars, ess):
    rule = Stopping(USUAL.draws).revised({"ess": ess}, USUAL, USUAL)
    target = SimpleNamespace(**vars(toy()) | {"streamed_covariance": (), "defaults": USUAL})
    values = autoregressions(random, rho, rule.most, scalars)
    chains = [Replay(own, target) for own in values]
    assert Course(chains, 1, rule, 0.0, lambda draws: True).run(lambda *shown: None) == "converged"
    return values[:, : chains[0].kept]


def coverages(draws):
    """Of the central 95% interval, and of the mean plus or minus 1.96 Monte Carlo errors."""
    lower, upper = special.ndtr(np.quantile(draws, [0.025, 0.975], axis=(0, 1)))
    return np.mean(upper - lower), np.mean(abs(draws.mean((0, 1))) < 1.96 * mcse(draws))


@pytest.mark.parametrize(
    ("rho", "scalars", "ess", "runs"),
    [
        pytest.param(0.8, 1, 400, 150, marks=pytest.mark.thorough),
        pytest.param(0.9, 1, 400, 400, marks=pytest.mark.validate),
        pytest.param(0.9, 8, 400, 100, marks=pytest.mark.validate),
        pytest.param(0.9, 1, 100, 400, marks=pytest.mark.validate),
    ],
)
def test_stopping_keeps_the_coverage(rho, scalars, ess, runs):
    random, lengths, found = np.random.default_rng(0), [], []
    for _ in range(runs):
        draws = stopped(random, rho, scalars, ess)
        lengths.append(draws.shape[1])
        found.append([*map(coverages, (draws, autoregressions(random, rho, lengths[-1], scalars)))])
    means = np.mean(found, 0)
    errors = np.std(found, 0, ddof=1) / np.sqrt(runs)
    print(f"\nrho {rho}, {scalars} scalars, ESS {ess}, {runs} runs of {np.mean(lengths):.0f} draws")
    for name, mean, error in zip(("stopped", "fixed"), means, errors, strict=True):
        print(
            f"{name}: interval {mean[0]:.4f} ± {error[0]:.4f}, mean {mean[1]:.3f} ± {error[1]:.3f}"
        )
    assert len(set(lengths)) > 2
    assert means[0, 0] > 0.95 - 2 / ess  # a sample's quantiles lose about 1 / ESS in any case
    assert means[0, 0] > means[1, 0] - LOSS
    assert means[0, 1] > means[1, 1] - limit(1) * np.hypot(*errors[:, 1])
