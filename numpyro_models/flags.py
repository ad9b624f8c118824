"""The flags of `fit MODEL`, and how they divide between a model's `load` and its `fit`."""

import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from numpyro_models.errors import InputError
from numpyro_models.inference import Option, RunOptions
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


def divide(model: str, flags: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords of `load` and those of `fit`."""
    package, flags = model_package(model), dict(flags)
    if isinstance(flags.get("priors"), str | Path):
        flags["priors"] = read_priors(Path(flags["priors"]), package.SPEC.priors_type)
    if "column" in flags:
        flags["columns"] = parse_columns(flags.pop("column"))
    for_load, for_fit = (inspect.signature(f).parameters for f in (package.load, package.fit))
    known = {*for_fit, *RunOptions.__annotations__}
    return (
        {name: value for name, value in flags.items() if name in for_load},
        {name: value for name, value in flags.items() if name in known or name not in for_load},
    )


def prepare(model: str, table: Path, flags: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Load the data, and return it with the keywords that are left for `fit`."""
    for_load, for_fit = divide(model, flags)
    return model_package(model).load(table, **for_load), for_fit


def parse_columns(pairs: Sequence[str]) -> dict[str, str]:
    if bad := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"--column {bad[0]} lacks '='. Write --column ROLE=NAME.")
    return {role.strip(): name.strip() for role, _, name in (p.partition("=") for p in pairs)}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")
