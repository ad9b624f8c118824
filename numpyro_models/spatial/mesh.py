"""Triangle meshes in the plane, and their linear finite elements."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import Delaunay

from numpyro_models.errors import InputError
from numpyro_models.spatial.graphs.polygons import Areas
from numpyro_models.spatial.points import as_points

MAX_VERTICES = 1_000_000
MAX_DENSE_VERTICES = 5000
_MAX_HALVINGS = 12
_GROWTH = 1.3  # From one ring of the margin to the next; gentle enough to keep triangles plump.


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """`vertices` (n, 2), and `triangles` (m, 3) of 0-based vertex numbers.

    A field has a value at each vertex and is linear within each triangle.
    """

    vertices: np.ndarray
    triangles: np.ndarray

    def __post_init__(self) -> None:
        vertices = as_points(self.vertices, 2)
        triangles = np.array(self.triangles)
        if (
            triangles.shape[1:] != (3,)
            or triangles.dtype.kind not in "iu"
            or not np.array_equal(np.unique(triangles), np.arange(len(vertices)))
        ):
            raise InputError(
                "Triangles must be integers of shape (m, 3) that use every vertex from 0 to "
                f"{len(vertices) - 1}, and no other."
            )
        flat = np.flatnonzero(_is_flat(vertices[triangles]))
        if flat.size:
            raise InputError(f"Triangle {flat[0]} has no area. Remove it from the mesh.")
        for name, array in (("vertices", vertices), ("triangles", triangles)):
            array.setflags(write=False)
            object.__setattr__(self, name, array)

    def __repr__(self) -> str:
        return f"Mesh({self.num_vertices} vertices, {len(self.triangles)} triangles)"

    @classmethod
    def from_points(
        cls, points: ArrayLike, *, spacing: float | None = None, margin: float | None = None
    ) -> "Mesh":
        """Equilateral triangles over the points' convex hull, inside a margin of coarser ones.

        Args:
            points: Coordinates with shape (n, 2). For longitude and latitude, see `on_plane`.
            spacing: The side of the inner triangles; keep it under a fifth of the field's range.
                The default is 1/30 of the hull's diameter.
            margin: How far the mesh reaches beyond the hull. The field's variance is inflated
                within about one range of the edge. The default is half the diameter.
        """
        coordinates = as_points(points, 2)
        centre = coordinates.mean(axis=0)
        hull = shapely.multipoints(coordinates - centre).convex_hull
        diameter = 2 * shapely.minimum_bounding_radius(hull)
        if diameter == 0 and spacing is None:
            raise InputError("All the points are at one place, so give the mesh a spacing.")
        spacing = diameter / 30 if spacing is None else spacing
        margin = diameter / 2 if margin is None else margin
        _check_sizes(spacing, margin)
        inner = _lattice(hull.buffer(0.35 * spacing), spacing)
        vertices = np.vstack([inner, *_rings(hull, spacing, margin)])
        triangles = Delaunay(vertices).simplices
        # Vertices along a straight stretch of the boundary can form triangles with no area.
        return cls(vertices + centre, triangles[~_is_flat(vertices[triangles])])

    @classmethod
    def from_polygon(
        cls, boundary: Any, *, spacing: float | None = None, margin: float = 0.0
    ) -> "Mesh":
        """Triangles that fill a region exactly, so that a field does not cross its bays and holes.

        The field's variance is doubled along the boundary, and inflated within about one range of
        it. Every corner of the boundary becomes a vertex, so simplify a detailed coastline first.

        Args:
            boundary: A shapely polygon or multipolygon; or several, as a list or a GeoDataFrame,
                whose union is taken.
            spacing: The side of the triangles, in the boundary's units. The default is 1/30 of
                its diameter.
            margin: Widen the region by this distance first.
        """
        areas = Areas.of([boundary] if isinstance(boundary, shapely.Geometry) else boundary)
        if areas.lonlat:
            raise InputError(
                "A mesh is flat, but this boundary is in degrees. Project it first, for example "
                "with boundary.to_crs(boundary.estimate_utm_crs())."
            )
        region = shapely.union_all(areas.shapes)
        spacing = shapely.minimum_bounding_radius(region) / 15 if spacing is None else spacing
        _check_sizes(spacing, margin)
        centre = shapely.get_coordinates(region.centroid)[0]
        region = shapely.transform(region, lambda points: points - centre)
        if margin:
            region = region.buffer(margin, quad_segs=2)
        vertices, triangles = _fill(region.simplify(1e-7 * spacing), spacing)
        return cls(vertices + centre, triangles)

    @property
    def num_vertices(self) -> int:
        """The number of vertices, which is the length of a field on the mesh."""
        return len(self.vertices)

    @cached_property
    def mass(self) -> np.ndarray:
        """The diagonal of the lumped mass matrix C: a third of the area around each vertex."""
        areas = np.abs(_signed_areas(self.vertices[self.triangles]))
        return np.bincount(self.triangles.ravel(), np.repeat(areas / 3, 3))

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """G, for which field' G field is the integral of the field's squared gradient."""
        corners = self.vertices[self.triangles]
        sides = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        local = sides @ sides.mT / np.abs(4 * _signed_areas(corners))[:, None, None]
        rows, columns = np.repeat(self.triangles, 3, axis=1), np.tile(self.triangles, 3)
        return sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues and dense eigenvectors V, with G V = C V diag(values) and V' C V = I."""
        if self.num_vertices > MAX_DENSE_VERTICES:
            raise InputError(
                f"This mesh has {self.num_vertices:,} vertices, and its dense modes are limited to "
                f"{MAX_DENSE_VERTICES:,}. Use a wider spacing, or sample the sparse SPDE field."
            )
        root = np.sqrt(self.mass)
        values, vectors = np.linalg.eigh(self.stiffness.toarray() / np.outer(root, root))
        return np.maximum(values, 0), vectors / root[:, None]

    def locate(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """For each point, its triangle's vertices and their barycentric weights, both (n, 3)."""
        coordinates = as_points(points, 2)
        found, triangle = self._tree.query_nearest(
            shapely.points(coordinates), 1e-6 * np.sqrt(self.mass.min()), all_matches=False
        )
        outside = np.setdiff1d(np.arange(len(coordinates)), found)
        if outside.size:
            raise InputError(
                f"Point {outside[0]}, at {coordinates[outside[0]].tolist()}, lies outside the mesh "
                f"({outside.size} in all). Build the mesh on these points too."
            )
        corners = self.triangles[triangle]
        spokes = self.vertices[corners] - coordinates[:, None]
        opposite = _cross(np.roll(spokes, -1, axis=1), np.roll(spokes, 1, axis=1))
        return corners, opposite / opposite.sum(axis=1, keepdims=True)

    def projector(self, points: ArrayLike) -> sparse.csr_array:
        """A, of shape (points, vertices): A @ field is the field at the points."""
        corners, weights = self.locate(points)
        starts = np.arange(0, corners.size + 1, 3)
        shape = len(corners), self.num_vertices
        return sparse.csr_array((weights.ravel(), corners.ravel(), starts), shape)

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.polygons(self.vertices[self.triangles]))


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _signed_areas(corners: np.ndarray) -> np.ndarray:
    return _cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def _is_flat(corners: np.ndarray) -> np.ndarray:
    """Whether each triangle, of shape (3, 2), has no area but for rounding."""
    return np.abs(_signed_areas(corners)) <= 1e-9 * np.ptp(corners, axis=1).max(axis=1) ** 2


def _check_sizes(spacing: float, margin: float) -> None:
    if not (0 < spacing < np.inf and 0 <= margin < np.inf):
        raise InputError(
            f"A mesh needs spacing > 0 and margin >= 0, but got {spacing} and {margin}."
        )


def _lattice(region: shapely.Geometry, spacing: float) -> np.ndarray:
    """The corners of equilateral triangles that lie inside a region."""
    left, bottom, right, top = np.divide(region.bounds, spacing)
    rise = np.sqrt(3) / 2
    count = (right - left) * (top - bottom) / rise
    if count > MAX_VERTICES:
        raise InputError(
            f"A spacing of {spacing:g} takes up to {count:,.0f} vertices, and the limit is "
            f"{MAX_VERTICES:,}. Use a wider spacing, in the units of the points."
        )
    column, row = np.meshgrid(
        np.arange(np.floor(left) - 1, right + 1), np.arange(np.floor(bottom / rise), top / rise + 1)
    )
    lattice = spacing * np.column_stack([(column + row % 2 / 2).ravel(), (row * rise).ravel()])
    return lattice[shapely.contains_xy(region, lattice)]


def _rings(hull: shapely.Geometry, spacing: float, margin: float) -> list[np.ndarray]:
    """Vertices on ever wider outlines of the hull, ever further apart."""
    rings: list[np.ndarray] = []
    distance, side = 0.0, spacing
    while not rings or distance < margin:
        distance += side * np.sqrt(3) / 2 if rings else side
        outline = hull.buffer(distance).exterior
        shares = np.linspace(0, 1, max(round(outline.length / side), 6), endpoint=False)
        rings.append(shapely.get_coordinates(outline.interpolate(shares, normalized=True)))
        side *= _GROWTH
    return rings


def _fill(region: shapely.Geometry, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and triangles of a Delaunay mesh whose sides follow the region's boundary.

    A stretch of the boundary that is not yet the side of a triangle is halved until it is.
    """
    inner = _lattice(region, spacing)
    inner = inner[~shapely.contains_xy(region.boundary.buffer(0.55 * spacing), inner)]
    rings = shapely.get_rings(shapely.get_parts(shapely.segmentize(region, spacing)))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    stretches = np.stack([corners[:-1], corners[1:]], axis=1)[ring[:-1] == ring[1:]]
    # Points well outside keep straight stretches off the hull, where they would make slivers.
    frame = shapely.get_coordinates(region.envelope.buffer(10 * spacing).envelope)[:4]
    for _ in range(_MAX_HALVINGS):
        outer, ends = np.unique(stretches.reshape(-1, 2), axis=0, return_inverse=True)
        vertices = np.vstack([outer, inner, frame])
        triangles = Delaunay(vertices).simplices
        sides = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=-1)
        to_key = np.array([len(vertices), 1])
        is_side = np.isin(np.sort(ends.reshape(-1, 2)) @ to_key, np.sort(sides) @ to_key)
        if is_side.all():
            inside = shapely.contains_xy(region, vertices[triangles].mean(axis=1))
            used, renumbered = np.unique(triangles[inside], return_inverse=True)
            return vertices[used], renumbered.reshape(-1, 3)
        start, end = stretches[~is_side].swapaxes(0, 1)
        middle = (start + end) / 2
        halves = np.stack([start, middle], axis=1), np.stack([middle, end], axis=1)
        stretches = np.concatenate([stretches[is_side], *halves])
    raise InputError(
        "The boundary has a gap or a spike that is too narrow to mesh. Give a small margin, or "
        "simplify the boundary."
    )
