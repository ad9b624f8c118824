"""A batch's folder: `batch.json`, a run folder per job in `jobs/`, and `logs/`."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from numpyro_models.cluster.resources import Resources
from numpyro_models.errors import InputError
from numpyro_models.io import run_folder, store

FORMAT_VERSION = 2
BATCH, JOBS, LOGS = "batch.json", "jobs", "logs"
MEASURES = "measures.csv"  # the headline numbers of all the fits, which `collect` writes
NOTE = "job.json"  # in a job's folder: what it last said of itself
STOP = ".stop"  # in a job's folder: a request to checkpoint and end


@dataclass(frozen=True)
class Job:
    """Some chains of one fit.

    Attributes:
        name: Its folder, within `jobs/`.
        device: 'auto', 'cpu' or 'gpu'.
        fold: For a cross-validation, the fold that it leaves out, from 0.
    """

    name: str
    chains: int
    device: str = "auto"
    fold: int | None = None


@dataclass(frozen=True)
class Entry:
    """One fit or cross-validation, and its jobs.

    Attributes:
        name: Its folder, within the batch's. A batch of one unnamed fit is its own run folder.
        varied: What sets it apart from the others of its name.
        folds: For a cross-validation, each row's fold.
    """

    name: str
    model: str
    jobs: list[Job]
    varied: dict[str, str] = field(default_factory=dict)
    folds: list[int] | None = None


@dataclass(frozen=True)
class Batch:
    """The content of `batch.json`.

    Attributes:
        slurm_ids: Each job's id by its name, from its last submission.
        clusters: The Slurm cluster that has the jobs, if it is not the local one.
    """

    folder: Path
    entries: list[Entry]
    resources: Resources
    slurm_ids: dict[str, str] = field(default_factory=dict)
    clusters: str | None = None

    @classmethod
    def read(cls, folder: Path) -> "Batch":
        if not (path := folder / BATCH).is_file():
            raise InputError(f"{folder} has no {BATCH}. Name the folder that `submit` wrote.")
        try:
            found = json.loads(path.read_text(encoding="utf-8"))
            run_folder.check_version(folder, found["format_version"], FORMAT_VERSION)
            entries = [
                Entry(**entry | {"jobs": [Job(**job) for job in entry["jobs"]]})
                for entry in found["entries"]
            ]
            resources = Resources(**found["resources"])
            return cls(folder, entries, resources, found["slurm_ids"], found.get("clusters"))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged or is not ours. Restore it.") from None

    def write(self) -> None:
        content = {name: value for name, value in asdict(self).items() if name != "folder"}
        store.write_json(self.folder / BATCH, {"format_version": FORMAT_VERSION, **content})

    @property
    def jobs(self) -> list[Job]:
        return [job for entry in self.entries for job in entry.jobs]

    def folder_of(self, job: Job) -> Path:
        return self.folder / JOBS / job.name

    def data_of(self, entry: Entry) -> Path:
        """Where a cross-validation keeps the data of all folds."""
        return self.folder / JOBS / entry.name / run_folder.DATA

    def log_of(self, job: Job) -> Path:
        if job.name in self.slurm_ids:  # as submitit names it
            return self.folder / LOGS / f"{self.slurm_ids[job.name]}_0_log.out"
        return self.folder / LOGS / f"{job.name.replace('/', '.')}.log"

    def is_finished(self, job: Job) -> bool:
        return run_folder.read_info(self.folder_of(job))["finished"]
