"""Log-determinants and scaling factors, against a lattice's closed forms and dense algebra."""

import numpy as np
import pytest
from scipy import fft, stats

from numpyro_models import InputError
from numpyro_models.spatial import Graph, factorisation
from numpyro_models.spatial.scaling import scaling_factors
from numpyro_models.spatial.spectrum import log_pseudo_determinant, spectrum

SLOPES = np.geomspace(1e-4, 1e9, 60)[:, None]


def lattice(*shape):
    sides = [2 - 2 * np.cos(np.pi * np.arange(side) / side) for side in shape]
    return Graph.from_mask(np.ones(shape)), sum(np.ix_(*sides)).ravel()


def worst_error(result, eigenvalues):
    exact = np.log1p(SLOPES * eigenvalues).sum(axis=1)
    return np.abs(np.log1p(SLOPES * result.values) @ result.weights - exact).max()


@pytest.fixture
def too_large(monkeypatch):
    monkeypatch.setattr(factorisation, "_MAX_NODES", 5000)


def test_small_components_are_exact():
    graph = Graph.from_points(np.random.default_rng(0).uniform(size=(200, 2)), radius=0.06)
    eigenvalues = np.linalg.eigvalsh(graph.laplacian.toarray())[graph.num_components :]
    result = spectrum(graph.laplacian, np.ones(200))
    assert (result.method, result.error, result.weights[0]) == ("exact", 0, graph.num_components)
    np.testing.assert_allclose(np.sort(result.values[1:]), eigenvalues)
    assert log_pseudo_determinant(graph.laplacian) == pytest.approx((np.log(eigenvalues).sum(), 0))


@pytest.mark.parametrize("shape", [(70, 70), (3000, 1), (400, 5), (11, 12, 13)])
def test_fitted_spectrum_keeps_its_promise(shape):
    graph, eigenvalues = lattice(*shape)
    result = spectrum(graph.laplacian, np.ones(graph.num_nodes))
    assert result.method == "fitted"
    assert max(result.error, worst_error(result, eigenvalues)) < 2e-7 * graph.num_nodes
    exact = np.log(eigenvalues[1:]).sum()
    assert log_pseudo_determinant(graph.laplacian) == pytest.approx((exact, 0))


def test_fitted_spectrum_of_a_star():
    # Nearly all eigenvalues coincide, which is the hardest case for a fixed grid.
    graph = Graph.from_edges([(0, i) for i in range(1, 1500)], 1500)
    result = spectrum(graph.laplacian, np.ones(1500))
    assert worst_error(result, np.r_[np.ones(1498), 1500]) < 2e-7 * 1500


def test_estimates_are_within_their_standard_error(too_large):
    graph, eigenvalues = lattice(20, 21, 22)
    result = spectrum(graph.laplacian, np.ones(graph.num_nodes))
    assert result.method == "estimated"
    assert worst_error(result, eigenvalues) < stats.t.isf(5e-4, 15) * result.error < 50
    estimate, error = log_pseudo_determinant(graph.laplacian)
    assert abs(estimate - np.log(eigenvalues[1:]).sum()) < stats.t.isf(5e-4, 3) * error < 300


def test_a_map_is_affordable_where_a_volume_is_not():
    assert factorisation.is_affordable(lattice(320, 320)[0].laplacian)
    assert not factorisation.is_affordable(lattice(47, 47, 47)[0].laplacian)


@pytest.mark.parametrize(("side", "tolerance"), [(10, 1e-10), (35, 1e-10), (75, 0.02)])
def test_scaling_factor_of_a_lattice(side, tolerance):
    graph, eigenvalues = lattice(side, side)
    power = fft.dct(np.eye(side), norm="ortho", axis=0) ** 2
    variances = power.T @ np.r_[0, 1 / eigenvalues[1:]].reshape(side, side) @ power
    assert scaling_factors(graph) == pytest.approx([stats.gmean(variances.ravel())], rel=tolerance)


def test_scaling_is_per_component():
    assert scaling_factors(Graph.from_edges([(0, 2)], 3)) == pytest.approx([0.25, 1])


def test_scaling_refuses_what_it_cannot_factorise(too_large):
    with pytest.raises(InputError, match="too large to scale"):
        scaling_factors(lattice(80, 80)[0])
