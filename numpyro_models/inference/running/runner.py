"""From a target to a `Fit`: compile, sample, diagnose, and write the run folder."""

import dataclasses
import itertools
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, Unpack

import jax
import numpy as np
import xarray as xr

from numpyro_models.errors import ConvergenceWarning, InputError, InputWarning, ResultWarning
from numpyro_models.inference.devices import Placement, available, on_cpu
from numpyro_models.inference.results import checks, diagnostics
from numpyro_models.inference.results.fit import (
    Fit,
    read_inputs,
    write_draws,
    write_inputs,
    write_results,
)
from numpyro_models.inference.results.moments import Moments
from numpyro_models.inference.running import footprint, progress
from numpyro_models.inference.running.chains import Chain
from numpyro_models.inference.running.checkpoint import Checkpoint
from numpyro_models.inference.running.compiled import Program
from numpyro_models.inference.running.course import Course
from numpyro_models.inference.running.problem import Problem
from numpyro_models.inference.running.stopping import Stopping, cut_short
from numpyro_models.inference.settings import SETTINGS, RunOptions, Settings, streams
from numpyro_models.inference.spec import DataT, ModelSpec
from numpyro_models.inference.target import Target
from numpyro_models.io import run_folder, store
from numpyro_models.io.provenance import Provenance, checksum
from numpyro_models.options import takes_options


@takes_options(RunOptions)
def sample(target: Target, **run: Unpack[RunOptions]) -> Fit:
    """Run any NumPyro kernel, in the floating-point precision that is in force.

    Args:
        target: The kernel, its arguments, and what to keep of each draw.
    """
    return _start(Problem(lambda: target, jax.config.jax_enable_x64), run)  # type: ignore[attr-defined]


def fit_model(
    spec: ModelSpec[DataT],
    data: DataT,
    priors: Any,
    options: Mapping[str, Any],
    run: RunOptions | None = None,
) -> Fit[DataT]:
    """The body of every model's `fit`.

    Args:
        spec: The model.
        data: Its `Data`.
        priors: Its `Priors`, or None for the default ones.
        options: The keywords of `fit`. Those of `spec.target` also go into `run.json`.
        run: The `RunOptions`, if they are not among `options`.
    """
    for name in run or {}:
        if name not in RunOptions.__annotations__:
            raise TypeError(f"fit() got an unexpected keyword argument {name!r}")
    return _start(*Problem.from_keywords(spec, data, priors, **{**options, **(run or {})}))


def resume_run(
    folder: Path, model: ModelSpec | Target, run: RunOptions, *, draws_only: bool = False
) -> Fit:
    """Go on from a folder's checkpoints, to the end that `run` sets, or else to its own.

    With `draws_only` there is no verdict and no report, as for a part of a run to be collected.
    """
    run_folder.read_info(folder)
    with run_folder.locked(folder):
        info = run_folder.read_info(folder)
        _check_resumable(folder, info)
        if isinstance(model, Target):
            problem = Problem(lambda: model, info["x64"])
        else:
            options = model.with_earlier_options(info["options"])
            options = {name: value for name, value in options.items() if name not in SETTINGS}
            problem = Problem.of(model, *read_inputs(folder, model), options)
        fit = _run(problem, run, folder, info, not draws_only)
        if not draws_only:
            return finish(fit, folder)
        fit.info.update(finished=True, warnings=[])
        write_draws(folder, fit)
        store.write_json(folder / run_folder.INFO, fit.info)
        return fit


def _start(problem: Problem, run: RunOptions) -> Fit:
    """Make a new run, and write its folder if there is to be one."""
    if "runner" in run:
        return run["runner"](problem, run)
    out = run.get("out")
    folder = None if out is None else Path(out)
    with run_folder.locked(folder) if folder else nullcontext():
        if folder:
            outputs = problem.spec.outputs if problem.spec else ()
            run_folder.check_free(folder, outputs, run.get("overwrite", False))
        return finish(_run(problem, run, folder, None, reported=folder is not None), folder)


def _run(
    problem: Problem, run: RunOptions, folder: Path | None, earlier: dict | None, reported: bool
) -> Fit:
    """Compile and sample. `earlier` is the `run.json` of the run that this one continues."""
    device, choice = problem.device(run.get("device", "auto"), (earlier or {}).get("device"))
    with jax.enable_x64(problem.x64), jax.default_device(available(device)[0]):
        started = time.monotonic()
        target, settings, stopping = _plan(problem, run, earlier)
        placement = Placement.choose(device, settings.chains, target.split)
        info = problem.describe(target, settings, stopping) | placement.describe()
        if earlier:
            _carry_over(earlier, info)
        if choice:
            Provenance(info["notes"]).note(choice)
        with _begun(folder, info, problem) if folder and not earlier else nullcontext():
            program = Program(target, settings.warmup)
            for place in placement.places:
                program.advance.on(place)
            budget = footprint.Budget(program, settings, placement, reported)
            budget.require(stopping.fewest(settings.chains))
        placement = budget.fullest_placement()
        info |= placement.describe()
        checkpoints = folder / run_folder.CHECKPOINT if folder else None
        places = itertools.cycle(placement.places)
        chains = [
            Chain(program, settings, number, stream, next(places), checkpoints)
            for number, stream in enumerate(streams(info), settings.first_chain)
        ]
        compile_seconds = time.monotonic() - started
        course = Course(chains, placement.workers, stopping, started, budget.allows)
        if folder and earlier and _has_changed(earlier, info, stopping):
            store.write_json(folder / run_folder.INFO, info | {"finished": False})
        with progress.reporter(run.get("progress", True), course.share) as report:
            info["stopping"]["reason"] = course.run(report)
        settings = dataclasses.replace(settings, draws=chains[0].kept)
        results = [chain.finish() for chain in chains]

    info["options"]["draws"] = settings.draws
    info["estimated_bytes"] = budget.peak(settings.draws)
    busy = {phase: sum(r.seconds[phase] for r in results) for phase in ("warmup", "sampling")}
    info["seconds"] = {
        "compile": compile_seconds + (earlier or {}).get("seconds", {}).get("compile", 0.0),
        **{phase: seconds / placement.workers for phase, seconds in busy.items()},
    }
    info["seconds_per_iteration"] = sum(busy.values()) / settings.chains / settings.iterations
    groups = [_dataset(results, group, target, settings) for group in ("posterior", "sample_stats")]
    moments = {name: _moments(results, name, settings.draws) for name in info["streamed"]}
    return Fit(groups[0], groups[1], moments, info, problem.spec, problem.data, problem.priors)


def _plan(
    problem: Problem, run: RunOptions, earlier: dict | None
) -> tuple[Target, Settings, Stopping]:
    """The target, its lengths and its rule for stopping, for a new run or a resumed one."""
    if earlier is None:
        target, settings = problem.settle(run)
        return target, settings, problem.stopping(run, target, settings)
    stored: Any = {name: earlier["options"][name] for name in SETTINGS}
    given = {name: value for name, value in run.items() if value is not None}
    target, settings = problem.settle(stored | given)
    if target.approximation:
        run = {**run, "ess": None}
    return target, settings, Stopping.stored(earlier).revised(run, settings, target.defaults)


def _carry_over(earlier: dict[str, Any], info: dict[str, Any]) -> None:
    """Keep in a resumed run's `info` how it began, and say what has changed since."""
    info["notes"] = list(earlier["notes"])
    if "streams" in earlier:
        info["streams"] = earlier["streams"]
    before = earlier["versions"] | {"the device": earlier.get("device", info["device"])}
    now = info["versions"] | {"the device": info["device"]}
    changes = [f"{name} was {before[name]}" for name in before if before[name] != now.get(name)]
    if changes:
        Provenance(info["notes"]).note(
            f"Before the run was resumed, {', '.join(changes)}. Its draws are valid, but need not "
            "be those of a run that never stopped."
        )


def _has_changed(earlier: dict[str, Any], info: dict[str, Any], stopping: Stopping) -> bool:
    """Whether `run.json` must be written at once, in case the run is interrupted again."""
    differs = any(earlier.get(name) != info[name] for name in ("device", "versions"))
    return differs or stopping != Stopping.stored(earlier)


@contextmanager
def _begun(folder: Path, info: dict[str, Any], problem: Problem) -> Iterator[None]:
    """Write a new run's inputs around the compilation, which may yet refuse it.

    They go first, so that a run killed meanwhile can be resumed; but an earlier run is replaced
    only afterwards.
    """
    if (folder / run_folder.INFO).exists():
        yield
        run_folder.clear(folder)
        write_inputs(folder, info, problem.data, problem.priors)
        return
    write_inputs(folder, info, problem.data, problem.priors)
    try:
        yield
    except Exception:
        run_folder.clear(folder)
        raise


def finish(fit: Fit, folder: Path | None) -> Fit:
    """Judge the convergence and the result, write the run folder, and warn."""
    unconverged = diagnostics.convergence_warnings(
        fit.summary,
        fit.sample_stats,
        {name: field for name, field in fit.moments.items() if name not in fit.info["unchecked"]},
        chains=fit.options["chains"],
        draws=fit.options["draws"],
        minor=fit.info["minor"],
        approximation=fit.approximation,
        ess=Stopping.stored(fit.info).ess,
    )
    if unconverged:
        unconverged = [*cut_short(fit.info), *unconverged]
    else:
        for message in cut_short(fit.info):
            Provenance(fit.info["notes"]).note(message)
    fit.info.update(warnings=unconverged, concerns=[], finished=True)
    with nullcontext() if fit.info.get("device") == "gpu" else on_cpu():
        if fit.spec and fit.spec.records:
            fit.info.update(fit.spec.records(fit))
        concerns = checks.concerns(fit)
        fit.info.update(warnings=[*unconverged, *concerns], concerns=concerns)
        if folder:
            write_results(folder, fit)
    for message in fit.warnings:
        kind = ResultWarning if message in concerns else ConvergenceWarning
        warnings.warn(message, kind, stacklevel=6)
    return fit


def _dataset(
    results: list[Checkpoint], group: str, target: Target, settings: Settings
) -> xr.Dataset:
    variables = {}
    first = settings.first_chain
    coords = {"chain": first + np.arange(settings.chains), "draw": np.arange(settings.draws)}
    order = {name: i for i, name in enumerate(target.dims)}
    for name in sorted(results[0].draws[group], key=lambda name: order.get(name, len(order))):
        values = np.stack([result.draws[group][name] for result in results])
        dims = target.dims.get(name) or [f"{name}_dim_{i}" for i in range(values.ndim - 2)]
        variables[name] = (("chain", "draw", *dims), values)
        for dim, size in zip(dims, values.shape[2:], strict=True):
            coords[dim] = np.asarray(target.coords.get(dim, range(size)))
    return xr.Dataset(variables, coords, attrs={"inference_library": "numpyro"})


def _moments(results: list[Checkpoint], name: str, draws: int) -> Moments:
    sums = [result.sums.pop(name) for result in results]
    stacked = {part: np.stack([chain[part] for chain in sums]) for part in sums[0]}
    return Moments(draws, stacked["mean"], stacked["squares"], stacked.get("products"))


def _check_resumable(folder: Path, info: dict[str, Any]) -> None:
    if info["finished"] and not (folder / run_folder.CHECKPOINT).is_dir():
        raise InputError(f"{folder} has no checkpoint to go on from. Fit again, with more draws.")
    inputs = {Path(name): digest for name, digest in info["input_checksums"].items()}
    for path, digest in inputs.items():
        if path.is_file() and checksum(path) != digest:
            raise InputError(
                f"{path} has changed since the run in {folder} began. Fit again to use the new "
                "file; to go on with the old data, restore the file or move it away."
            )
    if absent := [path for path in inputs if not path.is_file()]:
        message = f"{absent[0]} is gone, so the run goes on with its own copy of the data."
        warnings.warn(message, InputWarning, stacklevel=4)
