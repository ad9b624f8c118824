"""Between the program's standardised parameters and a posterior in the user's units."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from numpyro_models.curves.data import LEVELS, Data, Levels
from numpyro_models.curves.likelihood import Parameters
from numpyro_models.curves.priors import Priors
from numpyro_models.errors import InputError
from numpyro_models.inference import Fit

Variables = dict[str, Any]


def to_variables(
    data: Data, parameters: Parameters, coefficients: Levels, reduced: bool
) -> Variables:
    """One draw as the posterior holds it."""
    variables = {"noise_sd": data.scale * parameters.noise_sd}
    if parameters.range is not None and parameters.smoothness is not None:
        variables |= {
            "range": data.diameter * parameters.range,
            "smoothness": parameters.smoothness,
        }
    for level, spline, factor in zip(LEVELS, data.splines, parameters.factors, strict=True):
        free = spline.degree + 1 if reduced or level == "group" else spline.size
        if level != "group":
            variables[f"{level}_cov"] = data.scale**2 * (factor @ factor.T)[:free, :free]
        if free < spline.size:
            variables[f"{level}_spline_sd"] = data.scale * factor[-1, -1]
    return variables | {
        "group_coef": (data.scale * coefficients.group).at[:, 0].add(data.centre),
        "subject_coef": data.scale * coefficients.subject,
        "unit_coef": (data.scale * coefficients.unit).astype(jnp.float32),  # most of the file
    }


def to_parameters(data: Data, priors: Priors, variables: Variables) -> Parameters:
    """The inverse of `to_variables`."""

    def factor(level: str, degree: int, knots: int) -> Array:
        if level == "group":
            free = np.sqrt(priors.group_variance) * jnp.eye(degree + 1)
        else:
            free = jnp.linalg.cholesky(variables[f"{level}_cov"] / data.scale**2)
        sd = variables.get(f"{level}_spline_sd")
        return free if sd is None else block_diag(free, sd / data.scale * jnp.eye(knots))

    pairs = zip(LEVELS, data.splines, strict=True)
    return Parameters(
        Levels(*(factor(level, spline.degree, len(spline.knots)) for level, spline in pairs)),
        variables["noise_sd"] / data.scale,
        variables["range"] / data.diameter if "range" in variables else None,
        variables.get("smoothness"),
    )


def thinned(fit: Fit, most: int) -> Variables:
    """At most `most` evenly spaced draws of every variable."""
    check_fit(fit)
    if most < 1:
        raise InputError(f"draws is {most!r}. Give a positive whole number.")
    return fit.take(fit.picks(most))


def check_fit(fit: Fit) -> None:
    if not isinstance(getattr(fit, "data", None), Data):
        raise InputError("This needs a fit of the curves model, as `curves.fit` returns it.")


def dims_and_coords(data: Data, per_group: bool, reduced: bool) -> tuple[dict, dict]:
    by_group = ["group"] if per_group else []
    dims = {"range": by_group, "smoothness": by_group, "noise_sd": []}
    coords: dict[str, Any] = {"group": data.groups}
    for level, labels in (("subject", data.subjects), ("unit", data.units)):
        coords[level] = [" / ".join(row) for row in labels.itertuples(index=False)]
    for level, spline in reversed(list(zip(LEVELS, data.splines, strict=True))):
        free = spline.terms[: spline.degree + 1] if reduced else spline.terms
        coords |= {f"{level}_term": spline.terms, f"{level}_row": free, f"{level}_column": free}
        dims |= {f"{level}_cov": [f"{level}_row", f"{level}_column"], f"{level}_spline_sd": []}
    return dims | {f"{level}_coef": [level, f"{level}_term"] for level in LEVELS}, coords
