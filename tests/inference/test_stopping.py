"""When a run ends: at a mark where its checks pass, at its cap, or when time or memory run out."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from numpyro_models import ConvergenceWarning, InputError, cluster, load_fit, resume
from numpyro_models.inference import Settings, devices, sample
from numpyro_models.inference.results import arviz_compat, diagnostics
from numpyro_models.inference.running import chains, course, footprint, runner
from numpyro_models.inference.running.problem import Problem
from numpyro_models.inference.running.stopping import CAP, MIN_DRAWS, Stopping
from numpyro_models.lesion.spec import SPEC
from tests.support.toy import assert_same_run, toy

pytestmark = [
    pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::numpyro_models.InputWarning"),
]
RUN = {"chains": 3, "warmup": 40, "thin": 2, "seed": 4, "progress": False}
RHO = 0.8


@pytest.fixture(scope="module")
def converged(tmp_path_factory):
    folder, shares = tmp_path_factory.mktemp("converged"), []
    fit = sample(toy(RHO), ess=400, out=folder, **RUN | {"progress": shares.append})
    return SimpleNamespace(fit=fit, folder=folder, shares=shares, draws=fit.options["draws"])


def record(folder):
    return json.loads((folder / "run.json").read_text())


def passes(fit, draws, ess=400):
    """Whether a run's first draws meet the limits of Vehtari et al. (2021)."""
    summary = diagnostics.summarise(fit.posterior.isel(draw=slice(draws)))
    return summary["ess_bulk"].min() >= ess and summary["r_hat"].max() <= 1.01


def test_a_run_stops_at_the_first_mark_where_its_checks_pass(converged):
    marks = [m for m in Stopping.stored(converged.fit.info).marks() if m <= converged.draws]
    assert marks[-1] == converged.draws == converged.fit.posterior.sizes["draw"]
    *earlier, last = [passes(converged.fit, mark) for mark in marks if mark >= MIN_DRAWS]
    assert last and earlier and not any(earlier)
    assert converged.fit.warnings == []


def test_the_run_folder_records_the_rule_and_the_reason(converged):
    info = record(converged.folder)
    assert info["options"]["draws"] == converged.draws
    assert info["stopping"] == {
        "most": 2667,  # four times 4 x 1,000 iterations, in 3 chains thinned by 2
        "when_converged": True,
        "ess": 400,
        "max_seconds": None,
        "reason": "converged",
    }
    assert_same_run(load_fit(converged.folder), converged.fit)


def test_the_progress_never_falls_and_ends_at_one(converged):
    assert 0 <= converged.shares[0] < converged.shares[-2] < converged.shares[-1] == 1
    assert np.diff(converged.shares).min() >= -1e-12


def test_checking_changes_no_draw_and_a_given_length_is_kept(converged):
    fixed = sample(toy(RHO), draws=converged.draws, **RUN)
    assert_same_run(fixed, converged.fit)
    assert fixed.info["stopping"]["reason"] == "draws"
    longer = sample(toy(RHO), draws=2 * converged.draws + 1, ess=400, **RUN)
    assert longer.posterior.sizes["draw"] == 2 * converged.draws + 1


@pytest.mark.parametrize("share", [pytest.param(0.5, marks=pytest.mark.thorough), 0.99])
def test_an_interrupted_run_stops_where_an_unbroken_one_does(
    converged, share, tmp_path, monkeypatch
):
    class Interrupted(chains.Chain):
        def _advance(self, iterations, most_draws):
            if self.number == 1 and self.kept >= share * converged.draws:
                raise KeyboardInterrupt
            return super()._advance(iterations, min(most_draws, 3))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "Chain", Interrupted)
        sample(toy(RHO), ess=400, out=tmp_path, **RUN)
    assert_same_run(resume(tmp_path, target=toy(RHO), progress=False), converged.fit)
    assert record(tmp_path)["stopping"] == converged.fit.info["stopping"]


@pytest.mark.thorough
def test_resuming_can_change_the_rule(converged, tmp_path):
    def resumed(**rule):
        return resume(tmp_path, target=toy(RHO), progress=False, **rule)

    sample(toy(RHO), draws=37, out=tmp_path, **RUN)
    assert_same_run(resumed(ess=400), converged.fit)
    assert_same_run(resumed(), converged.fit)
    more = resumed(ess=1000)
    draws = more.options["draws"]
    assert passes(more, draws, ess=1000) and draws > converged.draws
    assert resumed(draws=draws + 1).info["stopping"]["reason"] == "draws"
    assert record(tmp_path)["options"]["draws"] == draws + 1


def test_a_lower_aim_stops_sooner_without_a_warning(converged):
    fit = sample(toy(RHO), ess=50, **RUN)
    assert MIN_DRAWS <= fit.options["draws"] < converged.draws
    assert 50 <= fit.summary["ess_bulk"].min() < 400
    assert fit.warnings == []


def test_a_run_that_reaches_its_cap_warns():
    slow = replace(toy(0.999), defaults=Settings(chains=2, warmup=10, draws=60))
    with pytest.warns(ConvergenceWarning, match="Too few effective draws.*resume DIR --draws"):
        fit = sample(slow, ess=400, progress=False)
    assert (fit.options["draws"], fit.info["stopping"]["reason"]) == (CAP * 60, "cap")


@pytest.mark.thorough
def test_a_run_goes_on_while_the_chains_disagree_on_a_streamed_field():
    target = replace(toy(0.99), unchecked=["x"], defaults=Settings(draws=5000))
    fit = sample(target, ess=400, **RUN)
    assert fit.info["stopping"]["reason"] == "converged" and fit.warnings == []
    assert fit.moments["field"].r_hat.max() <= diagnostics.FIELD_R_HAT
    alone = sample(replace(target, unchecked=["x", "field"]), ess=400, **RUN)
    assert alone.options["draws"] < fit.options["draws"]


def test_a_run_stops_before_its_draws_outgrow_the_memory(monkeypatch):
    monkeypatch.setattr(footprint.Budget, "allows", lambda self, draws: draws <= 200)
    fit = sample(toy(0.99), ess=400, **RUN)
    assert (fit.options["draws"], fit.info["stopping"]["reason"]) == (180, "memory")
    assert "180 draws a chain, as more would not fit in memory" in fit.warnings[0]


@pytest.fixture
def clock(monkeypatch):
    """A clock on which each iteration of each chain takes 1/64 s, and nothing else takes time."""
    made = []

    class Timed(chains.Chain):
        def __init__(self, *args):
            super().__init__(*args)
            made.append((self, self.iteration))

    def now():
        return sum(chain.iteration - first for chain, first in made) / 64

    monkeypatch.setattr(runner, "Chain", Timed)
    monkeypatch.setattr(devices, "cores", lambda: 1)
    for module in (chains, course, runner):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=now, perf_counter=now))
    return now


def test_a_run_uses_its_time_and_no_more_and_can_be_resumed(converged, clock, tmp_path):
    with pytest.warns(ConvergenceWarning, match=r"max.time`? ran out.*resume DIR"):
        fit = sample(toy(RHO), ess=400, max_time="15s", out=tmp_path, **RUN)
    assert clock() == 15
    assert fit.options["draws"] == (15 * 64 / 3 - 40) / 2
    stopping = record(tmp_path)["stopping"]
    assert (stopping["reason"], stopping["max_seconds"]) == ("time", 15)
    resume(tmp_path, target=toy(RHO), max_time="3s", progress=False)
    assert clock() == 18
    whole = resume(tmp_path, target=toy(RHO), max_time="1h", progress=False)
    assert_same_run(whole, converged.fit)
    assert whole.warnings == []


def test_a_converged_run_that_its_time_cuts_short_has_a_note_and_no_warning(clock):
    fit = sample(toy(0.0), draws=100_000, max_time="1m", **RUN)
    assert fit.options["draws"] == (60 * 64 / 3 - 40) / 2
    assert fit.warnings == [] and "ran out" in fit.info["notes"][-1]


def test_time_that_runs_out_in_warm_up_loses_nothing(converged, clock, tmp_path):
    with pytest.raises(InputError, match=r"before warm-up had ended. Allow more time"):
        sample(toy(RHO), ess=400, max_time="1s", **RUN)
    with pytest.raises(InputError, match=r"before warm-up had ended.*resume DIR"):
        sample(toy(RHO), ess=400, max_time="1s", out=tmp_path, **RUN)
    # The first chain now has draws and the others have none. The limit still holds.
    before = clock()
    with pytest.raises(InputError, match="before warm-up had ended"):
        resume(tmp_path, target=toy(RHO), max_time="0.25s", progress=False)
    assert clock() - before <= 0.25 + chains.CHUNK_SECONDS
    assert_same_run(resume(tmp_path, target=toy(RHO), max_time="1h", progress=False), converged.fit)


@pytest.mark.thorough
def test_runs_of_unequal_length_are_merged_at_the_shorter_and_can_go_on(converged, tmp_path):
    other = RUN | {"chains": 2, "first_chain": 3}
    short = sample(toy(RHO), ess=50, out=tmp_path / "short", **other)
    draws = short.options["draws"]
    merged = cluster.merge([converged.folder, tmp_path / "short"], tmp_path / "both")
    whole = sample(toy(RHO), draws=converged.draws, **RUN | {"chains": 5})
    assert draws < converged.draws and merged.options["draws"] == draws
    assert merged.posterior.equals(whole.posterior.isel(draw=slice(draws)))
    assert f"first {draws} draws" in merged.info["notes"][-1]

    # A streamed variable cannot be cut, so each chain keeps the moments of all its draws.
    field = merged.moments["field"]
    own = [chain for fit in (converged.fit, short) for chain in fit.posterior["x"].to_numpy()]
    np.testing.assert_allclose(field.means, [x.mean(0) for x in own], atol=1e-5)
    np.testing.assert_allclose(field.squares / (draws - 1), [x.var(0, ddof=1) for x in own], 1e-4)
    again = resume(tmp_path / "both", draws=converged.draws, target=toy(RHO), progress=False)
    assert_same_run(again, whole)


@pytest.mark.parametrize(
    "rule", [{"ess": 0}, {"ess": 2.5}, {"ess": 10**7}, {"max_time": "soon"}, {"max_time": "0s"}]
)
def test_an_impossible_rule_is_refused(rule):
    with pytest.raises(InputError, match=r"(ess|max.time)`? is .*Give"):
        sample(toy(), **rule)


def test_a_model_stops_on_converging_and_a_users_target_keeps_its_length():
    def rule(spec, target, **run):
        problem = Problem(lambda: target, False, spec)
        return problem.stopping(run, *problem.settle(run))

    assert rule(SPEC, toy()) == Stopping(CAP * 1000, True)
    assert rule(SPEC, toy(), ess=800) == Stopping(2 * CAP * 1000, True, 800)
    assert rule(SPEC, toy(), chains=1) == Stopping(4 * CAP * 1000, True)
    assert rule(SPEC, toy(), draws=77) == Stopping(77)
    assert rule(SPEC, replace(toy(), approximation="svi")) == Stopping(1000)
    assert rule(None, toy()) == Stopping(1000)
    assert Stopping.stored({"options": {"draws": 250}}) == Stopping(250)


@given(st.integers(1, 10**7), st.integers(1, 10**7))
def test_the_marks_rise_by_at_most_a_quarter_and_do_not_depend_on_the_cap(most, more):
    marks, further = (list(Stopping(cap, True).marks()) for cap in (most, most + more))
    ratios = np.divide(marks[1:], marks[:-1])
    assert marks[-1] == most and ((ratios > 1) & (ratios <= 1.25)).all()
    assert marks[:-1] == further[: len(marks) - 1]
    assert list(Stopping(most).marks()) == [most]


@pytest.mark.parametrize(("ess", "minor"), [(400, ()), (400, ("slow",)), (60, ())])
def test_the_running_check_agrees_with_the_final_warnings(ess, minor):
    random, verdicts, watch = np.random.default_rng(0), set(), diagnostics.Watch(ess)
    quick = random.normal(size=(4, 4000, 2 * diagnostics.WATCHED))
    slow = signal.lfilter([1], [1, -0.8], random.normal(size=(4, 4000)))
    quick[0, 3000:, -1] += 3  # a scalar that was not among the slowest goes astray
    for length in (40, 150, 500, 3000, 4000):
        draws = {"quick": quick[:, :length], "slow": slow[:, :length], "one": np.ones((4, length))}
        dataset = xr.Dataset({n: (("chain", "draw", "i")[: v.ndim], v) for n, v in draws.items()})
        warnings = diagnostics.convergence_warnings(
            diagnostics.summarise(dataset), {}, {}, chains=4, draws=length, minor=minor, ess=ess
        )
        shortfall, shown = watch.judge(draws, minor)
        assert (shortfall > 1) == bool(warnings)
        if not minor and not warnings:
            assert shown == pytest.approx(arviz_compat.ess(draws["slow"]))
        verdicts.add(bool(warnings))
    assert verdicts == {False, True}


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_chains_that_more_draws_cannot_help_are_not_kept_running(value):
    assert diagnostics.Watch(400).judge({"x": np.full((2, 100), value)}, ()) == (0, None)
