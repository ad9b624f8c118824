"""Firth's penalised logistic regression at every voxel: the paper's mass-univariate baseline."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_models.errors import ConvergenceWarning
from numpyro_models.io.text import counted
from numpyro_models.lesion.data import Data

TOLERANCE, MAX_STEP, MAX_ITERATIONS = 1e-7, 5.0, 2000
_WIDTH, _ROUND = 256, 8  # voxels in a block; iterations before the finished ones are set aside


@dataclass(frozen=True, eq=False)
class FirthFit:
    """Log odds per unit of each centred covariate, as (terms, voxels).

    Attributes:
        se: Standard errors, from the Fisher information at the estimate.
        converged: A boolean per voxel.
    """

    coefficients: np.ndarray
    se: np.ndarray
    converged: np.ndarray
    data: Data

    @property
    def z(self) -> np.ndarray:
        return self.coefficients / self.se

    def log_odds(self, x: np.ndarray) -> np.ndarray:
        """(rows, voxels), for standardised design rows such as `data.x`."""
        return (x * self.data.scaling[1]) @ self.coefficients


def firth(data: Data) -> FirthFit:
    """Maximise log-likelihood + log det(information) / 2 at each voxel on its own."""
    # Voxels with the same outcomes have the same fit, and most have no lesion at all.
    packed = np.ascontiguousarray(np.packbits(data.lesions, axis=0).T)
    _, first, copy_of = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    y, shape = data.lesions[:, first], (len(data.terms), len(first))
    beta, step, variance = np.zeros(shape), np.zeros(shape), np.ones(shape)
    objective, active = np.full(len(first), -np.inf), np.arange(len(first))
    with jax.enable_x64(True):
        for _ in range(MAX_ITERATIONS // _ROUND):
            blocks = np.resize(active, (-(-len(active) // _WIDTH), _WIDTH))
            for block in blocks:
                state = beta[:, block], step[:, block], variance[:, block], objective[block]
                found = _iterate(data.x, y[:, block], state)
                beta[:, block], step[:, block], variance[:, block], objective[block] = found
            active = active[~(np.abs(step[:, active]).max(0) < TOLERANCE)]
            if not len(active):
                break
    converged, scale = ~np.isin(copy_of, active), data.scaling[1][:, None]
    if len(active):
        voxels = counted(int(np.sum(~converged)), "voxel")
        warnings.warn(
            f"Firth regression did not converge at {voxels}. Mask "
            "them with `converged`, or use fewer terms.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return FirthFit(
        beta[:, copy_of] / scale, np.sqrt(variance[:, copy_of]) / scale, converged, data
    )


@jax.jit
def _iterate(x: jax.Array, y: jax.Array, state: tuple) -> tuple:
    """Scoring steps on the modified score, each halved until the objective does not fall."""
    terms = x.shape[1]
    pairs = (x[:, :, None] * x[:, None]).reshape(len(x), -1)

    def inverse_information(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _invert((pairs.T @ weights).reshape(terms, terms, -1))

    def once(_: int, state: tuple) -> tuple:
        beta, step, variance, objective = state
        eta = x @ (beta + step)
        p = jax.nn.sigmoid(eta)
        weights = p * (1 - p)
        inverse, log_det = inverse_information(weights)
        value = jnp.log(jnp.where(y, p, 1 - p)).sum(0) + log_det / 2
        leverage = weights * (pairs @ inverse.reshape(terms**2, -1))
        score = x.T @ (y - p + leverage * (0.5 - p))
        new = (inverse_information(weights * (1 + leverage))[0] * score).sum(1)
        new /= jnp.maximum(jnp.abs(new).max(0) / MAX_STEP, 1)
        moved = beta + step, new, jnp.diagonal(inverse).T, value
        halved = beta, step / 2, variance, objective
        return jax.tree.map(lambda a, b: jnp.where(value > objective - 1e-10, a, b), moved, halved)

    return jax.lax.fori_loop(0, _ROUND, once, state)


def _invert(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Inverses and log-determinants of positive definite (P, P, voxels), by the sweep operator.

    It runs across voxels, where LAPACK would be called once for each small matrix.
    """

    def sweep(k: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        a, log_det = carry
        pivot, is_k = a[k, k], (jnp.arange(len(a)) == k)[:, None]
        row = jnp.where(is_k, -1, a[k])
        a = jnp.where(is_k | is_k[:, None], 0, a) - row[:, None] * (row / pivot)
        return a, log_det + jnp.log(pivot)

    swept, log_det = jax.lax.fori_loop(0, len(matrices), sweep, (matrices, 0 * matrices[0, 0]))
    return -swept, log_det
