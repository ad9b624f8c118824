import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from numpyro_models.errors import InputError
from numpyro_models.spatial import Graph
from numpyro_models.spatial.outlines import alpha_shape

GRID = np.mgrid[:11, :11].reshape(2, -1).T.astype(float)
U_SHAPE = GRID[(np.abs(GRID[:, 0] - 5) > 2) | (GRID[:, 1] < 3)]


def lengths(points, graph):
    return np.linalg.norm(points[graph.edges[:, 0]] - points[graph.edges[:, 1]], axis=1)


def test_follows_a_concavity_and_cuts_the_links_across_it():
    shape = alpha_shape(U_SHAPE, alpha=0.8)
    # The square, less the notch, plus a half cell in each of its two corners.
    assert shape.polygon.area == pytest.approx(100 - 6 * 8 + 1, abs=0.02)
    assert lengths(U_SHAPE, shape.graph).max() == pytest.approx(np.sqrt(2))
    assert lengths(U_SHAPE, Graph.from_points(U_SHAPE)).max() >= 6


def test_automatic_alpha_sees_the_concavity_in_any_units():
    points = U_SHAPE + np.random.default_rng(0).normal(0, 0.05, U_SHAPE.shape)
    shape, moved = alpha_shape(points), alpha_shape(1e-3 * points + [400, -90])
    assert not shape.polygon.contains(shapely.Point(5, 7))
    np.testing.assert_array_equal(shape.graph.edges, moved.graph.edges)


def test_infinite_alpha_gives_the_convex_hull():
    points = np.random.default_rng(1).random((40, 2))
    shape = alpha_shape(points, np.inf)
    assert shape.polygon.area == pytest.approx(ConvexHull(points).volume, abs=1e-4)
    np.testing.assert_array_equal(shape.graph.edges, Graph.from_points(points).edges)


def test_holes_are_filled_and_depth_is_the_distance_to_the_outside():
    ring = GRID[np.abs(GRID - 5).max(axis=1) > 2]
    shape = alpha_shape(ring, 0.8)
    np.testing.assert_allclose(shape.depth(ring), 5 - np.abs(ring - 5).max(axis=1), atol=1e-9)
    assert shape.depth([[5, 5], [20, 5]]) == pytest.approx([5, 0])
    assert shapely.Polygon(shape.outline(0.5)).bounds == pytest.approx(
        (-0.5, -0.5, 10.5, 10.5), abs=1e-3
    )


def test_a_line_is_a_chain_however_uneven():
    shape = alpha_shape(np.outer([0, 1, 2, 50, 51], [1, 2]))
    assert shape.graph.edges.tolist() == [[0, 1], [1, 2], [2, 3], [3, 4]]
    assert shape.widest_gap == pytest.approx(48 * np.sqrt(5))


@given(
    st.lists(st.tuples(st.integers(0, 12), st.integers(0, 12)), min_size=1, max_size=40),
    st.sampled_from([None, 0.1, 2.0, np.inf]),
    st.sampled_from([0.0, 1e-9, 0.2]),
)
def test_any_points_give_one_valid_piece_and_a_connected_graph(cells, alpha, jitter):
    points = np.array(cells) + jitter * np.random.default_rng(0).normal(size=(len(cells), 2))
    shape = alpha_shape(points, alpha)
    assert shape.polygon.is_valid and not shape.polygon.interiors
    assert shapely.contains_xy(shape.polygon, *points.T).all()
    assert shapely.contains_xy(shapely.Polygon(shape.outline(0.4)), *points.T).all()
    assert shape.graph.num_components == 1
    assert shape.depth(points).min() == 0


@pytest.mark.parametrize("alpha", [0, -1, np.nan])
def test_refuses_a_radius_that_is_not_positive(alpha):
    with pytest.raises(InputError, match="positive radius"):
        alpha_shape(GRID, alpha)
