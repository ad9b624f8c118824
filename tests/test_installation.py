"""A stranger's install, in a new environment outside the checkout. It needs a package index."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from numpyro_models import registry

ROOT = Path(__file__).resolve().parents[1]
pytestmark = pytest.mark.installation


def call(*words, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(words, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module", params=["wheel", "git", "lowest"])
def programs(request, tmp_path_factory):
    """The new environment's folder of programs. The git URL gives what is committed.

    With 'lowest', each dependency has the least version that pyproject.toml allows.
    """
    folder = tmp_path_factory.mktemp(request.param)
    call(sys.executable, "-m", "venv", "venv", cwd=folder)
    pip, source = folder / "venv/bin/pip", f"git+{ROOT.as_uri()}"
    if request.param == "wheel":
        call(pip, "wheel", "--no-deps", ROOT, cwd=folder)
        (source,) = folder.glob("*.whl")
    pins = []
    if request.param == "lowest":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        pins = [wanted.replace(">=", "==") for wanted in project["dependencies"]]
    call(pip, "install", source, *pins, cwd=folder)
    return folder / "venv/bin"


@pytest.mark.parametrize("model", registry.MODELS)
def test_the_demo_converges_and_says_nothing_else(programs, model, tmp_path):
    done = call(programs / "numpyro-models", "demo", model, cwd=tmp_path)
    assert "Finished and converged" in done.stdout
    assert "These data are simulated." in (tmp_path / "demo" / model / "report.html").read_text()
    assert not [
        line for line in done.stderr.splitlines() if not line.startswith(("Sampling", "Note"))
    ]


def test_a_missing_extra_is_named(programs, tmp_path):
    call(programs / "numpyro-models", "simulate", "tms", "--out", "data", cwd=tmp_path)
    on_slurm = ["submit", "tms", "data/pulses.csv", "--out", "run", "--slurm"]
    for words, extra in [(["app"], "app"), (on_slurm, "cluster")]:
        command = [programs / "numpyro-models", *words]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
        assert done.returncode == 2 and f"'.[{extra}]'" in done.stderr
