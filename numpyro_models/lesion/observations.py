"""Predictive checks of the lesion model, which are of groups and not of single outcomes.

Leaving out one voxel of one subject says nothing, as its neighbours give it away. Leaving out a
subject by importance sampling leaks, as the weights span a whole image. So a lesion fit has no
log-likelihood for ArviZ, and models are compared by K-fold refits.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import jax
import nibabel as nib
import numpy as np
from scipy import stats

from numpyro_models.inference import Fit, Observations, Observed
from numpyro_models.lesion.data import Data
from numpyro_models.lesion.predictor import elementwise, predictor, voxel_blocks

MAX_SPREAD = 2.0  # subjects' volumes may vary this many times as much as the model expects
FALSE_ALARM = 0.001
MIN_PEOPLE_FOR_ALPHA = 100


@dataclass(frozen=True, eq=False)
class Volumes:
    """Each row's lesion volume in each eighth of the mask: arrays (rows, 8), in millilitres.

    The whole volume alone would hide the misfit where it is one of the covariates.

    Attributes:
        observed: As it is.
        expected: Its posterior predictive mean.
        sd: Its predictive sd, with the voxels independent as the model has them.
    """

    observed: np.ndarray
    expected: np.ndarray
    sd: np.ndarray

    @property
    def spread(self) -> float:
        """The sd of the volumes about their expected values, over the sd that the model gives."""
        return float(np.sqrt(np.sum((self.observed - self.expected) ** 2) / np.sum(self.sd**2)))

    @property
    def misfits(self) -> bool:
        """Whether `spread` is both large and beyond chance."""
        count = len(self.observed)
        return self.spread > max(MAX_SPREAD, np.sqrt(stats.chi2.isf(FALSE_ALARM, count) / count))


_VOLUMES: WeakKeyDictionary[Fit[Data], Volumes] = WeakKeyDictionary()


def volumes(fit: Fit[Data]) -> Volumes:
    """The subjects' lesion volumes, beside what the model predicts for their covariates."""
    if fit not in _VOLUMES:
        data = fit.data
        halves = data.coordinates > np.median(data.coordinates, axis=0)
        eighths = np.eye(8, dtype=np.float32)[halves @ [1, 2, 4]]
        actual, expected, variance = np.zeros((3, len(data.lesions), 8))
        for part in voxel_blocks(data):
            (chance,) = _chances(*predictor(fit, data.x, part, np.float32))
            actual += data.lesions[:, part] @ eighths[part]
            expected += chance @ eighths[part]
            variance += (chance * (1 - chance)) @ eighths[part]
        in_voxels = (actual, expected, np.sqrt(variance))
        _VOLUMES[fit] = Volumes(*(values * _voxel_ml(data) for values in in_voxels))
    return _VOLUMES[fit]


@elementwise
def _chances(mean: jax.Array, variance: jax.Array) -> tuple[jax.Array]:
    """The probability of a lesion, averaged over a normal eta."""
    return (jax.lax.erfc(-mean * jax.lax.rsqrt(2 + 2 * variance)) / 2,)


def concerns(fit: Fit[Data]) -> list[str]:
    """A warning if subjects differ far more than independent voxels allow, as real ones do."""
    found = volumes(fit)
    if not found.misfits:
        return []
    messages = [
        f"The model misfits: lesions differ between subjects {found.spread:.0f} times as much as "
        "it expects, as it takes a subject's voxels as independent. So the posterior's own sd, "
        "z and sign probabilities, and DIC, are overconfident: do not report them. clusters.csv, "
        "the family-wise p values and the robust sds allow for this."
    ]
    people = len(np.unique(fit.data.subject_codes))
    if people < MIN_PEOPLE_FOR_ALPHA:
        messages.append(
            f"With only {people} subjects, even the robust intervals of alpha can be too narrow, "
            "as a few large lesions decide a mean over the whole mask. Judge whether there is an "
            "effect by the family-wise p values."
        )
    return messages


def observed(data: Data) -> Observed:
    """Each group's mean lesion volume in each axial slice, (groups, slices), in millilitres."""
    heights, slice_of = _slices(data)
    by_group = [data.rates(members) for members in data.membership]
    values = np.array([np.bincount(slice_of, rates) for rates in by_group]) * _voxel_ml(data)
    coords = {"group": data.group_names, "slice": heights}
    return Observed(values, "mean lesion volume in a slice (mL)", coords=coords)


def replicate(fit: Fit[Data], picks: np.ndarray, seed: int) -> np.ndarray:
    """New values of `observed`, with shape (picks, groups, slices).

    The field's draws are not kept, so these do not depend on `picks`. A slice's lesion rate is
    drawn about its posterior mean, as uncertain as its own outcomes leave it, and then the count.
    """
    data, random = fit.data, np.random.default_rng(seed)
    _, slice_of = _slices(data)
    voxels = np.bincount(slice_of)
    subjects = data.membership.sum(1, keepdims=True)
    fitted = np.array([np.bincount(slice_of, p) for p in fit.moments["probability"].mean]) / voxels
    fitted = fitted.clip(1e-12, 1 - 1e-12)
    trials = subjects * voxels
    rates = random.beta(trials * fitted, trials * (1 - fitted), (len(picks), *fitted.shape))
    return random.binomial(trials, rates) / subjects * _voxel_ml(data)


def _slices(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The place of each slice in millimetres, and each voxel's slice. A flat mask has rows."""
    index = np.argwhere(data.mask)
    directions = nib.io_orientation(data.affine)[:, 0].astype(int)
    axis = max(range(3), key=lambda axis: (np.ptp(index[:, axis]) > 0, directions[axis]))
    places = data.coordinates[:, directions[axis]]
    _, slice_of = np.unique(index[:, axis], return_inverse=True)
    heights = np.bincount(slice_of, places) / np.bincount(slice_of)
    return np.sort(heights).round(3), heights.argsort().argsort()[slice_of]


def _voxel_ml(data: Data) -> float:
    return abs(np.linalg.det(data.affine)) / 1000


OBSERVATIONS = Observations(
    observed=observed,
    replicate=replicate,
    name="lesion_load",
    dims=("group", "slice"),
    general_check=False,
    unscored=(
        "A lesion fit has no leave-one-out score: importance weights that span a whole image fall "
        "on one draw, and leak. Compare models by K-fold refits, with `lesion.classify` or "
        "`numpyro-models classify`."
    ),
)
