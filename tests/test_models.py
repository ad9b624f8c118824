"""What holds for every model, checked on the small simulated runs in tests/stored/.

They are never to be written again: every later release has to open them as they are. Their reports
and maps are left out, for size. Format 1 has the models of release 0.1.0. Format 2 has censored
pulses, a rho for each section, and repeated visits. Format 3 has those data under today's samplers,
but for lesions a cohort that is large enough for the condensed likelihood.
"""

import inspect
import re
import shutil
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers

from numpyro_models import (
    InputError,
    compare,
    lesion,
    load_fit,
    posterior_predictive,
    prior_predictive,
    registry,
    resume,
)
from numpyro_models.inference import fit_model
from numpyro_models.inference.hoisting import Hoisted
from numpyro_models.inference.running import checkpoint
from numpyro_models.inference.running.compiled import Program
from numpyro_models.inference.running.problem import Problem
from numpyro_models.inference.settings import SETTINGS
from tests.support.lesions import PROPER
from tests.support.toy import assert_same_run

pytestmark = [
    pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning"),
    pytest.mark.parametrize("model", registry.MODELS),
]
STORED = Path(__file__).parent / "stored"
TRACED_FORMATS = [1, *(pytest.param(n, marks=pytest.mark.thorough) for n in (2, 3))]
OBSERVED = {
    "lesion": lambda data: data.lesions,
    "muscle": lambda data: data.mark,
    "curves": lambda data: data.value,
}


@cache
def stored(model, version=1):
    return load_fit(STORED / f"format-{version}" / model)


def own_options(fit):
    return {name: value for name, value in fit.options.items() if name not in SETTINGS}


def observed(fit):
    return np.asarray(OBSERVED.get(fit.spec.name, lambda d: d.pulses.response)(fit.data), float)


@cache
def program(model, version=1):
    fit = stored(model, version)
    with jax.enable_x64(fit.spec.x64):
        target = Problem.of(fit.spec, fit.data, fit.priors, own_options(fit)).build()
        return Program(target, fit.options["warmup"])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_run_opens_whole(model, version):
    fit = stored(model, version)
    assert fit.info["format_version"] == version and isinstance(fit.data, fit.spec.data_type)
    written = pd.read_csv(STORED / f"format-{version}" / model / "summary.csv", index_col=0)
    assert list(fit.summary.index) == list(written.index)
    np.testing.assert_allclose(fit.summary[["mean", "sd"]], written[["mean", "sd"]], atol=1e-12)
    assert set(fit.moments) == set(fit.info["streamed"])


@pytest.mark.parametrize("version", TRACED_FORMATS)
def test_a_stored_checkpoint_fits_todays_sampler(model, version):
    saved = checkpoint.read(STORED / f"format-{version}" / model / "checkpoint", 0)
    today = program(model, version)
    checkpoint.unflatten(saved.state, today.state_like)
    assert jax.tree.structure(saved.draws) == jax.tree.structure(today.draw_like)


@pytest.mark.parametrize("version", TRACED_FORMATS)
def test_the_sampling_loop_lowers_for_cuda_with_no_call_back_to_the_host(model, version):
    def host_calls(function):
        text = function.lower("cuda")
        return re.findall(r"callback|lapack_\w+|stablehlo\.(?:send|recv|infeed|outfeed)", text)

    with jax.enable_x64(stored(model).spec.x64):
        assert not host_calls(program(model, version).advance)
    with pytest.raises(
        ValueError, match=r"callback|lowering platform"
    ):  # JAX itself refuses to export one
        host_calls(Hoisted(lambda x: jax.pure_callback(np.sin, x, x), np.float32(1)))


def test_the_program_can_draw_its_own_outcome(model):
    fit = stored(model)
    priors = PROPER if model == "lesion" else fit.priors

    def draw(key):
        trace = handlers.trace(handlers.seed(fit.spec.program, key))
        return trace.get_trace(fit.data, priors, observed=False)[fit.spec.outcome]["value"]

    with jax.enable_x64(fit.spec.x64):
        assert jax.eval_shape(draw, jax.random.key(0)).shape == observed(fit).shape


def test_posterior_predictive_draws_resemble_the_data(model):
    fit = stored(model)
    new, real = posterior_predictive(fit, draws=100), observed(fit)
    assert new.shape == (100, *real.shape) and new.dims == ("draw", *fit.spec.outcome_dims)
    values = new.to_numpy().astype(float).reshape(100, -1)
    assert np.corrcoef(values.mean(0), real.ravel())[0, 1] > 3 / np.sqrt(real.size)
    for statistic in (np.mean, np.std):
        replicated = statistic(values, axis=1)
        assert abs(statistic(real) - replicated.mean()) < 4 * replicated.std()
    with pytest.raises(InputError, match="draws is 0"):
        posterior_predictive(fit, draws=0)


def test_arviz_gets_the_observations_with_their_replicates_and_likelihood(model):
    fit = stored(model)
    idata = fit.to_arviz()
    (name,) = idata.observed_data.data_vars
    real, new = idata.observed_data[name], idata.posterior_predictive[name]
    assert new.dims == ("chain", "draw", *real.dims) and new.shape[2:] == real.shape
    assert not any("dim_" in str(dim) for dim in new.dims)
    if model == "lesion":
        with pytest.raises(InputError, match="K-fold"):
            compare({"only": fit})
        return
    terms = idata.log_likelihood[name]
    assert terms.shape[:2] == new.shape[:2] and np.isfinite(terms).all()
    assert idata.log_likelihood.attrs["left_out"] == fit.spec.observations.left_out


def test_every_function_of_a_fit_refuses_that_of_another_model(model):
    package = registry.model_package(model)
    functions = [getattr(package, name) for name in package.__all__]
    functions += [f for n, f in vars(package.plots).items() if n[0] != "_" and is_own(f, package)]
    other = stored("muscle" if model == "tms" else "tms")
    tried = 0
    for function in filter(inspect.isroutine, functions):
        parameters = list(inspect.signature(function).parameters.values())
        if parameters and parameters[0].name == "fit":
            rest = {p.name: None for p in parameters[1:] if is_required(p)}
            with pytest.raises(InputError, match=f"given a fit of the {other.spec.name} model"):
                function(other, **rest)
            tried += 1
    assert tried > 3


def is_own(function, package):
    return getattr(function, "__module__", "").startswith(package.__name__)


def is_required(parameter):
    is_named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    return is_named and parameter.default is parameter.empty


def test_every_option_is_declared_where_it_is_used_and_shows_in_the_help(model):
    package = registry.model_package(model)
    assert not package.SPEC.options
    flags = {option.name for option in package.SPEC.flags}
    assert {"where", "no_header"} <= flags
    helps = package.load.__doc__ + package.fit.__doc__
    assert not [name for name in [*flags, "warmup"] if f"    {name}: " not in helps]
    assert not re.findall(r"\s--[a-z]", helps)


@pytest.mark.validate
def test_prior_predictive_draws_vary_more_than_the_posteriors(model):
    fit = stored(model)
    if model == "lesion":
        with pytest.raises(InputError, match="improper"):
            prior_predictive(fit.data)
    new = prior_predictive(fit.data, PROPER if model == "lesion" else None, draws=100)
    assert new.shape == (100, *observed(fit).shape) and np.isfinite(new).all()
    after = posterior_predictive(fit, draws=100)
    spread = [draws.mean(draws.dims[1:]).std() for draws in (new, after)]
    assert spread[0] > 2 * spread[1] > 0
    with pytest.raises(InputError, match="takes its own"):
        prior_predictive(fit.data, "vague" if model == "lesion" else lesion.Priors())


@pytest.mark.validate
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_run_goes_on(model, version, tmp_path):
    before = stored(model, version)
    shutil.copytree(STORED / f"format-{version}" / model, tmp_path / "run")
    after = resume(tmp_path / "run", draws=before.options["draws"] + 5, progress=False)
    assert after.posterior.isel(draw=slice(-5)).equals(before.posterior)
    assert (tmp_path / "run/report.html").exists()


# It kills itself in the middle of a file: the first whose name has a match of the given pattern.
KILLED = """
import os, re, signal, sys
from pathlib import Path
import numpyro_models
from numpyro_models.inference import fit_model
from numpyro_models.inference.running import chains
from numpyro_models.io import store
from tests.test_models import RUN, own_options, stored

model, folder, pattern = sys.argv[1:]
numpyro_models.use_compilation_cache()
chains.CHUNK_SECONDS = 0
advance, atomic = chains.Chain._advance, store.atomic
chains.Chain._advance = lambda chain, *sizes: (advance(chain, *sizes), chain.save())[0]

@store.contextmanager
def cut_short(path):
    with atomic(path) as partial:
        yield partial
        if re.search(pattern, path.name):
            os.truncate(partial, partial.stat().st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)

store.atomic = cut_short
if Path(folder, "run.json").exists():
    numpyro_models.resume(folder)
else:
    fit = stored(model)
    fit_model(fit.spec, fit.data, fit.priors, own_options(fit), RUN | {"out": folder})
"""
RUN = {"chains": 2, "warmup": 12, "draws": 10, "thin": 2, "seed": 7, "progress": False}


@pytest.mark.validate
def test_a_run_killed_while_it_writes_resumes_to_the_same_draws(model, tmp_path):
    fit = stored(model)
    unbroken = fit_model(fit.spec, fit.data, fit.priors, own_options(fit), RUN)
    for pattern in ("data.npz", "chain1-7", "chain0-2[0-9]", "posterior.nc"):
        command = [sys.executable, "-W", "ignore", "-c", KILLED, model, tmp_path, pattern]
        assert subprocess.run(command).returncode == -signal.SIGKILL
    assert_same_run(resume(tmp_path, progress=False), unbroken)
    assert not list(tmp_path.rglob(".partial*"))


@pytest.mark.validate
def test_each_quick_look_gives_a_labelled_run_folder(model, tmp_path):
    fit = stored(model)
    offered = {*fit.spec.samplers, *fit.spec.approximations}
    for method in ("laplace", "svi"):
        arguments = fit.spec, fit.data, fit.priors, own_options(fit) | {"sampler": method}
        if method not in offered:
            with pytest.raises(InputError, match=f"no sampler '{method}' for the {model} model"):
                fit_model(*arguments, {})
            continue
        fit_model(*arguments, {"out": tmp_path / method, "progress": False})
        quick = load_fit(tmp_path / method)
        assert set(quick.posterior) == set(fit.posterior)
        assert [warning.split(":")[0] for warning in quick.warnings] == ["Approximate"]
        assert "(approximate)" in (tmp_path / method / "report.html").read_text()
