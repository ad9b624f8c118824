"""Commands whose flags are known only once the model is."""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from numpyro_models.cli.main import SETTINGS
from numpyro_models.flags import flag_of
from numpyro_models.inference import Option

_TABLE = typer.Argument(metavar="TABLE", help="CSV, text, xls or xlsx.")


def invoke(
    name: str,
    summary: str,
    options: Sequence[Option],
    run: Callable,
    arguments: Sequence[str],
) -> None:
    """Call `run` with the `options` given, and with TABLE and --out if it takes those."""
    required: dict[str, Any] = {
        "table": Annotated[Path, _TABLE],
        "out": Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    }
    kinds = {
        key: kind for key, kind in required.items() if key in inspect.signature(run).parameters
    }
    for option in options:
        flag = typer.Option(flag_of(option.name), help=option.help, metavar=option.metavar)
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
                default=parameter.empty if key in required else None,
                annotation=kind,
            )
            for key, kind in kinds.items()
        ]
    )
    app = typer.Typer(**SETTINGS)
    app.command(help=summary)(command)
    app(list(arguments), prog_name=f"numpyro-models {name}")
