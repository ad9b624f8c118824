"""What a lesion fit says: effect maps, where their sign is known, probabilities, and DIC."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage, special

from numpyro_models.errors import InputError
from numpyro_models.inference import Fit
from numpyro_models.io.tables import read_table
from numpyro_models.io.text import listing
from numpyro_models.lesion.data import Data


@dataclass(frozen=True, eq=False)
class Effect:
    """The posterior of one coefficient or contrast at every voxel, on the probit scale.

    `data.to_image` turns any of the arrays into a NIfTI image.

    Attributes:
        positive: The posterior probability that the effect is above zero.
    """

    name: str
    mean: np.ndarray
    sd: np.ndarray
    positive: np.ndarray
    data: Data

    @property
    def z(self) -> np.ndarray:
        return np.divide(self.mean, self.sd, out=np.zeros_like(self.mean), where=self.sd > 0)

    def threshold(self, rate: float = 0.05) -> float:
        """The least sign probability to accept, if the expected share of wrong signs is `rate`.

        This is the Bayesian false-discovery rule, with a discovery false if its sign is. It gives
        infinity where no voxel is certain enough.
        """
        if not 0 < rate < 0.5:
            raise InputError(f"The false-discovery rate is {rate}. Give one between 0 and 0.5.")
        wrong, count = np.unique(1 - self._certainty, return_counts=True)  # ties stay together
        passed = wrong[np.cumsum(wrong * count) <= rate * np.cumsum(count)]
        return float(1 - passed[-1]) if len(passed) else np.inf

    def discoveries(self, rate: float = 0.05) -> np.ndarray:
        """The sign, 1 or -1, at the voxels that pass `threshold(rate)`, and 0 elsewhere."""
        sign = np.where(self.positive > 0.5, 1, -1)
        return np.where(self._certainty >= self.threshold(rate), sign, 0)

    def clusters(self, rate: float = 0.05) -> pd.DataFrame:
        """Touching discoveries of one sign, largest first, each with its peak in millimetres."""
        data, found, z, rows = self.data, self.discoveries(rate), self.z, []
        for sign in (1, -1):
            volume = np.zeros(data.mask.shape, bool)
            volume[data.mask] = found == sign
            labels = ndimage.label(volume)[0][data.mask]
            members = pd.Series(sign * z).groupby(labels)
            peaks = members.idxmax().drop(0, errors="ignore")
            for size, peak in zip(members.size()[peaks.index], peaks, strict=True):
                rows.append([sign, size, *data.coordinates[peak], z[peak], data.counts[peak]])
        table = pd.DataFrame(rows, columns=["sign", "voxels", "x", "y", "z", "peak_z", "lesions"])
        table.insert(2, "mm3", table["voxels"] * abs(np.linalg.det(data.affine)).round(6))
        return table.sort_values("voxels", ascending=False, kind="stable", ignore_index=True)

    @property
    def _certainty(self) -> np.ndarray:
        return np.maximum(self.positive, 1 - self.positive)


def effect(fit: Fit, term: str) -> Effect:
    """One term's coefficient, per unit of its covariate."""
    row, moments = _term(fit.data, term), fit.moments["coefficients"]
    positive = fit.moments["positive"].row(row).mean
    return Effect(term, moments.row(row).mean, moments.row(row).sd, positive, fit.data)


def contrast(fit: Fit, first: str | Mapping[str, float], second: str | None = None) -> Effect:
    """`first` minus `second`, each a group or a term; or the sum of terms with given weights.

    Its mean and sd are those of the draws. Its sign probability is the normal one for their ratio.
    """
    weights = contrast_weights(fit.data, first, second)
    weights = np.append(weights, [0] * (fit.data.spatial_covariate is not None))
    moments = fit.moments["coefficients"]
    mean = weights @ moments.mean
    variance = [
        np.einsum("p,pqm,q->m", weights, moments.covariance(part), weights)
        for part in _parts(fit.data)
    ]
    sd = np.sqrt(np.maximum(np.concatenate(variance), 0))
    name = "contrast" if isinstance(first, Mapping) else f"{first} vs {second}"
    positive = special.ndtr(np.divide(mean, sd, out=np.zeros_like(mean), where=sd > 0))
    return Effect(name, mean, sd, positive, fit.data)


def contrast_weights(
    data: Data, first: str | Mapping[str, float], second: str | None
) -> np.ndarray:
    if isinstance(first, Mapping):
        weights = np.zeros(len(data.terms))
        weights[[_term(data, term) for term in first]] = list(first.values())
        return weights
    if first == second or second is None:
        raise InputError("A contrast takes two different groups or terms, as in 'SP vs RR'.")
    if data.group_variable and {first, second} <= set(data.group_names):
        designs = dict(zip(data.group_names, data.in_each_group(data.design.frame), strict=True))
        return (designs[first] - designs[second]).mean(0) * data.scaling[1]
    return contrast_weights(data, {first: 1, second: -1}, None)


def probability(fit: Fit, group: str | None = None) -> np.ndarray:
    """The fitted probability of a lesion at each voxel, averaged over a group's subjects or all."""
    weights = fit.data.membership[:, _members(fit.data, group)].mean(1)
    return weights @ fit.moments["probability"].mean


def empirical(data: Data, group: str | None = None) -> np.ndarray:
    """The share of a group's subjects, or of all, with a lesion at each voxel."""
    return data.lesions[_members(data, group)].mean(0)


def r_hat(fit: Fit) -> np.ndarray:
    """The largest between-chain R-hat of any term, at each voxel. It needs two chains."""
    moments = fit.moments["coefficients"]
    return np.max([moments.row(row).r_hat for row in range(len(fit.data.terms))], axis=0)


def probability_curve(
    fit: Fit, covariate: str, point: Sequence[float], *, at: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The probability of a lesion at `point` (in millimetres) over the range of a covariate.

    Other covariates take the values in `at`, or else their mean or commonest label. The `mean`
    and the 95% band treat the voxel's coefficients as jointly normal.
    """
    data, frame = fit.data, fit.data.design.frame
    numeric = list(frame.select_dtypes("number"))
    if covariate not in numeric:
        raise InputError(f"{covariate!r} is no numeric covariate. Use one of {listing(numeric)}.")
    if unknown := [name for name in at or {} if name not in frame]:
        raise InputError(f"{unknown[0]!r} is no covariate. Use one of {listing(frame)}.")
    values = np.linspace(frame[covariate].min(), frame[covariate].max(), 100)
    typical = {n: c.mean() if n in numeric else c.mode()[0] for n, c in frame.items()}
    rows = read_table(pd.DataFrame({**typical, **(at or {}), covariate: values}))
    x = data.standardise(data.design.apply(rows))
    mean, variance = (a[:, 0] for a in predictor(fit, x, np.array([voxel_at(data, point)])))
    lower, upper = (special.ndtr(mean + k * np.sqrt(variance)) for k in (-1.96, 1.96))
    fitted = special.ndtr(mean / np.sqrt(1 + variance))
    return pd.DataFrame({covariate: values, "mean": fitted, "lower": lower, "upper": upper})


def dic(fit: Fit) -> dict[str, float]:
    """The deviance information criterion, with the mean deviance and the effective parameters."""
    data, at_mean = fit.data, 0.0
    for part in _parts(data):
        eta, _ = predictor(fit, data.x, part)
        at_mean -= 2 * special.log_ndtr(np.where(data.lesions[:, part], eta, -eta)).sum()
    mean = float(fit.draws("deviance").mean(dtype=float))
    return {
        "dic": 2 * mean - at_mean,
        "mean_deviance": mean,
        "effective_parameters": mean - at_mean,
    }


def predictor(fit: Fit, x: np.ndarray, voxels: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and variance of eta, (rows, voxels), for standardised design rows."""
    data, moments = fit.data, fit.moments["coefficients"]
    mean, covariance = moments.means[..., voxels].mean(0, dtype=float), moments.covariance(voxels)
    x = x * data.scaling[1]
    if data.spatial_covariate is not None:
        x, w = np.column_stack([x, np.ones(len(x))]), data.spatial_covariate[voxels]
        for rows in (mean[-1], covariance[-1], covariance[:, -1]):
            rows *= w
    pairs = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    return x @ mean, np.maximum(pairs @ covariance.reshape(pairs.shape[1], -1), 0)


def predictive_log_likelihood(fit: Fit, x: np.ndarray, lesions: np.ndarray) -> np.ndarray:
    """Each map's log probability, taking each voxel's posterior predictive on its own."""
    result = np.zeros(len(x))
    for part in _parts(fit.data):
        mean, variance = predictor(fit, x, part)
        t = mean / np.sqrt(1 + variance)  # E Phi(eta) = Phi(t) for a normal eta
        result += special.log_ndtr(np.where(lesions[:, part], t, -t)).sum(1)
    return result


def replicate(fit: Fit, picks: np.ndarray, seed: int) -> np.ndarray:
    """New lesion maps (draws, subjects, voxels) for the same subjects.

    The field's draws are not kept, so each voxel's coefficients are drawn from the normal with
    their posterior mean and covariance, independently of its neighbours'.
    """
    data, moments, random = fit.data, fit.moments["coefficients"], np.random.default_rng(seed)
    x, result = data.x * data.scaling[1], np.empty((len(picks), *data.lesions.shape), np.int8)
    for part in _parts(data):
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
    place = np.append(np.asarray(point, float), [0.0] * (len(point) == 2))
    distance = np.linalg.norm(data.coordinates - place, axis=1)
    if distance.min() > nib.affines.voxel_sizes(data.affine).max():
        raise InputError(f"{tuple(point)} is outside the mask. Give a point in millimetres.")
    return int(distance.argmin())


def _parts(data: Data, size: int = 8192) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, data.lesions.shape[1], size))


def _term(data: Data, term: str) -> int:
    if term not in data.terms:
        groups = f"; the groups are {listing(data.group_names)}" if data.group_variable else ""
        raise InputError(
            f"There is no term {term!r}. Use one of {listing(data.terms, 30)}{groups}."
        )
    return data.terms.index(term)


def _members(data: Data, group: str | None) -> np.ndarray:
    if group is not None and group not in data.group_names:
        raise InputError(f"There is no group {group!r}. Use one of {listing(data.group_names)}.")
    return np.ones(len(data.groups), bool) if group is None else data.groups == group
