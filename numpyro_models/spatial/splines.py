"""Spline bases: truncated powers on the unit interval, and cubic B-splines."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline


@dataclass(frozen=True)
class Spline:
    """Polynomials up to `degree`, then (x - knot)_+^degree for each knot.

    The polynomials are Legendre's, orthonormal on [0, 1]: 1, sqrt(12) (x - 1/2),
    sqrt(180) ((x - 1/2)^2 - 1/12), and so on.
    """

    degree: int
    knots: tuple[float, ...] = ()

    @classmethod
    def at_quantiles(cls, x: ArrayLike, degree: int, num_knots: int) -> "Spline":
        """Knots at equally spaced quantiles of `x`, or of its distinct values if some would tie."""
        x = np.round(np.asarray(x, float), 12)
        shares = np.linspace(0, 1, num_knots + 2)
        quantiles = np.quantile(x, shares)
        if not (np.diff(quantiles) > 0).all():
            quantiles = np.quantile(np.unique(x), shares)
        return cls(degree, tuple(quantiles[1:-1].tolist()))

    @property
    def size(self) -> int:
        return self.degree + 1 + len(self.knots)

    @property
    def terms(self) -> list[str]:
        polynomials = [f"degree {power}" for power in range(self.degree + 1)]
        return polynomials + [f"knot {number + 1}" for number in range(len(self.knots))]

    def basis(self, x: ArrayLike) -> np.ndarray:
        """The (points, size) matrix of all basis functions at the points `x`."""
        x = np.atleast_1d(np.asarray(x, float))
        norms = np.sqrt(2 * np.arange(self.degree + 1) + 1)
        beyond = x[:, None] - np.asarray(self.knots)
        powers = np.where(beyond > 1e-12, beyond**self.degree, 0)
        return np.hstack([legendre.legvander(2 * x - 1, self.degree) * norms, powers])

    def average(self, low: float, high: float) -> np.ndarray:
        """The exact mean of each basis function from `low` to `high`."""
        edges = np.clip([low, *self.knots, high], low, high)
        nodes, weights = legendre.leggauss(self.degree // 2 + 1)
        widths = np.diff(edges)[:, None]
        points = edges[:-1, None] + widths * (nodes + 1) / 2
        return (widths * weights / 2).ravel() @ self.basis(points.ravel()) / (high - low)


@dataclass(frozen=True)
class CubicBSpline:
    """`size` cubic B-splines on equally spaced knots, which sum to 1 from `low` to `high`."""

    low: float
    high: float
    size: int

    def basis(self, x: ArrayLike) -> np.ndarray:
        """The (points, size) matrix. Beyond either end, it is as at that end."""
        share = (np.atleast_1d(np.asarray(x, float)) - self.low) / (self.high - self.low)
        position = np.clip(share, 0, 1) * (self.size - 3)
        return BSpline.design_matrix(position, np.arange(-3.0, self.size + 1), 3).toarray()

    @property
    def walk(self) -> np.ndarray:
        """(size, size - 1): from the steps of a random walk to coefficients that sum to zero."""
        return np.linalg.pinv(np.diff(np.eye(self.size), axis=0))
