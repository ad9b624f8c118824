"""The run folder: its files, its format version, and who may write to it."""

import json
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

from numpyro_models.errors import InputError
from numpyro_models.io.locks import is_locked as is_locked
from numpyro_models.io.locks import locked as locked
from numpyro_models.io.store import partial_of

FORMAT_VERSION = 3
CUSTOM = "custom"  # the `model` of a run of the user's own
INFO = "run.json"
POSTERIOR = "posterior.nc"
SUMMARY = "summary.csv"
REPORT = "report.html"
DATA = "data.npz"
PRIORS = "priors.npz"
MOMENTS = "moments.npz"
CHECKPOINT = "checkpoint"
_FILES = (POSTERIOR, SUMMARY, REPORT, DATA, PRIORS, MOMENTS, CHECKPOINT, INFO)


def check_free(folder: Path, outputs: Collection[str], overwrite: bool) -> None:
    """Refuse a folder in which a new run would replace something, unless asked to."""
    if (folder / INFO).exists():
        if not overwrite:
            raise InputError(
                f"{folder} already holds a run. Choose another folder, continue it with "
                f"`numpyro-models resume {folder}`, or replace it with --overwrite."
            )
        for table in folder.glob("*.csv"):
            if table.name in (SUMMARY, *outputs) and not _can_write(table):
                raise InputError(f"{table} is open in another program, or read-only. Close it.")
        return
    ours = (DATA, PRIORS) if partial_of(folder / INFO).exists() else ()  # a start that was killed
    if taken := [n for n in (*_FILES, *outputs) if n not in ours and (folder / n).exists()]:
        raise InputError(
            f"{folder} is no run folder, but holds {taken[0]}, which a run would replace. Choose "
            "another folder."
        )


def _can_write(path: Path) -> bool:
    try:
        with path.open("rb+"):
            return True
    except PermissionError:
        return False


def clear(folder: Path) -> None:
    """Remove an earlier run's files, and nothing else."""
    if not (folder / INFO).exists():
        return
    outputs = read_info(folder).get("outputs", [])
    ours = [path for path in folder.iterdir() if path.name in (*outputs, *_FILES)]
    for path in sorted(ours, key=lambda path: path.name == INFO):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def read_info(folder: Path) -> dict[str, Any]:
    """The content of a run folder's run.json, if its format is one that this release reads."""
    path = folder / INFO
    if not path.is_file():
        raise InputError(f"{folder} has no {INFO}. Name the folder that a fit was written to.")
    try:
        info = json.loads(path.read_text(encoding="utf-8"))
        version = int(info["format_version"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged or is not ours. Restore it, or fit again.") from None
    check_version(folder, version, FORMAT_VERSION)
    return info


def check_version(folder: Path, version: int, known: int) -> None:
    """Refuse a folder whose format `version` is newer than the `known` one."""
    if version > known:
        raise InputError(
            f"{folder} has format {version}, and this release reads up to {known}. Upgrade "
            "numpyro-models."
        )


def checkpoint_path(folder: Path, chain: int, iteration: int) -> Path:
    """The file in `folder` for a chain's state after `iteration` iterations."""
    return folder / f"chain{chain}-{iteration}.npz"


def checkpoints(folder: Path, chain: int) -> list[Path]:
    """A chain's files in a run's `CHECKPOINT` folder, newest first."""
    named = [p for p in folder.glob(f"chain{chain}-*.npz") if p.stem.partition("-")[2].isdigit()]
    return sorted(named, key=iteration_of, reverse=True)


def iteration_of(path: Path) -> int:
    """The iteration in a name from `checkpoint_path`."""
    return int(path.stem.partition("-")[2])
