"""Bayesian spatial models for biomedicine, on NumPyro."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from numpyro_models.errors import ConvergenceWarning, InputError, InputWarning

if TYPE_CHECKING:
    from numpyro_models.registry import load_fit, resume

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning", "InputError", "InputWarning", "load_fit", "resume"]


def __getattr__(name: str) -> Any:
    # JAX takes a second to import, which `numpyro-models --help` should not pay.
    if name in ("load_fit", "resume"):
        return getattr(import_module("numpyro_models.registry"), name)
    try:
        return import_module(f"{__name__}.{name}")
    except ModuleNotFoundError as error:
        if error.name != f"{__name__}.{name}":
            raise
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}") from None
