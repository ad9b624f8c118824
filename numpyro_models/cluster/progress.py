"""How each job of a batch is going, from its folder and from Slurm's queue."""

import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpyro_models.cluster import slurm
from numpyro_models.cluster.layout import BATCH, NOTE, Batch, Job
from numpyro_models.io import run_folder

Queue = dict[str, tuple[str, str]]  # the state and its reason, by Slurm id
_WAITING = ("PENDING", "REQUEUED", "REQUEUE_HOLD", "SUSPENDED")
_RUNNING = ("RUNNING", "CONFIGURING", "COMPLETING", "SIGNALING")


@dataclass(frozen=True)
class JobStatus:
    """One job at this moment.

    Attributes:
        state: 'waiting', 'running', 'finished', 'stopped' (by a signal) or 'failed'; or
            'unknown' for a Slurm job, on a machine that cannot ask Slurm.
        share: The share of its iterations that are done.
        detail: Its Slurm id, or why it ended and where its log is.
    """

    name: str
    state: str
    share: float
    detail: str = ""

    @property
    def is_active(self) -> bool:
        """Whether it is waiting or running, or may be."""
        return self.state in ("waiting", "running", "unknown")


def status(folder: str | os.PathLike[str]) -> list[JobStatus]:
    """Every job of the batch in `folder`; or for a run folder, that run."""
    folder = Path(folder)
    if (folder / BATCH).exists() or not (folder / run_folder.INFO).exists():
        batch = Batch.read(folder)
        return statuses(batch, not batch.resources.on_slurm and run_folder.is_locked(folder))
    state = "running" if run_folder.is_locked(folder) else "stopped"
    if state == "stopped" and run_folder.read_info(folder)["finished"]:
        return [JobStatus(str(folder), "finished", 1.0)]
    return [JobStatus(str(folder), state, _saved_share(folder), "at its last checkpoint")]


def share_done(folder: Path) -> float:
    """The share of its iterations that the job in this folder has done."""
    return _note(folder).get("share") or _saved_share(folder)


def statuses(batch: Batch, under_way: bool = False) -> list[JobStatus]:
    """Each job's status. `under_way` says that a process here is working through them."""
    unfinished = any(
        job.name in batch.slurm_ids and not batch.is_finished(job) for job in batch.jobs
    )
    queue: Queue | None = {}
    if unfinished:
        queue = slurm.queue(batch.clusters) if shutil.which("squeue") else None
    return [_status(batch, job, queue, under_way) for job in batch.jobs]


def _status(batch: Batch, job: Job, queue: Queue | None, under_way: bool) -> JobStatus:
    """One job's status. `queue` is None where Slurm cannot be asked."""
    folder, number = batch.folder_of(job), batch.slurm_ids.get(job.name, "")
    writing = run_folder.is_locked(folder)  # first, as it may finish meanwhile
    if batch.is_finished(job):
        return JobStatus(job.name, "finished", 1.0)
    note = _note(folder)
    queued, reason = (queue or {}).get(number, ("", ""))
    share = share_done(folder)
    log = f"See {batch.log_of(job)}"
    if note.get("state") == "failed" and not (writing or queued in _WAITING):
        return JobStatus(job.name, "failed", share, f"{note['message']} {log}")
    if queued in _WAITING:
        return JobStatus(job.name, "waiting", share, f"Slurm job {number} ({reason})")
    if writing or queued in _RUNNING:
        return JobStatus(job.name, "running", share, f"Slurm job {number}" if number else "")
    if number and queue is None:
        detail = f"Slurm job {number}. There is no squeue here: ask on a login node."
        return JobStatus(job.name, "unknown", share, detail)
    if under_way and (not note or (note["state"] == "running" and note["share"] is None)):
        return JobStatus(job.name, "running" if note else "waiting", share)
    ending = f"Slurm says {queued}. " if queued else ""
    if note.get("state") == "stopped" or queued == "CANCELLED":
        return JobStatus(job.name, "stopped", share, f"{ending}{note.get('message', '')}".strip())
    if not note and not number:
        return JobStatus(job.name, "stopped", share, "It was not started.")
    cause = ending or "It ended without a word, as when it is killed or runs out of memory. "
    return JobStatus(job.name, "failed", share, cause + log)


def _note(folder: Path) -> dict[str, Any]:
    try:
        return json.loads((folder / NOTE).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}


def _saved_share(folder: Path) -> float:
    options = run_folder.read_info(folder)["options"]
    numbers = range(options["first_chain"], options["first_chain"] + options["chains"])
    saved = [run_folder.checkpoints(folder / run_folder.CHECKPOINT, chain) for chain in numbers]
    done = sum(run_folder.iteration_of(paths[0]) for paths in saved if paths)
    share = done / len(numbers) / (options["warmup"] + options["draws"] * options["thin"])
    return min(share, 0.99)  # a run that goes on until it converges may pass its usual length
