import shlex
import subprocess
import sys

import pytest

from numpyro_models import registry
from tests.support.command import run


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "numpyro_models", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "resume" in result.stdout
    assert "typer" in result.stderr and "jax" not in result.stderr


@pytest.mark.parametrize("model", registry.MODELS)
def test_simulate_prints_a_command_that_reads_its_files(model, tmp_path, capsys, monkeypatch):
    assert run("simulate", model, "--out", tmp_path / "data") == 0
    command = shlex.split(capsys.readouterr().out.splitlines()[-1])
    monkeypatch.chdir(tmp_path)
    assert run(*command[1:], "--chains", 0) == 2  # refused only once the data have loaded
    assert "chains is 0" in capsys.readouterr().err
    assert run("simulate", model, "--out", tmp_path / "data") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert run("fit", model, "--help") == 0
    assert "--warmup" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit liver t.csv --out run", "no model 'liver'"),
        ("fit lesion t.csv --out run", "t.csv does not exist"),
        ("resume run", "run has no run.json"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(words, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(*words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_check_says_whether_a_file_can_be_used(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("x,y\n1,2\n")
    assert run("check", tmp_path / "t.csv") == 2
    assert "mep" in capsys.readouterr().out.lower()
