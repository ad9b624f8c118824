"""How the lesion model is run: its samplers, defaults and flags."""

from typing import Annotated, Any

import pandas as pd
from numpyro.infer import NUTS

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
from numpyro_models.io import memory
from numpyro_models.lesion import analysis, observations, outputs, report
from numpyro_models.lesion.data import SMALLER, Data
from numpyro_models.lesion.findings import influence, options, permutation, robust
from numpyro_models.lesion.findings.terms import comparisons
from numpyro_models.lesion.loading import load
from numpyro_models.lesion.model import Priors, model
from numpyro_models.lesion.prediction import predict
from numpyro_models.lesion.sampler import SAMPLERS, guard
from numpyro_models.lesion.sampler.board import Board
from numpyro_models.lesion.sampler.observe import observer, voxel_label, watched_voxels
from numpyro_models.lesion.sampler.rule import find_rule
from numpyro_models.lesion.simulate import write_example

MAX_NUTS_OUTCOMES = 5_000_000
MIN_GPU_OUTCOMES = 1_000_000  # with fewer, a CPU ends a sweep in the time of its launches
MIN_CONDENSED = 128  # subjects; with fewer, the likelihood is not most of the work
DEFAULTS = {
    "auto": Settings(chains=2, warmup=500, draws=1000, thin=12),
    "gibbs": Settings(chains=2, warmup=5000, draws=1000, thin=10),
    "nuts": Settings(chains=2),
}


def target(
    data: Data,
    priors: Priors,
    *,
    sampler: str = "auto",
    contrast: options.Contrasts = (),
    rate: options.Rate = permutation.RATE,
    min_subjects: options.MinSubjects = permutation.MIN_SUBJECTS,
    atlas: options.AtlasImage = None,
    atlas_labels: options.AtlasLabels = None,
    group_likelihoods: Annotated[
        bool,
        Flag(
            "Keep each subject's log-likelihood under each group, for the paper's classifier.",
            command_line=False,
        ),
    ] = False,
    shards: Annotated[
        int, Flag("Devices that share each chain's voxels. Chains then run in turn.", "N")
    ] = 1,
    likelihood: Annotated[
        str,
        Flag(
            "With auto, a few weighted subjects stand for all where that is quicker, and are "
            "checked during the run. With full, every outcome is visited.",
            choices=("auto", "full"),
            before="full",
        ),
    ] = "auto",
) -> Target:
    """The sampler and what is kept of its draws. The options of the findings are only checked."""
    _check(data, priors, sampler, shards)
    comparisons(data, contrast)
    permutation.check_settings(rate=rate, min_subjects=min_subjects)
    permutation.check_settings(rate=rate, permutations=permutation.permutations_for(rate))
    regions = options.atlas_of(atlas, atlas_labels)
    if regions is not None:
        regions.check_covers(data)
    memory.require(memory.in_use() + influence.bytes_needed(data), SMALLER)
    may_condense = likelihood == "auto" and sampler == "auto" and not group_likelihoods
    rule = find_rule(data) if may_condense and len(data.x) >= MIN_CONDENSED else None
    memory.require(memory.in_use() + Board.bytes_needed(data, shards, rule), SMALLER)

    board = Board.of(data, shards, rule)
    kernel = (
        NUTS(model)
        if sampler == "nuts"
        else StepKernel(lambda *_: SAMPLERS[sampler](board, priors))
    )
    by_group = data.in_each_group(data.design.frame) if group_likelihoods else None
    return Target(
        kernel,
        (data, priors),
        observe=observer(board, by_group),
        streamed=["positive", "probability"],
        streamed_covariance=["coefficients"],
        dims={
            "alpha": ["term"],
            "gamma": [],
            "cov": ["term", "term_2"],
            "beta_watch": ["voxel", "term"],
            "group_log_likelihood": ["group", "subject"],
        },
        coords={
            "term": data.terms,
            "term_2": data.terms,
            "voxel": [voxel_label(point) for point in data.coordinates[watched_voxels(data)]],
            "group": data.group_names,
        },
        unchecked=["positive", "probability", "group_log_likelihood"],
        defaults=DEFAULTS[sampler],
        split=board.split,
        report_bytes=influence.bytes_needed(data),
    )


def _check(data: Data, priors: Priors, sampler: str, shards: int) -> None:
    if not isinstance(shards, int) or shards < 1 or (shards > 1 and sampler == "nuts"):
        raise InputError(
            f"--shards is {shards!r}. Give a whole number of devices, with --sampler auto or gibbs."
        )
    if sampler == "nuts" and data.lesions.size > MAX_NUTS_OUTCOMES:
        raise InputError(
            f"NUTS and SVI are for up to {MAX_NUTS_OUTCOMES:,} outcomes (subjects x voxels), and "
            f"these data have {data.lesions.size:,}. Use --sampler auto."
        )
    if priors.df + data.graph.num_nodes - data.graph.num_components < len(data.terms):
        raise InputError(
            f"{data.graph.num_nodes} voxels cannot determine the covariance of {len(data.terms)} "
            "terms. Use a larger mask, or a prior with more degrees of freedom (df)."
        )


@takes_options(target, RunOptions)
def fit(
    data: Data, priors: Priors | None = None, *, sampler: str = "auto", **keywords: Any
) -> Fit[Data]:
    """Sample the posterior.

    Args:
        data: From `load` or `Data.from_arrays`.
        priors: By default, the paper's.
        sampler: 'auto', the paper's 'gibbs', or for small problems 'nuts' or the approximate
            'svi' on `model`.

    Returns:
        The fit, for `effect`, `contrast`, `alpha` and `probability`.
    """
    return fit_model(SPEC, data, priors, {"sampler": sampler, **keywords})


def _concerns(fit: Fit[Data]) -> list[str]:
    """The model's misfits, and an error of the condensed likelihood that was caught too late."""
    found = observations.concerns(fit)
    error = guard.record(fit.sample_stats).get("largest_error", 0.0)
    if not error <= 10 * guard.BOUND:
        found.append(
            f"The condensed likelihood was off by {error:.2g} at a voxel before the sampler fell "
            "back to the full one there, so some draws are wrong. Fit again with --likelihood full."
        )
    return found


def _robust_columns(fit: Fit[Data]) -> pd.DataFrame:
    return robust.whole_mask(fit, {})[["robust_sd", "robust_lower", "robust_upper"]]


SPEC: ModelSpec[Data] = ModelSpec(
    name="lesion",
    title="Lesion maps with spatially varying coefficients",
    data_type=Data,
    priors_type=Priors,
    load=load,
    target=target,
    report=report.sections,
    write_example=write_example,
    outputs=outputs.OUTPUTS,
    write_outputs=outputs.write_outputs,
    predict=predict,
    x64=False,
    program=model,
    outcome="lesions",
    outcome_dims=("subject", "voxel"),
    replicate=analysis.replicate,
    samplers=tuple(DEFAULTS),
    approximations=("svi",),
    observations=observations.OBSERVATIONS,
    concerns=_concerns,
    records=lambda fit: {"likelihood": guard.record(fit.sample_stats)},
    suits_gpu=lambda data: data.lesions.size >= MIN_GPU_OUTCOMES,
    summary_columns=_robust_columns,
)
"""The lesion model as the runner, the command line and the cluster know it."""
