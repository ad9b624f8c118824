"""Fixtures for the whole suite."""

import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

from numpyro_models import use_compilation_cache

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """One compilation cache for a run's workers and subprocesses, in place of the user's own."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="compiled-")
        config.add_cleanup(folder.cleanup)
        os.environ.setdefault("NUMPYRO_MODELS_CACHE", folder.name)
    use_compilation_cache()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share fits go to one worker: those of a file, and all those of curves."""
    for item in items:
        together = item.path.parent if item.path.parent.name == "curves" else item.path
        if not item.get_closest_marker("notebook"):
            item.add_marker(pytest.mark.xdist_group("-".join(together.parts[-2:])))


@pytest.fixture(scope="session")
def shared():
    """The folder of real data beside the checkout, which is not part of the project."""
    folder = Path(__file__).resolve().parent.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the real data sets, in a folder named 'shared' beside the checkout")
    return folder


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
