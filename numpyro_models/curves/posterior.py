"""Between the program's standardised parameters and a posterior in the user's units."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_models.curves.covariance import SPREAD_TERMS, Covariance, Parameters
from numpyro_models.curves.data import LEVELS, Data
from numpyro_models.curves.model import free_terms
from numpyro_models.curves.priors import Priors
from numpyro_models.errors import InputError
from numpyro_models.inference.padding import as_input
from numpyro_models.spatial.splines import Spline

Variables = dict[str, Any]


def to_variables(data: Data, parameters: Parameters, coefficients: dict[str, Array]) -> Variables:
    """One draw as the posterior holds it.

    Args:
        data: The curves.
        parameters: For the standardised response.
        coefficients: By level, as in the program's sites `<level>_standard_coef`.
    """
    scale = as_input(data.scale)
    variables = {"noise_sd": scale * parameters.noise_sd}
    if parameters.range is not None and parameters.smoothness is not None:
        variables["range"] = as_input(data.diameter) * parameters.range
        variables["smoothness"] = parameters.smoothness
    for level, covariance in parameters.covariances.items():
        if level != "group" and covariance.free is not None:
            variables[f"{level}_cov"] = scale**2 * covariance.free @ covariance.free.T
        if covariance.spline_sd is not None:
            variables[f"{level}_spline_sd"] = scale * covariance.spline_sd
        if covariance.decay is not None:
            variables[f"{level}_decay"] = covariance.decay
        if covariance.spread is not None:
            variables[f"{level}_spread"] = covariance.spread

    scaled = {level: scale * own for level, own in coefficients.items()}
    variables["group_coef"] = scaled["group"].at[:, 0].add(as_input(data.centre))
    variables["subject_coef"] = scaled["subject"]
    if data.individual_of_subject is not None:
        variables["subject_coef"] += scaled["individual"][data.individual_of_subject]
    if data.covariate_terms:
        variables["covariate_coef"] = scaled["covariate"] / data.covariate_matrix.std(0)[:, None]
    if data.has_units:
        variables["unit_coef"] = scaled["unit"].astype(jnp.float32)  # most of the file
    return variables


def to_parameters(data: Data, priors: Priors, variables: Variables) -> Parameters:
    """The parameters of one draw of the posterior: the inverse of `to_variables`."""
    covariances = {}
    for level, spline in _splines(data).items():
        if level == "group":
            free = np.sqrt(priors.group_variance) * jnp.eye(spline.degree + 1)
        elif f"{level}_cov" in variables:
            free = jnp.linalg.cholesky(variables[f"{level}_cov"] / data.scale**2)
        else:
            continue
        sd = variables.get(f"{level}_spline_sd")
        covariances[level] = Covariance.of(
            spline,
            free,
            None if sd is None else sd / data.scale,
            variables.get(f"{level}_decay"),
            variables.get(f"{level}_spread"),
        )
    return Parameters(
        covariances,
        variables["noise_sd"] / data.scale,
        variables["range"] / data.diameter if "range" in variables else None,
        variables.get("smoothness"),
    )


def fitted_response(data: Data, draw: Variables) -> np.ndarray:
    """The unit's curve at each measurement, on the scale of the model, for one draw or a mean."""
    unit = draw.get("unit_coef", np.zeros((len(data.units), data.splines[2].size)))
    slopes = [draw["covariate_coef"]] if data.covariate_terms else []
    return data.evaluate(draw["group_coef"], draw["subject_coef"], unit, *slopes)


def check_draws(draws: int) -> None:
    """Refuse a number of posterior draws that is not positive."""
    if draws < 1:
        raise InputError(f"draws is {draws!r}. Give a positive whole number.")


def dims_and_coords(data: Data, per_group: bool, covariance: str) -> tuple[dict, dict]:
    """The axes of each variable, in the order of the summary, and the labels along each axis."""
    by_group = ["group"] if per_group else []
    dims = {"range": by_group, "smoothness": by_group, "noise_sd": []}
    coords: dict[str, Any] = {"group": data.groups, "covariate": data.covariate_terms}
    coords["cosine"] = np.arange(1, SPREAD_TERMS + 1)
    for level, labels in (("subject", data.subjects), ("unit", data.units)):
        coords[level] = [" / ".join(row) for row in labels.itertuples(index=False)]
    for level, spline in reversed(_splines(data).items()):
        free = spline.terms[: free_terms(spline, covariance)]
        coords |= {f"{level}_term": spline.terms, f"{level}_row": free, f"{level}_column": free}
        dims[f"{level}_cov"] = [f"{level}_row", f"{level}_column"]
        dims |= {f"{level}_spline_sd": [], f"{level}_decay": [], f"{level}_spread": ["cosine"]}
    dims["covariate_coef"] = ["covariate", "group_term"]
    return dims | {f"{level}_coef": [level, f"{level}_term"] for level in LEVELS}, coords


def _splines(data: Data) -> dict[str, Spline]:
    """The basis of every level that a fit may have, from the top down."""
    group, subject, unit = data.splines
    return {"group": group, "individual": subject, "subject": subject, "unit": unit}
