"""How much memory this process has and may have, for refusing what will not fit."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from numpyro_models.errors import InputError

VARIABLE = "NUMPYRO_MODELS_MEMORY_MB"


def in_use() -> int:
    """This process's resident memory, in bytes."""
    return psutil.Process().memory_info().rss


def limit() -> int:
    """The bytes allowed: the least of what is free, a container's limit and a Slurm allocation.

    A number of mebibytes in NUMPYRO_MODELS_MEMORY_MB takes the place of them all.
    """
    if given := _number(VARIABLE):
        return given * 2**20
    return min([in_use() + psutil.virtual_memory().available, *_cgroup_limits(), *_allocation()])


def require(needed: float, cure: str, most: float | None = None, kind: str = "memory") -> None:
    """Refuse if `needed` bytes in all are more than `most`, which by default is `limit()`."""
    most = limit() if most is None else most
    if needed > most:
        raise InputError(
            f"This needs about {gigabytes(needed)} of {kind}, and has {gigabytes(most)}. {cure}"
        )


def gigabytes(size: float) -> str:
    """A number of bytes as text, such as '1.5 GB'."""
    decimals = 2
    if size >= 1e9:
        decimals = 0 if size >= 1e11 else 1
    return f"{size / 1e9:,.{decimals}f} GB"


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control groups and those above, in version 1 or 2."""
    listed = root / "proc/self/cgroup"
    for line in listed.read_text(encoding="utf-8").splitlines() if listed.exists() else []:
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                with contextlib.suppress(OSError, ValueError):  # absent, or 'max'
                    yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_bytes())


def _allocation() -> list[int]:
    """A Slurm job's memory in bytes, as a list that is empty outside such a job."""
    by_cpu = _number("SLURM_MEM_PER_CPU") * _number("SLURM_CPUS_ON_NODE")
    return [mebibytes * 2**20] if (mebibytes := _number("SLURM_MEM_PER_NODE") or by_cpu) else []


def _number(variable: str) -> int:
    return int(text) if (text := os.environ.get(variable, "")).isdecimal() else 0
