"""Padding changes no density, and lets data sets of about one size share a compiled program."""

import hashlib

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_models import curves, muscle
from numpyro_models.curves.covariance import Covariance, Parameters
from numpyro_models.curves.sampler.coefficients import draw_coefficients
from numpyro_models.curves.sampler.design import design_of
from numpyro_models.inference.hoisting import Hoisted
from numpyro_models.inference.padding import as_input, padded, room_for
from numpyro_models.inference.running.compiled import Program
from numpyro_models.muscle.sampler import Gibbs
from numpyro_models.tms import mapping, sharing
from numpyro_models.tms.mapping.sampler.posterior import Posterior
from numpyro_models.tms.sharing.sampler import chain as sharing_chain
from numpyro_models.tms.sharing.sampler import conditionals
from numpyro_models.tms.sharing.sampler.problem import Problem
from tests.support import muscle as sections
from tests.support.curves import ragged_table
from tests.support.sharing import tiny

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::numpyro_models.InputWarning"),
]


def assert_same_but_for_padding(plain, longer):
    """Each array of `longer` begins with that of `plain`, along every axis."""

    def compare(path, a, b):
        assert np.isfinite(a).all()
        start = np.asarray(b)[tuple(map(slice, np.shape(a)))]
        np.testing.assert_allclose(start, a, 1e-7, 1e-8, err_msg=jax.tree_util.keystr(path))

    jax.tree.map_with_path(compare, plain, longer)


def digest(hoisted):
    text = hoisted.jitted.lower(hoisted.constants, *hoisted.like).as_text()
    return hashlib.sha256(text.encode()).hexdigest()


@given(st.integers(1, 10**6), st.sampled_from([1, 2, 4]))
def test_the_room_is_enough_and_wastes_little(size, per_doubling):
    room = room_for(size, per_doubling)
    assert size <= room < size + max(size / per_doubling, 8)
    assert room_for(room, per_doubling) == room


def test_there_are_few_sizes():
    assert {room_for(size) for size in range(1025, 2049)} == {1280, 1536, 1792, 2048}
    assert padded([[1, 2]], 3, -1).tolist() == [[1, 2], [-1, -1], [-1, -1]]


def test_a_number_given_as_input_stays_out_of_the_program():
    def times(number, wrap):
        return Hoisted(lambda x: x * wrap(number), np.ones(2))

    assert digest(times(2.5, as_input)) == digest(times(3.5, as_input))
    assert digest(times(2.5, float)) != digest(times(3.5, float))
    hoisted = times(0.1, as_input)
    assert hoisted.jitted(hoisted.constants, np.ones(2)).tolist() == [0.1, 0.1]


@pytest.mark.parametrize(
    "options",
    [
        {"field": "spde", "family": "weibull", "floor": 30, "random": ["target"]},
        pytest.param({"field": "matern", "family": "lognormal"}, marks=pytest.mark.validate),
        pytest.param({"field": "bym", "family": "gamma"}, marks=pytest.mark.validate),
    ],
    ids=lambda options: options["field"],
)
def test_a_padded_map_has_the_same_density(options):
    data = mapping.simulate(side=3, replicates=4, spacing=25, **options).data
    plain, longer = (Posterior.of(data, mapping.Priors(), pad) for pad in (False, True))
    assert len(longer.response) > len(plain.response)
    assert data.field != "spde" or longer.latent.layout.banded > plain.latent.layout.banded
    start = plain.starting_scores()
    scores = start + np.random.default_rng(0).normal(0, 0.4, len(start))

    def density(posterior):
        @jax.jit
        def at(scores):
            given = posterior.condition(scores)
            vector = posterior.vector(given, 0)
            remainder = posterior.remainder(given, posterior.latent.design(vector))
            spread = given.factor.log_determinant()
            return given.evidence, spread, remainder, posterior.latent.sites(vector)

        return at(scores)

    assert_same_but_for_padding(density(plain), density(longer))


@pytest.mark.parametrize(
    "by_section",
    [
        pytest.param(False, marks=pytest.mark.thorough),
        pytest.param(True, marks=pytest.mark.validate),
    ],
)
def test_padded_muscle_sections_have_the_same_conditionals(by_section):
    table = sections.donors_table() if by_section else sections.awkward_table()
    data = sections.load(table[1:], rho_formula="age" if by_section else None, **sections.FORMULAS)
    plain, longer = (Gibbs(data, muscle.Priors(), pad) for pad in (False, True))
    assert len(longer.fibres.present) > len(data.mark)
    assert longer.fibres.num_fascicles > len(data.fascicles)
    keys = jax.random.split(jax.random.key(0), 8)

    def steps(gibbs):
        """The Metropolis steps draw no value per fibre, so one key makes the same move in both."""
        fibres, random = gibbs.fibres, np.random.default_rng(0)
        sign = padded(data.sign, len(fibres.present))
        z = padded(random.normal(size=len(data.mark)), len(sign))
        u = padded(random.normal(size=len(data.fascicles)), fibres.num_fascicles, 3)

        @jax.jit
        def run(z, u):
            state = gibbs.init(keys[0], 100, sign)
            coef = 0.3 * jax.random.normal(keys[1], state.coef.shape)
            walk = plain.init(keys[0], 100, data.sign).rho_walk  # its first step follows the size
            state = state._replace(z=z, u=u, residual=state.residual + u, coef=coef, rho_walk=walk)
            mean = gibbs.mean(state)
            squares, products = fibres.squares(z - mean), fibres.products(z, state.rho)
            update_rho = gibbs.update_section_rho if by_section else gibbs.update_rho

            def move(key):
                spread = gibbs.update_spread(key, state, products).spread
                moved = update_rho(key, state, squares)
                return moved.rho, moved.z, moved.rho_walk, spread

            unexplained = gibbs.fascicles.unexplained(products, coef)
            found = (
                fibres.conditionals(z - mean, state.rho),
                squares,
                gibbs.fascicles.log_likelihood(state.spread, products.xx, unexplained),
                gibbs.fascicles.equations(state.spread, products)[0],
            )
            return found, jax.lax.map(move, keys), fibres.draw(keys[2], z, mean, state.rho, sign)

        return run(z, u)

    expected, found = steps(plain), steps(longer)
    assert_same_but_for_padding(expected[:2], found[:2])
    assert np.ptp(found[1][0], axis=0).all()  # some moves were accepted
    drawn, spare = np.split(np.asarray(found[2]), [len(data.mark)])
    assert drawn.all() and not spare.any()


@pytest.mark.thorough
def test_padded_pulses_change_none_of_the_sharing_samplers_steps():
    data, key = tiny(floor=60), jax.random.key(0)
    plain, longer = (Problem.of(data, sharing.Priors(), pad) for pad in (False, True))
    assert len(longer.response) > len(plain.response) and plain.censored.any()

    @jax.jit
    def steps(problem):
        state = sharing_chain.init(problem, key)
        precision, spatial = state.rates.precision, problem.spatial(state.field + 0.3)
        response = conditionals.impute(key, problem, spatial, precision)
        effects = conditionals.update_effects(
            key, problem, response - spatial, precision, state.effect_sd
        )
        residual = response - spatial - problem.effect(effects[1])
        rates = conditionals.update_rates(
            key, problem, residual, state.slot, state.process, state.rates
        )
        state = state._replace(response=response, coefficients=effects[1])
        return response, effects, rates, sharing_chain.collapse(problem, state)

    assert_same_but_for_padding(steps(plain), steps(longer))


@pytest.mark.thorough
def test_spare_units_change_no_curve():
    data, random = (
        curves.load(ragged_table([[4, 2], [3]]), knots=(2, 2, 1)),
        np.random.default_rng(0),
    )
    sizes = dict(zip(("group", "subject", "unit"), (s.size for s in data.splines), strict=True))
    covariances = {level: Covariance(random.normal(0, 0.5, (n, n))) for level, n in sizes.items()}
    parameters = Parameters(covariances, np.array(0.6), np.array(0.4), np.array(0.8))
    design = design_of(data, False)
    plain, longer = (
        jax.jit(lambda key, own=own: draw_coefficients(key, own, parameters))(jax.random.key(0))
        for own in (design, design.with_spare_units())
    )
    assert len(longer["unit"]) > len(plain["unit"]) == len(data.units)
    assert_same_but_for_padding(plain, longer)


def two_maps():
    tables = [mapping.simulate(side=5, replicates=4, seed=seed).table for seed in (0, 1)]
    return mapping.load(tables[0]), mapping.load(tables[1].iloc[:-7])


def two_sections():
    return muscle.simulate(600, 20, seed=0).data, muscle.simulate(570, 19, seed=1).data


def two_studies():
    tables = [sharing.simulate(subjects=2, side=4, replicates=3, seed=s).table for s in (0, 1)]
    return sharing.load(tables[0]), sharing.load(tables[1].drop(index=[3, 40, 77]))


def two_experiments():
    return [curves.simulate(groups=2, subjects=2, units=6, points=14, seed=s).data for s in (0, 1)]


@pytest.mark.parametrize(
    ("model", "pair"),
    [
        pytest.param(mapping, two_maps, marks=pytest.mark.thorough, id="mapping"),
        pytest.param(muscle, two_sections, marks=pytest.mark.thorough, id="muscle"),
        pytest.param(sharing, two_studies, marks=pytest.mark.thorough, id="sharing"),
        pytest.param(curves, two_experiments, marks=pytest.mark.validate, id="curves"),
    ],
)
def test_two_data_sets_of_about_one_size_have_one_program(model, pair):
    targets = [model.SPEC.target(data, model.Priors()) for data in pair()]
    first, second = (Program(target, target.defaults.warmup).advance for target in targets)
    assert digest(first) == digest(second)
    assert not all(map(np.array_equal, first.constants, second.constants))
