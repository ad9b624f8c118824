"""Running means and variances (Welford's), for fields too big to keep draw by draw."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

Sums = dict[str, jax.Array]


def start(like: jax.ShapeDtypeStruct, covariance: bool) -> dict[str, np.ndarray]:
    """Empty sums for a variable of this shape, with products along its first axis if asked."""
    dtype = like.dtype if jnp.issubdtype(like.dtype, jnp.floating) else np.float32
    sums = {"mean": np.zeros(like.shape, dtype), "squares": np.zeros(like.shape, dtype)}
    if covariance and (size := like.shape[0]) > 1:
        sums["products"] = np.zeros((size * (size - 1) // 2, *like.shape[1:]), dtype)
    return sums


def update(sums: Sums, value: jax.Array, count: jax.Array) -> Sums:
    """Fold in `value`, which is draw number `count`, counted from 1."""
    n = count.astype(sums["mean"].dtype)
    step = value.astype(n.dtype) - sums["mean"]
    shrunk = step * ((n - 1) / n)
    new = {"mean": sums["mean"] + step / n, "squares": sums["squares"] + step * shrunk}
    if "products" in sums:
        rows, columns = np.triu_indices(len(value), 1)
        new["products"] = sums["products"] + step[rows] * shrunk[columns]
    return new


@dataclass(frozen=True, eq=False)
class Moments:
    """One variable's running moments. Each array has a leading axis of chains.

    Attributes:
        draws: Draws per chain.
        means: Each chain's mean.
        squares: Each chain's sum of squared deviations from that.
        products: Sums of products of deviations, for the pairs i < j along the variable's first
            axis, where the covariances were asked for.
    """

    draws: int
    means: np.ndarray
    squares: np.ndarray
    products: np.ndarray | None = None

    @classmethod
    def join(cls, parts: Sequence["Moments"]) -> "Moments":
        """All chains of `parts`, which have the same number of draws."""
        products = [part.products for part in parts if part.products is not None]
        return cls(
            parts[0].draws,
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.squares for part in parts]),
            np.concatenate(products) if products else None,
        )

    def as_if(self, draws: int) -> "Moments":
        """The same means and variances, counted as those of `draws` draws per chain."""
        if draws == self.draws:
            return self
        share = np.float32((draws - 1) / (self.draws - 1))
        products = None if self.products is None else share * self.products
        return Moments(draws, self.means, share * self.squares, products)

    def row(self, index: int) -> "Moments":
        """The moments at one index of the variable's first axis."""
        return Moments(self.draws, self.means[:, index], self.squares[:, index])

    @property
    def mean(self) -> np.ndarray:
        """The mean over all chains, in the variable's shape."""
        return self.means.mean(0, dtype=float)

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation over all chains, in the variable's shape."""
        return np.sqrt(self._pool(self.squares, (self.means - self.mean) ** 2))

    @property
    def r_hat(self) -> np.ndarray:
        """Gelman and Rubin's ratio between whole chains; NaN with one chain or one draw."""
        if len(self.means) < 2 or self.draws < 2:
            return np.full(self.means.shape[1:], np.nan)
        within = self.squares.mean(0, dtype=float) / (self.draws - 1)
        between = self.means.var(0, ddof=1, dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.sqrt(1 - 1 / self.draws + between / within)

    def covariance(self, index: slice | np.ndarray = slice(None)) -> np.ndarray:
        """For a variable of shape (P, M), the (P, P, m) covariances at `index` along M."""
        apart = self.means[..., index].astype(float)
        apart -= apart.mean(0)
        size = apart.shape[1]
        if self.products is None and size > 1:
            raise ValueError("Covariances were not kept for this variable.")
        result = np.empty((size, *apart.shape[1:]))
        result[np.diag_indices(size)] = self._pool(self.squares[..., index], apart**2)
        if self.products is not None:
            i, j = np.triu_indices(size, 1)
            pooled = self._pool(self.products[..., index], apart[:, i] * apart[:, j])
            result[i, j] = result[j, i] = pooled
        return result

    def _pool(self, within: np.ndarray, between: np.ndarray) -> np.ndarray:
        total = within.sum(0, dtype=float) + self.draws * between.sum(0)
        return total / max(self.draws * len(self.means) - 1, 1)
