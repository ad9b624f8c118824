"""Where a batch runs, and what each of its jobs asks for."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Annotated

from numpyro_models.errors import InputError
from numpyro_models.io.durations import seconds_in
from numpyro_models.options import Flag

_MEMORY = re.compile(r"(\d+(?:\.\d+)?) ?(?:([MGT])(?:i?B)?)", re.IGNORECASE | re.ASCII)
MIN_MINUTES = 2  # Slurm may send its warning a minute early
_NAME = re.compile(r"\w[\w.,@+-]*", re.ASCII)
_MODULE = re.compile(r"\w[\w./@+-]*", re.ASCII)
_SBATCH = re.compile(r"(?:--)?([a-z][a-z-]+)(?:=([^\x00-\x1f\x7f'\"\\]+))?", re.ASCII)
DEFAULT_TIME = "4h"
# The sbatch options that have a flag of their own, and those that the jobs must set themselves.
_HAVE_FLAGS = {
    "account": "--account",
    "array": "--max-running",
    "cpus-per-task": "--cpus",
    "mem": "--memory",
    "partition": "--partition",
    "time": "--time",
}
_RESERVED = ("error", "job-name", "no-requeue", "open-mode", "output", "signal", "wait", "wrap")


@dataclass(frozen=True)
class Resources:
    """Each job's share of a cluster. Only `memory` has a meaning on this machine."""

    slurm: Annotated[bool | None, Flag("Run on Slurm, in its default partition.")] = None
    partition: Annotated[str | None, Flag("Run on Slurm, in this partition.", "NAME")] = None
    account: Annotated[str | None, Flag("The Slurm account to charge.", "NAME")] = None
    gpus: Annotated[int, Flag("GPUs for each job, which then never falls back to a CPU.", "N")] = 0
    cpus: Annotated[int | None, Flag("Cores for each job (default: one per chain).", "N")] = None
    memory: Annotated[str | None, Flag("Memory for each job, such as 16G.", "SIZE")] = None
    time: Annotated[
        str | int | None,
        Flag("Time before a job is requeued, such as 2h or 2:00:00 (default 4h).", "TIME"),
    ] = None
    gpu_type: Annotated[str | None, Flag("The kind of GPU, such as a100.", "NAME")] = None
    max_running: Annotated[int | None, Flag("The most jobs to run at a time.", "N")] = None
    module: Annotated[Sequence[str], Flag("A module to load first; repeatable.", "NAME")] = ()
    sbatch: Annotated[
        Sequence[str], Flag("Any other option of sbatch; repeatable.", "NAME[=VALUE]")
    ] = ()

    def __post_init__(self) -> None:
        for name in ("module", "sbatch"):
            given = getattr(self, name)
            items = given if isinstance(given, list | tuple) else [given]
            object.__setattr__(self, name, tuple(map(str, items)))
        for name in ("partition", "account", "gpu_type"):
            text = getattr(self, name)
            if text is not None and not _NAME.fullmatch(str(text)):
                raise InputError(f"{name} is {text!r}. Give a name as Slurm lists it.")
        for text in self.module:
            if not _MODULE.fullmatch(text):
                raise InputError(f"module is {text!r}. Give one name, as `module avail` lists it.")
        for name, least in [("gpus", 0), ("cpus", 1), ("max_running", 1)]:
            count = getattr(self, name)
            if count is not None and (type(count) is not int or count < least):
                raise InputError(f"{name} is {count!r}. Give a whole number, {least} or more.")
        if self.gpu_type and not self.gpus:
            raise InputError("--gpu-type names a kind of GPU, but none is asked for. Add --gpus 1.")
        if self.slurm not in (None, True, False):
            raise InputError(f"slurm is {self.slurm!r}. Give true or false, without quotes.")
        _ = self.mebibytes, self.minutes, self.sbatch_options  # each refuses what it cannot read

    @property
    def on_slurm(self) -> bool:
        """Whether the jobs go to Slurm: as `slurm` says, or else if there is a partition."""
        return self.partition is not None if self.slurm is None else self.slurm

    @property
    def mebibytes(self) -> int | None:
        """Each job's memory, or None for the cluster's own default."""
        if self.memory is None:
            return None
        if not (match := _MEMORY.fullmatch(str(self.memory).strip())) or not float(match[1]):
            raise InputError(f"memory is {self.memory!r}. Give it with a unit, as in 500M or 16G.")
        return math.ceil(float(match[1]) * 1024 ** "MGT".index(match[2].upper()))

    @property
    def minutes(self) -> int:
        """Each job's time limit: as given, or else as in SBATCH_TIMELIMIT, or else the default."""
        name, time = "time", self.time
        if time is None:
            name = "SBATCH_TIMELIMIT"
            time = (os.getenv(name) if self.on_slurm else None) or DEFAULT_TIME
        if (minutes := seconds_in(str(time)) / 60) < MIN_MINUTES:
            raise InputError(
                f"{name} is {time!r}. Give at least {MIN_MINUTES} minutes, as in 90m, 2h, "
                "2:00:00 or 1-12:00:00."
            )
        return math.ceil(minutes)

    @property
    def sbatch_options(self) -> dict[str, str | bool]:
        """The value of each further option of sbatch by its long name, or True for a switch."""
        options: dict[str, str | bool] = {}
        for text in self.sbatch:
            if not (match := _SBATCH.fullmatch(text)):
                raise InputError(
                    f"sbatch is {text!r}. Give one long option, as in qos=high or exclusive, on "
                    "one line and with no quote or backslash in it."
                )
            name, value = match.groups()
            if name in _HAVE_FLAGS:
                raise InputError(f"sbatch is {text!r}. Use {_HAVE_FLAGS[name]} for that.")
            if name in _RESERVED:
                raise InputError(f"sbatch is {text!r}, which the jobs set themselves. Remove it.")
            options[name] = value or True
        return options


NAMES = (*(field.name for field in fields(Resources)), "local")
