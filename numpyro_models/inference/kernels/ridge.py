"""Coordinates that straighten a posterior along one slow parameter, such as a Matérn range.

Such a parameter has a long tail, and the others follow it along a curved ridge, so no Gaussian
fits. Here the ridge is traced once, as the mode of the others at several values of the slow one.
The new coordinates are a score t, whose distribution is near a standard normal, and the others'
offsets from the ridge at t. That map is triangular, so its Jacobian is one derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import interpolate, optimize, special

_SCORES = np.linspace(-3.5, 3.5, 15)  # the path's knots; beyond them it goes straight on
_DEPTH = 10.0  # the rise in energy at which the tracing ends
_MAX_POINTS = 12  # on each side of the mode


class Ridge(NamedTuple):
    """A piecewise cubic path through the old coordinates.

    Attributes:
        pieces: Its coefficients (4, intervals, coordinates), highest power first.
        slow: A vector of zeros, with a 1 at the slow coordinate.
    """

    pieces: Any
    slow: Any

    @jax.jit
    def position(self, new: Array) -> tuple[Array, Array]:
        """The old coordinates of a point, and the log Jacobian there."""
        score = new @ self.slow
        within = jnp.clip(score, _SCORES[0], _SCORES[-1])
        step = _SCORES[1] - _SCORES[0]
        interval = jnp.minimum((within - _SCORES[0]) // step, len(_SCORES) - 2)
        t = within - _SCORES[0] - step * interval
        a, b, c, d = self.pieces[:, interval.astype(int)]
        slope = (3 * a * t + 2 * b) * t + c
        on_path = ((a * t + b) * t + c) * t + d + slope * (score - within)
        return on_path + new * (1 - self.slow), jnp.log(slope @ self.slow)

    @jax.jit
    def pull_back(self, new: Array, energy: Array, gradient: Array) -> tuple[Array, Array]:
        """The energy and its gradient in the new coordinates, from those in the old."""
        (_, log_jacobian), transposed = jax.vjp(self.position, new)
        return energy - log_jacobian, transposed((gradient, -jnp.ones_like(log_jacobian)))[0]


def trace_ridge(
    energy: Callable,
    mode: np.ndarray,
    factor: np.ndarray,
    slow: int,
    loose: np.ndarray | None = None,
) -> tuple[Ridge, np.ndarray] | None:
    """The ridge, and the factor of a Gaussian around 0 in its coordinates; or None if it is lost.

    Args:
        energy: A vector -> minus the log density there, and its gradient.
        mode: Where that is least.
        factor: A square root of the inverse curvature there.
        slow: The index of the slow coordinate.
        loose: The indices of coordinates that are far from normal, as in a funnel. Their mode
            says little of where their mass is, so the path does not follow it.
    """
    # Turned so that only its first column moves the slow coordinate.
    turned = factor @ np.linalg.qr(factor[slow, :, None], mode="complete")[0]
    along, across = turned[:, 0] * np.sign(turned[slow, 0]), turned[:, 1:]
    across[slow] = 0
    least = float(energy(mode)[0])
    below, above = (_follow(energy, mode, least, sign * along, across) for sign in (-1, 1))
    if not below or not above:
        return None
    points, rises = map(np.array, zip(*below[::-1], (mode, 0.0), *above, strict=True))
    if loose is not None:
        points[:, loose] = mode[loose]
        # Their width changes along the path, which the rises do not show. A flatter profile
        # leaves room in the tails for that.
        rises = rises / 2

    fine = np.linspace(points[0, slow], points[-1, slow], 4000)
    mass = np.cumsum(np.exp(-interpolate.Akima1DInterpolator(points[:, slow], rises)(fine)))
    quantiles = np.interp(special.ndtr(_SCORES), mass / mass[-1], fine)
    knots = interpolate.PchipInterpolator(points[:, slow], points)(quantiles)
    if not (np.diff(knots[:, slow]) > 0).all():
        return None
    # Harmonic means of the neighbouring secants keep the slow coordinate strictly rising.
    slopes = np.gradient(knots, _SCORES, axis=0)
    secants = np.pad(np.diff(knots[:, slow]) / np.diff(_SCORES), 1, mode="edge")
    slopes[:, slow] = 2 / (1 / secants[:-1] + 1 / secants[1:])
    pieces = interpolate.CubicHermiteSpline(_SCORES, knots, slopes).c
    unit = np.eye(len(mode))[slow]
    return Ridge(pieces, unit), np.column_stack([unit, across])


def _follow(
    energy: Callable, start: np.ndarray, least: float, step: np.ndarray, across: np.ndarray
) -> list[tuple[np.ndarray, float]]:
    """Points of the ridge on one side of the mode, each with its rise in energy."""
    found: list[tuple[np.ndarray, float]] = []
    point, rise = start, 0.0

    def objective(offset: np.ndarray, guess: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = energy(guess + across @ offset)
        if np.isfinite([value, *gradient]).all():
            return float(value) - least, np.asarray(gradient) @ across
        return np.inf, np.zeros_like(offset)

    while rise < _DEPTH and len(found) < _MAX_POINTS:
        guess, options = point + step, {"maxfun": 12, "gtol": 0.1}
        best = optimize.minimize(
            objective, np.zeros(across.shape[1]), guess, "L-BFGS-B", jac=True, options=options
        )
        if not np.isfinite(best.fun):
            break
        new = guess + across @ best.x
        step = (new - point) * (1.4 if best.fun - rise < 1.5 else 1.0)
        point, rise = new, float(best.fun)
        found.append((point, rise))
    return found
