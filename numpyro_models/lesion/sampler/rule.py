"""A few weighted subjects that stand for all of them where there is no lesion.

F(beta), the sum over all subjects of log Phi(-x' beta), is one smooth function, the same at every
voxel. So, like a quadrature rule, a few rows x with positive weights can reproduce it. The weights
match F's leading singular vectors over plausible betas, by non-negative least squares.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from threadpoolctl import threadpool_limits

from numpyro_models.lesion.data import Data

TOLERANCE = 0.01  # of a voxel's log-likelihood, at plausible betas that the rule was not fitted to
ROUNDING = 1000.0  # a log-likelihood beyond this has its error counted as a share of it
SIZES = (16, 24, 32, 40, 48, 56, 64, 72, 80, 96, 128, 160, 192, 256, 320)
MAX_SHARE = 0.6  # of the subjects; a larger rule saves too little
_VOXELS, _DRAWS = 400, 10  # plausible betas: this many draws at each of this many voxels
_PRIOR_SD, _WIDENING = 0.3, 1.5


class Rule(NamedTuple):
    """Each group's weights add up to about its size, and serve for its mean probability too.

    Attributes:
        subjects: The rows of the design that it keeps.
        weights: One for each of those.
    """

    subjects: np.ndarray
    weights: np.ndarray


def find_rule(data: Data) -> Rule | None:
    """The smallest rule that meets `TOLERANCE`, or None if none would save much time."""
    room = int(MAX_SHARE * len(data.x))
    rules = []
    with threadpool_limits(1, user_api="blas"):  # so that a resumed run finds the same one
        betas = plausible_betas(data)
        for members in map(np.flatnonzero, data.membership):
            rule = _condense(data.x[members], betas, TOLERANCE / len(data.membership) ** 0.5, room)
            if rule is None:
                return None
            room -= len(rule.subjects)
            rules.append((members[rule.subjects], rule.weights))
    return Rule(*map(np.concatenate, zip(*rules, strict=True)))


def plausible_betas(data: Data) -> np.ndarray:
    """Draws (betas, terms) around the probit regressions of single voxels, rare and common.

    Without its neighbours, a voxel's posterior is wider than in the model.
    """
    random, x = np.random.default_rng(0), data.x
    order = np.argsort(data.counts, kind="stable")
    by_rank = np.linspace(0, len(order) - 1, _VOXELS // 2).astype(int)
    counts = np.linspace(0, data.counts.max(), _VOXELS // 2)
    voxels = order[np.r_[by_rank, np.searchsorted(data.counts[order], counts)]]
    sign = np.where(data.lesions[:, voxels].T, 1.0, -1.0)
    level = special.ndtri((data.counts[voxels] + 0.5) / (len(x) + 1))
    beta = centre = np.outer(level, data.constant)
    pairs = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    for _ in range(4):  # Newton's method
        t = sign * (beta @ x.T)
        mills = np.sqrt(2 / np.pi) / special.erfcx(np.minimum(t, 20) / -np.sqrt(2))
        curvature = ((mills * (mills + t)) @ pairs).reshape(*beta.shape, -1)
        curvature += np.eye(x.shape[1]) / _PRIOR_SD**2
        score = (sign * mills) @ x - (beta - centre) / _PRIOR_SD**2
        beta = beta + np.linalg.solve(curvature, score[..., None])[..., 0]
    roots = np.linalg.cholesky(np.linalg.inv(curvature))
    noise = np.einsum("vpq,dvq->dvp", roots, random.standard_normal((_DRAWS, *beta.shape)))
    # Far from any lesion, the model's intercept is lower than one voxel's data suggest.
    fall = random.random((_DRAWS, len(beta), 1)) * (data.counts[voxels] == 0)[:, None]
    return (beta + _WIDENING * noise - fall * data.constant).reshape(-1, x.shape[1])


def _condense(x: np.ndarray, betas: np.ndarray, tolerance: float, room: int) -> Rule | None:
    """A rule of at most `room` of the rows `x`, fitted to most of `betas` and tried on the rest."""
    _, distinct, repeats = np.unique(x, axis=0, return_index=True, return_counts=True)
    terms = special.log_ndtr(-betas @ x[distinct].T)
    total = abs(terms @ repeats)
    # Where lesions are rare, there are many voxels and each says little, so errors count for more.
    terms /= (np.sqrt(np.minimum(total + 0.01, 1)) * np.maximum(total / ROUNDING, 1))[:, None]
    tried, fitted = np.split(terms, [len(terms) // 5])
    sizes = [size for size in SIZES if size < min(len(distinct), room + 1)]
    if sizes:
        sketch = np.random.default_rng(0).standard_normal((sizes[-1] + 32, len(fitted))) @ fitted
        vectors = np.linalg.svd(sketch, full_matrices=False)[2]
    for size in sizes:
        leading = vectors[:size]
        weights = optimize.nnls(leading, leading @ repeats, maxiter=100 * len(distinct))[0]
        if abs(tried @ (weights - repeats)).max() < tolerance:
            return Rule(distinct[weights > 0], weights[weights > 0])
    return Rule(distinct, repeats.astype(float)) if len(distinct) <= room else None
