"""How the runner and the command line see the model, and `fit`."""

from functools import cache
from typing import Any

import jax
from jax import Array
from numpyro.infer import NUTS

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
from numpyro_models.inference.kernels.kernel import Sites
from numpyro_models.inference.spec import never
from numpyro_models.tms.borrowing import analysis, prediction, report
from numpyro_models.tms.borrowing.data import Data
from numpyro_models.tms.borrowing.loading import load, revised
from numpyro_models.tms.borrowing.model import model
from numpyro_models.tms.borrowing.observations import OBSERVATIONS
from numpyro_models.tms.borrowing.priors import Form, Priors, init_to_start
from numpyro_models.tms.borrowing.sampler import chain
from numpyro_models.tms.borrowing.simulate import write_example
from numpyro_models.tms.options import Active, Threshold
from numpyro_models.tms.reading.recording import read_recording
from numpyro_models.tms.results import check_levels
from numpyro_models.tms.surface import ACTIVE, OUTPUTS, THRESHOLD

_PER_HISTORY = ("noise_sd", "range", "smoothness", "field_sd")


def target(
    data: Data,
    priors: Priors,
    *,
    sampler: str = "auto",
    threshold: Threshold = THRESHOLD,
    active: Active = ACTIVE,
) -> Target:
    """The sampler for these data, with the names and axes of what it keeps."""
    check_levels(data.pulses, threshold, active)
    problem = chain.problem_of(data, priors)
    set_up = cache(lambda: chain.set_up(problem))  # slow, so it waits until a chain needs it
    kernel: Any
    if sampler == "auto":
        kernel = StepKernel(lambda _: chain.sampler(set_up()))
        defaults = _run_length(data)
    else:
        program, problem = chain.for_nuts(problem)
        kernel = NUTS(program, init_strategy=init_to_start, target_accept_prob=0.9)
        defaults = Settings(warmup=400, draws=500)
    # As arrays even its scalars stay out of the compiled code, which like data can then share.
    problem = jax.device_put(problem)

    def observe(key: Array, sites: Sites) -> Sites:
        # A censored chain's normals stand for the effects under the stand-ins that set-up tuned.
        sampled = set_up()[0] if sampler == "auto" else problem
        found = chain.observe(sampled, key, sites)
        return found | {"beta": data.additive.to_beta @ found["coefficients"]}

    return Target(
        kernel,
        (problem,),
        observe=observe,
        dims={
            "omega": ["history"],
            "commensurability": ["history", "part"],
            "field_concordance": ["history"],
            "borrowed": ["history"],
            **dict.fromkeys(("range", "smoothness", "field_sd", "noise_sd", "smooth_sd"), ()),
            "beta": ["term"],
            **{f"history_{name}": ["history"] for name in _PER_HISTORY},
            "coefficients": ["coefficient"],
            "smooth": ["step"],
            "field": ["knot"],
        },
        coords={
            "history": list(data.earlier),
            "part": Form.of(data, priors).parts,
            "term": data.additive.design.terms,
        },
        # Without censoring these are exact draws, given the rest.
        unchecked=("coefficients",) if data.is_censored else ("coefficients", "smooth", "field"),
        minor=("smooth", "field") if data.is_censored else (),
        defaults=defaults,
        init_strategy=init_to_start,
    )


def _run_length(data: Data) -> Settings:
    """A power and the field's sd trade off, which slows mixing; so does censoring."""
    if data.is_censored:
        return Settings(warmup=100, draws=1000 if data.prior == "power" else 750)
    if data.prior == "power":
        return Settings(warmup=60, draws=750, thin=2)
    return Settings(warmup=60, draws=700 if data.prior == "scalable" else 1000)


SPEC: ModelSpec[Data] = ModelSpec(
    name="tms-borrow",
    title="TMS motor map, borrowing from earlier visits",
    data_type=Data,
    priors_type=Priors,
    load=load,
    revise=revised,
    target=target,
    concerns=analysis.concerns,
    report=report.sections,
    write_example=write_example,
    outputs=OUTPUTS,
    write_outputs=analysis.MAP.write,
    measures=analysis.MAP.measures,
    predict=prediction.predict,
    read_rows=read_recording,
    program=model,
    outcome="response",
    outcome_dims=("pulse",),
    observations=OBSERVATIONS,
    suits_gpu=never,
    approximations=("laplace", "svi"),
)
"""The borrowing model as the runner, the command line and the cluster know it."""


@takes_options(target, revised, RunOptions)
def fit(
    data: Data, priors: Priors | None = None, *, sampler: str = "auto", **options: Any
) -> Fit[Data]:
    """Fit the current map with the help of its histories.

    Args:
        data: From `load`.
        priors: By default they are scaled to the data.
        sampler: 'auto' or 'nuts'; or the approximate 'laplace' or 'svi'.

    Returns:
        The draws, for `borrowed`, `hotspot`, `surface` and `predict`. Read its `warnings` first.
    """
    return fit_model(SPEC, data, priors, {"sampler": sampler, **options})
