"""What reaches `sbatch` and `squeue`, seen by stand-ins that record how they were called."""

import json
import os
import shutil
from pathlib import Path

import jax
import pytest

from numpyro_models import InputError, InputWarning, cluster
from numpyro_models.cluster import preparation
from numpyro_models.cluster.resources import Resources
from tests.support.command import run

STORED = Path(__file__).parents[1] / "stored/format-1/batch"
PROGRAMS = {
    "sbatch": 'cp "$1" "$RECORD/script"; env >"$RECORD/env"; echo Submitted batch job 7',
    "squeue": 'echo "$@" >"$RECORD/squeue"; echo "CLUSTER: far"; echo "7_0|PENDING|Priority"',
    "srun": "",
}


@pytest.fixture
def batch(tmp_path, monkeypatch):
    """A batch with two unfinished jobs, on a machine whose Slurm is the stand-ins."""
    (programs := tmp_path / "bin").mkdir()
    for name, body in PROGRAMS.items():
        (programs / name).write_text(f"#!/bin/sh\n{body}\n")
        (programs / name).chmod(0o755)
    for name in ("cp", "env"):
        (programs / name).symlink_to(shutil.which(name))
    monkeypatch.setenv("PATH", str(programs))
    monkeypatch.setenv("RECORD", str(tmp_path))
    for variable in [name for name in os.environ if name.startswith(("SBATCH_", "SLURM_"))]:
        monkeypatch.delenv(variable)
    shutil.copytree(STORED, tmp_path / "batch")
    for info in (tmp_path / "batch").glob("jobs/*/*/run.json"):
        info.write_text(info.read_text().replace('"finished": true', '"finished": false'))
    layout = tmp_path / "batch/batch.json"
    layout.write_text(json.dumps(json.loads(layout.read_text()) | {"resources": {}}))
    return tmp_path / "batch"


def test_flags_reach_the_script_and_win_over_variables(batch, monkeypatch):
    for name in ("GRES", "MEM_PER_CPU", "QOS", "TIMELIMIT"):
        monkeypatch.setenv(f"SBATCH_{name}", "9")
    resources = ["--slurm", "--gpus", 1, "--gpu-type", "a100", "--memory", "2G", "--time", "1h"]
    others = ["--max-running", 1, "--module", "cuda/12.4", "--sbatch", "qos=high"]
    others += ["--sbatch=--exclusive", "--sbatch", "comment=$(touch x) b"]
    assert run("submit", batch, *resources, *others) == 0
    script = (batch.parent / "script").read_text().splitlines()
    options = {"gres=gpu:a100:1", "array=0-1%1", "time=60", "qos=high", "exclusive", "mem=2048M"}
    assert {f"#SBATCH --{option}" for option in options} <= set(script)
    assert "#SBATCH --comment='$(touch x) b'" in script
    assert "module load cuda/12.4 || exit 1" in script
    assert "SBATCH_" not in (batch.parent / "env").read_text()


def test_variables_are_the_defaults_and_none_is_dropped_without_a_word(batch, monkeypatch):
    defaults = {"GRES": "gpu:1", "GPUS": "1", "MEM_PER_CPU": "2G", "WCKEY": "a", "EXCLUSIVE": "yes"}
    for name, value in {**defaults, "TIMELIMIT": "0:30:00", "JOB_NAME": "mine"}.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    monkeypatch.setenv("SLURM_JOB_ID", "3")
    with pytest.warns(InputWarning, match="ignore SBATCH_JOB_NAME"):
        cluster.resubmit(batch, slurm=True)
    seen = (batch.parent / "env").read_text().splitlines()
    assert {line for line in seen if line.startswith(("SBATCH_", "SLURM_"))} == {
        f"SBATCH_{name}={value}" for name, value in defaults.items()
    }
    assert "#SBATCH --time=30" in (batch.parent / "script").read_text()


def test_jobs_on_another_cluster_or_out_of_sight_are_not_called_failed(batch, monkeypatch):
    monkeypatch.setenv("SLURM_CLUSTERS", "far")
    cluster.resubmit(batch, slurm=True)
    assert "SLURM_CLUSTERS=far" in (batch.parent / "env").read_text()
    monkeypatch.delenv("SLURM_CLUSTERS")
    assert cluster.status(batch)[0].state == "waiting"
    assert "--clusters=far" in (batch.parent / "squeue").read_text()
    (batch.parent / "bin/squeue").unlink()
    assert [job.state for job in cluster.status(batch)] == ["unknown"] * 2


@pytest.mark.parametrize(
    ("resources", "message"),
    [
        ({"module": "a; b"}, "Give one name"),
        ({"sbatch": "comment=a\nb"}, "on one line"),
        ({"sbatch": "time=5"}, "Use `time`"),
        ({"sbatch": "output=log"}, "set themselves"),
        ({"gpu_type": "a100"}, "Add gpus=1"),
    ],
)
def test_what_a_script_could_not_hold_is_refused(resources, message):
    with pytest.raises(InputError, match=message):
        Resources(**resources)


def on_gpus(pulses, out, gpus, **fit):
    fit = {"model": "tms", "table": pulses, "field": "icar", **fit}
    return [job.name for job in cluster.submit(fit, out, slurm=True, gpus=gpus)]


@pytest.mark.filterwarnings("error:Each job gets")
def test_a_job_gets_a_chain_for_each_gpu_and_is_prepared_on_the_cpu(batch, pulses, monkeypatch):
    settle, seen = preparation.Problem.settle, []

    def recording(*arguments):
        seen.append(jax.config.jax_default_device)
        return settle(*arguments)

    monkeypatch.setattr(preparation.Problem, "settle", recording)
    assert on_gpus(pulses, batch.parent / "out", 2, chains=4) == ["chains-0-1", "chains-2-3"]
    assert seen == jax.devices("cpu")[:1]


@pytest.mark.parametrize("fit", [{"chains": 1}, {"chains": 4, "chains_per_job": 1}])
def test_jobs_that_would_all_leave_a_gpu_idle_get_a_warning(batch, pulses, fit):
    with pytest.warns(InputWarning, match="2 GPUs, which is more than chain-0.*Ask for fewer"):
        on_gpus(pulses, batch.parent / "out", 2, **fit)


def test_other_jobs_that_leave_a_gpu_idle_are_named(batch, pulses):
    with pytest.warns(InputWarning, match="2 GPUs, which is more than chain-2 can use"):
        on_gpus(pulses, batch.parent / "odd", 2, chains=3)
    with pytest.warns(InputWarning, match="1 GPU, which is more than chain-0 can use"):
        on_gpus(pulses, batch.parent / "cpu", 1, chains=1, device="cpu")
    with pytest.warns(InputWarning, match="more than map/chain-0, map/chain-1 can use"):
        cluster.resubmit(batch, slurm=True, gpus=2)
