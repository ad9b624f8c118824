"""The commands that fit a model, with flags made from the model's `SPEC`."""

import itertools
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from numpyro_models import registry
from numpyro_models.cli.parsing import invoke
from numpyro_models.errors import InputError
from numpyro_models.flags import COMMON, flag_of, prepare, takes_several_tables
from numpyro_models.inference import Fit
from numpyro_models.inference.running.cache import use_compilation_cache
from numpyro_models.io import run_folder
from numpyro_models.registry import model_package


def fit_command(model: str, arguments: Sequence[str]) -> None:
    def run(table: Path, out: Path, **flags: Any) -> None:
        announce(fit_files(model, table, out, flags), out)

    spec = model_package(model).SPEC
    options, several = [*spec.flags, *COMMON], takes_several_tables(model)
    invoke(f"fit {model}", spec.title, options, run, arguments, several_tables=several)


def fit_files(model: str, table: Any, out: Path, flags: dict[str, Any]) -> Fit:
    package = model_package(model)
    run_folder.check_free(out, package.SPEC.outputs, flags.get("overwrite", False))
    data, keywords = prepare(model, table, flags)
    use_compilation_cache()
    return package.fit(data, out=out, **keywords)


def resume(folder: Path, **options: Any) -> None:
    run_folder.read_info(folder)
    use_compilation_cache()
    announce(registry.resume(folder, **options), folder)


def announce(fit: Fit, out: Path) -> None:
    typer.echo(f"{fit.verdict} Open {out / run_folder.REPORT}")


def simulate(model: str, out: Path, seed: int, overwrite: bool) -> None:
    flags = _write_example(model, out, seed, overwrite)
    words = ["numpyro-models", "fit", model, str(flags.pop("table"))]
    for name, given in flags.items():
        for value in given if isinstance(given, list | tuple) else [given]:
            words += [flag_of(name)] if value is True else [flag_of(name), str(value)]
    typer.echo(f"Wrote simulated data to {out}. Fit it with\n  {shlex.join(words)} --out run")


def demo(model: str, out: Path | None, seed: int, overwrite: bool) -> None:
    package = model_package(model)
    if out is None:
        names = itertools.chain([model], (f"{model}-{n}" for n in itertools.count(2)))
        out = next(p for name in names if not (p := Path("demo", name)).exists() or overwrite)
    run_folder.check_free(out, package.SPEC.outputs, overwrite)
    flags = _write_example(model, out / "simulated", seed, overwrite)
    typer.echo(f"Fitting the simulated data in {out / 'simulated'}")
    data, keywords = prepare(model, flags.pop("table"), flags)
    notes = ["These data are simulated.", *data.provenance.notes]
    data = replace(data, provenance=replace(data.provenance, notes=notes))
    use_compilation_cache()
    announce(package.fit(data, out=out, seed=seed, overwrite=overwrite, **keywords), out)


def _write_example(model: str, folder: Path, seed: int, overwrite: bool) -> dict[str, Any]:
    spec = model_package(model).SPEC
    if folder.is_file() or (folder.is_dir() and any(folder.iterdir()) and not overwrite):
        raise InputError(f"{folder} is not an empty folder. Choose another, or pass --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    return spec.write_example(folder, seed)
