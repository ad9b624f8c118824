"""The MkDocs hook that lays out the API reference, and reports public names with no docstring.

The public modules are those with a page reference/MODULE.md in the navigation. A module's public
names are its `__all__`, or without one the functions and classes that it defines. The methods and
properties of a public class are public too. mkdocstrings renders each entry.
"""

import functools
import inspect
import logging
import re
from collections.abc import Iterator
from importlib import import_module
from types import ModuleType
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

log = logging.getLogger("mkdocs.hooks.api")
METHODS = (property, functools.cached_property, classmethod, staticmethod)


def on_files(files: Files, config: MkDocsConfig) -> None:
    source_of.cache_clear()
    modules = re.findall(r"'reference/(?!commands\.)([\w.]+)\.md'", repr(config.nav))
    for name in modules:
        module = import_module(name)
        for missing in undocumented(module):
            log.warning(f"The public name {missing} has no docstring.")
        files.append(File.generated(config, f"reference/{name}.md", content=page(module)))


@functools.cache
def source_of(package: str) -> griffe.Module:
    """The package as its source has it, where a constant too can have a docstring."""
    return griffe.load(package)


def public_names(module: ModuleType) -> dict[str, Any]:
    if hasattr(module, "__all__"):
        return {name: getattr(module, name) for name in module.__all__}
    return {
        name: value
        for name, value in vars(module).items()
        if not name.startswith("_")
        and callable(value)
        and getattr(value, "__module__", None) == module.__name__
    }


def definition(module: ModuleType, name: str) -> griffe.Object:
    """Where a public name is defined. `lesion.model` is a function in the module of that name."""
    value = getattr(module, name)
    package = module.__name__.partition(".")[0]
    path = f"{module.__name__}.{name}"
    if inspect.isroutine(value) or inspect.isclass(value):
        path = f"{value.__module__}.{value.__qualname__}"
    found = source_of(package).modules_collection[path]
    return found.final_target if found.is_alias else found


def methods(cls: type) -> Iterator[tuple[str, type]]:
    """Each public method or property that the package gives a class, and the class that has it."""
    package = cls.__module__.partition(".")[0]
    for name in dir(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        if name.startswith("_") or owner.__module__.partition(".")[0] != package:
            continue
        if isinstance(vars(owner)[name], METHODS) or inspect.isfunction(vars(owner)[name]):
            yield name, owner


def undocumented(module: ModuleType) -> Iterator[str]:
    """The public names with no docstring. A method may rely on that of the one it overrides."""
    if not module.__doc__:
        yield module.__name__
    for name, value in public_names(module).items():
        if inspect.ismodule(value):
            continue  # its link fails unless it has a page, where it is checked
        if not definition(module, name).has_docstring:
            yield f"{module.__name__}.{name}"
        if inspect.isclass(value):
            for method, owner in methods(value):
                if not any(
                    vars(base)[method].__doc__ for base in owner.__mro__ if method in vars(base)
                ):
                    yield f"{module.__name__}.{name}.{method}"


def page(module: ModuleType) -> str:
    """The module's docstring, a table of its public names, and an entry for each."""
    rows = ["| name | what it is |", "|---|---|"]
    entries = []
    names = public_names(module)
    for name in sorted(names, key=str.lower):
        if inspect.ismodule(names[name]):
            link = f"{names[name].__name__}.md"
            text = names[name].__doc__ or ""
        else:
            defined = definition(module, name)
            link = f"#{defined.path}"
            text = defined.docstring.value if defined.docstring else ""
            entries.append(entry(defined, names[name]))
        summary = " ".join(text.partition("\n\n")[0].split()).replace("|", "&#124;")
        rows.append(f"| [`{name}`]({link}) | {summary} |")
    title = f"# {module.__name__}"
    return "\n\n".join([title, inspect.getdoc(module) or "", "\n".join(rows), *entries])


def entry(defined: griffe.Object, value: Any) -> str:
    """The instruction to mkdocstrings. A class is shown with the methods that it inherits."""
    if not inspect.isclass(value):
        return f"::: {defined.path}"
    inherited = [name for name, owner in methods(value) if owner is not value]
    return f"::: {defined.path}\n    options:\n      inherited_members: {inherited}"
