"""The plane that a map is modelled in, the grid that it is shown on, and targets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy import ndimage
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

from numpyro_models.errors import InputError

PROJECTIONS = ("xy", "tangent")
GRID_POINTS = 3000
_ROUND_STEPS = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10])


@dataclass(frozen=True, eq=False)
class Plane:
    """The map between the device's coordinates and the two that are modelled.

    Attributes:
        projection: 'xy' drops z; 'tangent' uses the plane that fits the pulses best.
        origin: The plane's (0, 0), in the device's coordinates.
        axes: Rows: the plane's two axes and its normal.
        centre: Where, in the plane, `height` is expanded.
        height: A quadratic for the scalp's height over the plane; None if there is no z.
    """

    projection: str
    origin: np.ndarray
    axes: np.ndarray
    centre: np.ndarray
    height: np.ndarray | None

    @classmethod
    def fit(cls, device: np.ndarray, projection: str = "xy") -> "Plane":
        """From (n, 2) or (n, 3) coordinates. Under 'xy', z may be NaN."""
        if projection not in PROJECTIONS:
            raise InputError(f"There is no projection {projection!r}. Use xy or tangent.")
        origin, axes = np.zeros(3), np.eye(3)
        device = device[np.isfinite(device).all(axis=1)]
        if device.shape[1] == 2 or not len(device):
            return cls(projection, origin, axes, np.zeros(2), None)
        if projection == "tangent":
            origin = device.mean(axis=0)
            normal = np.linalg.eigh(np.cov(device.T))[1][:, 0]
            normal *= 1 if normal[2] >= 0 else -1
            # The first axis follows the device's x where it can, so that maps keep their look.
            first = axes[0 if abs(normal[0]) < 0.95 else 1]
            first = first - normal * (normal @ first)
            first /= np.linalg.norm(first)
            axes = np.array([first, np.cross(normal, first), normal])
        local = (device - origin) @ axes.T
        centre = local[:, :2].mean(axis=0)
        terms = _quadratic(local[:, :2] - centre)
        terms[:, 3:] *= len(np.unique(device, axis=0)) >= 12  # few places do not show curvature
        return cls(projection, origin, axes, centre, np.linalg.lstsq(terms, local[:, 2])[0])

    def project(self, device: np.ndarray) -> np.ndarray:
        if self.projection == "xy":
            return device[..., :2]
        return (device - self.origin) @ self.axes[:2].T

    def to_device(self, points: np.ndarray) -> np.ndarray:
        """Points of the plane, lifted to the scalp: x, y, and z if the data had one."""
        if self.height is None:
            return points
        height = _quadratic(points - self.centre) @ self.height
        return self.origin + points @ self.axes[:2] + height[..., None] * self.axes[2]


@dataclass(frozen=True, eq=False)
class Grid:
    """A square lattice, of which the points `inside` (rows are y) are mapped."""

    x: np.ndarray
    y: np.ndarray
    inside: np.ndarray

    @classmethod
    def covering(cls, points: np.ndarray, most: int = GRID_POINTS) -> "Grid":
        """Up to about `most` points on the convex hull of `points`, a round step apart."""
        hull = shapely.convex_hull(shapely.multipoints(points))
        least = max(np.sqrt(hull.area / most), diameter(points) / np.sqrt(10 * most))
        steps = _ROUND_STEPS * 10 ** np.floor(np.log10(least))
        step = steps[np.searchsorted(steps, least * (1 - 1e-9))]
        low, high = np.floor(points.min(axis=0) / step), np.ceil(points.max(axis=0) / step)
        x, y = (step * np.arange(a - 1, b + 2) for a, b in zip(low, high, strict=True))
        return cls(x, y, shapely.intersects_xy(hull.buffer(0.75 * step), *np.meshgrid(x, y)))

    @property
    def step(self) -> float:
        return float(self.x[1] - self.x[0])

    @cached_property
    def points(self) -> np.ndarray:
        return np.stack(np.meshgrid(self.x, self.y), axis=-1)[self.inside]

    @cached_property
    def on_edge(self) -> np.ndarray:
        """For each point, whether a neighbour is outside."""
        shifts = [np.roll(self.inside, by, axis) for by in (-1, 1) for axis in (0, 1)]
        return ~np.all(shifts, axis=0)[self.inside]

    def image(self, values: np.ndarray) -> np.ndarray:
        """A value per point, as a matrix with NaN outside."""
        image = np.full(self.inside.shape, np.nan)
        image[self.inside] = values
        return image

    def smooth(self, values: np.ndarray, steps: float) -> np.ndarray:
        """Gaussian-weighted means of the values, with an sd of `steps` grid steps."""
        total, weight = (
            ndimage.gaussian_filter(image, steps, mode="constant")[self.inside]
            for image in (np.nan_to_num(self.image(values)), self.inside.astype(float))
        )
        return total / weight


def diameter(points: np.ndarray) -> float:
    """The greatest distance between two points of a plane."""
    corners = shapely.get_coordinates(shapely.convex_hull(shapely.multipoints(points)))
    return float(pdist(corners).max(initial=0))


def group_pulses(points: np.ndarray) -> np.ndarray:
    """Number the places that pulses were aimed at, from 0, in the order of their first pulse.

    Repeats at a place show as a jump in the heights of a complete-linkage tree. Scattered pulses
    show none, and are cut into patches no wider than a twelfth of the map.
    """
    if len(points) < 2:
        return np.zeros(len(points), int)
    tree = hierarchy.linkage(points, "complete")
    heights, width = tree[:, 2], tree[-1, 2]
    jumps = heights[1:] / np.maximum(heights[:-1], 1e-3 * width + 1e-300)
    places = len(points) - 1 - np.arange(len(jumps))
    jumps[(places > len(points) / 2) | (places < 4) | (heights[:-1] > width / 6)] = 0
    cut = heights[jumps.argmax()] if jumps.max(initial=0) > 1.5 else width / 12
    labels = hierarchy.fcluster(tree, cut, "distance")
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _quadratic(points: np.ndarray) -> np.ndarray:
    u, v = np.moveaxis(points, -1, 0)
    return np.stack([np.ones_like(u), u, v, u * u, u * v, v * v], axis=-1)
