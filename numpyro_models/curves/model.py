"""The model of Baladandayuthapani et al. (2008), with the numbers of its equations and sections.

The sites are for the standardised response, and `relative_range` is a share of `data.diameter`.
`as_input` leaves a number as it is, and only spares compiling the program again for new data.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro import handlers
from numpyro.infer.reparam import Reparam

from numpyro_models.curves.covariance import SPREAD_TERMS, Covariance, Parameters
from numpyro_models.curves.data import Data
from numpyro_models.curves.priors import Priors
from numpyro_models.distributions import MatrixNormalMatern
from numpyro_models.distributions.base import innermost
from numpyro_models.errors import InputError
from numpyro_models.inference.padding import as_input
from numpyro_models.spatial.splines import Spline

MAX_UNSTRUCTURED_TERMS = 8
"""Of the smooth basis. Its further waves stay independent, or the parameters would be hundreds."""


def model(
    data: Data,
    priors: Priors | None = None,
    *,
    independent: bool = False,
    per_group: bool = False,
    covariance: str = "reduced",
    observed: bool = True,
) -> None:
    """value = group curve + subject curve + unit curve + noise.

    This is the program to copy and change. NUTS does better on `unintegrated_model`, which is this
    one non-centred, and far better on `collapsed_model`, which has the curves integrated out.

    Args:
        data: What `load` returns.
        priors: By default, `Priors()`.
        independent: Take the units of a subject to be uncorrelated.
        per_group: Give each group its own range and smoothness.
        covariance: 'reduced' or 'unstructured'; see `fit`.
        observed: If False, draw new curves and the site `value`, in the table's units.
    """
    parameters = draw_parameters(data, priors, independent, per_group, covariance)
    covariances = parameters.covariances

    # Section 2: a group's eta ~ Normal(0, Sigma_3), and a subject's zeta ~ Normal(0, Sigma_2).
    eta = _independent_curves("group", len(data.groups), covariances["group"])
    zeta = _independent_curves("subject", len(data.subjects), covariances["subject"])

    # Equation 3: within a subject, vec(beta) ~ Normal(0, Matérn correlation ⊗ Sigma_1).
    if not data.has_units:
        beta = jnp.zeros((len(data.units), data.splines[2].size))
    elif parameters.range is None or parameters.smoothness is None:
        beta = _independent_curves("unit", len(data.units), covariances["unit"])
    else:
        own = data.group_of_subject if per_group else ...
        field = MatrixNormalMatern(
            data.location / data.diameter,
            parameters.range[own],
            parameters.smoothness[own],
            covariances["unit"].scale_tril,
            sets=data.subject_of_unit,
        )
        beta = jnp.asarray(numpyro.sample("unit_standard_coef", field))

    # Not in the paper: a curve that an individual keeps under every condition, and a curve for each
    # covariate, whose prior per sd of the covariate is that of a group's curve.
    if data.individual_of_subject is not None:
        count = data.individual_of_subject.max() + 1
        kept = _independent_curves("individual", count, covariances["individual"])
        zeta = zeta + kept[data.individual_of_subject]
    slopes = []
    if data.covariate_terms:
        per_sd = _independent_curves("covariate", len(data.covariate_terms), covariances["group"])
        slopes.append(per_sd / data.covariate_matrix.std(0)[:, None])

    # Equation 2: Theta = W eta + X zeta + Z beta.
    theta = data.centre + data.scale * data.evaluate(eta, zeta, beta, *slopes)

    # Equation 1: Y = Theta + noise. In the paper, the noise profile is flat.
    sd = data.scale * parameters.noise_sd * data.noise_profile(data.position)
    measurement = dist.LogNormal(theta, sd) if data.log else dist.Normal(theta, sd)
    numpyro.sample("value", measurement.to_event(1), obs=data.value if observed else None)


def draw_parameters(
    data: Data, priors: Priors | None, independent: bool, per_group: bool, covariance: str
) -> Parameters:
    """The priors of sections 3.2 and 3.3. The arguments are those of `model`."""
    check_options(data, independent, per_group, covariance)
    priors = priors or Priors()
    group_spline, subject_spline, unit_spline = data.splines

    # Section 3.2: Sigma_3 = diag(c I, sigma^2 I); Sigma_2, Sigma_1 = diag(free, sigma^2 I).
    vague = jnp.sqrt(priors.group_variance) * jnp.eye(group_spline.degree + 1)
    covariances = {"group": _with_knots("group", vague, group_spline, data, priors)}
    splines = {"subject": subject_spline}
    if data.individual_of_subject is not None:
        splines["individual"] = subject_spline
    if data.has_units:
        splines["unit"] = unit_spline
    for level, spline in splines.items():
        free = _free_block(level, spline, data, priors, covariance)
        covariances[level] = _with_knots(level, free, spline, data, priors)

    # Section 3.3: an inverse-gamma noise variance, and a uniform range and smoothness.
    noise = dist.InverseGamma(priors.noise_shape, as_input(priors.noise_variance_scale(data)))
    noise_sd = jnp.sqrt(numpyro.sample("noise_variance", noise))
    if independent or not data.has_units:
        return Parameters(covariances, noise_sd)

    def uniform(name: str, high: float) -> Array:
        shape = (len(data.groups),) if per_group else ()
        return jnp.asarray(numpyro.sample(name, dist.Uniform(0, high).expand(shape).to_event()))

    relative_range = uniform("relative_range", priors.range_limit(data))
    smoothness = uniform("smoothness", priors.smoothness_max)
    return Parameters(covariances, noise_sd, relative_range, smoothness)


def check_options(data: Data, independent: bool, per_group: bool, covariance: str) -> None:
    """Refuse options that contradict each other or the data."""
    if covariance not in ("reduced", "unstructured"):
        raise InputError(f"covariance is {covariance!r}. Use reduced or unstructured.")
    if independent and per_group:
        raise InputError("Independent units have no correlation to fit per group. Choose one.")
    if per_group and not data.has_units:
        raise InputError("The table has no units, so no correlation. Leave out --per-group.")
    if data.has_units and not independent and data.diameter == 0:
        raise InputError(
            "No subject has units at two different places, so there is no correlation to estimate. "
            f"Check the column {data.columns['x']!r}, or use --independent."
        )


def free_terms(spline: Spline, covariance: str) -> int:
    """How many leading terms of a subject's or a unit's basis have a free covariance."""
    if covariance == "reduced":
        return spline.degree + 1
    return min(spline.size, MAX_UNSTRUCTURED_TERMS) if spline.waves else spline.size


def _free_block(level: str, spline: Spline, data: Data, priors: Priors, covariance: str) -> Array:
    """A factor of an inverse-Wishart matrix with a diagonal scale.

    The site is Bartlett's triangle, whose entries are independent and close to normal, both under
    the prior and under much data.
    """
    # At the default settings, a free knot's variance keeps its prior from the reduced covariance.
    knots = np.full(len(spline.knots), 2 * priors.spline_variance_scale(data, level))
    if spline.waves:
        knots *= spline.frequencies ** (-2 * priors.decay_mean)
    size = free_terms(spline, covariance)
    scale = np.concatenate([priors.polynomial_scales(data)[level], knots])[:size]
    prior = dist.WishartCholesky(size + priors.extra_df, scale_tril=np.eye(size))
    triangle = numpyro.sample(f"{level}_bartlett", prior)
    return solve_triangular(triangle, jnp.diag(jnp.sqrt(scale)), lower=True).T


def _with_knots(level: str, free: Array, spline: Spline, data: Data, priors: Priors) -> Covariance:
    """Add the independent terms to the free ones."""
    if len(free) == spline.size:
        return Covariance.of(spline, free)
    scale = as_input(priors.spline_variance_scale(data, level))
    prior = dist.InverseGamma(priors.spline_shape, scale)
    spline_sd = jnp.sqrt(numpyro.sample(f"{level}_spline_variance", prior))
    if not spline.waves:
        return Covariance.of(spline, free, spline_sd)

    # Not in the paper: rougher waves vary less, and subjects may differ more in some stretches.
    decay: Any = numpyro.sample(f"{level}_decay", dist.Normal(priors.decay_mean, priors.decay_sd))
    spread: Any = None
    if level == "subject":
        weights = dist.Normal(0, priors.spread_sd).expand((SPREAD_TERMS,)).to_event()
        spread = numpyro.sample("subject_spread", weights)
    return Covariance.of(spline, free, spline_sd, decay, spread)


def _independent_curves(level: str, count: int, covariance: Covariance) -> Array:
    """The (count, terms) coefficients of curves that are independent of each other."""
    prior = dist.MultivariateNormal(scale_tril=covariance.scale_tril).expand((count,))
    return jnp.asarray(numpyro.sample(f"{level}_standard_coef", prior.to_event(1)))


def unintegrated_model(
    data: Data,
    priors: Priors | None = None,
    *,
    independent: bool = False,
    per_group: bool = False,
    covariance: str = "reduced",
    observed: bool = True,
) -> None:
    """`model`, non-centred: a level's coefficients come from standard normal `<level>_white`."""

    def choose(site: dict) -> Reparam | None:
        return _NonCentred() if site["name"].endswith("_standard_coef") else None

    options = {"independent": independent, "per_group": per_group, "covariance": covariance}
    handlers.reparam(model, choose)(data, priors, observed=observed, **options)


class _NonCentred(Reparam):
    def __call__(self, name: str, fn: Any, obs: Any) -> tuple[None, Array]:
        standard = dist.Normal().expand(fn.event_shape).to_event()
        white = jnp.asarray(numpyro.sample(name.replace("_standard_coef", "_white"), standard))
        if isinstance(fn, MatrixNormalMatern):
            return None, fn.from_white(white)
        return None, white @ innermost(fn).scale_tril.T
