"""The `numpyro-models` command."""

from numpyro_models.cli.main import main

__all__ = ["main"]
