"""Runs of one model on one data set, joined into a single run with all their chains."""

import dataclasses
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from numpyro_models.errors import InputError, InputWarning
from numpyro_models.inference.results.fit import Fit, read_fit, read_inputs, write_inputs
from numpyro_models.inference.results.moments import Moments
from numpyro_models.inference.running.runner import finish
from numpyro_models.inference.running.stopping import Stopping
from numpyro_models.inference.settings import streams
from numpyro_models.inference.spec import ModelSpec
from numpyro_models.io import run_folder, store
from numpyro_models.io.provenance import Provenance

_MAY_DIFFER = ("chains", "first_chain", "seed", "revision")


def merge(folders: Sequence[Path], spec: ModelSpec | None, out: Path, overwrite: bool) -> Fit:
    """Write the run that has these runs' chains, in order. It can be resumed if they all can."""
    if out.resolve() in [folder.resolve() for folder in folders]:
        raise InputError(f"{out} is one of the runs to collect. Choose another folder for --out.")
    run_folder.check_free(out, spec.outputs if spec else (), overwrite)
    fit = join(folders, spec)
    with run_folder.locked(out):
        run_folder.check_free(out, spec.outputs if spec else (), overwrite)
        run_folder.clear(out)
        write_inputs(out, fit.info, fit.data, fit.priors)
        _copy_checkpoints(folders, out)
        return finish(fit, out)


def _traits(folder: Path, spec: ModelSpec | None) -> dict[str, Any]:
    """All that two runs must share, as today's release reads it."""
    info = run_folder.read_info(folder)
    options, priors = info["options"], info["priors"]
    if spec is not None and info["model"] == spec.name:
        options = spec.with_earlier_options(options)
        priors = dataclasses.asdict(read_inputs(folder, spec)[1])
    traits = {"the model": info["model"]}
    # The model's own options come first, since another sampler also has other lengths.
    traits |= {name: options[name] for name in reversed(options) if name not in _MAY_DIFFER}
    return traits | {f"the prior {name}": value for name, value in priors.items()}


def _check_match(first: Path, folder: Path, spec: ModelSpec | None) -> None:
    ours, theirs = _traits(first, spec), _traits(folder, spec)
    if any(Stopping.stored(run_folder.read_info(run)).ends_early for run in (first, folder)):
        del ours["draws"], theirs["draws"]
    cure = "Only runs that differ in nothing but their chains and seeds can be collected."
    for name in ours | theirs:
        if ours.get(name) != theirs.get(name):
            raise InputError(
                f"{folder} does not match {first}: {name} is {theirs.get(name)!r}, not "
                f"{ours.get(name)!r}. {cure}"
            )
    if spec and len({_fingerprint(place, spec) for place in {first, folder}}) > 1:
        raise InputError(
            f"{folder} does not match {first}: the data differ, or were read with other options, "
            f"such as the formula. {cure}"
        )


def _fingerprint(folder: Path, spec: ModelSpec) -> str:
    return store.fingerprint(read_inputs(folder, spec)[0], ignore=["provenance"])


def _check_distinct(folders: Sequence[Path]) -> None:
    seen: dict[tuple[int, int], Path] = {}
    for folder in folders:
        for seed, number in streams(run_folder.read_info(folder)):
            if (seed, number) in seen:
                raise InputError(
                    f"{folder} and {seen[seed, number]} both hold chain {number} of seed {seed}, "
                    "whose draws would count twice. Leave one out, or fit it with another --seed."
                )
            seen[seed, number] = folder


def join(folders: Sequence[Path], spec: ModelSpec | None) -> Fit:
    """All chains in memory, not yet judged. Each keeps its own moments, which `Moments` pools."""
    for folder in folders[1:]:
        _check_match(folders[0], folder, spec)
    _check_distinct(folders)
    first = read_fit(folders[0], spec)
    fits = [first, *(read_fit(folder, None) for folder in folders[1:])]
    for folder, fit in zip(folders, fits, strict=True):
        if _outline(fit) != _outline(first):
            raise InputError(f"{folder} does not match {folders[0]}: it has other variables.")
    infos = [fit.info for fit in fits]
    releases = sorted({info["versions"]["numpyro-models"] for info in infos})
    if len(releases) > 1:
        message = f"The chains were drawn by different releases: {' and '.join(releases)}."
        warnings.warn(message, InputWarning, stacklevel=2)
    chains = [pair for info in infos for pair in streams(info)]
    draws = min(fit.options["draws"] for fit in fits)
    notes = Provenance(list(first.info["notes"]))
    if any(fit.options["draws"] > draws for fit in fits):
        notes.note(
            f"The runs stopped at different lengths, so each chain's first {draws:,} draws are "
            "used. The runs themselves keep the rest."
        )

    def joined(group: str) -> xr.Dataset:
        parts = [getattr(fit, group).isel(draw=slice(draws)) for fit in fits]
        whole = xr.concat(parts, "chain", data_vars="all", join="exact")
        return whole.assign_coords(chain=np.arange(len(chains)))

    posterior, stats = joined("posterior"), joined("sample_stats")
    moments = {
        name: Moments.join([fit.moments.pop(name).as_if(draws) for fit in fits])
        for name in [*first.moments]
    }
    rules = [Stopping.stored(info) for info in infos]
    info = first.info | {
        "format_version": run_folder.FORMAT_VERSION,
        "options": first.options | {"chains": len(chains), "first_chain": 0, "draws": draws},
        "stopping": dataclasses.asdict(max(rules, key=lambda rule: rule.most)),
        "notes": notes.notes,
        "streams": chains,
        "chain_method": "collected",
        "devices": sorted({device for info in infos for device in info["devices"]}),
        "seconds": {
            phase: sum(i["seconds"][phase] for i in infos) for phase in infos[0]["seconds"]
        },
        "seconds_per_iteration": np.mean([info["seconds_per_iteration"] for info in infos]),
    }
    return Fit(posterior, stats, moments, info, spec, first.data, first.priors)


def _outline(fit: Fit) -> dict[Any, Any]:
    shapes = {name: variable.shape[2:] for name, variable in fit.posterior.items()}
    return shapes | {name: field.means.shape[1:] for name, field in fit.moments.items()}


def _copy_checkpoints(folders: Sequence[Path], out: Path) -> None:
    newest = []
    for folder in folders:
        options = run_folder.read_info(folder)["options"]
        for chain in options["first_chain"] + np.arange(options["chains"]):
            newest.append(run_folder.checkpoints(folder / run_folder.CHECKPOINT, chain)[:1])
    revisions = {run_folder.read_info(run)["options"].get("revision", 1) for run in folders}
    if all(newest) and len(revisions) == 1:
        (there := out / run_folder.CHECKPOINT).mkdir()
        for chain, (path,) in enumerate(newest):
            copy = run_folder.checkpoint_path(there, chain, run_folder.iteration_of(path))
            with store.atomic(copy) as partial:
                shutil.copyfile(path, partial)
