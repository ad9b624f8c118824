"""The program for the smooth basis, in coordinates that follow what the data determine.

The data fix how much neighbouring units differ far better than they fix the units' variance or the
range, which can grow together along a curved ridge. So the units' covariance is sampled times the
typical 1 - correlation of neighbours. The range and the smoothness are normal scores, as the data
often leave them close to their uniform priors. The weights of the subjects' spread have long
tails, as they matter less when subjects differ little, and so go through asinh. The posterior is
the same.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr
from numpyro import handlers
from scipy.spatial.distance import squareform

from numpyro_models.curves.covariance import SPREAD_TERMS
from numpyro_models.curves.data import Data
from numpyro_models.curves.model import draw_parameters, free_terms
from numpyro_models.curves.priors import Priors
from numpyro_models.curves.sampler.design import design_of
from numpyro_models.curves.sampler.likelihood import integrate_units, log_likelihood
from numpyro_models.distributions import matern
from numpyro_models.distributions.base import cached

_GAPS = 8  # distances that stand for all those between nearest neighbours


def is_above_units(site: str) -> bool:
    """Whether a latent site of `rescaled_model` has no part in integrating the units out."""
    return site.startswith(("group_", "subject_", "individual_", "spread_"))


def rescaled_model(data: Data, priors: Priors, units: Any = None, **options: Any) -> None:
    """For correlated units. The options are those of `collapsed_model`, and all are needed.

    The site `units` is the costly result of `integrate_units`, unless that is given.
    """
    spline = data.splines[2]
    size = free_terms(spline, options["covariance"])
    count = size * (size + 1) // 2 + (size < spline.size)
    normal = dist.Normal().expand((len(data.groups),) if options["per_group"] else ()).to_event()
    new = {name: numpyro.sample(name, normal) for name in ("range_score", "smoothness_score")}
    flat = dist.ImproperUniform(dist.constraints.real_vector, (), (count,))
    new["contrast"] = numpyro.sample("contrast", flat)
    if _has_spread(data, options["covariance"]):
        flat = dist.ImproperUniform(dist.constraints.real_vector, (), (SPREAD_TERMS,))
        new["spread_score"] = numpyro.sample("spread_score", flat)
    sites, log_jacobian = original_sites(data, priors, options["covariance"], new)
    numpyro.factor("jacobian", log_jacobian)
    parameters = handlers.condition(draw_parameters, sites)(data, priors, **options)
    design = design_of(data, False)
    if units is None:
        units = numpyro.deterministic("units", integrate_units(design, parameters))  # type: ignore[arg-type]
    numpyro.factor("likelihood", log_likelihood(design, parameters, units))


def original_sites(
    data: Data, priors: Priors, covariance: str, new: Mapping[str, Any]
) -> tuple[dict[str, Array], Array]:
    """The sites of `model` that the new ones replace, and the log Jacobian less a constant.

    `contrast` holds the log diagonal of the rescaled Bartlett triangle, each column's ratios to
    that diagonal, and the log of any rescaled variance of the waves.
    """
    relative_range = priors.range_limit(data) * ndtr(new["range_score"])
    smoothness = priors.smoothness_max * ndtr(new["smoothness_score"])
    correlation = matern(_gaps(data), relative_range[..., None], smoothness[..., None])
    log_share = jnp.log(1 + 1e-6 - correlation).mean()

    size = free_terms(data.splines[2], covariance)
    log_diagonal, ratios, waves = jnp.split(new["contrast"], [size, size * (size + 1) // 2])
    log_diagonal += log_share / 2  # the triangle is a root of the precision
    triangle = jnp.eye(size).at[np.tril_indices(size, -1)].set(ratios) * jnp.exp(log_diagonal)
    sites = {"relative_range": relative_range, "smoothness": smoothness, "unit_bartlett": triangle}
    if len(waves):
        sites["unit_spline_variance"] = jnp.exp(waves[0] - log_share)
    log_jacobian = log_diagonal @ np.arange(size, 0, -1) + jnp.sum(waves - log_share)
    if "spread_score" in new:
        sites["subject_spread"] = priors.spread_sd / 5 * jnp.sinh(new["spread_score"])
        log_jacobian += jnp.log(jnp.cosh(new["spread_score"])).sum()
    return sites, log_jacobian


def _has_spread(data: Data, covariance: str) -> bool:
    """Whether `model` has the site `subject_spread`."""
    spline = data.splines[1]
    return bool(spline.waves) and free_terms(spline, covariance) < spline.size


@cached
def _gaps(data: Data) -> np.ndarray:
    """Quantiles of the distance from a unit to the nearest other place, over the diameter."""
    tables = [squareform(pairs) for pairs in data.distances]
    nearest = np.concatenate([np.where(t > 0, t, np.inf).min(axis=1) for t in tables])
    shares = (np.arange(_GAPS) + 0.5) / _GAPS
    return np.quantile(nearest[np.isfinite(nearest)], shares) / data.diameter
