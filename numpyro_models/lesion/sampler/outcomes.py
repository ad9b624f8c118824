"""The likelihood of one block of voxels, summed over the subjects in either of two ways.

`Whole` visits every outcome. `Condensed` writes a voxel's log-likelihood as

    sum over all subjects of log Phi(-eta)  +  sum over those with a lesion of logit Phi(eta),

takes the first sum from a `Rule`, and so costs little more than the lesions themselves.

Each method takes a block's `beta` (terms, width), the `offset` (1, width) that is added to its eta,
and its part of `Board.lesions`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from numpyro_models.inference.kernels import probit
from numpyro_models.inference.padding import next_multiple, padded
from numpyro_models.lesion.data import Data
from numpyro_models.lesion.inputs import bits
from numpyro_models.lesion.sampler.rule import ROUNDING, Rule

ROWS = 128  # subjects in a chunk, where the first sum is taken in full
LAYERS = 8  # lesions of each voxel in a slab of the second

Features = Callable[[jax.Array], jax.Array]
"""Rows of the design, with the terms along the first axis -> other values along that axis."""


def dot(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """A product in full float32, which a GPU would otherwise round to 10 bits."""
    return jnp.matmul(a, b, precision="highest")


def column_sums(rows: jax.Array) -> jax.Array:
    """Each column's sum, as a product: XLA would recompute a plain sum for each of its uses."""
    return dot(np.ones((1, len(rows)), np.float32), rows)


class Likelihood(NamedTuple):
    """Each voxel's log-likelihood, and its gradient in beta."""

    value: jax.Array
    score: jax.Array


@dataclass(frozen=True, eq=False)
class Whole:
    """For lesions that are booleans (subjects, width).

    Attributes:
        x: The standardised design, (subjects, terms).
        averages: The weights (groups, subjects) of each group's mean.
    """

    x: jax.Array
    averages: jax.Array

    @classmethod
    def of(cls, data: Data) -> "Whole":
        return cls(jnp.asarray(data.x, np.float32), jnp.asarray(_averages(data), np.float32))

    def likelihood(self, beta: jax.Array, offset: jax.Array, lesions: jax.Array) -> Likelihood:
        eta = dot(self.x, beta) + offset
        slope = _slope(eta, lesions)
        value = probit.log_cdf_from_mills(jnp.where(slope > 0, eta, -eta), jnp.abs(slope))
        return Likelihood(column_sums(value), dot(self.x.T, slope))

    def information(
        self, features: Features, beta: jax.Array, offset: jax.Array, lesions: jax.Array
    ) -> jax.Array:
        """The sum of the subjects' `features`, weighted by minus the second derivative in eta."""
        return dot(features(self.x.T), _bend(dot(self.x, beta) + offset, lesions))

    def fitted(
        self, beta: jax.Array, offset: jax.Array, lesions: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Each group's mean probability of a lesion, and the log-likelihood."""
        eta = dot(self.x, beta) + offset
        value = probit.log_cdf(jnp.where(lesions, eta, -eta))
        chance = jnp.where(lesions, jnp.exp(value), _complement(value))
        return dot(self.averages, chance), column_sums(value)


class Rows(NamedTuple):
    """Weighted rows of the design. Padding has the weight 0.

    Attributes:
        x: With shape (rows, terms).
        weights: With shape (1, rows).
        averages: Their weights (groups, rows) in each group's mean.
    """

    x: Any
    weights: Any
    averages: Any


@dataclass(frozen=True, eq=False)
class Condensed:
    """For lesions that are three numbers: a block's span of `slabs`, and 1 if it is taken in full.

    Attributes:
        rule: The rows that stand for all.
        everyone: All subjects, with a first axis for chunks of `ROWS`.
        slabs: The rows of the subjects who have a lesion, as (slabs, terms, LAYERS, width). The
            padding is 0, which makes eta and its logit 0.
        constant: The coefficients (terms, 1) that add 1 to every subject's eta.
    """

    rule: Rows
    everyone: Rows
    slabs: jax.Array
    constant: np.ndarray

    @classmethod
    def of(cls, data: Data, rule: Rule, voxels: np.ndarray) -> tuple["Condensed", np.ndarray]:
        """The outcomes, and each block's three numbers with shape (blocks, 3).

        `voxels` (blocks, width) has each place's voxel, or -1 for padding.
        """

        def chunks(values: np.ndarray) -> np.ndarray:
            return padded(values, next_multiple(len(values), ROWS)).reshape(-1, ROWS, len(values.T))

        averages, weights = _averages(data), rule.weights[None]
        few = Rows(data.x[rule.subjects], weights, weights * averages[:, rule.subjects])
        ones = np.ones((len(data.x), 1))
        everyone = Rows(chunks(data.x), chunks(ones).mT, chunks(averages.T).mT)
        few, everyone = jax.tree.map(lambda a: jnp.asarray(a, np.float32), (few, everyone))
        slabs, ends = _slabs(data, voxels)
        constant = data.constant[:, None].astype(np.float32)
        spans = np.column_stack([np.r_[0, ends[:-1]], ends, 0 * ends]).astype(np.int32)
        return cls(few, everyone, jax.device_put(slabs), constant), spans

    def falling_back(self, lesions: jax.Array, in_full: jax.Array) -> jax.Array:
        """The field of those numbers, where the blocks marked `in_full` sum over all subjects."""
        return jnp.concatenate([lesions[..., :2], in_full.astype(np.int32)], axis=-1)

    def likelihood(self, beta: jax.Array, offset: jax.Array, lesions: jax.Array) -> Likelihood:
        beta += self.constant * offset

        def of_rows(rows: Rows) -> Likelihood:
            t = dot(-rows.x, beta)
            slope = probit.log_cdf_and_mills(t)[1]
            value = probit.fine_log_cdf_from_mills(t, slope)
            return Likelihood(dot(rows.weights, value), dot(-rows.weights * rows.x.T, slope))

        def of_slab(x: jax.Array) -> Likelihood:
            value, slope = probit.logit_and_slope(_eta(x, beta))
            return Likelihood(column_sums(value), _over_layers(x, slope))

        return self._add_up(lesions, of_rows, of_slab)

    def information(
        self, features: Features, beta: jax.Array, offset: jax.Array, lesions: jax.Array
    ) -> jax.Array:
        """As `Whole.information`. It serves for tuning alone."""
        beta += self.constant * offset

        def of_rows(rows: Rows) -> jax.Array:
            return dot(rows.weights * features(rows.x.T), _bend(dot(rows.x, beta), False))

        def of_slab(x: jax.Array) -> jax.Array:
            eta = _eta(x, beta)
            # The logit's slope s has the derivative s (s (2 Phi - 1) - eta).
            slope = probit.logit_and_slope(eta)[1]
            change = slope * (eta - slope * jax.lax.erf(eta * 0.5**0.5))
            return _over_layers(features(x), _stored(change))

        return self._add_up(lesions, of_rows, of_slab)

    def fitted(
        self, beta: jax.Array, offset: jax.Array, lesions: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """As `Whole.fitted`."""
        beta += self.constant * offset

        def of_rows(rows: Rows) -> tuple[jax.Array, jax.Array]:
            value = probit.log_cdf(dot(-rows.x, beta))
            return dot(rows.averages, _complement(value)), dot(rows.weights, value)

        def of_slab(x: jax.Array) -> tuple[float, jax.Array]:
            return 0.0, column_sums(probit.logit_and_slope(_eta(x, beta))[0])

        return self._add_up(lesions, of_rows, of_slab)

    def error(self, beta: jax.Array, offset: jax.Array) -> jax.Array:
        """How far the rule's sum is from that over all subjects, at each of some voxels."""
        beta += self.constant * offset
        condensed, by_chunk = (
            dot(rows.weights, probit.log_cdf(dot(-rows.x, beta)))
            for rows in (self.rule, self.everyone)
        )
        whole = by_chunk.sum(0)
        return jnp.abs(condensed - whole) / jnp.maximum(-whole / ROUNDING, 1)

    def _add_up(self, lesions: jax.Array, of_rows: Callable, of_slab: Callable) -> Any:
        first, last, in_full = lesions[0]

        def add_chunk(i: jax.Array, total: Any) -> Any:
            return jax.tree.map(jnp.add, total, of_rows(Rows(*(a[i] for a in self.everyone))))

        # A slab is fetched a step ahead, as XLA is slow to read one in place.
        def add_slab(i: jax.Array, carry: tuple) -> tuple:
            total, slab = carry
            return jax.tree.map(jnp.add, total, of_slab(slab)), self.slabs[i + 1]

        total = jax.tree.map(lambda sums: jnp.where(in_full, 0, sums), of_rows(self.rule))
        total = jax.lax.fori_loop(np.int32(0), in_full * len(self.everyone.x), add_chunk, total)
        return jax.lax.fori_loop(first, last, add_slab, (total, self.slabs[first]))[0]


def _slabs(data: Data, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Condensed.slabs`, and where each block's end."""
    lists, x = bits.as_sparse(data.lesions).tocsc(), data.x.astype(np.float32)
    ends = np.cumsum(-(-np.where(voxels < 0, 0, data.counts[voxels]).max(axis=1) // LAYERS))
    slabs = np.zeros((ends[-1], x.shape[1], LAYERS, voxels.shape[1]), np.float32)
    for block, first in zip(voxels, np.r_[0, ends[:-1]], strict=True):
        own = lists[:, block[block >= 0]]
        place = np.repeat(np.flatnonzero(block >= 0), np.diff(own.indptr))
        depth = np.arange(own.nnz) - np.repeat(own.indptr[:-1], np.diff(own.indptr))
        slabs[first + depth // LAYERS, :, depth % LAYERS, place] = x[own.indices]
    return slabs, ends


def _averages(data: Data) -> np.ndarray:
    return data.membership / data.membership.sum(1, keepdims=True)


def _eta(slab: jax.Array, beta: jax.Array) -> jax.Array:
    """The predictor of each lesion in a slab, (LAYERS, width)."""
    products = [slab[term] * beta[term] for term in range(len(beta))]
    return _stored(sum(products[1:], products[0]))


def _stored(values: jax.Array) -> jax.Array:
    """The same values, by way of a product, which XLA computes once and not within each use."""
    return dot(np.eye(len(values), dtype=np.float32), values)


def _over_layers(values: jax.Array, weights: jax.Array) -> jax.Array:
    """The weighted sum of (any, LAYERS, width) over its layers. XLA's own sum is far slower."""
    products = [values[:, layer] * weights[layer] for layer in range(LAYERS)]
    return sum(products[1:], products[0])


def _slope(eta: jax.Array, lesions: Any) -> jax.Array:
    """The derivative in eta of each outcome's log-likelihood."""
    mills = probit.log_cdf_and_mills(jnp.where(lesions, eta, -eta))[1]
    return mills * (2 * jnp.asarray(lesions, np.float32) - 1)


def _bend(eta: jax.Array, lesions: Any) -> jax.Array:
    """Minus its second derivative."""
    slope = _slope(eta, lesions)
    return jnp.clip(slope * (slope + eta), 0, 1)


def _complement(log_chance: jax.Array) -> jax.Array:
    """1 - exp(log_chance), more quickly than by expm1."""
    series = -log_chance * (1 + log_chance / 2)
    return jnp.where(log_chance > -1e-3, series, 1 - jnp.exp(log_chance))
