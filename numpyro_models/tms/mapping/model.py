"""The priors and the NumPyro program."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from numpyro_models.distributions import (
    BYM,
    ICAR,
    SPDE,
    LerouxCAR,
    MaternProcess,
    PCRange,
    PCScale,
    RandomWalk,
)
from numpyro_models.errors import InputError
from numpyro_models.inference.priors import check_fields
from numpyro_models.spatial.scaling import scaling_factors
from numpyro_models.tms.mapping.data import LATTICES, Data
from numpyro_models.tms.mapping.families import FAMILIES, Response, dispersion_of

WATCHED = 6


@dataclass(frozen=True)
class Priors:
    """Penalised-complexity priors: P(range < threshold) and P(sd > threshold) are as given.

    A threshold of None follows the data. The 'spread' is the sd of the response on the
    predictor's scale.

    Attributes:
        range_threshold: By default a tenth of the map's diameter.
        field_sd_threshold: Two spreads. A lattice's `field_sd` is a conditional sd, and its
            default is what gives an ICAR a typical sd of two spreads.
        noise_sd_threshold: Two spreads. It serves for any family's dispersion.
        effect_sd_threshold: One spread: for random intercepts, the smooth, and BYM's
            independent part.
        coefficient_sd: Of the fixed effects, on standardised covariates. Twenty spreads.
        precision_shape: With `precision_rate`, a gamma prior on a lattice's precisions in place of
            the PC priors. The thesis has 1 and 0.001.
    """

    range_threshold: float | None = None
    range_probability: float = 0.05
    field_sd_threshold: float | None = None
    field_sd_probability: float = 0.05
    noise_sd_threshold: float | None = None
    noise_sd_probability: float = 0.05
    effect_sd_threshold: float | None = None
    effect_sd_probability: float = 0.05
    coefficient_sd: float | None = None
    precision_shape: float | None = None
    precision_rate: float | None = None

    def __post_init__(self) -> None:
        check_fields(self)
        if (self.precision_shape is None) != (self.precision_rate is None):
            raise InputError("Give both precision_shape and precision_rate, or neither.")


def model(data: Data, priors: Priors | None = None, *, observed: bool = True) -> None:
    """response ~ family(fixed effects + random intercepts + smooth + field).

    With `observed=False`, `Predictive` draws the response.
    """
    priors, effects = priors or Priors(), data.effects
    sites: dict[str, Any] = {
        name: numpyro.sample(name, prior) for name, prior in hyperpriors(data, priors).items()
    }
    sites["field"] = numpyro.sample("field", field_prior(data, sites))
    mean, sd = coefficient_prior(data, priors)
    sites["coefficients"] = numpyro.sample("coefficients", dist.Normal(mean, sd).to_event(1))
    if effects.groups:
        intercepts = dist.Normal(0, sites["group_sd"][effects.group_of_level])
        sites["group_effect"] = numpyro.sample("group_effect", intercepts.to_event(1))
    if effects.smooth:
        walk = RandomWalk(len(effects.knots), sites["smooth_sd"] / effects.walk_sd, order=2)
        sites["smooth"] = numpyro.sample("smooth", walk)
    for name, value in derived(data, sites).items():
        numpyro.deterministic(name, value)

    predictor = sum(_term(data, sites, name) for name in data.loadings)
    response = Response(data.family, predictor, dispersion_of(data.family, sites), data.floor)
    with numpyro.plate("pulse", len(data.pulses)):
        numpyro.sample("response", response, obs=data.pulses.response if observed else None)


def field_prior(data: Data, sites: Mapping[str, Array]) -> dist.Distribution:
    scale = sites["field_sd"]
    match data.field:
        case "spde":
            return SPDE(data.mesh, sites["range"], scale)
        case "matern":
            return MaternProcess(data.nodes, sites["range"], scale, 1.0)
        case "icar":
            return ICAR(data.graph, scale)
        case "bym":
            return BYM(data.graph, scale, sites["independent_sd"])
    return LerouxCAR(data.graph, sites["rho"], scale)


def hyperpriors(data: Data, priors: Priors) -> dict[str, dist.Distribution]:
    """The prior of each site that is not Gaussian."""
    spread = float(data.linked.std(ddof=1))
    effect_sd = PCScale(priors.effect_sd_threshold or spread, priors.effect_sd_probability)
    found: dict[str, dist.Distribution] = {}
    typical = 1.0
    if data.field in LATTICES:
        typical = math.sqrt(scaling_factors(data.graph)[0])
    else:
        shortest = priors.range_threshold or data.pulses.diameter / 10
        found["range"] = PCRange(shortest, priors.range_probability)
    largest = priors.field_sd_threshold or 2 * spread / typical
    found["field_sd"] = PCScale(largest, priors.field_sd_probability)
    if data.field == "bym":
        found["independent_sd"] = effect_sd
    if data.field in LATTICES and priors.precision_shape and priors.precision_rate:
        precision = dist.Gamma(priors.precision_shape, priors.precision_rate)
        sd = dist.TransformedDistribution(precision, dist.transforms.PowerTransform(-0.5))
        found = dict.fromkeys(found, sd)
    if data.field == "leroux":
        found["rho"] = dist.Uniform(0.0, 1.0)
    if name := FAMILIES[data.family]:
        found[name] = PCScale(priors.noise_sd_threshold or 2 * spread, priors.noise_sd_probability)
    if data.effects.groups:
        found["group_sd"] = effect_sd.expand([len(data.effects.groups)]).to_event(1)
    if data.effects.smooth:
        found["smooth_sd"] = effect_sd
    return found


def coefficient_prior(data: Data, priors: Priors) -> tuple[np.ndarray, float]:
    """The means, which put the predictor at the response's average, and the sd."""
    sd = priors.coefficient_sd or 20 * float(data.linked.std(ddof=1))
    return data.effects.basis.mean(axis=0) * data.linked.mean(), sd


def derived(data: Data, sites: Mapping[str, Array]) -> dict[str, Array]:
    """`beta` in the covariates' units, a family's shape, and the predictor at a few pulses."""
    effects = data.effects
    found = {"beta": effects.to_beta @ sites["coefficients"]}
    if effects.restricted:
        # Projecting the field off the covariates hands them its overlap, and keeps the predictor.
        overlap = _term(data, sites, "field") @ effects.basis / len(data.pulses)
        found = {"beta": found["beta"] + effects.to_beta @ overlap, "beta_spatial": found["beta"]}
    if data.family in ("gamma", "weibull"):
        found["shape"] = sites["dispersion"] ** (-2 if data.family == "gamma" else -1)
    found["predictor"] = sum(_term(data, sites, name, watched(data)) for name in data.loadings)
    return found


def watched(data: Data) -> np.ndarray:
    """Pulses from the weakest to the strongest, at which convergence of the field is judged."""
    order = np.argsort(data.pulses.response, kind="stable")
    return order[np.unique(np.linspace(0, len(order) - 1, WATCHED).astype(int))]


def _term(data: Data, sites: Mapping[str, Array], name: str, rows: Any = slice(None)) -> Any:
    loading = data.loadings[name]
    return jnp.sum(jnp.asarray(sites[name])[loading.index[rows]] * loading.weight[rows], axis=1)
