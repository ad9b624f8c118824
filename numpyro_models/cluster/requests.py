"""From a TOML batch, or its content, to a list of fits with checked options."""

import difflib
import itertools
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

from numpyro_models.cluster.layout import JOBS, LOGS
from numpyro_models.cluster.resources import NAMES, Resources
from numpyro_models.errors import InputError
from numpyro_models.flags import COMMON, takes_several_tables
from numpyro_models.io.text import file_stems, listing
from numpyro_models.io.toml import priors_from
from numpyro_models.options import Option, flags_of
from numpyro_models.registry import model_package

MAX_JOBS = 1000  # the largest array that Slurm takes by default
RESOURCES = (
    *flags_of(Resources),
    Option("local", bool, "Run on this machine, whatever the batch says."),
)
_PER_JOB = Option(
    "chains_per_job", int, "Default: on Slurm 1, or one for each GPU; and here all.", "N"
)
_FOLDS = Option("folds", int, "Cross-validate, with jobs for each of this many folds.", "K")
_TABLE = Option("table", Path, "")
_PLURALS = {
    "seeds": "seed",
    "formulas": "formula",
    "tables": "table",
    "columns": "column",
    "modules": "module",
}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}


@dataclass(frozen=True)
class Request:
    """One fit. `flags` are those of `fit MODEL`, with `table`, `chains_per_job` and `folds`.

    Attributes:
        where: How a message about it starts.
        varied: The values that it has of the options given as lists.
    """

    name: str
    model: str
    flags: dict[str, Any]
    where: str
    varied: dict[str, str]


def options_of(model: str) -> list[Option]:
    """The flags of `submit MODEL` that describe the fit."""
    common = [option for option in COMMON if option.name != "overwrite"]
    package = model_package(model)
    options = [*package.SPEC.flags, *common, _PER_JOB]
    if hasattr(package, "FOLDS"):
        options.append(_FOLDS)
    return options


def read_batch(content: Mapping[str, Any], path: Path | None) -> tuple[list[Request], dict]:
    """The fits, and the keywords of `Resources`. Files are relative to the batch's own."""
    shared = _spelt(content)
    resources = {name: shared.pop(name) for name in NAMES if name in shared}
    source = f"{path}: " if path else ""
    fits = shared.pop("fit", None)
    alone = fits is None  # the batch is one fit, with no [[fit]] heading
    if not isinstance(fits, list):
        fits = [fits or {}]
    if not fits or not all(isinstance(fit, Mapping) for fit in fits):
        raise InputError(f"{source}`fit` is not a list of tables. Start each fit with [[fit]].")
    requests: list[Request] = []
    for number, fit in enumerate(fits, 1):
        where = source if alone else f"{source}fit {number}: "
        try:
            found = _expand(shared | _spelt(fit), path.parent if path else Path(), where)
            requests += itertools.islice(found, MAX_JOBS + 1)
        except InputError as error:
            raise InputError(f"{where}{error}") from None
    if len(requests) > MAX_JOBS:
        raise InputError(f"{source}there are over {MAX_JOBS:,} fits. Divide them into batches.")
    if alone and len(requests) == 1 and "name" not in shared:
        return [replace(requests[0], name="")], resources
    return _with_folders(requests), resources


def _spelt(table: Mapping[str, Any]) -> dict[str, Any]:
    """The table with its keys spelt as the options' names, not as flags or plurals."""
    spelt: dict[str, Any] = {}
    for key, value in table.items():
        name = key.lower().replace("-", "_")
        if (name := _PLURALS.get(name, name)) in spelt:
            raise InputError(f"{name} is given twice, once as {key!r}. Remove one.")
        spelt[name] = value
    return spelt


def _expand(fit: dict[str, Any], folder: Path, where: str) -> Iterator[Request]:
    """A fit for each combination of the values of options that take one and were given a list."""
    if missing := [key for key in ("model", "table") if key not in fit]:
        raise InputError(f'there is no {missing[0]}. Add a line `{missing[0]} = "..."`.')
    model = str(fit.pop("model"))
    name = str(fit.pop("name", model))
    options = {option.name: option for option in [_TABLE, *options_of(model)]}
    for key in (key for key in fit if key not in options):
        if key in NAMES:
            raise InputError(f"{key} is for the whole batch. Move it above the first [[fit]].")
        close = difflib.get_close_matches(key, [*options, *NAMES], 1)
        cure = f"Did you mean {close[0]}?" if close else f"Use {listing(options, 40)}."
        raise InputError(f"the {model} model has no option {key!r}. {cure}")
    lists = {
        key: values
        for key, values in fit.items()
        if isinstance(values, list) and typing.get_origin(options[key].kind) is not list
    }
    for key, values in lists.items():
        if not values or len(set(map(repr, values))) < len(values):
            raise InputError(f"{key} is {values!r}. List one or more values, each once.")
    for places in itertools.product(*(range(len(values)) for values in lists.values())):
        chosen = {key: lists[key][i] for key, i in zip(lists, places, strict=True)}
        flags = {k: _checked(options[k], v, folder, model) for k, v in (fit | chosen).items()}
        marks = [_mark(key, lists[key], i) for key, i in zip(lists, places, strict=True)]
        varied = {key: str(value) for key, value in chosen.items()}
        label = "".join(f"{key} = {value}: " for key, value in varied.items())
        yield Request("-".join([name, *marks]), model, flags, where + label, varied)


def _mark(key: str, values: list, place: int) -> str:
    """The part of a name that tells one value from the others: itself, if all are short words."""
    words = [PureWindowsPath(str(value)).stem if key == "table" else str(value) for value in values]
    plain = len(set(words)) == len(words) and all(w.isidentifier() or w.isdigit() for w in words)
    if not plain or max(map(len, words)) > 20:
        return f"{key}{place + 1}"
    return f"{key}{words[place]}" if words[place].isdigit() else words[place]


def _checked(option: Option, value: Any, folder: Path, model: str) -> Any:
    """A value from a batch as the option's own type, with files found from `folder`."""
    kind, name = option.kind, option.name
    if name == "priors" and isinstance(value, Mapping):
        return priors_from(value, model_package(model).SPEC.priors_type, "priors")
    if name == "table" and isinstance(value, list | tuple) and takes_several_tables(model):
        return [_checked(option, one, folder, model) for one in value]
    if name == "where" and isinstance(value, Mapping):
        return dict(value)
    if name == "column" and isinstance(value, Mapping):
        return [f"{role}={column}" for role, column in value.items()]
    if typing.get_origin(kind) is list:
        one = replace(option, kind=typing.get_args(kind)[0])
        values = value if isinstance(value, list | tuple) else [value]
        return [_checked(one, item, folder, model) for item in values]
    if kind is Path and isinstance(value, str | Path):
        return _located(value, folder)
    if kind is str and isinstance(value, str | int | float | Path) and type(value) is not bool:
        may_be_file = "FILE" in (option.metavar or "") and _located(str(value), folder).exists()
        return str(_located(str(value), folder) if may_be_file else value)
    if type(value) is kind or (kind is float and type(value) is int):
        return kind(value)
    wanted = f"{_KINDS[kind]}, without quotes" if kind in _KINDS else "text in quotes"
    raise InputError(f"{name} is {value!r}. Give {wanted}.")


def _located(name: str | Path, folder: Path) -> Path:
    """A file's path from `folder`. Backslashes are separators, unless the name really has them."""
    as_typed = folder / Path(name).expanduser()
    return (
        as_typed if as_typed.exists() else folder / Path(str(name).replace("\\", "/")).expanduser()
    )


def _with_folders(requests: list[Request]) -> list[Request]:
    """The requests under names that are safe and distinct as folders."""
    names = [request.name for request in requests]
    for number, request in enumerate(requests):
        if request.name in names[:number]:
            raise InputError(
                f"{request.where}an earlier fit is called {request.name!r} too. Give each its own "
                '`name = "..."`.'
            )
    # A fit's folder must not take the place of one of the batch's own, or of a file.
    stems = file_stems([f"{JOBS}.", f"{LOGS}.", *(name.replace(".", "_") for name in names)])
    return [replace(request, name=stems[request.name.replace(".", "_")]) for request in requests]
