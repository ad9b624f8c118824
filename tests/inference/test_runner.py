import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import ESS, MCMC, NUTS, BarkerMH

from numpyro_models import ConvergenceWarning, InputError, InputWarning, cluster, load_fit, resume
from numpyro_models.inference import StepKernel, Target, sample
from numpyro_models.inference.running import chains, checkpoint
from numpyro_models.io import run_folder
from tests.support.toy import assert_same_run, autoregression, toy

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning")
Y = np.array([[1.0, -2.0], [2.0, -1.0], [3.0, -3.0]])
RUN = {"chains": 3, "warmup": 20, "thin": 2, "seed": 4, "progress": False}


def normal_model(y):
    mu = numpyro.sample("mu", dist.Normal(0, 1).expand([2]).to_event(1))
    numpyro.deterministic("total", mu.sum())
    numpyro.sample("y", dist.Normal(mu, 1).to_event(1), obs=y)


@pytest.fixture(scope="module")
def unbroken():
    return sample(toy(), draws=700, **RUN)


def test_nuts_finds_the_closed_form_and_resumes_to_the_same_draws(tmp_path):
    import arviz

    def target():
        return Target(NUTS(normal_model), (Y,), dims={"mu": ["side"]}, coords={"side": ["l", "r"]})

    run = {"chains": 2, "warmup": 200, "progress": False}
    whole = sample(target(), draws=1000, **run)
    row = whole.summary.loc["mu[l]"]
    assert abs(row["mean"] - 1.5) < 4 * row["mcse_mean"]
    assert abs(row["sd"] - 0.5) < 4 * 0.5 / np.sqrt(row["ess_bulk"])
    assert whole.warnings == []
    assert "mu[r]" in arviz.summary(whole.idata).index

    sample(target(), draws=30, out=tmp_path, **run)
    resume(tmp_path, draws=1000, target=target(), progress=False)
    assert load_fit(tmp_path).posterior.equals(whole.posterior)
    stored = arviz.from_netcdf(tmp_path / "posterior.nc")
    assert stored.posterior["mu"].dims == ("chain", "draw", "side")
    assert stored.sample_stats["diverging"].dtype == bool


@pytest.mark.thorough
def test_another_numpyro_kernel_runs():
    fit = sample(Target(BarkerMH(normal_model), (Y,)), chains=1, draws=2000, progress=False)
    row = fit.summary.loc["total"]
    assert abs(row["mean"]) < 4 * row["mcse_mean"]
    assert any("One chain" in warning for warning in fit.warnings)


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_a_step_kernel_runs_under_numpyro(method):
    options = {"num_chains": 2, "chain_method": method, "progress_bar": False}
    mcmc = MCMC(StepKernel(autoregression), num_warmup=30, num_samples=500, **options)
    mcmc.run(jax.random.key(0), 0.5)
    draws = np.asarray(mcmc.get_samples()["x"])
    assert draws.shape == (1000, 3, 4)
    assert abs(draws.var() - 1) < 4 * np.sqrt(2 * (5 / 3) / draws.size)


def test_running_moments_equal_those_of_the_draws(unbroken):
    draws, field = unbroken.draws("x").astype(float), unbroken.moments["field"]
    assert "field" not in unbroken.posterior
    np.testing.assert_allclose(field.mean, draws.mean(0), atol=1e-5)
    np.testing.assert_allclose(field.sd, draws.std(0, ddof=1), rtol=1e-5)
    np.testing.assert_allclose(field.covariance()[..., 1], np.cov(draws[..., 1].T), atol=1e-5)
    by_chain = unbroken.posterior["x"].to_numpy().astype(float)
    within = by_chain.var(1, ddof=1).mean(0)
    expected = np.sqrt((699 / 700 * within + by_chain.mean(1).var(0, ddof=1)) / within)
    np.testing.assert_allclose(field.r_hat, expected, rtol=1e-5)


def test_a_chain_depends_on_the_seed_and_its_number_alone(unbroken):
    alone = sample(toy(), draws=700, **RUN | {"chains": 1, "first_chain": 2})
    assert alone.posterior.equals(unbroken.posterior.sel(chain=[2]))
    assert not np.array_equal(*unbroken.posterior["noise"].to_numpy()[:2])
    other = sample(toy(), draws=700, **RUN | {"seed": 5})
    assert not np.array_equal(other.draws("x"), unbroken.draws("x"))


def test_the_run_folder_and_adding_draws(tmp_path, unbroken):
    sample(toy(), draws=11, out=tmp_path, **RUN)
    with pytest.raises(InputError, match="already has 11 draws"):
        resume(tmp_path, draws=5, target=toy())
    assert load_fit(tmp_path).posterior.sizes["draw"] == 11
    assert_same_run(resume(tmp_path, draws=700, target=toy(), progress=False), unbroken)
    assert_same_run(load_fit(tmp_path), unbroken)
    info = json.loads((tmp_path / "run.json").read_text())
    assert (info["format_version"], info["seed"], info["options"]["draws"]) == (3, 4, 700)
    assert set(info["seconds"]) == {"compile", "warmup", "sampling"}
    assert info["chain_method"] == ("threads" if info["chains_at_once"] > 1 else "sequential")
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    np.testing.assert_allclose(summary, unbroken.summary)
    assert "data:image/png" in (tmp_path / "report.html").read_text()


def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, unbroken):
    sample(toy(), draws=10, out=tmp_path, **RUN)
    resume(tmp_path, draws=20, target=toy(), progress=False)
    newest, _ = run_folder.checkpoints(tmp_path / "checkpoint", 1)
    newest.write_bytes(newest.read_bytes()[:-200])
    with pytest.warns(InputWarning, match="damaged"):
        assert_same_run(resume(tmp_path, draws=700, target=toy(), progress=False), unbroken)


def test_a_full_disk_leaves_the_last_checkpoint_usable(tmp_path, unbroken, monkeypatch):
    sample(toy(), draws=10, out=tmp_path, **RUN)

    def fill(file, **arrays):
        file.write(b"PK half a file")
        raise OSError(28, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(OSError, match=r"No space.*Make room.*chain\d"),
    ):
        patch.setattr(np, "savez", fill)
        resume(tmp_path, draws=700, target=toy(), progress=False)
    assert len(list((tmp_path / "checkpoint").iterdir())) == 3
    with pytest.raises(InputError, match="has not finished"):
        load_fit(tmp_path)
    assert_same_run(resume(tmp_path, target=toy(), progress=False), unbroken)


def test_a_killed_run_resumes_to_the_same_draws(tmp_path, unbroken):
    script = f"""
import time
from tests.support.toy import toy
from numpyro_models.inference import sample
from numpyro_models.inference.running import chains
chains.CHUNK_SECONDS = chains.CHECKPOINT_SECONDS = 0
advance = chains.Chain._advance
chains.Chain._advance = lambda *args: time.sleep(0.05) or advance(*args)
sample(toy(), draws=700, out={str(tmp_path)!r}, **{RUN})
"""
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None:
            saved = run_folder.checkpoints(tmp_path / "checkpoint", 0)
            if saved and run_folder.iteration_of(saved[0]) > 24:
                with pytest.raises(InputError, match="Another run is writing"):
                    resume(tmp_path, target=toy())
                process.kill()
                process.wait()
            time.sleep(0.02)
    assert process.returncode == -signal.SIGKILL
    (left,) = cluster.status(tmp_path)
    assert left.state == "stopped" and 0 < left.share < 1
    assert_same_run(resume(tmp_path, target=toy(), progress=False), unbroken)


def test_an_interruption_in_warm_up_is_checkpointed(tmp_path, unbroken, monkeypatch):
    advance = chains.Chain._advance

    def interrupt(share):
        if share > 0:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            chains.Chain, "_advance", lambda self, *_: time.sleep(0.1) or advance(self, 1, 1)
        )
        sample(toy(), draws=700, out=tmp_path, **RUN | {"progress": interrupt})
    assert 0 < checkpoint.read(tmp_path / "checkpoint", 0).iteration < RUN["warmup"]
    assert_same_run(resume(tmp_path, target=toy(), progress=False), unbroken)


def test_nothing_is_overwritten_unasked(tmp_path, unbroken):
    (tmp_path / "mine.txt").write_text("keep")
    unbroken.save(tmp_path)
    with pytest.raises(InputError, match="already holds a run"):
        sample(toy(), out=tmp_path)
    with pytest.raises(InputError, match="no checkpoint"):
        resume(tmp_path, target=toy())
    with pytest.raises(InputError, match="draws is 0"):
        sample(toy(), out=tmp_path, overwrite=True, draws=0)
    assert_same_run(load_fit(tmp_path), unbroken)
    sample(toy(), out=tmp_path, overwrite=True, draws=9, **RUN)
    assert load_fit(tmp_path).posterior.sizes["draw"] == 9
    assert (tmp_path / "mine.txt").read_text() == "keep"
    (tmp_path / "run.json").unlink()
    with pytest.raises(InputError, match="is no run folder"):
        sample(toy(), out=tmp_path, overwrite=True)


def test_a_start_that_was_killed_leaves_the_folder_free(tmp_path):
    for name in (".partial-run.json", "priors.npz"):
        (tmp_path / name).touch()
    sample(toy(), draws=10, out=tmp_path, **RUN)
    assert load_fit(tmp_path).posterior.sizes["draw"] == 10


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text(
        json.dumps({"format_version": run_folder.FORMAT_VERSION + 1})
    )
    with pytest.raises(InputError, match="Upgrade"):
        load_fit(tmp_path)


def test_slow_chains_get_warnings_that_say_what_to_do(unbroken):
    with pytest.warns(ConvergenceWarning, match="Not converged"):
        fit = sample(toy(0.999), draws=100, **RUN)
    assert [w.split(":")[0][:13] for w in fit.warnings] == [
        "Not converged",
        "Too few effec",
        "Not converged",
    ]
    assert all("resume DIR --draws" in warning for warning in fit.warnings)
    assert unbroken.warnings == []


def test_progress_in_a_log_gives_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr("numpyro_models.inference.running.progress.LOG_SECONDS", 0)
    sample(toy(), draws=10, **RUN | {"progress": True})
    assert "100% done, about 0:00:00 left" in capsys.readouterr().err


def test_what_cannot_run_is_refused():
    with pytest.raises(InputError, match="all chains at once"):
        sample(Target(ESS(normal_model), (Y,)))
    with pytest.raises(TypeError, match="num_samples"):
        sample(toy(), num_samples=3)
    if jax.default_backend() == "cpu":
        with pytest.raises(InputError, match="cuda extra"):
            sample(toy(), device="gpu")


def test_importing_changes_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values); import numpyro_models.lesion\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=Path.cwd()).returncode == 0
