import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from numpyro_models import InputError
from numpyro_models.spatial import NearestNeighbours


@given(st.integers(1, 80), st.integers(1, 12), st.integers(1, 3), st.sampled_from([0, 9]))
def test_matches_brute_force(n, k, dimensions, decimals):
    # Rounding to whole numbers makes ties and duplicates.
    points = np.random.default_rng(n).normal(size=(n, dimensions)).round(decimals)
    neighbours, distance = NearestNeighbours(points, k), cdist(points, points)
    order = neighbours.order
    assert sorted(order) == list(range(n))
    assert np.all(neighbours.parents[order[0]] == -1)
    for position, point in enumerate(order[1:], 1):
        earlier, parents = order[:position], neighbours.parents[point]
        parents = parents[parents >= 0]
        assert set(parents) <= set(earlier)
        np.testing.assert_allclose(distance[point, parents], np.sort(distance[point, earlier])[:k])
        gaps = distance[:, earlier].min(axis=1)
        assert gaps[point] == pytest.approx(gaps.max())


def test_needs_a_neighbour():
    with pytest.raises(InputError, match="at least 1"):
        NearestNeighbours(np.eye(3), k=0)
