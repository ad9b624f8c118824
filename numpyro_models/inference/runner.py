"""From a target to a `Fit`: compile, sample, diagnose, and write the run folder."""

import dataclasses
import platform
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import Any, Unpack

import jax
import numpy as np
import xarray as xr

from numpyro_models import __version__
from numpyro_models.errors import ConvergenceWarning, InputError, InputWarning
from numpyro_models.inference import diagnostics, progress
from numpyro_models.inference.chains import Chain, Placement, run_chains
from numpyro_models.inference.checkpoint import Checkpoint
from numpyro_models.inference.compiled import Program
from numpyro_models.inference.fit import Fit, read_inputs, write_inputs, write_results
from numpyro_models.inference.moments import Moments
from numpyro_models.inference.settings import RunOptions, Settings
from numpyro_models.inference.spec import ModelSpec
from numpyro_models.inference.target import Target
from numpyro_models.io import run_folder, store
from numpyro_models.io.provenance import Provenance, checksum

CUSTOM = "custom"
SETTINGS = tuple(field.name for field in dataclasses.fields(Settings))


@dataclasses.dataclass(frozen=True)
class Problem:
    """What to sample: one of our models with its data, or a user's own target."""

    build: Callable[[], Target]
    x64: bool
    spec: ModelSpec | None = None
    data: Any = None
    priors: Any = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, spec: ModelSpec, data: Any, priors: Any, options: Mapping[str, Any]) -> "Problem":
        return cls(
            lambda: spec.target(data, priors, **options), spec.x64, spec, data, priors, options
        )


def sample(target: Target, **run: Unpack[RunOptions]) -> Fit:
    """Run any NumPyro kernel, in the floating-point precision that is in force."""
    return _start(Problem(lambda: target, jax.config.jax_enable_x64), run)  # type: ignore[attr-defined]


def fit_model(
    spec: ModelSpec, data: Any, priors: Any, options: Mapping[str, Any], run: RunOptions
) -> Fit:
    """The body of every model's `fit`. `options` go to `spec.target` and into `run.json`."""
    priors = spec.priors_type() if priors is None else priors
    for name, value, kind in [("data", data, spec.data_type), ("priors", priors, spec.priors_type)]:
        if not isinstance(value, kind):
            raise InputError(
                f"{name} is a {type(value).__name__}. The {spec.name} model takes its own "
                f"{kind.__name__}" + (", which its `load` returns." if name == "data" else ".")
            )
    return _start(Problem.of(spec, data, priors, options), run)


def resume_run(folder: Path, model: ModelSpec | Target, run: RunOptions) -> Fit:
    """Go on from a folder's checkpoints, up to `run['draws']` draws per chain if given."""
    run_folder.read_info(folder)
    with run_folder.locked(folder):
        info = run_folder.read_info(folder)
        _check_resumable(folder, info)
        settings = Settings(**{name: info["options"][name] for name in SETTINGS})
        if (draws := run.get("draws")) is not None:
            settings = dataclasses.replace(settings, draws=draws)
        if isinstance(model, Target):
            problem = Problem(lambda: model, info["x64"])
        else:
            options = {k: v for k, v in info["options"].items() if k not in SETTINGS}
            problem = Problem.of(model, *read_inputs(folder, model), options)
        return _run(problem, {**run, **vars(settings)}, folder, earlier=info)  # type: ignore[typeddict-item]


def _start(problem: Problem, run: RunOptions) -> Fit:
    if unknown := set(run) - set(RunOptions.__annotations__):
        raise TypeError(f"fit() got an unexpected keyword argument {unknown.pop()!r}")
    folder = None if (out := run.get("out")) is None else Path(out)
    with run_folder.locked(folder) if folder else nullcontext():
        if folder:
            outputs = problem.spec.outputs if problem.spec else ()
            run_folder.check_free(folder, outputs, run.get("overwrite", False))
        return _run(problem, run, folder, earlier=None)


def _run(problem: Problem, run: RunOptions, folder: Path | None, earlier: dict | None) -> Fit:
    given: dict[str, Any] = {k: v for k, v in run.items() if k in SETTINGS and v is not None}
    first = Placement.choose(run.get("device", "auto"), Settings(**given).chains).devices[0]
    with jax.enable_x64(problem.x64), jax.default_device(first):
        started = time.perf_counter()
        target = problem.build()
        settings = dataclasses.replace(target.defaults, **given)
        placement = Placement.choose(run.get("device", "auto"), settings.chains)
        program = Program(target, settings.warmup)
        info = _describe(problem, target, settings) | placement.describe()
        for device in placement.devices:
            program.compile(device)
        if folder and earlier is None:  # only now, when nothing is left to refuse
            run_folder.clear(folder)
            write_inputs(folder, info, problem.data, problem.priors)
        checkpoints = folder / run_folder.CHECKPOINT if folder else None
        devices = placement.devices * settings.chains
        chains = [
            Chain(program, settings, settings.first_chain + i, devices[i], checkpoints)
            for i in range(settings.chains)
        ]
        if folder and earlier is not None and settings.draws != earlier["options"]["draws"]:
            store.write_json(folder / run_folder.INFO, info | {"finished": False})
        compile_seconds = time.perf_counter() - started

        def share() -> float:
            return sum(chain.iteration for chain in chains) / len(chains) / settings.iterations

        with progress.reporter(run.get("progress", True), share()) as report:
            results = run_chains(chains, placement.workers, lambda: report(share()))

    busy = {phase: sum(r.seconds[phase] for r in results) for phase in ("warmup", "sampling")}
    info["seconds"] = {
        "compile": compile_seconds + (earlier or {}).get("seconds", {}).get("compile", 0.0),
        **{phase: seconds / placement.workers for phase, seconds in busy.items()},
    }
    info["seconds_per_iteration"] = sum(busy.values()) / settings.chains / settings.iterations
    groups = [_dataset(results, group, target, settings) for group in ("posterior", "sample_stats")]
    moments = {name: _moments(results, name, settings.draws) for name in info["streamed"]}
    del results
    fit = Fit(groups[0], groups[1], moments, info, problem.spec, problem.data, problem.priors)
    return finish(fit, folder)


def finish(fit: Fit, folder: Path | None) -> Fit:
    """Judge convergence, write the results, and warn."""
    fit.info["warnings"] = diagnostics.convergence_warnings(
        fit.summary,
        fit.sample_stats,
        {name: field for name, field in fit.moments.items() if name not in fit.info["unchecked"]},
        chains=fit.options["chains"],
        draws=fit.options["draws"],
        minor=fit.info["minor"],
    )
    fit.info["finished"] = True
    if folder:
        write_results(folder, fit)
    for message in fit.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=6)
    return fit


def _describe(problem: Problem, target: Target, settings: Settings) -> dict[str, Any]:
    provenance = problem.data.provenance if problem.spec else Provenance()
    packages = ("numpyro", "jax", "jaxlib", "arviz", "numpy", "scipy")
    return {
        "format_version": run_folder.FORMAT_VERSION,
        "model": problem.spec.name if problem.spec else CUSTOM,
        "options": {**vars(settings), **problem.options},
        "priors": dataclasses.asdict(problem.priors) if problem.spec else {},
        "seed": settings.seed,
        "x64": problem.x64,
        "versions": {"numpyro-models": __version__, "python": platform.python_version()}
        | {package: version(package) for package in packages},
        "input_checksums": dict(provenance.checksums),
        "notes": list(provenance.notes),
        "outputs": list(problem.spec.outputs) if problem.spec else [],
        "streamed": [*target.streamed, *target.streamed_covariance],
        "minor": list(target.minor),
        "unchecked": list(target.unchecked),
    }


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
