"""What is different on Windows, imitated: no signals to a child, open files, and code pages."""

import errno
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from numpyro_models import InputError, InputWarning, cluster, load_fit, resume, tms
from numpyro_models.cluster import submission
from numpyro_models.cluster.layout import STOP
from numpyro_models.inference import sample
from numpyro_models.io import store
from tests.support.command import run
from tests.support.toy import toy

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning")
STORED = Path(__file__).parents[1] / "stored/format-2"
RUN = {"chains": 1, "warmup": 5, "draws": 10, "progress": False}


@pytest.mark.thorough
def test_ctrl_c_has_a_job_checkpoint_with_no_signal(pulses, tmp_path, monkeypatch):
    share_done = submission.share_done

    def ctrl_c_once_sampling(folder):
        if 0 < (share := share_done(folder)) < 1:
            raise KeyboardInterrupt
        return share

    settings = {"chains": 1, "draws": 40, "thin": 1500}
    with monkeypatch.context() as windows:
        windows.setattr(submission, "_CAN_SIGNAL", False)
        windows.setattr(subprocess.Popen, "terminate", subprocess.Popen.kill)
        windows.setattr(submission, "share_done", ctrl_c_once_sampling)
        with pytest.raises(KeyboardInterrupt):
            cluster.submit({"model": "tms", "table": pulses, "field": "icar", **settings}, tmp_path)
    (job,) = cluster.status(tmp_path)
    folder = tmp_path / "jobs" / job.name
    assert job.state == "stopped" and job.share < 1 and (folder / STOP).exists()
    assert len(list(folder.glob("checkpoint/*.npz"))) == 1
    assert [job.state for job in cluster.resubmit(tmp_path)] == ["finished"]
    direct = tms.mapping.fit(tms.mapping.load(pulses, field="icar"), **settings)
    assert load_fit(folder).posterior.equals(direct.posterior)


@pytest.fixture
def held(monkeypatch):
    """A set of files that another program has open, and that Windows lets nobody else change."""
    paths = set()
    replace, open_, unlink = Path.replace, Path.open, Path.unlink

    def free(path):
        if Path(path) in paths:
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return path

    def open_unless_held(path, mode="r", *rest, **more):
        return open_(path if mode in ("r", "rb") else free(path), mode, *rest, **more)

    monkeypatch.setattr(Path, "replace", lambda path, target: replace(path, free(target)))
    monkeypatch.setattr(Path, "unlink", lambda path, **more: unlink(free(path), **more))
    monkeypatch.setattr(Path, "open", open_unless_held)
    return paths


def test_a_table_that_is_open_in_excel_does_not_fail_a_resumed_run(tmp_path, held):
    sample(toy(), out=tmp_path, **RUN)
    before = (tmp_path / "summary.csv").read_bytes()
    (tmp_path / "summary-new.csv").write_text("the user's own")
    held.add(tmp_path / "summary.csv")
    with pytest.warns(InputWarning, match="open in another program.*is summary-new1.csv"):
        fit = resume(tmp_path, draws=20, target=toy(), progress=False)
    assert load_fit(tmp_path).posterior.sizes["draw"] == 20
    new = pd.read_csv(tmp_path / "summary-new1.csv")
    assert new["mean"].to_numpy() == pytest.approx(fit.summary["mean"])
    assert (tmp_path / "summary.csv").read_bytes() == before
    assert (tmp_path / "summary-new.csv").read_text() == "the user's own"
    assert not list(tmp_path.glob(".partial-*"))


def test_overwriting_a_run_whose_table_is_open_is_refused_before_anything_is_lost(tmp_path, held):
    first = sample(toy(), out=tmp_path, **RUN)
    held.add(tmp_path / "summary.csv")
    with pytest.raises(InputError, match=r"summary.csv is open in another program"):
        sample(toy(), out=tmp_path, overwrite=True, seed=1, **RUN)
    assert load_fit(tmp_path).posterior.equals(first.posterior)


def test_a_file_that_is_only_being_looked_at_is_waited_for(tmp_path, held, monkeypatch):
    store.write_json(path := tmp_path / "run.json", {"finished": False})
    held.add(path)
    monkeypatch.setattr(store.time, "sleep", lambda seconds: held.clear())
    store.write_json(path, {"finished": True})
    assert "true" in path.read_text() and list(tmp_path.iterdir()) == [path]


def test_a_path_that_the_code_page_lacks_is_printed_with_escapes(tmp_path, monkeypatch):
    shutil.copytree(STORED / "tms", tmp_path / "Łódź")
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run("status", tmp_path / "Łódź") == 0
    assert r"\u0141ód\u017a  finished" in pipe.buffer.getvalue().decode("cp1252")


@pytest.mark.thorough
def test_a_batch_in_such_a_path_runs_under_cp1252_and_names_every_files_encoding(pulses, tmp_path):
    (folder := tmp_path / "Łódź").mkdir()
    shutil.copy(pulses, table := folder / "żółć.csv")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "PYTHONWARNDEFAULTENCODING": "1"}
    flags = ["--field", "icar", "--chains", "1", "--draws", "20", "--out", folder / "out"]
    for words in (["submit", "tms", table, *flags], ["collect", folder / "out"]):
        command = [sys.executable, "-m", "numpyro_models", *words]
        done = subprocess.run(command, env=environment, capture_output=True, encoding="cp1252")
        assert done.returncode == 0, done.stderr
        assert r"\u0141ód\u017a" in done.stdout
        logs = [log.read_text(encoding="utf-8") for log in folder.glob("out/logs/*")]
        lines = "\n".join([done.stderr, *logs]).splitlines()
        assert not [line for line in lines if "EncodingWarning" in line and "numpyro_m" in line]
    assert list(load_fit(folder / "out").info["input_checksums"]) == [str(table)]
