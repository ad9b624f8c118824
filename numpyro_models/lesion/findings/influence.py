"""How far each person moves a fit's coefficients, and the two variances that follow from it.

Near the posterior mean, a change g in the score moves the coefficients by A^-1 g, where A is the
curvature of the log posterior: X' W X at each voxel, plus the prior's Laplacian (x) precision. The
score is a sum over people of g_j, which at each voxel is x_j times the probit residual s_j.

- The sandwich variance, or infinitesimal jackknife, is the sum over people of (A^-1 g_j)^2.
- The pooled variance is the same with each x_j x_j' replaced by its mean under the fitted weights.

The sandwich collapses where a few people carry a covariate and none of them has a lesion. The
pooled variance does not, but it misses a group whose lesions vary more than the others' do.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from numpyro_models.inference import Fit
from numpyro_models.inference.kernels import probit
from numpyro_models.lesion.data import Data
from numpyro_models.lesion.findings import people
from numpyro_models.lesion.findings.solver import Solver
from numpyro_models.lesion.predictor import elementwise, predictor, voxel_blocks

# Each variance is a sum over random orthogonal combinations of people, with one solve for each.
# There are as many as this budget of solves x voxels x terms allows, within the two limits.
SOLVE_BUDGET = 2**24
MIN_PROBES, MAX_PROBES = 64, 512
BATCH_NUMBERS = 2**24  # solves x voxels x terms that are held at once
MAX_BATCH = 32  # solves
MAX_KEPT_SCORES = 2**28  # outcomes; with more, their scores are computed anew for each batch
MAX_LEVERAGE = 2 / 3  # a group of one has 1
MAP_TOLERANCE, MEAN_TOLERANCE = 0.03, 1e-3


def bytes_needed(data: Data) -> int:
    """About the most memory that the maps' covariances take while they are computed."""
    rows, voxels = data.lesions.shape
    terms = len(data.terms)
    scores = 2 * rows * voxels if rows * voxels <= MAX_KEPT_SCORES else 0
    return scores + 24 * voxels * terms**2 + 56 * _batch_size(data) * voxels * terms


def _batch_size(data: Data) -> int:
    """The solves that are held at once. Many kept scores take the room of half of them."""
    rows, voxels = data.lesions.shape
    has_many_scores = MAX_KEPT_SCORES // 2 < rows * voxels <= MAX_KEPT_SCORES
    numbers = BATCH_NUMBERS // 2 if has_many_scores else BATCH_NUMBERS
    return int(np.clip(numbers // (voxels * len(data.terms)), 1, MAX_BATCH))


class Linearised:
    """A fit's scores and curvature, in a basis where X'X is the identity and the prior diagonal.

    Covariances come back in the user's units, the sandwich and the pooled one along a first axis.
    """

    def __init__(self, fit: Fit[Data]) -> None:
        self.fit = fit
        data = self.data = fit.data
        scale = data.scaling[1]
        precision = np.linalg.inv(fit.draws("cov").astype(float) * np.outer(scale, scale)).mean(0)
        stiffness, basis = linalg.eigh(precision, data.x.T @ data.x)
        basis *= np.sign(basis[abs(basis).argmax(0), np.arange(len(basis))])
        self.to_user = (basis / scale[:, None]).astype(np.float32)
        self.x = (data.x @ basis).astype(np.float32)
        self.members = people.membership(data, data.x)
        # A fit follows each person a little, and leaves their residuals too small by this factor.
        leverage = self.members.T @ (self.members @ (self.x**2).sum(1))
        self.unshrink = 1 / (1 - np.minimum(leverage, MAX_LEVERAGE))

        rows, voxels = data.lesions.shape
        is_kept = rows * voxels <= MAX_KEPT_SCORES
        self._kept = np.empty((voxels, rows), np.float16) if is_kept else None
        curvature = np.empty((voxels, len(basis), len(basis)), np.float32)
        self.roots = np.empty_like(curvature)  # of the weighted mean of x x'
        for part in voxel_blocks(data):
            score, observed, expected = _derivatives(fit, part)
            if self._kept is not None:
                self._kept[part] = score.T * self.unshrink
            curvature[part] = _weighted_squares(self.x, observed)
            self.roots[part] = self._pooled_roots(expected)
        self.solver = Solver(curvature, stiffness, data.graph.laplacian, np.argwhere(data.mask))

        self.constant = np.linalg.solve(basis, data.constant)
        self.gamma_precision = fit.priors.gamma_sd**-2
        mean = fit.moments["coefficients"].mean[: len(basis)]
        self.average_eta = data.x.mean(0) * scale @ mean

    def map_covariances(self) -> np.ndarray:
        """Of each voxel's coefficients, (2, voxels, terms, terms)."""
        result = np.zeros((2, *self.roots.shape), np.float32)
        loading, response = self._global_parameters(with_slopes=False)

        def add_up(total: np.ndarray, batches: Iterator[np.ndarray]) -> None:
            for scores in batches:
                gamma = np.tensordot(loading, scores, ((0, 1), (0, 1)))
                moves = self.solver.solve(scores, MAP_TOLERANCE)
                for part in voxel_blocks(self.data):
                    in_units = self.to_user @ (moves[part] + np.dot(response[part], gamma))
                    total[part] += in_units @ np.ascontiguousarray(in_units.mT)

        # NumPy and SciPy release the interpreter's lock, so the two variances take a core each.
        with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
            list(pool.map(add_up, result, (self._sandwich_scores(), self._pooled_scores())))
        return result

    def mean_covariances(self) -> np.ndarray:
        """Of alpha and then gamma, (2, size, size). These need no probes, as A is symmetric."""
        right = np.repeat(self.to_user.T[None] / len(self.roots), len(self.roots), axis=0)
        loadings = self.solver.solve(right, MEAN_TOLERANCE)
        global_loadings, responses = self._global_parameters(with_slopes=True)
        loadings += global_loadings @ (self.to_user @ responses.mean(0)).T
        if self.data.spatial_covariate is not None:
            loadings = np.concatenate([loadings, global_loadings[..., :1]], axis=2)
        both = np.stack([loadings, self.roots.mT @ loadings], axis=1)
        by_row = sum(
            np.tensordot(self._scores(part), both[part], (0, 0)).astype(float)
            for part in voxel_blocks(self.data)
        )
        own, pooled = np.moveaxis(np.asarray(by_row), 1, 0)  # each is (rows, terms, size)
        own = self.members @ np.einsum("ip,ipk->ik", self.x, own)
        own -= own.mean(0)
        pooled = (self.members @ pooled.reshape(len(pooled), -1)).reshape(-1, own.shape[1])
        return np.stack([own.T @ own, pooled.T @ pooled])

    def _scores(self, part: slice) -> np.ndarray:
        """The rows' scores in eta at some voxels, (voxels, rows)."""
        if self._kept is not None:
            return self._kept[part].astype(np.float32)
        return _derivatives(self.fit, part)[0].T * self.unshrink

    def _pooled_roots(self, weights: np.ndarray) -> np.ndarray:
        """Cholesky factors of the mean of x x' over people, for weights (rows, voxels).

        A person's x is their mean over visits. Changes between visits are left to the sandwich.
        """
        visits = self.members.sum(1)[:, None]
        by_person = visits * (self.members @ weights) + 1e-30
        mean = _weighted_squares(self.members @ self.x / visits, by_person / by_person.sum(0))
        ridge = 1e-5 * np.linalg.trace(mean)[:, None, None] * np.eye(self.x.shape[1])
        return np.linalg.cholesky(mean + ridge)

    def _global_parameters(self, *, with_slopes: bool) -> tuple[np.ndarray, np.ndarray]:
        """What gamma, and the prior's slopes on the intercept field, add to A^-1.

        Through `cov`, the prior learns how each term's field follows the intercept's, and carries
        that into the regions with no lesion. Those slopes hardly matter where there are lesions,
        but in a small cohort they are much of the uncertainty of a mean over the whole mask.

        Returns:
            Two arrays (voxels, terms, parameters), with any gamma first. A change g in the score
            moves each parameter by the first times g, and the coefficients follow by the second.
        """
        w = self.data.spatial_covariate
        pairs = [] if w is None else [(w, self.constant)]
        if with_slopes:
            pairs += [(self.average_eta, term) for term in linalg.null_space(self.constant[None]).T]
        fields = np.zeros((*self.roots.shape[:2], len(pairs)), np.float32)
        if not pairs:
            return fields, fields
        for number, (pattern, term) in enumerate(pairs):
            fields[..., number] = np.outer(pattern - pattern.mean(), term)
        responses = self.solver.solve(self.solver.roughness(fields), MEAN_TOLERANCE)
        information = np.tensordot(self.solver.blocks @ fields, responses, ((0, 1), (0, 1)))
        if w is not None:
            information[0, 0] += self.gamma_precision
        information += np.diag(1e-6 * information.diagonal() + 1e-20)
        loadings = responses @ np.linalg.inv(information)
        if w is not None:  # gamma takes its share of eta out of the coefficients
            responses[..., 0] -= np.outer(w, self.constant)
        return loadings, responses

    def _sandwich_scores(self) -> Iterator[np.ndarray]:
        for probes in self._probes(self.members.shape[0]):
            by_row = self.members.T @ (probes - probes.mean(0))
            yield self._combine(self.x[:, :, None] * by_row[:, None])

    def _pooled_scores(self) -> Iterator[np.ndarray]:
        count, terms = self.members.shape[0], self.x.shape[1]
        for probes in self._probes(count * terms):
            by_row = self.members.T @ probes.reshape(count, -1)
            yield self.roots @ self._combine(by_row.reshape(len(by_row), terms, -1))

    def _probes(self, size: int) -> Iterator[np.ndarray]:
        """Batches of columns whose outer products add up to the identity, or do so on average."""
        unknowns = self.roots.shape[0] * self.roots.shape[1]
        number = min(size, int(np.clip(SOLVE_BUDGET // unknowns, MIN_PROBES, MAX_PROBES)))
        normal = np.random.default_rng(0).standard_normal((size, number))
        probes = (np.linalg.qr(normal)[0] * np.sqrt(size / number)).astype(np.float32)
        yield from np.array_split(probes, -(-number // _batch_size(self.data)), axis=1)

    def _combine(self, weights: np.ndarray) -> np.ndarray:
        """Sums of the rows' scores (voxels, terms, sums), for weights (rows, terms, sums)."""
        result = np.empty((len(self.roots), *weights.shape[1:]), np.float32)
        for part in voxel_blocks(self.data):
            result[part] = np.tensordot(self._scores(part), weights, 1)
        return result


def _derivatives(fit: Fit[Data], part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each outcome's score in eta, and its observed and expected information, (rows, voxels).

    The first two are averaged over the posterior of eta, at one sd on either side of its mean.
    """
    mean, variance = predictor(fit, fit.data.x, part, np.float32)
    score, observed, expected = _of_outcomes(mean, variance, fit.data.lesions[:, part])
    return score, observed, expected


@elementwise
def _of_outcomes(mean: jax.Array, variance: jax.Array, lesions: jax.Array) -> tuple:
    sign = 2 * lesions.astype(np.float32) - 1
    low, high = sign * mean - jnp.sqrt(variance), sign * mean + jnp.sqrt(variance)
    observed = sum(jnp.clip(_mills(t) * (_mills(t) + t), 0, 1) for t in (low, high)) / 2
    marginal = mean * jax.lax.rsqrt(1 + variance)
    return sign * (_mills(low) + _mills(high)) / 2, observed, _mills(marginal) * _mills(-marginal)


def _mills(t: jax.Array) -> jax.Array:
    """phi(t) / Phi(t). Past t = 8 it is held at 5e-15, as smaller numbers are slow in float32."""
    return probit.log_cdf_and_mills(jnp.minimum(t, 8))[1]


def _weighted_squares(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X' W X at each voxel, (voxels, terms, terms), for weights (rows, voxels)."""
    pairs = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    return (weights.T @ pairs).reshape(-1, x.shape[1], x.shape[1])
