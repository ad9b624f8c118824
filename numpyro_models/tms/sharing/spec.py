"""How the runner and the command line see the model, and `fit`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from numpyro.infer import NUTS, init_to_median

from numpyro_models.errors import InputError
from numpyro_models.inference import (
    Fit,
    Flag,
    ModelSpec,
    RunOptions,
    Settings,
    StepKernel,
    Target,
    fit_model,
    takes_options,
)
from numpyro_models.inference.padding import Revision
from numpyro_models.inference.spec import never
from numpyro_models.io import store
from numpyro_models.io.text import write_csv
from numpyro_models.tms.headline import headlines
from numpyro_models.tms.options import Active, Threshold
from numpyro_models.tms.reading.recording import read_recording
from numpyro_models.tms.results import check_levels
from numpyro_models.tms.sharing import analysis, observe, prediction, report
from numpyro_models.tms.sharing.data import Data
from numpyro_models.tms.sharing.loading import load, revised
from numpyro_models.tms.sharing.model import model
from numpyro_models.tms.sharing.observations import OBSERVATIONS
from numpyro_models.tms.sharing.priors import Priors
from numpyro_models.tms.sharing.sampler import STARTS, build
from numpyro_models.tms.sharing.simulate import write_example
from numpyro_models.tms.surface import ACTIVE, OUTPUTS, THRESHOLD

TABLES = (OUTPUTS[1], "shared_surface.csv", "replicates.csv")


def target(
    data: Data,
    priors: Priors,
    *,
    sampler: str = "auto",
    start: Annotated[
        str,
        Flag(
            "Whether replicates start shared or specific. With either, each chain tosses a coin.",
            choices=tuple(STARTS),
        ),
    ] = "either",
    threshold: Threshold = THRESHOLD,
    active: Active = ACTIVE,
    revision: Revision = 2,
) -> Target:
    """The sampler for these data, with the names and axes of what it keeps."""
    check_levels(data.pulses, threshold, active)
    kernel: Any = StepKernel(partial(build, start=start, pad=revision > 1))
    defaults = _run_length(data)
    if sampler == "nuts":
        if start != "either":
            raise InputError("--start is for the default sampler. Leave it out with NUTS.")
        kernel, defaults = NUTS(model, init_strategy=init_to_median), Settings(draws=500)
    return Target(
        kernel,
        (data, priors),
        observe=partial(observe.observe, data),
        dims=observe.DIMS,
        coords=observe.coordinates(data),
        minor=("atoms", "shared", "noise_sd"),
        unchecked=("cluster", "coefficients", "field"),
        defaults=defaults,
    )


def _run_length(data: Data) -> Settings:
    """More subjects take longer to trade the shared process among them. The grouping is also slowed
    by what is held while it moves: the targets' intercepts, and censored values."""
    thin = 6 + 2 * (len(data.subjects) > 3) + 2 * (data.intercepts == "target")
    thin += round(12 * data.pulses.censored.mean())
    return Settings(warmup=40 * thin, draws=500, thin=thin)


def _write_outputs(fit: Fit[Data], folder: Path) -> None:
    threshold = fit.options["threshold"]
    spots = {name: asdict(spot) for name, spot in analysis.hotspots(fit).items()}
    maps = {name: analysis.surface(fit, name).table(threshold) for name in fit.data.subjects}
    store.write_json(folder / OUTPUTS[0], spots)
    tables = (
        pd.concat(maps, names=["subject"]).reset_index(0),
        analysis.shared_surface(fit).table().dropna(),
        analysis.replicates(fit).reset_index(),
    )
    for name, table in zip(TABLES, tables, strict=True):
        write_csv(table, folder / name)


SPEC: ModelSpec[Data] = ModelSpec(
    name="tms-share",
    title="TMS maps of several subjects",
    data_type=Data,
    priors_type=Priors,
    load=load,
    revise=revised,
    target=target,
    concerns=analysis.concerns,
    measures=lambda fit: headlines(analysis.hotspots(fit)),
    report=report.sections,
    write_example=write_example,
    outputs=(OUTPUTS[0], *TABLES),
    write_outputs=_write_outputs,
    predict=prediction.predict,
    read_rows=read_recording,
    program=model,
    outcome="response",
    outcome_dims=("pulse",),
    observations=OBSERVATIONS,
    suits_gpu=never,
)
"""The sharing model as the runner, the command line and the cluster know it."""


@takes_options(target, revised, RunOptions)
def fit(
    data: Data, priors: Priors | None = None, *, sampler: str = "auto", **options: Any
) -> Fit[Data]:
    """Fit the subjects' maps together.

    Args:
        data: From `load`.
        priors: By default they are scaled to the data.
        sampler: 'auto', or 'nuts' on the NumPyro program.

    Returns:
        The draws, for `replicates`, `hotspots`, `surface` and `predict`. Read its `warnings` first.
    """
    return fit_model(SPEC, data, priors, {"sampler": sampler, **options})
