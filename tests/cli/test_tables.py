"""Tables on the command line: choosing rows to predict, no header, and several files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from numpyro_models import load_fit, muscle, tms
from numpyro_models.io import run_folder, store
from tests.support.command import run
from tests.support.lesions import save
from tests.support.muscle import fibres

STORED = Path(__file__).parents[1] / "stored/format-2"
SHORT = ["--chains", 1, "--warmup", 20, "--draws", 20, "--thin", 1]


def predicted(folder, table, *flags):
    out = table.with_name("predicted.csv")
    assert run("predict", folder, table, "--out", out, "--overwrite", *flags) == 0
    return pd.read_csv(out)


def four_rows(model, folder):
    data = load_fit(STORED / model).data
    if model == "curves":
        return data.to_frame()[:4]
    if model == "lesion":
        maps = np.random.default_rng(0).random((4, *data.mask.shape)) < 0.2
        images = [save(folder / f"{i}.nii", m & data.mask, data.affine) for i, m in enumerate(maps)]
        return data.design.frame[:4].assign(image=[image.name for image in images])
    return pd.DataFrame(data.pulses.device[:4], columns=["x", "y", "z"])


@pytest.mark.parametrize("model", ["tms", "curves", "lesion"])
def test_predict_where_gives_what_a_file_of_those_rows_gives(model, tmp_path, capsys):
    rows = four_rows(model, tmp_path).assign(visit=["a", "b", "c", "b"])
    rows.to_csv(tmp_path / "all.csv", index=False)
    rows[1::2].to_csv(tmp_path / "some.csv", index=False)
    chosen = predicted(STORED / model, tmp_path / "all.csv", "--where", "visit=b")
    assert "kept 2 rows of 4" in capsys.readouterr().err
    assert chosen["mean"].notna().all()
    pd.testing.assert_frame_equal(chosen, predicted(STORED / model, tmp_path / "some.csv"))
    words = ["predict", STORED / model, tmp_path / "all.csv", "--out", tmp_path / "none.csv"]
    assert run(*words, "--where", "visit=z") == 2
    assert "'z'" in capsys.readouterr().err and not (tmp_path / "none.csv").exists()


def test_predict_where_reads_a_brainsight_export(tmp_path):
    points = four_rows("tms", tmp_path)
    lines = ["# Version: 12", "# Sample Name\tSession Name\tLoc. X\tLoc. Y\tLoc. Z"]
    for (number, *place), visit in zip(points.itertuples(), "abcb", strict=True):
        lines.append("\t".join([f"Sample {number}", visit, *map(str, place)]))
    lines += ["# Planned Landmark Name\tLoc. X\tLoc. Y\tLoc. Z", "Nasion\t0\t80\t-40"]
    (tmp_path / "export.txt").write_text("\n".join(lines))
    points[1::2].to_csv(tmp_path / "some.csv", index=False)
    chosen = predicted(STORED / "tms", tmp_path / "export.txt", "--where", "Session Name=b")
    np.testing.assert_allclose(
        chosen["mean"], predicted(STORED / "tms", tmp_path / "some.csv")["mean"]
    )


@pytest.mark.thorough
def test_predict_no_header_keeps_a_first_row_that_looks_like_one(tmp_path):
    table = tms.mapping.simulate(side=4, replicates=2).table[["x", "y", "mep"]]
    table.to_csv(tmp_path / "pulses.csv", index=False, header=False)
    columns = ["--column", "x=1", "--column", "y=2", "--column", "mep=3"]
    flags = ["--no-header", *columns, "--out", tmp_path / "run", *SHORT]
    assert run("fit", "tms", tmp_path / "pulses.csv", *flags) == 0
    new = table[:3].assign(mep=["first", 2, 3], side=["left", "right", "left"])
    new.to_csv(tmp_path / "new.csv", index=False, header=False)
    expected = tms.mapping.predict(load_fit(tmp_path / "run"), table[["x", "y"]][:3])["mean"]
    found = predicted(tmp_path / "run", tmp_path / "new.csv", "--no-header")
    np.testing.assert_allclose(found["mean"], expected)
    found = predicted(tmp_path / "run", tmp_path / "new.csv", "--no-header", "--where", "4=left")
    np.testing.assert_allclose(found["mean"], expected[::2])


@pytest.mark.parametrize("command", ["fit", "submit"])
def test_several_muscle_files_are_sections(command, tmp_path, monkeypatch):
    paths = [tmp_path / "young.csv", tmp_path / "old.csv"]
    for path, (_, part) in zip(paths, fibres(3, sections=2).groupby("section"), strict=True):
        part.drop(columns="section").to_csv(path, index=False)

    def stop(*_):  # the folder has its inputs by now, and the sampler has tests of its own
        raise KeyboardInterrupt

    monkeypatch.setattr("numpyro_models.inference.running.runner.Program", stop)
    monkeypatch.setattr("numpyro_models.cluster.submission._run_here", stop)
    assert run(command, "muscle", *paths, "--out", tmp_path / "out", *SHORT) == 130
    (stored,) = (tmp_path / "out").rglob(run_folder.DATA)
    data = store.load(stored, muscle.Data)
    assert sorted(data.sections) == ["old", "young"] and len(data.mark) == 96
    assert set(data.provenance.checksums) == set(map(str, paths))
