"""Logistic regression of the group on every voxel, with a ridge penalty: the usual baseline."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from numpyro_models.lesion.classifiers.calibration import Calibration, balanced_weights
from numpyro_models.lesion.classifiers.folds import inner_folds
from numpyro_models.lesion.data import Data
from numpyro_models.lesion.inputs.bits import Lesions

# Prior variances of the log odds of a typical map, which are scikit-learn's C on `_components`.
_VARIANCES = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
_BLOCK = 8192  # voxels turned into floats at a time


def logistic_scores(train: Data, frame: pd.DataFrame, lesions: Lesions) -> np.ndarray:
    """Calibrated log probabilities (groups, new rows), from the maps alone and equal priors.

    The penalty is the one with the least log loss in folds of the training rows. The calibration
    is learnt from that same penalty's held-out scores, as another's would be on another scale.
    """
    known, new = _components(train.lesions, lesions)
    held_out = np.full((len(_VARIANCES), *train.membership.shape), -np.inf)
    for rows in inner_folds(train):
        for scores, variance in zip(held_out, _VARIANCES, strict=True):
            model = _fit(train, known, ~rows, variance)
            cells = np.ix_(np.isin(train.group_names, model.classes_), rows)
            scores[cells] = _log_probabilities(model, known[rows])
    own = held_out[:, train.membership.argmax(axis=0), np.arange(len(known))]
    weights = balanced_weights(train.groups, train.subject_codes)
    best = np.argmax(np.where(np.isfinite(own), own, 0) @ weights)
    model = _fit(train, known, np.ones(len(known), bool), _VARIANCES[best])
    calibration = Calibration.learn(held_out[best], train)
    return calibration.log_probabilities(_log_probabilities(model, new))


def _fit(train: Data, x: np.ndarray, rows: np.ndarray, variance: float) -> LogisticRegression:
    weights = balanced_weights(train.groups[rows], train.subject_codes[rows])
    model = LogisticRegression(C=variance, max_iter=2000)
    return model.fit(x[rows], train.groups[rows], sample_weight=weights)


def _log_probabilities(model: LogisticRegression, x: np.ndarray) -> np.ndarray:
    """The model's own log probabilities, as (groups, rows)."""
    return np.log(np.maximum(model.predict_proba(x), 1e-300)).T


def _components(known: Lesions, new: Lesions) -> tuple[np.ndarray, np.ndarray]:
    """Both sets of maps (rows, voxels) on the known maps' principal axes, at unit mean length.

    A ridge solution lies in the span of the known maps, so the regression on all these axes is
    that on the voxels, at a cost that does not grow with their number.
    """
    products = np.zeros((len(known) + len(new), len(known)))
    for start in range(0, known.shape[1], _BLOCK):
        part = slice(start, start + _BLOCK)
        block = np.vstack([known[:, part], new[:, part]]).astype(np.float32)
        products += block @ block[: len(known)].T
    products -= products[: len(known)].mean(axis=0)  # as if each voxel had been centred
    products -= products.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(products[: len(known)])
    kept = values > 1e-9 * values.max()
    if not kept.any():  # the known maps are all the same
        return np.zeros((len(known), 1)), np.zeros((len(new), 1))
    components = products @ vectors[:, kept] / np.sqrt(values[kept] * values.mean())
    return components[: len(known)], components[len(known) :]
