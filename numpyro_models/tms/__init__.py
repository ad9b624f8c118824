"""Models of transcranial magnetic stimulation (TMS) maps, and the input and results they share."""

from importlib import import_module
from typing import Any

_HOMES = {"check": "checking"}


def __getattr__(name: str) -> Any:
    # Each model is imported on first use, so that one does not pay for the others.
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    try:
        return import_module(f"{__name__}.{name}")
    except ModuleNotFoundError as error:
        if error.name != f"{__name__}.{name}":
            raise
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}") from None
