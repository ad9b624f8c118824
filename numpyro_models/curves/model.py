"""The NumPyro programs: with the spline coefficients integrated out, and with them in."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from numpyro_models.curves.batching import in_batches
from numpyro_models.curves.coefficients import by_unit, correlated
from numpyro_models.curves.data import Data, Levels
from numpyro_models.curves.design import design_of
from numpyro_models.curves.likelihood import Parameters, correlations, log_likelihood
from numpyro_models.curves.priors import Priors
from numpyro_models.errors import InputError
from numpyro_models.spatial.splines import Spline


def model(
    data: Data,
    priors: Priors | None = None,
    *,
    independent: bool = False,
    per_group: bool = False,
    covariance: str = "reduced",
    observed: bool = True,
) -> None:
    """value = group curve + subject curve + unit curve + noise, with the curves integrated out.

    The sites are for the standardised response, and `relative_range` is a share of
    `data.diameter`. Args are those of `fit`, and:

    Args:
        observed: If False, draw new curves and the site `value`, in the response's own units.
    """
    parameters = draw_parameters(data, priors, independent, per_group, covariance)
    if observed:
        numpyro.factor("likelihood", log_likelihood(design_of(data, independent), parameters))
    else:
        _draw_curves(data, parameters, None)


def unintegrated_model(
    data: Data,
    priors: Priors | None = None,
    *,
    independent: bool = False,
    per_group: bool = False,
    covariance: str = "reduced",
    observed: bool = True,
) -> None:
    """The same posterior with every coefficient a site: slow, but open to other likelihoods."""
    parameters = draw_parameters(data, priors, independent, per_group, covariance)
    _draw_curves(data, parameters, data.value if observed else None)


def draw_parameters(
    data: Data, priors: Priors | None, independent: bool, per_group: bool, covariance: str
) -> Parameters:
    """The sites that both programs share."""
    if covariance not in ("reduced", "unstructured"):
        raise InputError(f"covariance is {covariance!r}. Use reduced or unstructured.")
    if independent and per_group:
        raise InputError("Independent units have no correlation to fit per group. Choose one.")
    design_of(data, independent)  # for its refusals
    priors, splines = priors or Priors(), Levels(*data.splines)
    scales = priors.polynomial_scales(data)

    def with_knots(level: str, polynomial: Array, spline: Spline) -> Array:
        if not spline.knots:
            return polynomial
        prior = dist.InverseGamma(priors.spline_shape, priors.spline_scale)
        variance = numpyro.sample(f"{level}_spline_variance", prior)
        return block_diag(polynomial, jnp.sqrt(variance) * jnp.eye(len(spline.knots)))

    def random_level(level: str, spline: Spline) -> Array:
        if covariance == "reduced":
            return with_knots(level, _inverse_wishart(level, scales[level], priors), spline)
        # At the default settings, each knot's variance keeps its prior from the reduced model.
        knots = np.full(len(spline.knots), 2 * priors.spline_scale)
        return _inverse_wishart(level, np.concatenate([scales[level], knots]), priors)

    vague = jnp.sqrt(priors.group_variance) * jnp.eye(splines.group.degree + 1)
    factors = Levels(
        with_knots("group", vague, splines.group),
        random_level("subject", splines.subject),
        random_level("unit", splines.unit),
    )
    noise = dist.InverseGamma(priors.noise_shape, priors.noise_scale)
    noise_sd = jnp.sqrt(numpyro.sample("noise_variance", noise))
    if independent:
        return Parameters(factors, noise_sd)

    def uniform(name: str, high: float) -> Array:
        shape = (len(data.groups),) if per_group else ()
        return jnp.asarray(numpyro.sample(name, dist.Uniform(0, high).expand(shape).to_event()))

    relative_range = uniform("relative_range", priors.range_limit(data))
    return Parameters(
        factors, noise_sd, relative_range, uniform("smoothness", priors.smoothness_max)
    )


def _inverse_wishart(level: str, scale: np.ndarray, priors: Priors) -> Array:
    """A factor of an inverse-Wishart matrix with a diagonal scale.

    The site is Bartlett's triangle, whose entries are independent and close to normal, both under
    the prior and under much data.
    """
    size = len(scale)
    prior = dist.WishartCholesky(size + priors.extra_df, scale_tril=np.eye(size))
    triangle = numpyro.sample(f"{level}_bartlett", prior)
    return solve_triangular(triangle, jnp.diag(jnp.sqrt(scale)), lower=True).T


def _draw_curves(data: Data, parameters: Parameters, value: np.ndarray | None) -> None:
    design = design_of(data, parameters.range is None)
    counts = len(data.groups), len(data.subjects), len(data.units)
    group, subject, unit = (
        numpyro.sample(f"{level}_white", dist.Normal().expand((count, len(factor))).to_event())
        @ factor.T
        for level, count, factor in zip(Levels._fields, counts, parameters.factors, strict=True)
    )
    padded = jnp.pad(unit, ((0, 1), (0, 0)))
    blocks = zip(design.blocks, correlations(design, parameters), strict=True)
    parts = [
        in_batches(correlated, matrix, padded[block.units], size=matrix.shape[1])
        for block, matrix in blocks
    ]
    unit = by_unit(design, parts)

    mean = data.evaluate(group, subject, unit)
    for level, coefficients in zip(Levels._fields, (group, subject, unit), strict=True):
        numpyro.deterministic(f"{level}_standard_coef", coefficients)
    noise = dist.Normal(data.centre + data.scale * mean, data.scale * parameters.noise_sd)
    numpyro.sample("value", noise.to_event(1), obs=value)
