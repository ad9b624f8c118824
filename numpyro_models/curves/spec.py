"""The model as the runner and the front ends know it."""

from typing import Any

from numpyro_models.curves.concerns import concerns
from numpyro_models.curves.data import Data
from numpyro_models.curves.loading import load
from numpyro_models.curves.model import model
from numpyro_models.curves.observations import OBSERVATIONS
from numpyro_models.curves.prediction import predict
from numpyro_models.curves.priors import Priors
from numpyro_models.curves.report import OUTPUTS, sections, write_outputs
from numpyro_models.curves.sampler import target
from numpyro_models.curves.simulate import write_example
from numpyro_models.inference import Fit, ModelSpec, RunOptions, fit_model, takes_options
from numpyro_models.inference.spec import never

SPEC: ModelSpec[Data] = ModelSpec(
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
    approximations=("laplace", "svi"),
    load=load,
    observations=OBSERVATIONS,
    suits_gpu=never,
    concerns=concerns,
)
"""The curves model as the runner, the command line and the cluster know it."""


@takes_options(target, RunOptions)
def fit(
    data: Data, priors: Priors | None = None, *, sampler: str = "auto", **options: Any
) -> Fit[Data]:
    """Sample the posterior.

    Args:
        data: What `load` returns.
        priors: By default, `Priors()`.
        sampler: 'auto' or 'nuts', which are exact; or the approximate 'laplace' or 'svi'.

    Returns:
        The draws, in the units of the data, with the warnings about them.
    """
    return fit_model(SPEC, data, priors, {"sampler": sampler, **options})
