"""The commands that fit a model, with flags made from the model's `SPEC`."""

import inspect
import itertools
import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from numpyro_models.cli.main import SETTINGS
from numpyro_models.errors import InputError
from numpyro_models.inference import Fit, Option, RunOptions
from numpyro_models.io import run_folder
from numpyro_models.io.toml import read_priors
from numpyro_models.registry import model_package

COMMON = (
    Option("column", list[str], "The column that plays a role; repeatable.", "ROLE=NAME"),
    Option("priors", Path, "Priors to change, one `name = value` a line.", "FILE.toml"),
    Option("chains", int, "Number of chains."),
    Option("warmup", int, "Iterations to discard."),
    Option("draws", int, "Draws to keep per chain."),
    Option("thin", int, "Iterations per kept draw."),
    Option("seed", int, "Random seed (default 0)."),
    Option("device", str, "auto (default), cpu or gpu."),
    Option("overwrite", bool, "Replace an earlier result in --out."),
)


def fit_command(model: str, arguments: Sequence[str]) -> None:
    def run(table: Path, out: Path, **flags: Any) -> None:
        announce(fit_files(model, table, out, flags), out)

    spec = model_package(model).SPEC
    invoke(f"fit {model}", spec.title, [*spec.options, *COMMON], run, arguments)


def invoke(
    name: str,
    summary: str,
    options: Sequence[Option],
    run: Callable,
    arguments: Sequence[str],
) -> None:
    """Call `run` with TABLE, with --out if it takes that, and with the `options` given."""
    kinds: dict[str, Any] = {
        "table": Annotated[Path, typer.Argument(metavar="TABLE", help="CSV, text, xls or xlsx.")],
        "out": Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    }
    if "out" not in inspect.signature(run).parameters:
        del kinds["out"]
    for option in options:
        flag = typer.Option(_flag(option.name), help=option.help, metavar=option.metavar)
        kinds[option.name] = Annotated[option.kind | None, flag]

    def command(**given: Any) -> None:
        run(**{name: value for name, value in given.items() if value not in (None, [], ())})

    parameter = inspect.Parameter
    command.__annotations__ = kinds
    command.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [
            parameter(
                key,
                parameter.KEYWORD_ONLY,
                default=parameter.empty if key in ("table", "out") else None,
                annotation=kind,
            )
            for key, kind in kinds.items()
        ]
    )
    app = typer.Typer(**SETTINGS)
    app.command(help=summary)(command)
    app(list(arguments), prog_name=f"numpyro-models {name}")


def prepare(model: str, table: Path, flags: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Load the data, and return it with the keywords that are left for `fit`."""
    package, flags = model_package(model), dict(flags)
    if "priors" in flags:
        flags["priors"] = read_priors(Path(flags["priors"]), package.SPEC.priors_type)
    if "column" in flags:
        flags["columns"] = parse_columns(flags.pop("column"))
    for_load, for_fit = (inspect.signature(f).parameters for f in (package.load, package.fit))
    data = package.load(table, **{k: v for k, v in flags.items() if k in for_load})
    known = {*for_fit, *RunOptions.__annotations__}
    return data, {k: v for k, v in flags.items() if k in known or k not in for_load}


def fit_files(model: str, table: Path, out: Path, flags: dict[str, Any]) -> Fit:
    package = model_package(model)
    run_folder.check_free(out, package.SPEC.outputs, flags.get("overwrite", False))
    data, keywords = prepare(model, table, flags)
    return package.fit(data, out=out, **keywords)


def announce(fit: Fit, out: Path) -> None:
    verdict = "Finished, with warnings." if fit.warnings else "Finished and converged."
    typer.echo(f"{verdict} Open {out / run_folder.REPORT}")


def simulate(model: str, out: Path, seed: int, overwrite: bool) -> None:
    flags = _write_example(model, out, seed, overwrite)
    words = ["numpyro-models", "fit", model, str(flags.pop("table"))]
    for name, given in flags.items():
        for value in given if isinstance(given, list | tuple) else [given]:
            words += [_flag(name)] if value is True else [_flag(name), str(value)]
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
    announce(package.fit(data, out=out, seed=seed, overwrite=overwrite, **keywords), out)


def _write_example(model: str, folder: Path, seed: int, overwrite: bool) -> dict[str, Any]:
    spec = model_package(model).SPEC
    if folder.is_file() or (folder.is_dir() and any(folder.iterdir()) and not overwrite):
        raise InputError(f"{folder} is not an empty folder. Choose another, or pass --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    return spec.write_example(folder, seed)


def parse_columns(pairs: Sequence[str]) -> dict[str, str]:
    if bad := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"--column {bad[0]} lacks '='. Write --column ROLE=NAME.")
    return {role.strip(): name.strip() for role, _, name in (p.partition("=") for p in pairs)}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
