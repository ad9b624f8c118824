"""Whole fits: the command line and its files, the two starts, NUTS, and the baselines."""

import json

import numpy as np
import pandas as pd
import pytest

from numpyro_models import load_fit
from numpyro_models.errors import InputError
from numpyro_models.inference.results.predictive import posterior_predictive
from numpyro_models.tms import sharing
from tests.support.command import run
from tests.support.sharing import tiny
from tests.support.statistics import assert_same_distribution

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_models.errors.ConvergenceWarning")

HOSTILE = "=<script>$x^$"
NAMES = {"S1": "001", "S2": HOSTILE}
# The manual's example has the same shapes, and so shares this fit's compilation.
SIMULATION = sharing.simulate(subjects=2, replicates=5, epsilon=0.7, displaced=10, knots=30)


def disguised(table):
    """Other labels, and the second subject in the other hemisphere."""
    sign = np.where(table.subject == "S2", -1, 1)
    return table.assign(subject=table.subject.map(NAMES), x=sign * table.x)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharing")
    disguised(SIMULATION.table).to_csv(folder / "pulses.csv", index=False)
    disguised(SIMULATION.truth.landmarks).to_csv(folder / "landmarks.csv", index=False)
    flags = ["--landmarks", folder / "landmarks.csv", "--mirror", HOSTILE, "--knots", 30]
    flags += ["--formula", "tilt", "--chains", 2, "--warmup", 100, "--draws", 300, "--thin", 1]
    assert not run("fit", "tms-share", folder / "pulses.csv", "--out", folder / "run", *flags)
    return folder / "run"


@pytest.fixture(scope="module")
def fit(folder):
    return load_fit(folder)


def test_the_truth_is_recovered(fit, folder):
    table, shared = pd.read_csv(folder / "replicates.csv"), SIMULATION.truth.shared
    assert 0 < shared[:5].sum() < 5 and 0 < shared[5:].sum() < 5
    assert list(table.with_others > 0.5) == list(shared)
    assert fit.posterior.epsilon.dims == ("chain", "draw", "subject")
    assert list(fit.posterior.subject) == list(NAMES.values())
    for name, truth in {"beta[001, tilt]": -0.04, "noise_scale[001]": 0.5}.items():
        assert abs(fit.summary["mean"][name] - truth) < 3.3 * fit.summary["sd"][name]
    common = pd.read_csv(folder / "shared_surface.csv")
    assert np.hypot(*common.loc[common["mean"].idxmax(), ["x", "y"]]) < 6  # half a target's step


def test_hotspots_and_surfaces_are_in_each_subjects_own_coordinates(fit, folder):
    spots = json.loads((folder / "hotspot.json").read_text())
    table = pd.read_csv(folder / "surface.csv", dtype={"subject": str})
    assert list(spots) == list(NAMES.values())
    assert set(table.subject) == {"001", f"'{HOSTILE}"}
    truth = SIMULATION.truth
    for j, (spot, (_, rows)) in enumerate(
        zip(spots.values(), table.groupby("subject", sort=False), strict=True)
    ):
        best = rows.loc[rows["mean"].idxmax()]
        for name in ("x", "y", "mean", "sd", "exceedance"):
            assert best[name] == pytest.approx(spot[name])
        assert spot["lower"] < spot["mean"] < spot["upper"]
        points = rows[["x", "y"]].to_numpy() * [1 - 2 * j, 1]
        share = truth.shared[5 * j : 5 * j + 5].mean()
        common = truth.bump(points - truth.landmarks[["x", "y"]].to_numpy()[j])
        mean = truth.level[j] + share * common + (1 - share) * truth.bump(points - truth.peaks[j])
        assert np.mean(abs(rows["mean"] - mean) < 2 * rows["sd"]) > 0.8


def test_labels_stay_text_in_the_report(folder):
    page = (folder / "report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page and "What is shared" in page


def test_predict_writes_the_rows_back(folder):
    source, out = folder.parent / "pulses.csv", folder.parent / "predicted.csv"
    assert not run("predict", folder, source, "--out", out)
    table = pd.read_csv(out)
    assert np.mean(np.log(table.mep).between(table.lower, table.upper)) > 0.92


def test_replicated_pulses_scatter_about_the_fitted_ones(fit):
    again = posterior_predictive(fit, draws=200).to_numpy()
    scores = (fit.data.pulses.response - again.mean(axis=0)) / again.std(axis=0)
    assert 0.6 < scores.std() < 1.1  # under 1, as the fit has seen them


@pytest.mark.parametrize(
    "options", [{"start": "apart"}, {"sampler": "svi"}, {"sharing": "all"}, {"threshold": 0}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        sharing.fit(SIMULATION.data, **options)


def chains(fit, *names):
    return {name: fit.posterior[name].to_numpy() for name in names}


@pytest.mark.validate
def test_chains_from_all_shared_and_all_specific_agree():
    options = {"chains": 2, "warmup": 200, "draws": 700, "thin": 2, "progress": False}
    fits = [
        sharing.fit(SIMULATION.data, start=start, seed=seed, **options)
        for seed, start in enumerate(["shared", "specific"])
    ]
    names = "epsilon", "atoms", "concentration", "field_sd", "noise_scale", "predictor"
    assert_same_distribution(*(chains(fit, *names) for fit in fits), moments=["mean"])


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.thorough),
        pytest.param({"intercepts": "replicate", "floor": 12}, marks=pytest.mark.validate),
    ],
)
def test_the_kernel_agrees_with_nuts_on_the_program(options):
    data = tiny(common=True, formula="tilt", **options)
    # NUTS only moves between groupings where the atoms are weak and their weights are even.
    even = {"concentration_shape": 12.0, "concentration_rate": 8.0}
    priors = sharing.Priors(**even, field_sd_scale=0.7, coefficient_sd=1.0)
    ours = sharing.fit(data, priors, chains=1, draws=3000, thin=1, progress=False)
    nuts = sharing.fit(
        data, priors, sampler="nuts", chains=1, warmup=200, draws=3000, progress=False
    )
    assert list(ours.posterior) == list(nuts.posterior)
    names = "epsilon", "atoms", "shared", "concentration", "field_sd", "range", "noise_sd"
    names += "beta", "predictor", *(f"{name}_sd" for name in data.effects.estimated)
    assert_same_distribution(chains(ours, *names), chains(nuts, *names), moments=["mean"])


@pytest.mark.validate
@pytest.mark.parametrize(("subjects", "form"), [(1, "none"), (2, "full")])
def test_a_single_process_finds_the_distinct_maps(subjects, form, tmp_path):
    """On a raw response of either sign, in tiny units."""
    simulation = sharing.simulate(subjects=subjects, replicates=6, epsilon=0.5)
    table = simulation.table.assign(mep=1e-6 * (np.log(simulation.table.mep) - 4))
    data = sharing.load(table, sharing=form, response="raw", knots=30)
    fit = sharing.fit(data, chains=2, draws=200, thin=1, out=tmp_path, progress=False)
    maps = np.where(simulation.truth.shared, -1, data.subject_of_replicate)
    np.testing.assert_array_equal(sharing.similarity(fit) > 0.5, maps[:, None] == maps)
    assert (fit.posterior.epsilon == (form == "full")).all()
    assert fit.posterior.sizes["process"] == 1
