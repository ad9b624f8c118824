"""How the runner and the command line see the model, and `fit`."""

from functools import partial
from typing import Any

from numpyro.infer import NUTS, init_to_value

from numpyro_models.inference import (
    Fit,
    ModelSpec,
    RunOptions,
    Settings,
    StepKernel,
    Target,
    fit_model,
    takes_options,
)
from numpyro_models.inference.padding import Revision
from numpyro_models.inference.running.approximate import DEFAULTS
from numpyro_models.inference.spec import never
from numpyro_models.tms.mapping import analysis, prediction, report
from numpyro_models.tms.mapping.data import Data
from numpyro_models.tms.mapping.loading import load, revised
from numpyro_models.tms.mapping.model import model, watched
from numpyro_models.tms.mapping.observations import OBSERVATIONS
from numpyro_models.tms.mapping.priors import Priors, coefficient_prior, hyperpriors
from numpyro_models.tms.mapping.sampler import build, build_laplace
from numpyro_models.tms.mapping.simulate import write_example
from numpyro_models.tms.options import Active, Threshold
from numpyro_models.tms.reading.recording import read_recording
from numpyro_models.tms.results import check_levels
from numpyro_models.tms.surface import ACTIVE, OUTPUTS, THRESHOLD


def target(
    data: Data,
    priors: Priors,
    *,
    sampler: str = "auto",
    threshold: Threshold = THRESHOLD,
    active: Active = ACTIVE,
    revision: Revision = 2,
) -> Target:
    """The sampler for these data, with the names and axes of what it keeps."""
    check_levels(data.pulses, threshold, active)
    start = init_to_value(values={"coefficients": coefficient_prior(data, priors)[0]})
    if sampler == "auto":
        kernel, defaults = StepKernel(partial(build, pad=revision > 1)), _run_length(data, priors)
    elif sampler == "laplace":
        kernel, defaults = StepKernel(partial(build_laplace, pad=revision > 1)), DEFAULTS
    else:
        kernel, defaults = NUTS(model, init_strategy=start), Settings()  # type: ignore[assignment]
    effects = data.effects
    scalars = ("range", "field_sd", "independent_sd", "rho", "noise_sd", "dispersion", "shape")
    return Target(
        kernel,
        (data, priors),
        dims={
            **dict.fromkeys((*scalars, "smooth_sd"), ()),
            "group_sd": ["group"],
            "beta": ["term"],
            "beta_spatial": ["term"],
            "predictor": ["pulse"],
            "smooth": ["knot"],
            "group_effect": ["level"],
            "coefficients": ["coefficient"],
            "field": ["node"],
        },
        coords={
            "group": list(effects.groups),
            "term": effects.design.terms,
            "pulse": watched(data),
            "knot": effects.knots if effects.smooth else [],
            "level": [f"{name}: {label}" for name, label in effects.levels],
        },
        minor=("smooth", "group_effect"),
        unchecked=("coefficients", "field"),
        defaults=defaults,
        approximation="laplace" if sampler == "laplace" else None,
        sizes={"node": len(data.nodes)},
        init_strategy=start,
    )


def _run_length(data: Data, priors: Priors) -> Settings:
    """Proposals are taken less often as hyperparameters are added and the likelihood skews."""
    count = len(hyperpriors(data, priors)) + max(len(data.effects.groups) - 1, 0)
    skewed = {"gamma": 1, "weibull": 1, "exponential": 3}.get(data.family, 0)
    thin = max(count - 1, 2) + skewed + bool(data.pulses.censored.any())
    if data.field == "bym":  # mostly a random walk, but cheap with the field integrated out
        thin += 14 if skewed or data.pulses.censored.any() else 60
    return Settings(warmup=(150 if data.field == "bym" else 50) * thin, draws=750, thin=thin)


SPEC: ModelSpec[Data] = ModelSpec(
    name="tms",
    title="TMS motor map",
    data_type=Data,
    priors_type=Priors,
    load=load,
    revise=revised,
    target=target,
    concerns=analysis.MAP.concerns,
    measures=analysis.MAP.measures,
    report=report.sections,
    write_example=write_example,
    outputs=OUTPUTS,
    write_outputs=analysis.MAP.write,
    predict=prediction.predict,
    read_rows=read_recording,
    program=model,
    outcome="response",
    outcome_dims=("pulse",),
    observations=OBSERVATIONS,
    suits_gpu=never,
    samplers=("auto", "nuts", "laplace"),
    approximations=("svi",),
)
"""The TMS mapping model as the runner, the command line and the cluster know it."""


@takes_options(target, revised, RunOptions)
def fit(
    data: Data, priors: Priors | None = None, *, sampler: str = "auto", **options: Any
) -> Fit[Data]:
    """Fit one map.

    Args:
        data: From `load`.
        priors: By default they are scaled to the data.
        sampler: 'auto', or 'nuts' on the NumPyro program; or the approximate 'laplace' or 'svi'.

    Returns:
        The draws, for `hotspot`, `surface` and `predict`. Read its `warnings` first.
    """
    return fit_model(SPEC, data, priors, {"sampler": sampler, **options})
