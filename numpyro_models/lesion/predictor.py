"""The posterior of the linear predictor eta, from the running moments that a fit keeps."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from numpyro_models.inference import Fit
from numpyro_models.inference.padding import padded
from numpyro_models.lesion.data import Data

BLOCK_OUTCOMES = 2**21  # subjects x voxels that are held at once
_PIECE = 2**16


def voxel_blocks(data: Data) -> Iterator[slice]:
    """Runs of voxels that cover the mask, each small enough to hold a number per subject."""
    rows, voxels = data.lesions.shape
    size = int(np.clip(BLOCK_OUTCOMES // rows, 64, 8192))
    return (slice(start, start + size) for start in range(0, voxels, size))


def predictor(
    fit: Fit[Data], x: np.ndarray, voxels: slice | np.ndarray, dtype: Any = float
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and variance of eta, (rows, voxels), for standardised design rows `x`."""
    data, moments = fit.data, fit.moments["coefficients"]
    mean = moments.means[..., voxels].mean(0, dtype=float)
    covariance = moments.covariance(voxels)
    x = x * data.scaling[1]
    if data.spatial_covariate is not None:
        # gamma is the last row of the moments. Times w, it is the coefficient of a column of ones.
        x = np.column_stack([x, np.ones(len(x))])
        for rows in (mean[-1], covariance[-1], covariance[:, -1]):
            rows *= data.spatial_covariate[voxels]
    pairs = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    variance = pairs.astype(dtype) @ covariance.reshape(pairs.shape[1], -1).astype(dtype)
    return x.astype(dtype) @ mean.astype(dtype), np.maximum(variance, 0, out=variance)


def elementwise(function: Callable[..., tuple]) -> Callable[..., list[np.ndarray]]:
    """Compile a function of like arrays, entry by entry, once for all shapes.

    On the billions of outcomes of a large cohort, that is tens of times quicker than SciPy.
    """
    compiled = jax.jit(function)

    def apply(*arrays: np.ndarray) -> list[np.ndarray]:
        size = arrays[0].size
        flat = [array.ravel() for array in arrays]
        pieces = []
        for start in range(0, size, _PIECE):
            given = [values[start : start + _PIECE] for values in flat]
            pieces.append(compiled(*(v if len(v) == _PIECE else padded(v, _PIECE) for v in given)))
        results = zip(*pieces, strict=True)
        return [np.concatenate(parts)[:size].reshape(arrays[0].shape) for parts in results]

    return apply
