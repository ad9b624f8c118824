"""From checked requests to an unfinished run folder for each job, with no sampling."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from numpyro_models.cluster.layout import JOBS, Entry, Job
from numpyro_models.cluster.requests import MAX_JOBS, Request
from numpyro_models.cluster.resources import Resources
from numpyro_models.errors import InputError
from numpyro_models.flags import divide
from numpyro_models.inference import Settings, Target
from numpyro_models.inference.devices import check_name, on_cpu
from numpyro_models.inference.results.fit import write_inputs
from numpyro_models.inference.running.compiled import Program
from numpyro_models.inference.running.footprint import Footprint
from numpyro_models.inference.running.problem import Problem
from numpyro_models.io import run_folder, store
from numpyro_models.registry import model_package

MIN_BYTES = 5e8  # Python with JAX and the other libraries, before it compiles anything


def prepare(requests: Sequence[Request], resources: Resources, folder: Path) -> list[Entry]:
    """Load and check each fit, and write its jobs under `folder`."""
    entries: list[Entry] = []
    loaded: dict[str, Any] = {}
    for request in requests:
        try:
            with on_cpu():  # the jobs need the card's memory
                entries.append(_entry(request, resources, folder, loaded))
        except InputError as error:
            raise InputError(f"{request.where}{error}") from None
        if sum(len(entry.jobs) for entry in entries) > MAX_JOBS:
            raise _too_many()
    return entries


def _entry(request: Request, resources: Resources, folder: Path, loaded: dict[str, Any]) -> Entry:
    """Write the jobs of one fit. `loaded` keeps the last data, for the next fit to reuse."""
    flags = dict(request.flags)
    table, folds = flags.pop("table"), flags.pop("folds", None)
    to_fill_gpus = max(resources.gpus // max(flags.get("shards", 1), 1), 1)
    per_job = flags.pop("chains_per_job", to_fill_gpus if resources.on_slurm else None)
    if per_job is not None and per_job < 1:
        raise InputError(f"chains_per_job is {per_job}. Give 1 or more.")
    check_name(device := flags.pop("device", "auto"))
    package = model_package(request.model)
    for_load, for_fit = divide(request.model, flags)
    if folds is not None:
        for_load |= package.FOLDS.load_options
        for_fit = {**package.FOLDS.run_options, **for_fit}
    key = repr((request.model, table, for_load))
    if key not in loaded:  # fits that differ only in how they are run come one after another
        loaded.clear()
        loaded[key] = package.load(table, **for_load)

    parts: Any = [(None, loaded[key])]
    fold_of = None
    if folds is not None:
        fold_of = package.FOLDS.assign(loaded[key], folds, for_fit.get("seed", 0))
        parts = ((k, package.FOLDS.training(loaded[key], fold_of, k)) for k in range(folds))
        (folder / JOBS / request.name).mkdir(parents=True, exist_ok=True)
        store.save(folder / JOBS / request.name / run_folder.DATA, loaded[key])
    jobs = []
    for fold, data in parts:
        problem, run = Problem.from_keywords(package.SPEC, data, **for_fit)
        for settings, info in _shares(problem, run, per_job, resources):
            first, last = settings.first_chain, settings.first_chain + settings.chains - 1
            name = f"chain-{first}" if first == last else f"chains-{first}-{last}"
            name = name if fold is None else f"fold-{fold + 1}-{name}"
            jobs.append(Job(Path(request.name, name).as_posix(), settings.chains, device, fold))
            (there := folder / JOBS / jobs[-1].name).mkdir(parents=True)
            write_inputs(there, info, problem.data, problem.priors)
    stored_folds = None if fold_of is None else fold_of.tolist()
    return Entry(request.name, request.model, jobs, request.varied, stored_folds)


def _shares(
    problem: Problem, run: Any, per_job: int | None, resources: Resources
) -> Iterator[tuple[Settings, dict[str, Any]]]:
    """The settings and the `run.json` of each job of one fit."""
    with jax.enable_x64(problem.x64):
        target, whole = _on_one_device(problem).settle(run)
        per_job = min(per_job or whole.chains, whole.chains)
        if whole.chains > per_job * MAX_JOBS:
            raise _too_many()
        if per_job < whole.chains:
            run = _with_fixed_length(run, whole)
        stopping = problem.stopping(run, target, whole)
        shortest = replace(whole, chains=per_job, draws=stopping.fewest(whole.chains))
        _check_memory(problem, target, shortest, resources)
    for first in range(0, whole.chains, per_job):
        settings = replace(whole, chains=min(per_job, whole.chains - first), first_chain=first)
        yield settings, problem.describe(target, settings, stopping)


def _with_fixed_length(run: Any, whole: Settings) -> Any:
    """The options of a fit whose chains are in separate jobs, and so cannot be compared."""
    if run.get("draws") is None and run.get("ess") is not None:
        raise InputError(
            "--ess stops a fit by comparing its chains, and these are in separate jobs. Add "
            f"--chains-per-job {whole.chains}, or give --draws."
        )
    return {**run, "draws": whole.draws}


def _on_one_device(problem: Problem) -> Problem:
    """The problem unsharded, as the node that submits need not have the devices of a job."""
    if problem.spec is None or problem.options.get("shards", 1) <= 1:
        return problem
    return Problem.of(problem.spec, problem.data, problem.priors, {**problem.options, "shards": 1})


def _check_memory(problem: Problem, target: Target, job: Settings, resources: Resources) -> None:
    """Refuse too little memory, by a lower bound. The job checks again once it has compiled."""
    if resources.mebibytes is not None:
        program = Program(target, job.warmup)
        held = MIN_BYTES + store.size_of(problem.data)
        need = Footprint.of(program, job, workers=1, workspace=0)
        need.require(held, on_cpu=not resources.gpus, most=resources.mebibytes * 2**20)


def _too_many() -> InputError:
    return InputError(
        f"There are over {MAX_JOBS:,} jobs. Divide the batch, or raise chains_per_job."
    )
