"""Orders that narrow a sparse matrix's band."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

from numpyro_models.spatial.ordering import bandwidth, narrowed
from numpyro_models.tms import mapping


def near(points, radius):
    return sparse.csr_array(cdist(points, points) <= radius)


@given(st.integers(1, 40), st.floats(0, 1.5), st.integers(0, 2**16))
def test_the_new_order_is_a_permutation_whose_band_is_no_wider(size, radius, seed):
    random = np.random.default_rng(seed)
    pattern, start = near(random.random((size, 2)), radius), random.permutation(size)
    place = narrowed(pattern, start, rounds=20)
    rows, columns = pattern.nonzero()
    assert sorted(place) == list(range(size))
    assert bandwidth(pattern, place) == abs(place[rows] - place[columns]).max()
    assert bandwidth(pattern, place) <= bandwidth(pattern, start)


def test_a_sweep_across_a_maps_mesh_is_narrowed():
    mesh = mapping.simulate().data.mesh
    touching = sparse.csr_array(mesh.stiffness.toarray() != 0)
    pattern, sweep = touching @ touching, np.argsort(np.argsort(mesh.vertices[:, 0]))
    assert bandwidth(pattern, narrowed(pattern, sweep)) < bandwidth(pattern, sweep)
