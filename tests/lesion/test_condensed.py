"""The condensed likelihood against the full one: its sums, its guard, and the posterior."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from numpyro_models import ResultWarning, lesion, resume
from numpyro_models.lesion import spec
from numpyro_models.lesion.sampler import board as layout
from numpyro_models.lesion.sampler import guard
from numpyro_models.lesion.sampler.conditionals import Parameters
from numpyro_models.lesion.sampler.rule import MAX_SHARE, ROUNDING, TOLERANCE, find_rule
from tests.support.lesions import cohort, real_strokes
from tests.support.statistics import assert_same_distribution
from tests.support.toy import assert_same_run

pytestmark = [
    pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::numpyro_models.InputWarning"),
]
GAMMA = np.float32(0.5)
RUN = {"chains": 2, "warmup": 300, "thin": 4, "progress": False}


@pytest.fixture(scope="module")
def data():
    """300 simulated subjects in two groups, and 210 voxels, some of which have no lesion."""
    maps, table, mask, white = cohort(subjects=300)
    maps[:, 1, 1] = False
    table["score"] = np.random.default_rng(1).gamma(2, size=len(table))
    options = {"mask": mask, "spatial_covariate": white, "group": "kind"}
    return lesion.Data.from_arrays(maps, table, formula="0 + kind + age + score", **options)


@pytest.fixture(scope="module")
def rule(data):
    return find_rule(data)


@pytest.fixture(scope="module")
def beta(data):
    """Coefficients (terms, voxels) for rare lesions and for common ones."""
    random, voxels = np.random.default_rng(0), len(data.counts)
    levels = np.outer(data.constant, random.uniform(-3.5, 0, voxels))
    return np.float32(levels + random.normal(0, 0.12, levels.shape))


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(layout, "CONDENSED_WIDTH", 64)


def spoilt(rule):
    return rule._replace(weights=1.2 * rule.weights)


def test_a_few_subjects_stand_for_each_group(data, rule, beta):
    assert len(set(rule.subjects)) == len(rule.subjects) <= MAX_SHARE * len(data.x)
    assert (rule.weights > 0).all()
    terms = special.log_ndtr(-data.x @ beta)
    for members in data.membership:
        weights = rule.weights * members[rule.subjects]
        assert abs(weights @ terms[rule.subjects] - members @ terms).max() < TOLERANCE
        assert weights.sum() == pytest.approx(members.sum(), rel=1e-3)


def test_categories_are_condensed_exactly_and_many_covariates_not_at_all():
    maps, table, mask, _ = cohort(subjects=130)
    data = lesion.Data.from_arrays(maps, table, formula="kind", mask=mask)
    rule = find_rule(data)
    assert list(rule.weights) == [65, 65] and set(table["kind"][rule.subjects]) == {"a", "b"}
    many = pd.DataFrame(np.random.default_rng(0).normal(size=(130, 8)), columns=list("abcdefgh"))
    data = lesion.Data.from_arrays(maps, many, formula=" + ".join(many), mask=mask)
    assert find_rule(data) is None


@pytest.mark.parametrize("in_full", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_the_sums_are_the_dense_ones(data, rule, beta, in_full):
    """After falling back the rule has no part in them, so there it is a wrong one."""
    board = layout.Board.of(data, rule=spoilt(rule) if in_full else rule)
    assert board.degree.shape[1] > 1 and not board.inside.all()
    board = guard.guarded(board, guard.Guard.start(board).in_full | in_full)
    outcomes = board.outcomes

    def block(arrays):
        information = outcomes.information(jnp.square, *arrays)
        return *outcomes.likelihood(*arrays), information, *outcomes.fitted(*arrays)

    @jax.jit
    def ours(beta):
        fields = board.map_blocks(block, (board.to_field(beta), GAMMA * board.w, board.lesions))
        return [board.from_field(field) for field in fields]

    value, score, information, probability, kept_value = ours(beta)
    eta, sign = data.x @ beta + GAMMA * data.spatial_covariate, np.where(data.lesions, 1, -1)
    terms = special.log_ndtr(sign * eta)
    slope = sign * np.exp(stats.norm.logpdf(eta) - terms)
    means = [special.ndtr(eta[members]).mean(0) for members in data.membership]
    for found in (value, kept_value):
        np.testing.assert_allclose(found[0], terms.sum(0), rtol=0, atol=guard.BOUND)
    # The score and the information only shape proposals. A score's own sd is about 5 here.
    np.testing.assert_allclose(score, data.x.T @ slope, rtol=0, atol=0.05)
    np.testing.assert_allclose(information, data.x.T**2 @ (slope * (slope + eta)), 0.01, 0.1)
    np.testing.assert_allclose(probability, means, rtol=1e-3, atol=1e-5)


def test_the_guard_marks_the_blocks_that_pass_the_bound(data, rule, beta):
    board, warmup = layout.Board.of(data, rule=rule), 1024
    start = guard.Guard.start(board)

    @jax.jit
    def check(beta, before, iteration):
        state = Parameters(board.to_field(beta), GAMMA, np.eye(len(beta)))
        return guard.check(board, state, before, iteration, warmup)

    def visit_every_voxel(beta, found, first):
        for turn in range(board.degree.shape[3] // guard.TRIED):
            found = check(beta, found, first + turn * guard.PERIOD)
        return found

    found = visit_every_voxel(beta, start, warmup)
    assert not found.in_full.any() and 0 < found.error < guard.BOUND

    voxel, wild = 77, beta.copy()
    wild[2:, voxel] = 3, -3
    terms = special.log_ndtr(-data.x @ wild[:, voxel] - GAMMA * data.spatial_covariate[voxel])
    error = abs(rule.weights @ terms[rule.subjects] - terms.sum())
    error /= max(-terms.sum() / ROUNDING, 1)
    assert error > 10 * guard.BOUND
    found = visit_every_voxel(wild, start, warmup)
    assert list(np.flatnonzero(found.in_full)) == [board.position[voxel] // board.degree.shape[3]]
    assert found.error == pytest.approx(error, abs=1e-3)
    assert guard.statistics(board, found)["condensed_share"] == 1 - 1 / found.in_full.size

    # An error in warm-up spoils no draw, and only its first half may condense a block again.
    found = visit_every_voxel(wild, start, warmup // 2)
    assert found.in_full.sum() == 1 and found.error == 0
    assert check(beta, found, warmup // 2).in_full.sum() == 1
    assert check(beta, found, warmup // 2 - guard.PERIOD).in_full.sum() == 0
    assert check(beta * np.nan, start, warmup).in_full.all()


@pytest.mark.parametrize(
    ("subjects", "options", "condensed"),
    [
        (spec.MIN_CONDENSED, {}, True),
        (spec.MIN_CONDENSED - 2, {}, False),
        (spec.MIN_CONDENSED, {"likelihood": "full"}, False),
        (spec.MIN_CONDENSED, {"sampler": "gibbs"}, False),
        (spec.MIN_CONDENSED, {"group_likelihoods": True}, False),
    ],
)
def test_which_fits_are_condensed(subjects, options, condensed, monkeypatch):
    boards = []
    monkeypatch.setattr(spec, "observer", lambda board, by_group: boards.append(board))
    maps, table, mask, _ = cohort(subjects)
    data = lesion.Data.from_arrays(maps, table, formula="0 + kind", mask=mask, group="kind")
    spec.target(data, lesion.Priors(), **options)
    assert isinstance(boards[0].outcomes, layout.Condensed) == condensed


def test_a_run_from_before_the_option_resumes_with_the_full_likelihood():
    assert spec.SPEC.with_earlier_options({"sampler": "auto"})["likelihood"] == "full"


def draws(fit):
    names = [name for name in ("alpha", "gamma", "beta_watch", "deviance") if name in fit.posterior]
    variances = np.diagonal(fit.posterior["cov"], axis1=2, axis2=3)
    return {name: fit.posterior[name] for name in names} | {"log variance": np.log(variances)}


@pytest.fixture(scope="module")
def full(data):
    return lesion.fit(data, likelihood="full", draws=2000, seed=1, **RUN)


@pytest.mark.thorough
def test_the_posterior_is_that_of_the_full_likelihood(data, full):
    fit = lesion.fit(data, draws=2000, **RUN)
    found = fit.info["likelihood"]
    assert (found["method"], found["bound"], found["share_in_full"]) == ("condensed", 0.01, 0)
    assert 0 < found["largest_error"] <= found["bound"]
    assert full.info["likelihood"] == {"method": "full"}
    assert_same_distribution(draws(fit), draws(full))


@pytest.mark.thorough
def test_with_a_wrong_rule_the_sampler_falls_back_and_is_still_exact(data, rule, full, monkeypatch):
    monkeypatch.setattr(spec, "find_rule", lambda data: spoilt(rule))
    fit = lesion.fit(data, draws=2000, **RUN)
    assert fit.info["likelihood"] == {"method": "full"}
    assert not any("condensed" in warning for warning in fit.warnings)
    assert_same_distribution(draws(fit), draws(full))


@pytest.mark.thorough
def test_a_partial_fallback_is_recorded_and_resumes_to_the_same_draws(
    data, rule, tmp_path, monkeypatch
):
    """The weights are off by so little that only the blocks with many lesions notice."""
    sum_there = -len(data.x) * np.log1p(-np.quantile(data.counts, 0.8) / len(data.x))
    off = rule._replace(weights=(1 + guard.BOUND / sum_there) * rule.weights)
    monkeypatch.setattr(spec, "find_rule", lambda data: off)
    whole = lesion.fit(data, draws=40, **RUN)
    assert 0 < whole.info["likelihood"]["share_in_full"] < 1
    lesion.fit(data, draws=13, out=tmp_path, **RUN)
    assert_same_run(resume(tmp_path, draws=40, progress=False), whole)
    assert json.loads((tmp_path / "run.json").read_text())["likelihood"] == whole.info["likelihood"]


@pytest.mark.thorough
def test_a_large_error_after_warm_up_is_a_warning(data, rule, monkeypatch):
    monkeypatch.setattr(spec, "find_rule", lambda data: spoilt(rule))
    with pytest.warns(ResultWarning, match="condensed likelihood was off by"):
        fit = lesion.fit(data, draws=20, **RUN | {"warmup": 0})
    assert fit.info["likelihood"]["largest_error"] > 10 * guard.BOUND
    assert fit.info["likelihood"]["share_in_full"] == 1


@pytest.mark.validate
def test_the_posterior_of_real_strokes_is_that_of_the_full_likelihood(shared, monkeypatch):
    monkeypatch.undo()
    data = real_strokes(shared, voxel_size=8)
    condensed = lesion.fit(data, progress=False)
    full = lesion.fit(data, likelihood="full", seed=1, progress=False)
    print(data, condensed.info["likelihood"], [fit.options["draws"] for fit in (condensed, full)])
    assert condensed.info["likelihood"]["method"] == "condensed"
    assert condensed.info["likelihood"]["largest_error"] < 10 * guard.BOUND
    assert_same_distribution(draws(condensed), draws(full))
