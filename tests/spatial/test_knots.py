import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from numpyro_models.errors import InputError
from numpyro_models.spatial.knots import Knots, union

SQUARE = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])


@given(st.integers(0, 999), st.integers(3, 120), st.sampled_from([0, 0.5, 1e4]), st.booleans())
def test_every_place_in_a_window_has_a_knot_close_by(seed, count, shift, on_a_line):
    rng = np.random.default_rng(seed)
    windows = [rng.random((20, 2)) * [1, 0 if on_a_line else 3] + k * shift for k in range(2)]
    knots = Knots.covering(windows, count)
    assert len(knots) == count and pdist(knots.points).min() > 0.999 * knots.spacing
    assert knots.nearest(np.vstack(windows))[0].max() < 0.58 * knots.spacing


def test_no_knot_is_wasted_between_windows():
    knots = Knots.covering([SQUARE, SQUARE + 10], 60)
    assert knots.spacing < 0.3
    assert shapely.distance(union([SQUARE, SQUARE + 10]), shapely.points(knots.points)).max() < 0.3


def test_the_basis_is_the_gaussian_kernel():
    knots = Knots(SQUARE, 1.0, 2.0)
    np.testing.assert_allclose(knots.basis([[0, 0]]), np.exp([[0, -0.25, -0.25, -0.5]]))
    np.testing.assert_allclose(
        knots.weights([[0.5, 0.5], [1e3, 1e3]]), [[0.25] * 4, [0, 0, 0, 1]], atol=1e-9
    )


def test_another_window_gets_knots_of_the_same_lattice():
    knots, window = Knots.covering([SQUARE], 40), SQUARE + 0.6
    other = knots.over(window, knots.needed(window))
    gaps = knots.nearest(other.points)[0] / knots.spacing
    assert (gaps < 1e-9).sum() >= 4 and ((gaps < 1e-9) | (gaps > 0.999)).all()
    assert other.nearest(window)[0].max() < 0.58 * knots.spacing


def test_scattered_knots_are_uniform_over_the_windows():
    windows = [SQUARE, SQUARE * [3, 1] + [2, 0]]
    knots = Knots.scattered(windows, 400, seed=1)
    assert shapely.intersects_xy(union(windows), *knots.points.T).all()
    assert abs(np.mean(knots.points[:, 0] < 1.5) - 0.25) < 3.3 * np.sqrt(0.25 * 0.75 / 400)


@pytest.mark.parametrize("arguments", [([SQUARE], 2), ([SQUARE[:1]], 9), ([SQUARE], 9, 0.0)])
def test_impossible_knots_are_refused(arguments):
    with pytest.raises(InputError):
        Knots.covering(*arguments)
