"""The model as the runner and the front ends know it."""

from typing import Unpack

from numpyro_models.curves.data import Data
from numpyro_models.curves.model import model
from numpyro_models.curves.prediction import predict, replicate
from numpyro_models.curves.priors import Priors
from numpyro_models.curves.report import OUTPUTS, sections, write_outputs
from numpyro_models.curves.sampler import target
from numpyro_models.curves.simulate import write_example
from numpyro_models.inference import Fit, ModelSpec, Option, RunOptions, fit_model

SPEC = ModelSpec(
    name="curves",
    title="Spatially correlated hierarchical curves",
    data_type=Data,
    priors_type=Priors,
    target=target,
    report=sections,
    write_example=write_example,
    outputs=OUTPUTS,
    write_outputs=write_outputs,
    predict=predict,
    program=model,
    outcome="value",
    outcome_dims=("measurement",),
    replicate=replicate,
    approximations=("laplace", "svi"),
    options=(
        Option(
            "knots",
            str,
            "Knots for group, subject and unit, or one number (default 5,5,3).",
            "N,N,N",
        ),
        Option("degree", str, "The splines' degree, likewise (default 2).", "N,N,N"),
        Option(
            "rescale",
            str,
            "Map positions to 0-1 overall (default) or within each unit.",
            "overall|unit",
        ),
        Option("independent", bool, "Take the units of a subject to be uncorrelated."),
        Option("per_group", bool, "Give each group its own range and smoothness."),
        Option("covariance", str, "Of the coefficients: reduced (default) or unstructured."),
    ),
)


def fit(
    data: Data,
    priors: Priors | None = None,
    *,
    independent: bool = False,
    per_group: bool = False,
    covariance: str = "reduced",
    sampler: str = "auto",
    **run: Unpack[RunOptions],
) -> Fit:
    """Sample the posterior. Results are in the units of the data.

    Args:
        data: What `load` returns.
        priors: By default the paper's.
        independent: Take the units of a subject to be uncorrelated.
        per_group: Give each group its own range and smoothness.
        covariance: 'reduced' has a free covariance for the polynomial coefficients of subjects and
            of units, and one variance for their knots. 'unstructured' leaves all of it free.
        sampler: 'auto' or 'nuts', which are exact; or the approximate 'laplace' or 'svi'.
        run: `chains`, `warmup`, `draws`, `seed`, `out` and the other `RunOptions`.
    """
    options = {"independent": independent, "per_group": per_group, "covariance": covariance}
    return fit_model(SPEC, data, priors, options | {"sampler": sampler}, run)
