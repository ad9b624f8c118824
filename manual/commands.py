"""The MkDocs hook that makes the command line's reference from what `--help` prints."""

import contextlib
import io

import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

from numpyro_models import registry
from numpyro_models.cli.main import app, main

OPENING = """# The command line

Each section is what the command prints with `--help`. [Running a fit](../docs/running.md) explains
the options that all models share."""


def on_files(files: Files, config: MkDocsConfig) -> None:
    blocks = [OPENING, help_of()]
    for command in typer.main.get_command(app).commands:
        blocks += [f"## {command}", help_of(command)]
        if command == "fit":
            for model in registry.MODELS:
                blocks += [f"### fit {model}", help_of(command, model)]
    files.append(File.generated(config, "reference/commands.md", content="\n\n".join(blocks)))


def help_of(*words: str) -> str:
    """A command's help, as a block of Markdown."""
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed):
            main([*words, "--help"])
    except SystemExit as end:
        if end.code:
            raise PluginError(f"`numpyro-models {' '.join(words)} --help` failed.") from end
    return f"```text\n{printed.getvalue()}```"
