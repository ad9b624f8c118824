"""The nested CAR probit model of Davies, Schofield, Cornwall and Sheard (2019)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from numpyro_models.distributions import PettittCAR
from numpyro_models.inference.priors import check_fields
from numpyro_models.muscle.data import Data


@dataclass(frozen=True)
class Priors:
    """Scales of priors that are all centred on zero.

    Attributes:
        alpha_sd, gamma_sd, nu_sd, rho_sd, xi_sd: Of normal priors.
        sigma_scale, section_scale: Of half-t priors with 3 degrees of freedom, for `sigma` and
            `section_sd`.
        coef_sd: Of the normal prior on a covariate's effect per standard deviation.
    """

    alpha_sd: float = 2.5
    gamma_sd: float = 2.5
    nu_sd: float = 5.0
    rho_sd: float = 2.0
    xi_sd: float = 10.0
    sigma_scale: float = 1.0
    section_scale: float = 1.0
    coef_sd: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self)


def model(data: Data, priors: Priors | None = None, *, observed: bool = True) -> None:
    """A fibre is of the positive type where its latent z is above zero.

        z    ~ PettittCAR(fibre graph, rho) around beta[k, 0] + beta[k, 1] delta, in fascicle k
        beta = alpha + gamma Delta + nu u + sigma residual
        u    ~ PettittCAR(fascicle graph, xi)

    Covariates and, given several, an effect per section add to these means. `nu` and `u` can
    change sign together; `fit` reports the sign with nu[0] > 0.

    Args:
        observed: If false, ignore the data's types and draw new ones, at the site `type`.
    """
    priors, geometry = priors or Priors(), data.geometry
    rho = numpyro.sample("rho", dist.Normal(0, priors.rho_sd))
    xi = numpyro.sample("xi", dist.Normal(0, priors.xi_sd))
    alpha = _normal("alpha", priors.alpha_sd, 2)
    gamma = _normal("gamma", priors.gamma_sd, 2)
    nu = _normal("nu", priors.nu_sd, 2)
    sigma = _half_t("sigma", priors.sigma_scale)

    u = jnp.asarray(numpyro.sample("u", PettittCAR(geometry.fascicle_graph, xi)))
    residual = _normal("residual", 1.0, len(data.fascicles), 2)
    beta = alpha + gamma * geometry.fascicle_edge[:, None] + nu * u[:, None] + sigma * residual
    if "fascicle" in data.covariates:
        beta += _regression("fascicle", data, priors, 2)
    if "section" in data.covariates:
        beta += _regression("section", data, priors, 2)[geometry.section]
    if len(data.sections) > 1:
        section_sd = _half_t("section_sd", priors.section_scale)
        effect = section_sd * _normal("section_residual", 1.0, len(data.sections), 2)
        beta += effect[geometry.section]
        numpyro.deterministic("section_effect", effect)
    numpyro.deterministic("beta", beta)

    mean = beta[geometry.fascicle, 0] + beta[geometry.fascicle, 1] * geometry.fibre_edge
    if "fibre" in data.covariates:
        mean += _regression("fibre", data, priors)
    latent = PettittCAR(geometry.fibre_graph, rho, loc=mean)
    z = numpyro.sample("z", latent, obs=_on_observed_side(data.sign) if observed else None)
    numpyro.deterministic("type", z > 0)


def coefficient_sd(level: str, data: Data, priors: Priors) -> np.ndarray:
    """The prior sd of each coefficient of a level, in its covariate's own units."""
    return priors.coef_sd / data.design(level).std(axis=0)


def _on_observed_side(sign: np.ndarray) -> Array:
    """Any values with these signs. Their priors are masked out, so the CAR alone weighs them."""
    typed, untyped = np.flatnonzero(sign), np.flatnonzero(sign == 0)
    margin = numpyro.sample("margin", dist.HalfNormal().expand(typed.shape).to_event().mask(False))
    z = jnp.zeros(len(sign)).at[typed].set(sign[typed] * margin)
    if untyped.size:
        free = dist.Normal().expand(untyped.shape).to_event().mask(False)
        z = z.at[untyped].set(numpyro.sample("untyped", free))
    return z


def _regression(level: str, data: Data, priors: Priors, *effects: int) -> Array:
    sd = coefficient_sd(level, data, priors)
    coef = _normal(f"{level}_coef", sd[:, None] if effects else sd, len(sd), *effects)
    return data.design(level) @ coef


def _normal(name: str, sd: float | np.ndarray, *shape: int) -> Array:
    return jnp.asarray(numpyro.sample(name, dist.Normal(0, sd).expand(shape).to_event()))


def _half_t(name: str, scale: float) -> Array:
    half_t = dist.FoldedDistribution(dist.StudentT(3, 0, scale))
    return jnp.asarray(numpyro.sample(name, half_t.expand((2,)).to_event()))
