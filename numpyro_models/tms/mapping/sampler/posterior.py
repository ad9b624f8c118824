"""The posterior in coordinates in which it is close to a standard normal.

Each pulse's likelihood is replaced by a Gaussian stand-in, which gives the latent vector a
Gaussian conditional with precision L L' and mean L'^-1 centre. With the vector written as
L'^-1 (centre + z), the exact log posterior is

    evidence(u) - |z|^2 / 2 + remainder(u, z),

where the scores u are the hyperparameters on an unbounded scale, and the remainder is the true
log-likelihood less the stand-ins. It is constant in z for uncensored (log-)normal responses. The
stand-ins decide only how fast the sampler mixes, never what it converges to.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import erfc

from numpyro_models.distributions.base import innermost
from numpyro_models.inference.kernels.banded import Factor
from numpyro_models.inference.padding import as_input
from numpyro_models.tms.families import Response, dispersion_of
from numpyro_models.tms.mapping.data import Data
from numpyro_models.tms.mapping.priors import Priors, hyperpriors
from numpyro_models.tms.mapping.sampler.latent import Latent

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_ON_LOG_SCALE = ("range", "field_sd", "noise_sd", "dispersion")
# Below this ratio of BYM's two sds, rounding swamps the factorisation and can make the evidence
# huge, which traps a chain. The default priors have about that much mass there.
_MIN_BYM_RATIO = 1e-5


class Conditional(NamedTuple):
    """What the hyperparameters decide. A pulse's stand-in is slope e - weight e^2 / 2 + const."""

    hyper: dict[str, Array]
    slope: Array
    weight: Array
    constant: Array
    factor: Factor
    centre: Array
    evidence: Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """`mean` and `sd` say where each pulse's stand-in is fitted: around `latent.design(vector)`."""

    latent: Latent
    priors: dict[str, dist.Distribution]
    response: Any
    mean: Any
    sd: Any

    @classmethod
    def of(cls, data: Data, priors: Priors, pad: bool = False) -> "Posterior":
        """The posterior with first stand-ins, each fitted around its pulse's own response."""
        latent = Latent(data, priors, pad)
        mean = latent.per_row(data.linked) - latent.offset
        sd = np.full(len(mean), data.linked.std() / 10)
        response = latent.per_row(data.pulses.response)
        return cls(latent, hyperpriors(data, priors), response, mean, sd)

    @property
    def is_gaussian(self) -> bool:
        """Whether the stand-ins are the likelihood itself."""
        data = self.latent.data
        return data.family in ("gaussian", "lognormal") and not data.pulses.censored.any()

    def hyperparameters(self, scores: Array) -> tuple[dict[str, Array], Array]:
        """The hyperparameters' values by name, and the log prior density of the scores."""
        hyper = {}
        log_prior = jnp.zeros(())
        start = 0
        for name, prior in self.priors.items():
            at = slice(start, start + prior.shape()[0]) if prior.shape() else start
            hyper[name], log_density = _from_score(name, prior, scores[at])
            log_prior += jnp.sum(log_density)
            start += math.prod(prior.shape())
        return hyper, log_prior

    def starting_scores(self) -> np.ndarray:
        """A range of half the map, and sds of half the response's."""
        data = self.latent.data
        start = dict.fromkeys(_ON_LOG_SCALE, math.log(data.linked.std() / 2))
        start["range"] = math.log(data.pulses.diameter / 2)
        parts = [np.full(p.shape() or 1, start.get(name, 0.0)) for name, p in self.priors.items()]
        return np.concatenate(parts)

    def condition(self, scores: Array) -> Conditional:
        """The stand-ins, the Gaussian conditional and the log evidence at these scores."""
        hyper, log_prior = self.hyperparameters(scores)
        # The least-squares quadratic under Normal(mean, sd), by Gauss-Hermite quadrature.
        values = self._log_likelihood(hyper, self.mean + self.sd * _NODES[:, None])
        bend = jnp.maximum(_WEIGHTS * (1 - _NODES**2) @ values, 0)
        if not self.is_gaussian:  # far from the mode, a Weibull's could swamp all else in rounding
            damping = 1 / jnp.maximum(bend / 1e3, 1)
            values, bend = damping * values, damping * bend
        weight = bend / self.sd**2
        slope = _WEIGHTS * _NODES @ values / self.sd + weight * self.mean
        fitted = slope * self.mean - weight * (self.mean**2 + self.sd**2) / 2
        constant = jnp.sum(_WEIGHTS @ values - fitted)

        factor, log_det = self.latent.factorise(hyper, weight)
        centre = factor.solve(self.latent.design_transposed(slope))
        marginal = constant + (log_det + centre @ centre) / 2 - factor.log_determinant()
        if "independent_sd" in hyper:
            usable = hyper["independent_sd"] > _MIN_BYM_RATIO * hyper["field_sd"]
            marginal = jnp.where(usable, marginal, -jnp.inf)
        return Conditional(hyper, slope, weight, constant, factor, centre, log_prior + marginal)

    def vector(self, given: Conditional, z: Array) -> Array:
        """The latent vector whose standard coordinates are `z`."""
        return given.factor.solve_transposed(given.centre + z)

    def remainder(self, given: Conditional, effect: Array) -> Array:
        """The log-likelihood less the stand-ins, at the predictor `latent.offset + effect`."""
        stand_in = given.slope * effect - given.weight * effect**2 / 2
        return jnp.sum(self._log_likelihood(given.hyper, effect) - stand_in) - given.constant

    def _log_likelihood(self, hyper: dict[str, Array], effect: Array) -> Array:
        data = self.latent.data
        dispersion = dispersion_of(data.family, hyper)
        floor: Any = as_input(data.floor) if data.pulses.censored.any() else None
        predictor = self.latent.offset + effect
        terms = Response(data.family, predictor, dispersion, floor).log_prob(self.response)
        return jnp.where(self.latent.present, terms, 0)


def _from_score(name: str, prior: Any, score: Array) -> tuple[Array, Array]:
    """A hyperparameter's value, and its score's log density.

    The score is the log, or, where the data often say little, the normal quantile under the prior.
    An sd that may well be near zero then has a normal tail, where its log has a far longer one.
    """
    prior = innermost(prior)
    if isinstance(prior, dist.Uniform):
        return erfc(-score / math.sqrt(2)) / 2, -(score**2) / 2
    if isinstance(prior, dist.Exponential) and name not in _ON_LOG_SCALE:
        return -jnp.log(erfc(score / math.sqrt(2)) / 2) / prior.rate, -(score**2) / 2
    return jnp.exp(score), prior.log_prob(jnp.exp(score)) + score
