"""What a lesion fit says beside its effects: probabilities, R-hat, DIC and new maps."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import nibabel as nib
import numpy as np
import pandas as pd
from scipy import special

from numpyro_models.errors import InputError
from numpyro_models.inference import Fit, checks_fit
from numpyro_models.inference.kernels import probit
from numpyro_models.io.tables import read_table
from numpyro_models.io.text import listing
from numpyro_models.lesion.data import Data
from numpyro_models.lesion.effects import Effect as Effect
from numpyro_models.lesion.effects import contrast as contrast
from numpyro_models.lesion.effects import effect as effect
from numpyro_models.lesion.findings import robust
from numpyro_models.lesion.findings.terms import contrast_weights as contrast_weights
from numpyro_models.lesion.inputs.bits import Lesions
from numpyro_models.lesion.predictor import elementwise, voxel_blocks
from numpyro_models.lesion.predictor import predictor as predictor


@checks_fit
def probability(fit: Fit[Data], group: str | None = None) -> np.ndarray:
    """The posterior mean probability of a lesion, with shape (voxels,).

    It is averaged over the subjects of `group`, one of `fit.data.group_names`, or else over all.
    """
    weights = fit.data.membership[:, _members(fit.data, group)].mean(1)
    return weights @ fit.moments["probability"].mean


def empirical(data: Data, group: str | None = None) -> np.ndarray:
    """The share of a group's subjects, or of all, with a lesion at each voxel."""
    return data.rates(_members(data, group))


@checks_fit
def r_hat(fit: Fit[Data]) -> np.ndarray:
    """The largest between-chain R-hat of any term, at each voxel. It needs two chains."""
    moments = fit.moments["coefficients"]
    return np.max([moments.row(row).r_hat for row in range(len(fit.data.terms))], axis=0)


@checks_fit
def probability_curve(
    fit: Fit[Data], covariate: str, point: Sequence[float], *, at: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The probability of a lesion at `point` (in millimetres) over the range of a covariate.

    Args:
        fit: A lesion fit.
        covariate: A numeric column of the formula.
        point: A place in the mask. The nearest voxel is taken.
        at: Values of other covariates. The rest take their mean or their commonest label.

    Returns:
        100 rows, with the covariate, the posterior `mean`, and a 95% band from `robust_lower` to
        `robust_upper`. `lower` and `upper` are the posterior's own band, which is too narrow on
        real lesions. All treat the voxel's coefficients as jointly normal.
    """
    data, frame = fit.data, fit.data.design.frame
    numeric = list(frame.select_dtypes("number"))
    if covariate not in numeric:
        raise InputError(f"{covariate!r} is no numeric covariate. Use one of {listing(numeric)}.")
    unknown = [name for name in at or {} if name not in frame]
    if unknown:
        raise InputError(f"{unknown[0]!r} is no covariate. Use one of {listing(frame)}.")
    values = np.linspace(frame[covariate].min(), frame[covariate].max(), 100)
    typical = {n: c.mean() if n in numeric else c.mode()[0] for n, c in frame.items()}
    rows = read_table(pd.DataFrame({**typical, **(at or {}), covariate: values}))
    x = data.standardise(data.design.apply(rows))
    voxel = voxel_at(data, point)
    mean, variance = (a[:, 0] for a in predictor(fit, x, np.array([voxel])))
    centred = x * data.scaling[1]
    variances = np.einsum("ip,kpq,iq->ki", centred, robust.map_covariances(fit)[:, voxel], centred)
    sd = np.sqrt(variance)
    robust_sd = robust.largest_sd(data, variances, sd)
    columns = {
        "mean": special.ndtr(mean / np.sqrt(1 + variance)),
        "lower": special.ndtr(mean - 1.96 * sd),
        "upper": special.ndtr(mean + 1.96 * sd),
        "robust_lower": special.ndtr(mean - 1.96 * robust_sd),
        "robust_upper": special.ndtr(mean + 1.96 * robust_sd),
    }
    return pd.DataFrame({covariate: values, **columns})


@checks_fit
def dic(fit: Fit[Data]) -> dict[str, float]:
    """The paper's deviance information criterion: `dic`, `mean_deviance`, `effective_parameters`.

    It counts every voxel as an observation, so on real lesions it favours even a noise covariate.
    """
    data = fit.data
    at_mean = 0.0
    for part in voxel_blocks(data):
        eta, _ = predictor(fit, data.x, part, np.float32)
        at_mean -= 2 * _log_likelihoods(eta, data.lesions[:, part])[0].sum(dtype=float)
    mean = float(fit.draws("deviance").mean(dtype=float))
    return {
        "dic": 2 * mean - at_mean,
        "mean_deviance": mean,
        "effective_parameters": mean - at_mean,
    }


@elementwise
def _log_likelihoods(eta: jax.Array, lesions: jax.Array) -> tuple[jax.Array]:
    return (probit.log_cdf(jnp.where(lesions, eta, -eta)),)


def predictive_log_likelihood(fit: Fit[Data], x: np.ndarray, lesions: Lesions) -> np.ndarray:
    """Each map's log probability, (rows,), taking each voxel's posterior predictive on its own.

    `x` holds standardised design rows, and `lesions` their maps as booleans (rows, voxels).
    """
    result = np.zeros(len(x))
    for part in voxel_blocks(fit.data):
        mean, variance = predictor(fit, x, part)
        t = mean / np.sqrt(1 + variance)  # E Phi(eta) = Phi(t) for a normal eta
        result += special.log_ndtr(np.where(lesions[:, part], t, -t)).sum(1)
    return result


def replicate(fit: Fit[Data], picks: np.ndarray, seed: int) -> np.ndarray:
    """New lesion maps (draws, subjects, voxels) for the same subjects.

    The field's draws are not kept, so each voxel's coefficients are drawn from the normal with
    their posterior mean and covariance, independently of its neighbours'.
    """
    data = fit.data
    moments = fit.moments["coefficients"]
    random = np.random.default_rng(seed)
    x = data.x * data.scaling[1]
    result = np.empty((len(picks), *data.lesions.shape), np.int8)
    for part in voxel_blocks(data):
        mean = moments.means[..., part].mean(0, dtype=float)
        values, vectors = np.linalg.eigh(np.moveaxis(moments.covariance(part), -1, 0))
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        for lesions in result:
            beta = mean + np.einsum("mpq,mq->pm", root, random.standard_normal(values.shape))
            eta = x @ beta[: len(data.terms)]
            if data.spatial_covariate is not None:
                eta += beta[-1] * data.spatial_covariate[part]
            lesions[:, part] = eta > random.standard_normal(eta.shape)
    return result


def voxel_at(data: Data, point: Sequence[float]) -> int:
    """The index of the voxel nearest to a point in millimetres, whose z is 0 if it has none."""
    place = np.asarray([*point, 0] if len(point) == 2 else point, float)
    distance = np.linalg.norm(data.coordinates - place, axis=1)
    if distance.min() > nib.affines.voxel_sizes(data.affine).max():
        raise InputError(f"{tuple(point)} is outside the mask. Give a point in millimetres.")
    return int(distance.argmin())


def _members(data: Data, group: str | None) -> np.ndarray:
    if group is not None and group not in data.group_names:
        raise InputError(f"There is no group {group!r}. Use one of {listing(data.group_names)}.")
    return np.ones(len(data.groups), bool) if group is None else data.groups == group
