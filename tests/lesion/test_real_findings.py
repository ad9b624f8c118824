"""The controls on real lesions: nothing where there is nothing, and something where there is.

With `-s`, these print the tables of docs/lesion-validation.md.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from nilearn.image import smooth_img
from nilearn.mass_univariate import permuted_ols
from scipy import stats

from numpyro_models import lesion
from tests.support import lesion_controls as controls
from tests.support.lesions import real_strokes

pytestmark = [
    pytest.mark.validate,
    pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::numpyro_models.InputWarning"),
]
COHORTS = ["ms", "stroke 30", "stroke 130", "stroke 944"]
KINDS = ["normal", "skewed", "unbalanced", "confounded"]
HARDER_KINDS = ["unbalanced and confounded", "variance follows confounder"]


@pytest.fixture(scope="module")
def ms(shared):
    table = shared / "data" / "ms_lesions" / "subjects.csv"
    return lesion.load(table, "age + sex + lesion_volume", voxel_size=4)


@pytest.fixture(scope="module")
def stroke(shared):
    return real_strokes(shared, voxel_size=4)


@pytest.fixture
def draw_cohort(cohort, request):
    """A function that gives the cohort, or a new subset of it. Its last term is the confounder."""
    if cohort == "ms":
        return lambda rng: request.getfixturevalue("ms")
    subjects, data = int(cohort.split()[1]), request.getfixturevalue("stroke")
    data = data if subjects == 30 else controls.every_other_voxel(data)
    return lambda rng: controls.subset(data, subjects, rng)


@pytest.mark.parametrize("cohort", COHORTS)
def test_the_family_wise_error_is_5_percent(cohort, draw_cohort):
    rng = np.random.default_rng(1)
    alarms = {kind: [] for kind in KINDS + HARDER_KINDS}
    for number in range(5):
        data = draw_cohort(rng)
        for kind, found in alarms.items():
            covariates = [controls.noise(kind, data.x[:, -1], rng) for _ in range(40)]
            found.extend(controls.false_alarms(data, covariates, 39, seed=100 * number))
    print(f"\n{cohort}:", {kind: float(np.mean(found)) for kind, found in alarms.items()})
    lowest, highest = stats.binom.interval(0.998, 200, 0.05)
    for kind, found in alarms.items():
        assert (lowest if kind in KINDS else 0) <= sum(found) <= highest, kind


@pytest.mark.parametrize("cohort", COHORTS)
def test_robust_z_passes_196_at_8_percent_of_voxels_or_fewer(cohort, draw_cohort):
    rng, rows = np.random.default_rng(2), []
    for seed in range(6):
        data = draw_cohort(rng)
        columns = {kind: controls.noise(kind, data.x[:, -1], rng) for kind in KINDS}
        data = controls.with_columns(data, **columns)
        fit = lesion.fit(data, chains=1, warmup=200, draws=40, thin=4, seed=seed, progress=False)
        common, alpha = data.counts >= 5, fit.summary.filter(like="alpha[", axis=0)
        for kind in KINDS:
            effect, level = lesion.effect(fit, kind), alpha.loc[f"alpha[{kind}]"]
            rows.append(
                {
                    "kind": kind,
                    "voxels": common.sum(),
                    "posterior": np.mean(abs(effect.z[common]) > 1.96),
                    "robust": np.mean(abs(effect.robust_z[common]) > 1.96),
                    "alpha posterior": abs(level["mean"]) > 1.96 * level["sd"],
                    "alpha robust": abs(level["mean"]) > 1.96 * level["robust_sd"],
                    "old rule finds": effect.discoveries(rule="posterior").any(),
                    "old rule share": np.mean(effect.discoveries(rule="posterior") != 0),
                }
            )
    table = pd.DataFrame(rows).set_index("kind").astype(float)
    summary = table.groupby("kind", sort=False).mean()
    summary.loc["all"], summary.loc["se"] = table.mean(), table.sem()
    print(f"\n{cohort}:\n{summary.round(3).to_string()}")
    assert table["robust"].mean() <= 0.08
    if len(data.lesions) == 30:  # too few for alpha, and the fit has to say so
        assert any("intervals of alpha" in concern for concern in fit.concerns)
    else:
        assert table["alpha robust"].sum() <= stats.binom.ppf(0.999, len(table), 0.05)


# The slopes for balls that subjects get whole, and for those that they get voxel by voxel.
SLOPES = {
    "ms": ((0.8, 1.3, 2.0), (0.5, 0.8, 1.1)),
    "stroke 30": ((0.8, 1.3, 2.0), (0.4, 0.7, 1.0)),
    "stroke 130": ((0.35, 0.55, 0.75), (0.2, 0.35, 0.5)),
    "stroke 944": ((0.12, 0.19, 0.26), (0.07, 0.12, 0.17)),
}


def nilearn_p(data, fwhm, tested, seed):
    """`permuted_ols` for the last term, at the voxels that our test looks at."""
    maps = data.lesions.astype(np.float32)
    if fwhm:
        volumes = np.zeros((*data.mask.shape, len(maps)), np.float32)
        volumes[data.mask] = maps.T
        image = type(data.to_image(data.counts))(volumes, data.affine)
        maps = np.asarray(smooth_img(image, fwhm).dataobj)[data.mask].T
    found = permuted_ols(
        data.x[:, -1:], maps[:, tested], data.x[:, 1:-1], n_perm=99, random_state=seed
    )
    p = np.ones(len(tested))
    p[tested] = 10 ** -found["logp_max_t"][0]
    return p


@pytest.mark.parametrize("cohort", COHORTS)
def test_planted_effects_are_found_as_often_as_by_nilearn(cohort, draw_cohort):
    rng, rows = np.random.default_rng(3), []
    whole, speckled = SLOPES[cohort]
    effects = [(True, -1.0, b) for b in whole] + [(False, -1.6, b) for b in speckled]
    is_small = cohort in ("ms", "stroke 30")
    effects *= 1 if is_small else 3
    widths = (0, 4, 8, 12) if is_small else (0, 8, 12)
    for seed in range(40 if is_small else 12):
        data = draw_cohort(rng)
        data = replace(data, design=replace(data.design, formula="age + sex"))
        data, balls = controls.planted(data, rng.normal(size=len(data.x)), effects, rng)
        ours = lesion.permutation_test(data, "x", permutations=99, seed=seed)
        p = {"ours": ours.p_fwe} | {w: nilearn_p(data, w, ours.tested, seed) for w in widths}
        for (is_whole, _, slope), ball in zip(effects, balls, strict=True):
            found = {method: values[ball].min() < 0.0501 for method, values in p.items()}
            rows.append({"whole": is_whole, "slope": slope, **found})
    table = pd.DataFrame(rows).set_index(["whole", "slope"]).astype(float)
    by_kind = table.groupby("whole").mean()
    print(f"\n{cohort}:\n{table.groupby(['whole', 'slope']).mean().round(2)}\n{by_kind.round(3)}")
    assert table["ours"].mean() > table[0].mean()
    behind = by_kind[list(widths)].max(axis=1) - by_kind["ours"]
    assert behind[True] <= 0.05
    if cohort == "ms" and behind[False] > 0.05:
        pytest.xfail(f"a known shortfall for speckled effects in MS: {behind[False]:.2f} behind")
    assert behind[False] <= 0.05
