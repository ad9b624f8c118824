"""Jobs on a real Slurm."""

import pytest

from numpyro_models import cluster, load_fit, tms
from tests.support.command import run
from tests.support.slurm import call, daemons, wait_for, why_not

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning")


@pytest.fixture(scope="module", autouse=True)
def slurm():
    if reason := why_not():
        pytest.skip(reason)
    with pytest.MonkeyPatch.context() as patch, daemons(patch, ("first", "second")):
        yield


def submit(pulses, out, *flags, **settings):
    """Returns a function that checks the collected draws against a direct fit's."""
    words = [word for name, value in settings.items() for word in (f"--{name}", value)]
    assert run("submit", "tms", pulses, "--field", "icar", "--out", out, *words, *flags) == 0

    def finish():
        wait_for(lambda: not any(job.is_active for job in cluster.status(out)), 900)
        assert run("status", out) == run("collect", out) == 0
        direct = tms.mapping.fit(tms.mapping.load(pulses, field="icar"), **settings)
        assert load_fit(out).posterior.equals(direct.posterior)

    return finish


def under_way(out):
    """The Slurm id of the first job, once it is sampling."""
    wait_for(lambda: (job := cluster.status(out)[0]).state == "running" and 0 < job.share < 1)
    return cluster.status(out)[0].detail.split()[-1]


def log(out, number):
    return (out / "logs" / f"{number}_0_log.out").read_text()


@pytest.mark.thorough
def test_an_array_is_requeued_at_the_warning_and_gives_the_draws_of_one_fit(pulses, tmp_path):
    out = tmp_path / "a b;$(touch x)#"
    flags = "--partition", "main", "--memory", "3G", "--time", "1:30:00"
    finish = submit(pulses, out, *flags, chains=2, draws=50, thin=1500)
    number = under_way(out)
    assert number.endswith("_0")
    assert call("squeue", "-h", "-j", number, "-o", "%P %m %l %C") == "main 3G 1:30:00 1"
    call("scancel", "--signal=USR2", number)
    finish()
    assert "Requeued job" in log(out, number)


def test_a_refusal_by_slurm_is_one_message_and_leaves_the_batch_to_submit_again(
    pulses, tmp_path, capsys
):
    assert run("submit", "tms", pulses, "--out", tmp_path, "--slurm", "--gpus", 1) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "Slurm refused the jobs" in line and "generic resource" in line
    assert run("submit", tmp_path, "--gpus", 0, "--partition", "absent") == 2
    assert "invalid partition" in capsys.readouterr().err
    assert {job.state for job in cluster.status(tmp_path)} == {"stopped"}
    assert run("submit", "tms", pulses, "--out", tmp_path / "%j", "--slurm") == 2
    assert "misread the '%'" in capsys.readouterr().err


@pytest.mark.validate
@pytest.mark.parametrize("partition", ["main", "graceful"])
def test_a_preempted_job_checkpoints_and_comes_back(pulses, tmp_path, partition):
    finish = submit(pulses, tmp_path, "--partition", partition, chains=1, draws=200, thin=1500)
    number = under_way(tmp_path)
    call("sbatch", "-p", "urgent", "-N", "2", "-c", "2", "-o", "/dev/null", "--wrap", "sleep 5")
    wait_for(lambda: cluster.status(tmp_path)[0].state == "waiting")
    assert len(list(tmp_path.glob("jobs/chain-0/checkpoint/*.npz"))) == 1
    finish()
    assert log(tmp_path, number).count("Starting with") == 2


@pytest.mark.thorough
def test_a_chain_that_is_preempted_on_one_node_goes_on_on_the_other(pulses, tmp_path):
    finish = submit(pulses, tmp_path, "--slurm", chains=1, draws=60, thin=1500)
    number = under_way(tmp_path)

    def node():
        return call("squeue", "-h", "-j", number, "-t", "running", "-o", "%N")

    began = node()
    urgent = ["-p", "urgent", "-w", began, "-c", "2", "-o", "/dev/null", "--wrap", "sleep 600"]
    intruder = call("sbatch", "--parsable", *urgent)
    wait_for(lambda: cluster.status(tmp_path)[0].state == "waiting")
    assert len(list(tmp_path.glob("jobs/chain-0/checkpoint/*.npz"))) == 1
    assert {began, wait_for(node)} == {"first", "second"}
    finish()
    call("scancel", intruder)


@pytest.mark.validate
def test_a_cancelled_job_stays_stopped_until_it_is_submitted_again(pulses, tmp_path, capsys):
    finish = submit(pulses, tmp_path, "--slurm", chains=1, draws=200, thin=1500)
    number = under_way(tmp_path)
    assert run("submit", "tms", pulses, "--out", tmp_path, "--slurm", "--overwrite") == 2
    assert "still waiting or running" in capsys.readouterr().err
    call("scancel", number)
    wait_for(lambda: not call("squeue", "-h"))
    (job,) = cluster.status(tmp_path)
    assert job.state == "stopped" and "CANCELLED" in job.detail and job.share > 0
    assert run("submit", tmp_path) == 0
    finish()


@pytest.mark.validate
def test_a_job_that_runs_out_of_time_is_requeued(pulses, tmp_path):
    flags = "--field", "icar", "--chains", 1, "--thin", 100_000, "--slurm", "--time", "2m"
    assert run("submit", "tms", pulses, "--out", tmp_path, *flags) == 0
    number = under_way(tmp_path)
    wait_for(lambda: cluster.status(tmp_path)[0].state == "waiting")
    (saved, *_) = sorted(tmp_path.glob("jobs/chain-0/checkpoint/*.npz"), reverse=True)
    assert "timed-out" in log(tmp_path, number) and saved.stat().st_size
    reached = cluster.status(tmp_path)[0].share
    wait_for(lambda: cluster.status(tmp_path)[0].share > reached, 100)
    assert call("squeue", "-h", "-j", number, "-O", "restartcnt") == "1"
    call("scancel", number)
