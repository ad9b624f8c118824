"""Jobs on Slurm, through submitit."""

import contextlib
import importlib.util
import io
import os
import re
import shutil
import signal
import subprocess
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpyro_models.cluster import job, sbatch
from numpyro_models.cluster.layout import LOGS, Batch, Job
from numpyro_models.errors import InputError, InputWarning
from numpyro_models.io import run_folder
from numpyro_models.io.text import counted, listing

MAX_TIME_OUTS = 50  # after which a job that never gets anywhere is given up


class Task:
    """A job as submitit runs it. The job script names neither it nor its folder."""

    def __call__(self, folder: str, device: str) -> None:
        import submitit

        warning = signal.Signals[f"SIG{submitit.JobEnvironment.USR_SIG}"]
        caught = job.run(Path(folder), device, (warning,))
        # SIGTERM to a job that Slurm still counts as running starts a pre-emption's grace time.
        # Otherwise Slurm has already decided: it was cancelled, or it has been requeued.
        ours = submitit.JobEnvironment().job_id
        if caught == warning or (caught and queue().get(ours, ("", ""))[0] == "RUNNING"):
            signal.raise_signal(warning)  # now for submitit's own handler, which requeues

    def checkpoint(self, *arguments: str) -> Any:
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, *arguments)


def check(folder: Path) -> None:
    """Refuse a batch that could not be submitted from here, or into this folder."""
    if not importlib.util.find_spec("submitit"):
        raise InputError(
            "Slurm needs the cluster extra: `pip install '.[cluster]'` in the checkout. Or run the "
            "jobs on this machine with --local."
        )
    if not (shutil.which("sbatch") and shutil.which("srun")):
        raise InputError(
            "There is no sbatch on this machine. Submit from a cluster's login node, or run the "
            "jobs here with --local."
        )
    if odd := re.search(r"[%\\'\"\x00-\x1f]", str(folder.resolve())):
        raise InputError(
            f"Slurm would misread the {odd[0]!r} in {str(folder.resolve())!r}. Choose another "
            "folder for --out."
        )


def launch(batch: Batch, jobs: Sequence[Job]) -> dict[str, str]:
    """Submit one array, and return each job's id."""
    import submitit

    asked = batch.resources
    executor = submitit.SlurmExecutor((batch.folder / LOGS).resolve(), MAX_TIME_OUTS)
    cpus = asked.cpus or max(one.chains for one in jobs)
    executor.update_parameters(**sbatch.parameters(asked, cpus))
    folders = [str(batch.folder_of(one).resolve()) for one in jobs]
    devices = ["gpu" if asked.gpus and one.device == "auto" else one.device for one in jobs]
    _note_idle_gpus(batch, jobs)
    kept = sbatch.environment(asked)
    try:
        with submitit.helpers.clean_env(), contextlib.redirect_stderr(io.StringIO()):
            os.environ.update(kept)
            submitted = executor.map_array(Task(), folders, devices)
    except submitit.core.utils.FailedJobError as error:
        reasons = [line.removeprefix("sbatch: error: ") for line in str(error).splitlines()]
        raise InputError(
            f"Slurm refused the jobs: {'; '.join(filter(None, reasons))}. Run `numpyro-models "
            f"submit {batch.folder}` with other resources; `sinfo` lists the partitions."
        ) from None
    return {one.name: handle.job_id for one, handle in zip(jobs, submitted, strict=True)}


def _note_idle_gpus(batch: Batch, jobs: Sequence[Job]) -> None:
    """Name the jobs that get more GPUs than they can use, as all jobs of an array get the same."""

    def used(one: Job) -> int:
        shards = run_folder.read_info(batch.folder_of(one))["options"].get("shards", 1)
        if one.device == "cpu":
            return 0
        return shards if shards > 1 else one.chains  # sharded chains run in turn

    gpus = batch.resources.gpus
    if idle := [one.name for one in jobs if used(one) < gpus]:
        warnings.warn(
            f"Each job gets {counted(gpus, 'GPU')}, which is more than {listing(idle, 5)} can use. "
            "A job uses one for each chain or shard, and none with --device cpu. "
            "Ask for fewer --gpus, or more --chains-per-job.",
            InputWarning,
            stacklevel=5,
        )


def queue(clusters: str | None = None) -> dict[str, tuple[str, str]]:
    """The state of each of our jobs that Slurm still remembers, and the reason for it, by id.

    Args:
        clusters: The cluster to ask, if it is not the one that this machine belongs to.
    """
    command = ["squeue", "--noheader", "--array", "--all", "--states=all", "--format=%i|%T|%r"]
    command.append(f"--name={sbatch.NAME}")
    if clusters:
        command.append(f"--clusters={clusters}")
    environment = {
        variable: value
        for variable, value in os.environ.items()
        if not variable.startswith("SQUEUE_") and variable != "SLURM_CLUSTERS"
    }
    listed = subprocess.run(command, capture_output=True, text=True, env=environment)
    if listed.returncode:
        raise OSError(f"squeue failed: {' '.join(listed.stderr.split())}")
    # A line that names the cluster has no separator.
    rows = (line.split("|", 2) for line in listed.stdout.splitlines() if "|" in line)
    return {number: (state, reason) for number, state, reason in rows}
