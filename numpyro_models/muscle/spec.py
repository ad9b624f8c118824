"""How the runner and the front ends see the muscle model."""

from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from numpyro.infer import NUTS

from numpyro_models.inference import (
    Fit,
    ModelSpec,
    RunOptions,
    Settings,
    Target,
    fit_model,
    takes_options,
)
from numpyro_models.inference.kernels.kernel import Sites
from numpyro_models.inference.padding import Revision
from numpyro_models.inference.spec import never
from numpyro_models.muscle import analysis, checking, prediction, report
from numpyro_models.muscle.data import EFFECTS, Data
from numpyro_models.muscle.loading import load
from numpyro_models.muscle.model import model
from numpyro_models.muscle.observations import OBSERVATIONS
from numpyro_models.muscle.priors import Priors
from numpyro_models.muscle.sampler import kernel
from numpyro_models.muscle.simulate import write_example

_DIMS = {
    "rho": [],
    "xi": [],
    **{name: ["effect"] for name in ("alpha", "gamma", "nu", "sigma", "section_sd", "donor_sd")},
    "fibre_coef": ["fibre_term"],
    "fascicle_coef": ["fascicle_term", "effect"],
    "section_coef": ["section_term", "effect"],
    "rho_intercept": [],
    "rho_coef": ["rho_term"],
    "rho_section_sd": [],
    "rho_donor_sd": [],
    "section_rho": ["section"],
    "section_effect": ["section", "effect"],
    "donor_effect": ["donor", "effect"],
    "beta": ["fascicle", "effect"],
    "u": ["fascicle"],
    "residual": ["fascicle", "effect"],
    "section_residual": ["section", "effect"],
    "donor_residual": ["donor", "effect"],
    "rho_section_residual": ["section"],
    "rho_donor_residual": ["donor"],
}


def target(data: Data, priors: Priors, *, sampler: str = "auto", revision: Revision = 2) -> Target:
    """The kernel to run, and the names, labels and limits of what it keeps."""
    coords = {"effect": EFFECTS, "fascicle": data.fascicles, "section": data.sections}
    coords |= {f"{level}_term": list(frame.columns) for level, frame in data.covariates.items()}
    residuals = ["residual", *(f"{level}_residual" for level in data.groupings)]
    if data.donor is not None:
        coords["donor"] = data.donors
    if data.rho_covariates is not None:
        coords["rho_term"] = list(data.rho_covariates.columns)
        residuals += [f"rho_{level}_residual" for level in data.groupings]
    return Target(
        NUTS(model) if sampler == "nuts" else kernel(pad=revision > 1),
        (data, priors),
        observe=_observe,
        dims=_DIMS,
        coords=coords,
        minor=["beta", "u"],
        # These only repeat other variables, in the form that `Predictive` needs.
        unchecked=residuals,
        defaults=Settings() if sampler == "nuts" else Settings(warmup=400, thin=5),
        sizes={"fascicle": len(data.fascicles)},
    )


def _observe(key: jax.Array, sites: Sites) -> Sites:
    """Leave out the fibres' latent values, and choose the factor's sign with nu[0] > 0."""
    sign = jnp.where(sites["nu"][0] < 0, -1, 1)
    kept = {name: value for name, value in sites.items() if name in _DIMS}
    return kept | {"nu": sign * sites["nu"], "u": sign * sites["u"]}


def _measures(fit: Fit[Data]) -> pd.DataFrame:
    """One row, with the mean and the 95% interval of each entry of the parameter table."""
    row = {}
    for name, values in analysis.parameter_table(fit).iterrows():
        row[name] = values["mean"]
        row |= {f"{name}_{end}": values[end] for end in ("lower", "upper")}
    return pd.DataFrame([row])


SPEC: ModelSpec[Data] = ModelSpec(
    name="muscle",
    title="Fibre types within and between fascicles",
    data_type=Data,
    priors_type=Priors,
    target=target,
    report=report.sections,
    write_example=write_example,
    outputs=report.OUTPUTS,
    write_outputs=report.write_outputs,
    program=model,
    outcome="type",
    outcome_dims=("fibre",),
    replicate=prediction.replicate,
    samplers=("auto", "gibbs", "nuts"),
    approximations=("svi",),
    load=load,
    observations=OBSERVATIONS,
    suits_gpu=never,
    concerns=checking.misfit,
    measures=_measures,
)
"""The muscle model as the runner, the command line and the cluster know it."""


@takes_options(target, RunOptions)
def fit(
    data: Data, priors: Priors | None = None, *, sampler: str = "auto", **options: Any
) -> Fit[Data]:
    """Fit the model to the fibres of one section or several.

    Args:
        data: From `load` or `Data.from_arrays`.
        priors: By default `Priors()`.
        sampler: 'gibbs', the collapsed sampler, which 'auto' chooses; or 'nuts' or the
            approximate 'svi' on `model`.

    Returns:
        The draws. `parameter_table`, `section_table` and `fascicle_table` summarise them.
    """
    return fit_model(SPEC, data, priors, {"sampler": sampler, **options})
