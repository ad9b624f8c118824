"""Starting a batch's jobs."""

import os
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from numpyro_models.cluster import sbatch, slurm
from numpyro_models.cluster.layout import BATCH, JOBS, LOGS, NOTE, STOP, Batch, Job
from numpyro_models.cluster.preparation import prepare
from numpyro_models.cluster.progress import JobStatus, share_done, status, statuses
from numpyro_models.cluster.requests import read_batch
from numpyro_models.cluster.resources import DEFAULT_TIME, Resources
from numpyro_models.errors import InputError, InputWarning
from numpyro_models.inference.running import progress
from numpyro_models.io import memory, run_folder
from numpyro_models.io.text import counted, listing
from numpyro_models.io.toml import read_toml
from numpyro_models.options import takes_options

_CAN_SIGNAL = sys.platform != "win32"  # there, `terminate` would kill a job with no checkpoint


@takes_options(Resources)
def submit(
    batch: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    local: bool = False,
    **resources: Any,
) -> list[JobStatus]:
    """Check a batch of fits, and start its jobs. On this machine, wait for them too.

    Args:
        batch: A TOML file, or a dict of what it would hold.
        out: The batch's folder.
        overwrite: Replace the jobs of an earlier batch there. `collect` replaces its results.
        local: Run on this machine, whatever the batch says. It and the resources that follow take
            the place of the batch's own.

    Returns:
        The status of each job.
    """
    folder = Path(out)
    if isinstance(batch, Mapping):
        path, content = None, batch
    else:
        path = Path(batch)
        content = read_toml(path)
    requests, own = read_batch(content, path)
    try:
        chosen = _resources({}, own)
    except InputError as error:
        raise InputError(f"{path}: {error}" if path else str(error)) from None
    chosen = _resources(asdict(chosen), resources | {"local": local})
    _check_scheduler(chosen, folder)
    _check_free(folder, overwrite)
    with run_folder.locked(folder):
        _check_free(folder, overwrite)
        with TemporaryDirectory(dir=folder, prefix=".partial-") as staging:
            entries = prepare(requests, chosen, Path(staging))
            for name in (JOBS, LOGS):  # only now, when nothing is left to refuse
                shutil.rmtree(folder / name, ignore_errors=True)
            Path(staging, JOBS).rename(folder / JOBS)
        _launch(Batch(folder, entries, chosen))
    return status(folder)


@takes_options(Resources)
def resubmit(
    folder: str | os.PathLike[str], *, local: bool = False, **resources: Any
) -> list[JobStatus]:
    """Start again the jobs that have failed or stopped, and return the status of each job.

    Args:
        folder: The batch's folder.
        local: Run on this machine. It and the resources that follow replace the earlier ones.
    """
    batch = Batch.read(folder := Path(folder))
    chosen = _resources(asdict(batch.resources), resources | {"local": local})
    _check_scheduler(chosen, folder)
    with run_folder.locked(folder):
        batch = Batch.read(folder)
        active = [job.name for job in statuses(batch) if job.is_active]
        _launch(replace(batch, resources=chosen), skip=active)
    return status(folder)


def _resources(earlier: dict[str, Any], given: Mapping[str, Any]) -> Resources:
    given = {name: value for name, value in given.items() if value is not None}
    if given.pop("local", False):
        given["slurm"] = False
    elif "partition" in given:
        given.setdefault("slurm", True)
    return Resources(**earlier | given)


def _check_scheduler(resources: Resources, folder: Path) -> None:
    if resources.on_slurm:
        slurm.check(folder)
    elif unused := [
        name
        for name, value in asdict(resources).items()
        if value and name not in ("partition", "memory") and (name, value) != ("time", DEFAULT_TIME)
    ]:
        warnings.warn(
            f"The jobs run on this machine, where there is no use for {listing(unused)}. For "
            "Slurm, give --partition NAME or --slurm.",
            InputWarning,
            stacklevel=3,
        )


def _check_free(folder: Path, overwrite: bool) -> None:
    if not (folder / BATCH).exists():
        if taken := [name for name in (run_folder.INFO, JOBS, LOGS) if (folder / name).exists()]:
            raise InputError(f"{folder} is no batch, but holds {taken[0]}. Choose another folder.")
    elif not overwrite:
        raise InputError(
            f"{folder} already holds a batch. Choose another folder, continue it with "
            f"`numpyro-models submit {folder}`, or replace it with --overwrite."
        )
    elif active := [job for job in statuses(Batch.read(folder)) if job.is_active]:
        raise InputError(
            f"{folder} has {counted(len(active), 'job')} still waiting or running. Cancel them "
            "first, or choose another folder."
        )


def _launch(batch: Batch, skip: list[str] | None = None) -> None:
    jobs = [j for j in batch.jobs if j.name not in (skip or []) and not batch.is_finished(j)]
    (batch.folder / LOGS).mkdir(exist_ok=True)
    for job in jobs:
        for name in (NOTE, STOP):
            (batch.folder_of(job) / name).unlink(missing_ok=True)
        batch.slurm_ids.pop(job.name, None)
    batch.write()
    if jobs and batch.resources.on_slurm:
        batch.slurm_ids.update(slurm.launch(batch, jobs))
        replace(batch, clusters=sbatch.clusters(batch.resources)).write()
    elif jobs:
        for job in jobs:
            _run_here(batch, job)


def _run_here(batch: Batch, job: Job) -> None:
    """Run a job in its own process, which frees its memory and cannot crash the others."""
    command = [sys.executable, "-P", "-m", "numpyro_models.cluster.job"]
    limit = batch.resources.mebibytes
    environment = os.environ | ({memory.VARIABLE: str(limit)} if limit else {})
    environment["PYTHONIOENCODING"] = "utf-8"
    print(f"Running {job.name}", file=sys.stderr, flush=True)
    with (
        batch.log_of(job).open("ab") as log,
        subprocess.Popen(
            [*command, batch.folder_of(job), job.device], stdout=log, stderr=log, env=environment
        ) as process,
        progress.reporter(True, share_done(batch.folder_of(job))) as report,
    ):
        try:
            while process.poll() is None:
                report(share_done(batch.folder_of(job)))
                time.sleep(0.5)
        except KeyboardInterrupt:
            (batch.folder_of(job) / STOP).touch()
            if _CAN_SIGNAL:  # which is heard before sampling has begun, too
                process.terminate()
            process.wait()
            raise
