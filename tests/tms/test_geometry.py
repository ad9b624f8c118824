import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from numpyro_models.tms.geometry import GRID_POINTS, Grid, Plane, diameter, group_pulses

seeds = st.integers(0, 2**31)


@given(seeds)
def test_the_tangent_plane_keeps_distances_and_gives_the_device_back(seed):
    flat = np.random.default_rng(seed).uniform(-30, 30, (30, 2))
    device = Rotation.random(None, seed).apply(np.c_[flat, np.zeros(30)]) + np.array([40, -9, 99])
    plane = Plane.fit(device, "tangent")
    np.testing.assert_allclose(pdist(plane.project(device)), pdist(flat))
    np.testing.assert_allclose(plane.to_device(plane.project(device)), device, atol=1e-8)


def test_points_are_lifted_to_a_curved_scalp():
    points = np.random.default_rng(0).uniform(-30, 30, (40, 2))
    device = np.c_[points, 100 - (points**2).sum(axis=1) / 200]
    np.testing.assert_allclose(Plane.fit(device).to_device(np.array([10.0, 0])), [10, 0, 99.5])


@given(seeds, st.floats(-3, 4), st.sampled_from([0, 0.1, 1]))
def test_a_grid_covers_the_pulses_in_any_unit_even_on_a_line(seed, power, aspect):
    points = np.random.default_rng(seed).normal(5, 1, (20, 2)) * [1, aspect] * 10**power
    grid = Grid.covering(points)
    assert 100 < len(grid.points) < 1.2 * GRID_POINTS
    assert KDTree(grid.points).query(points)[0].max() < 0.71 * grid.step
    assert diameter(points) == pytest.approx(pdist(points).max())


@given(seeds, st.integers(3, 15), st.integers(2, 5), st.sampled_from([0, 0.05]))
def test_repeats_on_a_grid_are_grouped(seed, side, repeats, scatter):
    cells = np.tile(np.indices((side, side)).reshape(2, -1).T, (repeats, 1))
    found = group_pulses(cells + np.random.default_rng(seed).normal(0, scatter, cells.shape))
    assert list(found) == list(range(side**2)) * repeats


def test_scattered_pulses_are_cut_into_small_patches():
    points = np.random.default_rng(0).uniform(0, 80, (400, 2))
    found = group_pulses(points)
    assert 40 < found.max() < 150
    assert max(diameter(points[found == k]) for k in set(found)) <= diameter(points) / 12
