"""The sampler's work on fascicles. Given z all is Gaussian, and is integrated out in three stages:

1. each fascicle's two residuals, by 2 x 2 algebra;
2. the shared factor u, by a banded Cholesky factor;
3. the coefficients, which are few, with the effects of sections and donors (`section_level.py`).

Fascicles run along the last axis, and the two effects along the one before.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_models.inference.kernels.banded import Factor
from numpyro_models.inference.padding import padded
from numpyro_models.muscle.data import Data
from numpyro_models.muscle.sampler.algebra import posterior_root, times
from numpyro_models.muscle.sampler.banded import Bands
from numpyro_models.muscle.sampler.fibre_level import Products, fascicle_room, log_det_precision
from numpyro_models.muscle.sampler.section_level import Equations, SectionLevel
from numpyro_models.spatial import Graph


class Spread(NamedTuple):
    """What sets the covariance of the fascicles' effects."""

    sigma: Array
    nu: Array
    xi: Array


class Collapsed(NamedTuple):
    """Stages 1 and 2, for some columns in the space of the fibres.

    Attributes:
        root: (2, 2, fascicles). root root' is the covariance of the residuals given all else.
        explained: (columns, 2, fascicles). What the residuals can explain of each column.
        factor: Of u's precision.
        whitened: (places, columns). What u can explain of each column.
    """

    root: Array
    explained: Array
    factor: Factor
    whitened: Array


class FascicleLevel:
    """The algebra for one set of fascicles.

    Coefficients come as one vector: those that act on the intercept, as many that act on the edge
    effect, and then those of the fibre covariates. Each of the first two runs has the order of
    `sizes`: alpha, gamma, the covariates, and the effects of sections and of donors.
    """

    def __init__(self, data: Data, pad: bool = False) -> None:
        geometry = data.geometry
        self.graph = geometry.fascicle_graph
        size = fascicle_room(data, pad)
        self.degree = padded(self.graph.degree, size)
        self.bands = Bands(Graph(self.graph.edges, size), pad)
        self.section = padded(geometry.section, size)
        parts = {
            "alpha": np.ones((len(data.fascicles), 1)),
            "gamma": geometry.fascicle_edge[:, None],
            "fascicle_coef": data.design("fascicle"),
            "section_coef": data.design("section")[geometry.section],
        }
        self.sizes = {name: part.shape[1] for name, part in parts.items()}
        self.sizes |= {f"{name}_effect": int(u.max()) + 1 for name, u in data.groupings.items()}

        nested = list(data.groupings.values())
        ends = self.section[self.graph.edges]
        if np.any(ends[:, 0] != ends[:, 1]):
            # A user's graph joins sections, so that u ties their effects together. These are then
            # columns of the design like any other.
            for name, unit in data.groupings.items():
                parts[name] = np.eye(unit.max() + 1)[unit[geometry.section]]
            nested = []
        self.design = padded(np.hstack(list(parts.values())), size).T
        self.sections = SectionLevel(nested, alpha=np.array([0, len(self.design)]))

    def split(self, coef: Array) -> tuple[Array, Array]:
        """The fascicles' coefficients, with shape (2, any), and those of the fibre covariates."""
        count = 2 * sum(self.sizes.values())
        return coef[:count].reshape(2, -1), coef[count:]

    def without_nested(self, coef: Array) -> Array:
        """The entries that `Equations` has rows for: all but the nested effects."""
        upper, lower = self.split(coef)
        return jnp.concatenate([upper[:, : len(self.design)].ravel(), lower])

    def with_nested(self, coef: Array, effects: list[Array]) -> Array:
        """The whole vector, from the two results of `SectionLevel.draw`."""
        count = 2 * len(self.design)
        upper = jnp.hstack([coef[:count].reshape(2, -1), *effects])
        return jnp.concatenate([upper.ravel(), coef[count:]])

    def nested_effect(self, coef: Array) -> Array:
        """The sum of the nested effects at each fascicle, with shape (2, fascicles)."""
        upper = self.split(coef)[0]
        total = jnp.zeros((2, len(self.section)), upper.dtype)
        start = len(self.design)
        for unit, count in zip(self.sections.parents, self.sections.counts, strict=True):
            total += upper[:, start + unit[self.section]]
            start += count
        return total

    def expected(self, coef: Array) -> Array:
        """The part of beta that the coefficients give, with shape (2, fascicles)."""
        return self.split(coef)[0][:, : len(self.design)] @ self.design + self.nested_effect(coef)

    def beta(self, coef: Array, spread: Spread, u: Array, residual: Array) -> Array:
        """Each fascicle's intercept and edge effect, with shape (2, fascicles)."""
        return self.expected(coef) + spread.nu[:, None] * u + spread.sigma[:, None] * residual

    def unexplained(self, products: Products, coef: Array) -> Array:
        """X'Q (z - what the coefficients predict), with shape (2, fascicles)."""
        by_fibre_covariates = jnp.tensordot(self.split(coef)[1], products.fx, 1)
        return products.zx - times(products.xx, self.expected(coef)) - by_fibre_covariates

    def log_likelihood(self, spread: Spread, xx: Array, unexplained: Array) -> Array:
        """log p(z | spread, coefficients, rho) up to a constant, with u and the residuals gone."""
        root, explained, factor, whitened = self.collapse(spread, xx, unexplained[None])
        squares = jnp.sum(explained**2) + jnp.sum(whitened**2)
        log_dets = log_det_precision(self.graph, spread.xi) - 2 * factor.log_determinant()
        return 0.5 * (squares + log_dets) + jnp.log(root[0, 0] * root[1, 1]).sum()

    def collapse(self, spread: Spread, xx: Array, columns: Array) -> Collapsed:
        """Stages 1 and 2, for products with X under Q of shape (columns, 2, fascicles)."""
        sigma = spread.sigma[:, None]
        root = posterior_root(xx, spread.sigma)
        absorb = root.swapaxes(0, 1) * sigma
        loading = times(xx, spread.nu[:, None])
        explained = times(absorb, columns)
        absorbed = times(absorb, loading)
        information = jnp.sum(spread.nu[:, None] * loading - absorbed**2, axis=0)
        shift = jnp.sum(spread.nu[:, None] * columns - absorbed * explained, axis=1)
        diagonal = 1 + jnp.abs(spread.xi) * self.degree + information
        return Collapsed(root, explained, *self.bands.factorise(diagonal, spread.xi, shift.T))

    def equations(self, spread: Spread, products: Products) -> tuple[Equations, Collapsed]:
        """The normal equations of the coefficients with u and the residuals gone."""
        design = products.xx[:, None] * self.design[:, None]
        columns = jnp.concatenate([*design, products.fx, products.zx[None]])
        # A row per coefficient, against a column per coefficient and one for z.
        upper = jnp.einsum("jk,mlk->ljm", self.design, columns).reshape(-1, len(columns))
        lower = jnp.column_stack([upper[:, len(upper) : -1].T, products.ff, products.zf])
        collapsed = self.collapse(spread, products.xx, columns)
        by_residuals = collapsed.explained.reshape(len(columns), -1)
        explained = jnp.hstack([by_residuals, collapsed.whitened.T])
        whole = jnp.vstack([upper, lower]) - explained[:-1] @ explained.T
        return Equations(whole, self._by_section(columns, collapsed)), collapsed

    def draw_effects(
        self, key: Array, spread: Spread, xx: Array, collapsed: Collapsed, coef: Array
    ) -> tuple[Array, Array]:
        """u and the residuals given the coefficients, from the second result of `equations`."""
        root, explained, factor, whitened = collapsed
        u_key, residual_key = jax.random.split(key)
        contrast = jnp.append(-self.without_nested(coef), 1)
        alpha = self.sections.alpha
        nested = self.nested_effect(coef)

        centre = whitened @ contrast
        centre -= jnp.sum(whitened[:, alpha] * self.bands.in_band_order(nested.T), axis=1)
        u = self.bands.back_substitute(factor, centre + jax.random.normal(u_key, centre.shape))

        by_u = times(xx, spread.nu[:, None]) * u
        centre = jnp.tensordot(contrast, explained, 1)
        centre -= jnp.sum(explained[alpha] * nested[:, None], axis=0)
        centre -= times(root.swapaxes(0, 1), spread.sigma[:, None] * by_u)
        return u, times(root, centre + jax.random.normal(residual_key, centre.shape))

    def _by_section(self, columns: Array, collapsed: Collapsed) -> Array | None:
        """Each section's share of alpha's rows. The Cholesky factor keeps sections apart."""
        if not self.sections.counts:
            return None
        alpha = self.sections.alpha
        whitened = collapsed.whitened[self.bands.place].T
        by_residuals = jnp.sum(collapsed.explained[:, None] * collapsed.explained[alpha], axis=2)
        left = columns - by_residuals - whitened[:, None] * whitened[alpha]
        sums = jax.ops.segment_sum(left.transpose(2, 0, 1), self.section, self.sections.counts[0])
        return sums.transpose(1, 2, 0)
