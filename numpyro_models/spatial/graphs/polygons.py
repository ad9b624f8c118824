"""Neighbours among the areas of a map."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely.geometry import shape as from_geojson

from numpyro_models.errors import InputError
from numpyro_models.spatial.graphs.identifiers import distinct_ids, listed
from numpyro_models.spatial.points import as_points
from numpyro_models.spatial.sphere import on_plane


class Areas(NamedTuple):
    """Valid shapely polygons, their ids if they have any, and whether they are in degrees."""

    shapes: np.ndarray
    ids: np.ndarray | None
    lonlat: bool

    @classmethod
    def of(cls, source: Any, ids: Any = None) -> "Areas":
        """From a GeoDataFrame, a GeoSeries, {id: polygon} or a list of polygons."""
        lonlat = bool(getattr(getattr(source, "crs", None), "is_geographic", False))
        if isinstance(ids, str):
            columns = list(getattr(source, "columns", []))
            if ids not in columns:
                raise InputError(f"The shapes have no column {ids!r}. Their columns: {columns}.")
            ids = source[ids]
        source = getattr(source, "geometry", source)
        if isinstance(source, str) or not isinstance(source, Iterable):
            raise InputError(
                f"Expected polygons, not a {type(source).__name__}. Give a list of shapely "
                "polygons, or a GeoDataFrame, as from geopandas.read_file(path)."
            )
        if ids is None and hasattr(source, "keys"):
            ids = list(source.keys())
        if isinstance(source, Mapping):
            source = source.values()
        shapes = np.fromiter(map(_as_geometry, source), dtype=object)
        names = np.arange(len(shapes)) if ids is None else distinct_ids(ids)
        if len(names) != len(shapes):
            raise InputError(f"There are {len(shapes):,} shapes, but {len(names):,} ids.")
        not_areas = (shapely.get_dimensions(shapes) != 2) | shapely.is_empty(shapes)
        if not_areas.any():
            raise InputError(
                f"These shapes are missing, empty or not polygons: {listed(names[not_areas])}. "
                "Remove them; or, for points, use Graph.from_points."
            )
        invalid = ~shapely.is_valid(shapes)
        shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure")
        return cls(shapes, None if ids is None else names, lonlat)


def touching_pairs(shapes: np.ndarray, contiguity: str, tolerance: float) -> np.ndarray:
    """The pairs (pairs, 2) of polygons that share a point ("queen") or a border ("rook")."""
    if contiguity not in ("queen", "rook"):
        raise InputError(f"The contiguity is 'queen' or 'rook', not {contiguity!r}.")
    if not 0 <= tolerance < np.inf:
        raise InputError(f"The tolerance must be a distance of 0 or more, not {tolerance}.")
    tree = shapely.STRtree(shapes)
    if tolerance:
        pairs = tree.query(shapes, "dwithin", tolerance).T
    else:
        pairs = tree.query(shapes, "intersects").T
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    if contiguity == "queen":
        return pairs
    first, second = pairs.T
    if not tolerance:
        return pairs[shapely.length(shapely.intersection(shapes[first], shapes[second])) > 0]
    # Where only two corners meet, the widened shapes overlap in a patch a few tolerances wide.
    widened = shapely.buffer(shapes, tolerance, quad_segs=2)
    overlap = shapely.intersection(widened[first], widened[second])
    return pairs[shapely.minimum_bounding_radius(overlap) > 5 * tolerance]


def nearest_pairs(places: Any, nodes: np.ndarray, num_nodes: int, lonlat: bool) -> np.ndarray:
    """Each of `nodes` paired with the nearest other place, among polygons or points (n, 2)."""
    shapes = np.asarray(getattr(places, "geometry", places))
    if shapes.dtype != object or not shapely.is_geometry(shapes).all():
        shapes = shapely.points(as_points(places, 2))
    if len(shapes) != num_nodes or num_nodes < 2:
        raise InputError(
            f"Joining islands takes a place for each of two or more nodes, but there are "
            f"{len(shapes):,} places for {num_nodes:,} nodes."
        )
    nearest = []
    for node in nodes:
        flat = shapes
        if lonlat:
            centre = shapely.get_coordinates(shapes[node])[0]
            flat = shapely.transform(shapes, partial(on_plane, centre=centre))
        distance = shapely.distance(flat[node], flat)
        distance[node] = np.inf
        nearest.append(np.nanargmin(distance))
    return np.column_stack([nodes, np.array(nearest, int)])


def _as_geometry(item: Any) -> shapely.Geometry | None:
    if isinstance(item, shapely.Geometry):
        return item
    is_geojson = isinstance(item, Mapping) and ("coordinates" in item or item.get("geometry"))
    return from_geojson(item) if is_geojson or hasattr(item, "__geo_interface__") else None
