"""The whole sampler against NUTS on the unintegrated program, the prior, and a known truth."""

from dataclasses import replace
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import handlers, optim
from numpyro.infer import NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy
from scipy import stats

from numpyro_models import InputWarning, curves
from numpyro_models.curves.model import draw_parameters
from numpyro_models.curves.posterior import to_variables
from numpyro_models.curves.sampler import collapsed, rescaling
from numpyro_models.curves.sampler.alignment import aligned_model, original_sites
from numpyro_models.curves.sampler.coefficients import draw_coefficients
from numpyro_models.curves.sampler.design import design_of
from numpyro_models.inference import Target, sample
from numpyro_models.inference.kernels import laplace
from numpyro_models.spatial.splines import Profile
from tests.support.curves import paper_matern, ragged_table
from tests.support.statistics import FALSE_ALARM, assert_same_distribution

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning")

# Light tails, so that means and sds can be compared and NUTS can manage the coefficients.
FIRM = curves.Priors(
    group_variance=1.0, spline_shape=6, spline_scale=5, noise_shape=6, noise_scale=4,
    extra_df=10, subject_scale=2.0, unit_scale=4.0,
)  # fmt: skip


def tiny(basis):
    """With the smooth basis it has all that the paper lacks: pairing, a covariate and profiles."""
    table = ragged_table()
    if basis == "truncated":
        return curves.load(table, basis=basis, knots=1, degree=1)
    age = table["group"].str[1].astype(int) + 2 * table["subject"].str[1].astype(int)
    data = curves.load(table.assign(age=age), knots=2, degree=0, paired=True, formula="age")
    group, *others = data.splines
    splines = group, *(replace(own, profile=Profile((0, 1), (1.3, 0.7))) for own in others)
    return replace(data, splines=splines, noise_profile=Profile((0, 1), (0.7, 1.3)))


def variables_at(sites, data, per_group=False, coefficients=None):
    known = handlers.substitute(draw_parameters, sites)
    parameters = known(data, FIRM, False, per_group, "reduced")
    if coefficients is None:
        drawn = {name.split("_")[0]: own for name, own in sites.items() if "_coef" in name}
    else:
        drawn = coefficients(parameters)
    return to_variables(data, parameters, drawn)


@pytest.mark.parametrize(
    "basis",
    [
        pytest.param("smooth", marks=pytest.mark.thorough),
        pytest.param("truncated", marks=pytest.mark.validate),
    ],
)
def test_the_posterior_is_that_of_nuts_on_the_unintegrated_program(basis, x64):
    data, run = tiny(basis), {"chains": 2, "progress": False}
    ours = curves.fit(data, FIRM, per_group=True, draws=1200, **run)
    target = Target(
        NUTS(curves.unintegrated_model),
        (data, FIRM),
        {"per_group": True},
        lambda _, sites: variables_at(sites, data, per_group=True),
    )
    theirs = sample(target, warmup=200, draws=600, **run)
    assert_same_distribution(ours.posterior, theirs.posterior)
    assert list(curves.correlation(ours, [10])["group"]) == ["g0", "g1"]
    assert "In g1, two units" in ours.report()
    assert np.isfinite(curves.predict(ours, ragged_table().drop(columns="unit"))["sd"]).all()


@pytest.mark.validate
@pytest.mark.parametrize("basis", ["smooth", "truncated"])
def test_calibration_holds_and_fails_without_the_jacobian(basis, x64):
    """The rank of each true value among draws from its data's posterior is uniform.

    The Jacobian is that of the aligned coordinates, or for the smooth basis of the rescaled ones.
    """
    count, draws, thin = 300, 9, 6
    data, aligned = tiny(basis), basis == "truncated"
    step_size = 0.7 if aligned else 0.2  # the rescaled prior is far from the Gaussian matched to it
    options = {"independent": False, "per_group": False, "covariance": "reduced"}
    program = aligned_model if aligned else partial(rescaling.rescaled_model, **options)
    prior = Predictive(curves.model, num_samples=count)
    truth = jax.jit(lambda key: prior(key, data, FIRM, observed=False))(jax.random.PRNGKey(0))
    each = [design_of(replace(data, value=np.asarray(y)), False) for y in truth["value"]]
    without_data = handlers.block(program, hide=["likelihood"])
    gaussian = laplace.Density.of(without_data, data, FIRM).matched()
    start = jax.eval_shape(
        lambda: (
            initialize_model(
                jax.random.PRNGKey(0), without_data, model_args=(data, FIRM)
            ).param_info.z
        )
    )
    zero, unravel = ravel_pytree(jax.tree.map(lambda own: np.zeros(own.shape), start))

    def posterior(key, design, jacobian):
        def changed(x):
            sites = constrain_fn(without_data, (data, FIRM), {}, unravel(x))
            new, log_jacobian = (
                original_sites(data, FIRM, sites["total"], sites["spline_share"])
                if aligned
                else rescaling.original_sites(data, FIRM, "reduced", sites)
            )
            return sites | new, log_jacobian

        def energy(x):
            # With the design as an argument, one compilation serves every data set.
            with mock.patch.object(
                collapsed if aligned else rescaling, "design_of", lambda *_: design
            ):
                right = potential_energy(program, (data, FIRM), {}, unravel(x))
            return right + (1 - jacobian) * changed(x)[1]

        evaluate = partial(laplace.locate, jax.value_and_grad(energy), gaussian)

        def advance(point, key):
            def step(i, point):
                return laplace.transition(
                    jax.random.fold_in(key, i + 1), point, evaluate, step_size
                )[0]

            point = jax.lax.fori_loop(0, thin, step, point)
            sites = changed(gaussian.mean + gaussian.factor @ point.z)[0]
            coefficients = partial(draw_coefficients, jax.random.fold_in(key, 0), design)
            return point, ravel_pytree(variables_at(sites, data, coefficients=coefficients))[0]

        start = laplace.Point(zero, jnp.inf, zero)
        return jax.lax.scan(advance, start, jax.random.split(key, draws + 2))[1][2:]

    true = jax.jit(jax.vmap(lambda sites: ravel_pytree(variables_at(sites, data))[0]))(truth)
    run = jax.jit(posterior)

    def least_p_value(jacobian):
        keys = jax.random.split(jax.random.PRNGKey(1), count)
        found = np.array(
            [run(key, design, jacobian) for key, design in zip(keys, each, strict=True)]
        )
        ranks = (found < np.asarray(true)[:, None]).sum(1)
        counts = (ranks[..., None] == np.arange(draws + 1)).sum(0)
        return stats.chisquare(counts, axis=1).pvalue.min() * len(counts)

    assert least_p_value(1.0) > FALSE_ALARM
    assert least_p_value(0.0) < FALSE_ALARM


@pytest.mark.validate
@pytest.mark.parametrize("basis", ["smooth", "truncated"])
def test_the_papers_model_is_recovered_at_its_size(basis):
    simulation = curves.simulate(seed=1)
    data, truth = curves.load(simulation.table, basis=basis), simulation.truth
    fit = curves.fit(data, chains=2, draws=300, progress=False)
    names = ["range", "smoothness", "noise_sd"]
    if basis == "truncated":
        names += ["unit_cov", "unit_spline_sd"]
    for name in names:
        low, high = np.quantile(fit.draws(name), [0.001, 0.999], axis=0)
        assert np.all((low < truth[name]) & (truth[name] < high)), name
    band = curves.correlation(fit, [25], level=0.99).iloc[0]
    assert band["lower"] < paper_matern(25, truth["range"], truth["smoothness"]) < band["upper"]
    assert band["upper"] - band["lower"] < 0.4
    table = curves.group_curves(fit, level=0.998)
    true = (
        truth["group_coef"] @ simulation.data.splines[0].basis(np.linspace(0, 1, 101)).T
    ).ravel()
    assert ((table["simultaneous_lower"] < true) & (true < table["simultaneous_upper"])).all()
    assert not fit.concerns


@pytest.mark.validate
@pytest.mark.parametrize("basis", ["smooth", "truncated"])
def test_only_the_smooth_basis_follows_a_peak_and_the_other_says_so(basis, shared):
    data = curves.load(shared / "inputs/curves_peak.csv", basis=basis)
    fit = curves.fit(data, chains=1, draws=300, progress=False)
    if basis == "truncated":
        assert "strays from its data" in fit.concerns[0] and "--basis smooth" in fit.concerns[0]
    else:
        difference = curves.contrast(fit, {"b": 1, "a": -1}, [330]).iloc[0]
        assert 0 < difference["lower"] < 2 < difference["upper"] and not fit.concerns


@pytest.mark.validate
def test_a_wide_paired_table_with_a_covariate_on_the_log_scale():
    """Individuals differ by far more than the conditions do, which only pairing can see past."""
    random, x, age = np.random.default_rng(0), np.linspace(0, 1, 9), np.linspace(20, 70, 12)
    own = 3 + x + 0.05 * np.outer(age - 45, x) + random.normal(0, 0.4, (12, 1))
    rows = [
        pd.DataFrame(np.exp(own + shift + random.normal(0, 0.05, own.shape)), columns=8 * x).assign(
            subject=range(12), condition=condition, age=age
        )
        for condition, shift in (("before", 0), ("during", 0.1))
    ]
    data = curves.load(pd.concat(rows, ignore_index=True), formula="age", log=True)
    fit = curves.fit(data, chains=1, draws=400, progress=False)
    assert not fit.concerns and "Covariates" in fit.report()

    means = curves.group_curves(fit, [4]).set_index("group")["mean"]
    assert means["before"] == pytest.approx(np.exp(own[:, 4].mean()), rel=0.05)
    change = curves.average(fit, {"during": 1, "before": -1}, level=0.99)
    assert 0 < change["lower"] < np.expm1(0.1) * np.exp(own.mean(0)).mean() < change["upper"]
    slope = curves.covariate_curves(fit, 8 * x)
    assert (abs(slope["mean"] - 0.05 * x) < 3 * slope["sd"]).all() and slope["lower"].iloc[-1] > 0

    new = pd.DataFrame({"condition": "before", "subject": [11, 98, 99], "age": [70, 20, 70]})
    with pytest.warns(InputWarning, match="new subjects"):
        known, young, old = curves.predict(fit, new.assign(position=8))["mean"]
    assert known == pytest.approx(np.exp(own[11, -1]), rel=0.1)
    assert np.log(old / young) == pytest.approx(50 * slope["mean"].iloc[-1], rel=0.05)
    assert np.isfinite(fit.to_arviz().log_likelihood["value"]).all()


@pytest.mark.validate
@pytest.mark.parametrize("program", [curves.collapsed_model, curves.unintegrated_model])
def test_the_program_runs_under_svi_in_single_precision(program):
    data = tiny("smooth")
    svi = SVI(program, AutoNormal(program), optim.Adam(0.05), Trace_ELBO())
    losses = jax.jit(lambda key: svi.run(key, 300, data, FIRM, progress_bar=False).losses)(
        jax.random.PRNGKey(0)
    )
    assert np.isfinite(losses).all() and losses[-50:].mean() < losses[:10].mean()
