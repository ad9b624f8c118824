"""How well a subject's group can be told from the lesion map, by cross-validation."""

import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np
from scipy import special

from numpyro_models.errors import ConvergenceWarning, InputError
from numpyro_models.inference import CrossValidation, Fit, RunOptions
from numpyro_models.inference.results import arviz_compat
from numpyro_models.io import run_folder
from numpyro_models.io.text import listing
from numpyro_models.lesion.analysis import predictive_log_likelihood, r_hat
from numpyro_models.lesion.classifiers import baselines
from numpyro_models.lesion.classifiers.calibration import Scorer, calibrate_fit, calibrate_scorer
from numpyro_models.lesion.classifiers.confusion import RESULT, Classification, check_free
from numpyro_models.lesion.classifiers.folds import stratified_folds as stratified_folds
from numpyro_models.lesion.classifiers.folds import training_data as training_data
from numpyro_models.lesion.classifiers.logistic import logistic_scores
from numpyro_models.lesion.data import Data
from numpyro_models.lesion.model import Priors
from numpyro_models.lesion.spec import fit
from numpyro_models.options import Flag, takes_options

Refit = Callable[[int, Data], Fit[Data]]
BASELINES: dict[str, Scorer] = {
    "logistic": logistic_scores,
    "firth": baselines.firth_scores,
    "naive-bayes": baselines.naive_bayes_scores,
    "covariates": baselines.covariate_scores,
}
GIVE_PROBABILITIES = ("logistic", "covariates")  # their scores need no further calibration
METHODS = ("spatial", "importance", *BASELINES)
# A refit has to give each voxel's mean and variance, not the tails of the global parameters.
REFIT = {"chains": 2, "warmup": 300, "draws": 200, "thin": 4}


@takes_options(RunOptions)
def classify(
    data: Data,
    priors: Priors | None = None,
    *,
    folds: Annotated[int, Flag("The number of stratified folds, each with its own fit.", "K")] = 5,
    method: Annotated[
        str,
        Flag(
            "This model (spatial); a baseline (logistic, firth, naive-bayes or covariates); or "
            "the paper's leave-one-out estimator (importance), which leaks.",
            "NAME",
            choices=METHODS,
        ),
    ] = "spatial",
    sampler: Annotated[str, Flag("The sampler of each fit, as for `fit`.", "NAME")] = "auto",
    **run: Unpack[RunOptions],
) -> Classification:
    """Predict each row's group from a fit that has seen no visit of that subject.

    Args:
        data: With a column of groups in its formula, as in '0 + ms_type + age'.
        priors: As for `fit`.
        out: A folder for classification.json, predictions.csv and report.html.

    Returns:
        Each row's held-out prediction and calibrated probabilities, and the rates of success.
    """
    check_groups(data)
    out: str | os.PathLike[str] | None = run.pop("out", None)
    overwrite = run.pop("overwrite", False)
    seed = run.get("seed") or 0
    options: dict[str, Any] = REFIT | {k: v for k, v in run.items() if v is not None}
    options |= {"priors": priors, "sampler": sampler}
    with nullcontext() if out is None else run_folder.locked(Path(out)):
        if out is not None:
            check_free(Path(out), overwrite)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            if method == "importance":
                result = _importance(data, options)
            else:
                fold = stratified_folds(data, folds, seed)
                result = cross_validate(data, fold, method, lambda k, train: fit(train, **options))
        if out is not None:
            result.write(Path(out))
    _raise_warnings(result)
    return result


def check_groups(data: Data) -> None:
    """Refuse data whose formula has no column of groups."""
    if data.group_variable is None:
        raise InputError(
            f"The formula {data.design.formula!r} has no column of groups to classify. Start it "
            "with '0 + COLUMN', or with '0 + C(COLUMN)' if the labels are numbers."
        )


def cross_validate(
    data: Data, fold: np.ndarray, method: str, refit_without: Refit
) -> Classification:
    """Score each fold, and calibrate those scores, by a classifier made from the other folds.

    Args:
        data: All the rows.
        fold: Each row's fold, from 0.
        method: 'spatial', or one of `BASELINES`.
        refit_without: From a fold's number and its training data to their fit. Only the spatial
            method calls it.
    """
    for k in np.unique(fold):  # refuse before any sampling
        training_data(data, fold, k)
    scores = np.full(data.membership.shape, -np.inf)
    probabilities = np.zeros(data.membership.shape)
    unconverged, uncalibrated = [], []
    for k in np.unique(fold):
        train = training_data(data, fold, k)
        frame = data.design.frame[fold == k]
        lesions = data.lesions[fold == k][:, train.mask[data.mask]]
        if method in BASELINES:
            scorer = BASELINES[method]
            held_out = scorer(train, frame, lesions)
            calibration = None if method in GIVE_PROBABILITIES else calibrate_scorer(scorer, train)
        else:
            refit = refit_without(k, train)
            designs = train.in_each_group(frame)
            held_out = np.array([predictive_log_likelihood(refit, x, lesions) for x in designs])
            calibration = calibrate_fit(refit)
            if not np.mean(r_hat(refit) < 1.1) > 0.99:
                unconverged.append(k + 1)
        cells = np.ix_(np.isin(data.group_names, train.group_names), fold == k)
        scores[cells] = held_out
        if calibration is None:
            probabilities[cells] = np.exp(held_out)
            continue
        probabilities[cells] = np.exp(calibration.log_probabilities(held_out))
        if not calibration.rows:
            uncalibrated.append(k + 1)
    messages = _warnings(data, unconverged, uncalibrated)
    return Classification(data, method, scores.T, fold + 1, messages, calibrated=probabilities.T)


def _warnings(data: Data, unconverged: list[int], uncalibrated: list[int]) -> list[str]:
    messages = []
    if unconverged:
        messages.append(
            f"The refit without fold {listing(unconverged)} is not shown to have converged: R-hat "
            "is not under 1.1 at 99% of voxels. Use more --draws, and two or more --chains."
        )
    if uncalibrated:
        messages.append(
            f"Without fold {listing(uncalibrated)}, too few subjects are left to calibrate on, so "
            "all groups get the same probability there. Use more --folds, or a shorter formula."
        )
    people = [len(set(data.subject_codes[rows])) for rows in data.membership]
    if alone := [group for group, n in zip(data.group_names, people, strict=True) if n == 1]:
        messages.append(
            f"A group of one subject ({listing(alone)}) is unknown to the fit that leaves that "
            "subject out, and so counts as misclassified. Merge it with another, or leave it out."
        )
    return messages


def _importance(data: Data, options: dict) -> Classification:
    """Gelfand, Dey and Chang's estimator: reweight each draw by 1 / the subject's likelihood."""
    whole = fit(data, group_likelihoods=True, **options)
    value = whole.draws("group_log_likelihood").astype(float)  # (draw, group, subject)
    log_weights = -value[:, data.membership.argmax(0), np.arange(len(data.groups))]
    scores = special.logsumexp(value + log_weights[:, None], 0) - special.logsumexp(log_weights, 0)
    _, k = arviz_compat.psis(log_weights.T)
    unconverged = [message for message in whole.warnings if message not in whole.concerns]
    leak = (
        "The paper's importance-sampling estimator leaks: its weights span a whole image and fall "
        "on a few draws, so a subject's own lesions vote for its own group, even if the groups are "
        f"random. Pareto k is over 0.7 for {np.sum(~(k <= 0.7))} of {len(k)} subjects. Report the "
        "default method's rates, not these."
    )
    return Classification(data, "importance", scores.T, None, [leak, *unconverged], k)


def _raise_warnings(result: Classification) -> None:
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _assign(data: Data, folds: int, seed: int) -> np.ndarray:
    check_groups(data)
    return stratified_folds(data, folds, seed)


def _conclude(
    data: Data, fold: np.ndarray, refit_without: Refit, out: Path, overwrite: bool
) -> str:
    with run_folder.locked(out):
        check_free(out, overwrite)
        result = cross_validate(data, fold, "spatial", refit_without)
        result.write(out)
    _raise_warnings(result)
    return str(result)


FOLDS = CrossValidation(
    load_options={"fit_groups": True},
    run_options=REFIT,
    assign=_assign,
    training=training_data,
    conclude=_conclude,
    last_file=RESULT,
)
"""The cross-validation of `classify`, for a batch that runs each fold's chains as jobs."""
