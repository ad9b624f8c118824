"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import gc
import io
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from numpyro_models import registry, spelling
from numpyro_models.cli.parsing import SETTINGS
from numpyro_models.errors import ConvergenceWarning, InputError, InputWarning
from numpyro_models.version import __version__

app = typer.Typer(no_args_is_help=True, **SETTINGS)

# These commands build their options from the model's own, once the model is known.
_DEFERRED: dict[str, Any] = {
    "context_settings": {"allow_extra_args": True, "ignore_unknown_options": True},
    "add_help_option": False,
}
_NAMES = ", ".join(registry.MODELS)
_FIRST_MODEL = next(iter(registry.MODELS))
Model = Annotated[str, typer.Argument(metavar="MODEL", help=f"One of {_NAMES}.")]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, help="Seed of the simulation.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]


@app.callback(invoke_without_command=True)
def _root(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Bayesian spatial models for biomedicine."""
    if version:
        typer.echo(__version__)
        raise typer.Exit


@app.command()
def demo(
    model: Model = _FIRST_MODEL,
    out: Annotated[Path | None, typer.Option(help="Default: a new folder in demo/.")] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Go from simulated data to a report, offline."""
    from numpyro_models.cli import fitting

    fitting.demo(model, out, seed, overwrite)


@app.command()
def simulate(
    model: Model,
    out: Annotated[Path, typer.Option(help="A new folder for the files.")],
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Write simulated input files for a model."""
    from numpyro_models.cli import fitting

    fitting.simulate(model, out, seed, overwrite)


@app.command(**_DEFERRED)
def fit(context: typer.Context) -> None:
    """Fit a model to a table, and write a run folder."""
    if not context.args or context.args[0].startswith("-"):
        typer.echo(
            "Usage: numpyro-models fit MODEL TABLE --out DIR [OPTIONS]\n\n"
            f"MODEL is one of {_NAMES}.\n`numpyro-models fit MODEL --help` lists its options."
        )
        raise typer.Exit(0 if context.args == ["--help"] else 2)
    from numpyro_models.cli import fitting

    fitting.fit_command(context.args[0], context.args[1:])


@app.command()
def resume(
    folder: RunFolder,
    draws: Annotated[int | None, typer.Option(help="New total of draws per chain.")] = None,
    ess: Annotated[int | None, typer.Option(help="Go on until converged, with this ESS.")] = None,
    max_time: Annotated[str | None, typer.Option(help="Stop after this time, as in 2h.")] = None,
    device: Annotated[str, typer.Option(help="auto, cpu or gpu.")] = "auto",
) -> None:
    """Finish an interrupted run, or add draws to a finished one."""
    from numpyro_models.cli import fitting

    fitting.resume(folder, draws=draws, ess=ess, max_time=max_time, device=device)


@app.command()
def predict(
    folder: RunFolder,
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="The new rows.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=VALUE", help="Use only the rows that have this value."),
    ] = None,
    no_header: Annotated[bool, typer.Option("--no-header", help="The first row is data.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Predict for the rows of a table, from a finished run."""
    from numpyro_models.io.text import check_new_file, write_csv

    check_new_file(out, overwrite)
    result = registry.load_fit(folder)
    if result.spec is None or result.spec.predict is None:
        raise InputError(f"The {result.info['model']} model in {folder} has no `predict`.")
    read = result.spec.read_rows
    rows = read(table, where=where, no_header=no_header) if where or no_header else table
    write_csv(result.spec.predict(result, rows), out)
    typer.echo(f"Wrote {out}")


def _register(name: str, summary: str) -> None:
    @app.command(name, help=summary, **_DEFERRED)
    def command(context: typer.Context) -> None:
        from numpyro_models.cli import registered

        registered.run_command(name, context.args)


for _name, _command in registry.COMMANDS.items():
    _register(_name, _command.summary)


@app.command(**_DEFERRED)
def submit(context: typer.Context) -> None:
    """Run a fit or a batch of fits as jobs, here or on Slurm."""
    from numpyro_models.cli import batches

    batches.submit(context.args)


@app.command()
def status(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A batch's folder, or a run's.")],
) -> None:
    """Show the progress and the failures of a batch's jobs."""
    from numpyro_models.cli import batches

    batches.status(folder)


@app.command()
def collect(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="A batch's folder, or run folders.")
    ],
    out: Annotated[Path | None, typer.Option(help="For a batch, by default its own.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Merge the chains of jobs or runs into one run folder."""
    from numpyro_models.cli import batches

    batches.collect(folders, out, overwrite)


@app.command("app")
def web_app(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535)] = 8000,
) -> None:
    """Serve the web app, for a browser."""
    from numpyro_models.app import serve

    serve(host=host, port=port)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 when done, 2 on bad input, 1 if the system fails, and 130 if interrupted."""
    if arguments is None:  # the process is ours, and imports make many objects but no garbage
        gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows lacks most letters
        sys.stdout.reconfigure(errors="backslashreplace")
    show = warnings.showwarning

    def show_plainly(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, InputWarning | ConvergenceWarning):
            typer.echo(f"{'Note' if category is InputWarning else 'Warning'}: {message}", err=True)
        else:
            show(message, category, *rest, **more)

    # A scheduler's SIGTERM gets the checkpoint that Ctrl-C gets.
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings(), spelling.command_line():
            warnings.simplefilter("default", InputWarning)
            warnings.simplefilter("default", ConvergenceWarning)
            warnings.showwarning = show_plainly
            app(arguments, prog_name="numpyro-models")
    except (InputError, OSError) as error:
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}."
        else:
            with spelling.command_line():
                text = str(error)
        typer.echo(f"Error: {text}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        signal.signal(signal.SIGTERM, handler)
