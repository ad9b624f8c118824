import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_models import InputError, registry, tms
from numpyro_models.cluster.requests import RESOURCES, options_of, read_batch
from numpyro_models.cluster.resources import Resources


def read(text, folder=Path("study")):
    return read_batch(tomllib.loads(text), folder / "batch.toml")


def test_lists_give_a_fit_for_each_combination():
    fits, resources = read(r"""
        memory = "2G"
        model = "tms"
        draws = 50
        [[fit]]
        name = "maps"
        tables = ["left.csv", 'more\right.csv']
        seeds = [1, 2]
        random = ["session", "coil"]
        [[fit]]
        table = "left.csv"
        Formula = ["tilt", "tilt + x"]
        draws = 70
        floor = 50
        column = {mep = "p2p"}
        priors = {range_threshold = 5}
    """)
    assert resources == {"memory": "2G"}
    names = [f"maps-{side}-seed{seed}" for side in ("left", "right") for seed in (1, 2)]
    assert [fit.name for fit in fits] == [*names, "tms-formula1", "tms-formula2"]
    assert fits[3].flags == {
        "draws": 50,
        "table": Path("study/more/right.csv"),
        "seed": 2,
        "random": ["session", "coil"],
    }
    assert fits[5].varied == {"formula": "tilt + x"}
    last = fits[5].flags
    assert (last["draws"], last["column"], last["floor"]) == (70, ["mep=p2p"], 50.0)
    assert last["priors"] == tms.mapping.Priors(range_threshold=5)


@pytest.mark.parametrize("model", registry.MODELS)
def test_no_flag_of_a_model_means_something_else_to_submit(model):
    names = [option.name for option in (*options_of(model), *RESOURCES)]
    names += ["model", "table", "name", "fit", "out", "overwrite"]
    assert sorted(names) == sorted(set(names))


def test_a_mask_is_a_file_beside_the_batch_or_a_template(tmp_path):
    (tmp_path / "mask.nii").touch()
    fits, _ = read('model = "lesion"\ntable = "t.csv"\nmask = ["mask.nii", "mni152"]', tmp_path)
    assert [fit.flags["mask"] for fit in fits] == [str(tmp_path / "mask.nii"), "mni152"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("chian = 2", "batch.toml: the tms model has no option 'chian'. Did you mean chains"),
        ("folds = 5", "no option 'folds'"),
        ('draws = "many"', "draws is 'many'. Give a whole number"),
        ("draws = true", "Give a whole number"),
        ("seeds = [1, 1]", "each once"),
        ("seeds = []", "one or more"),
        ("seeds = [1]\nseed = 2", "given twice"),
        ("priors = {rnge = 1}", "no prior 'rnge'"),
        ("[[fit]]\n[[fit]]", "fit 2: an earlier fit is called 'tms'"),
        ("[[fit]]\ngpus = 1", "fit 1: gpus is for the whole batch"),
        ("fit = [1]", r"Start each fit with \[\[fit\]\]"),
        (f"seeds = {[*range(40)]}\ndraws = {[*range(1, 40)]}", "over 1,000 fits"),
    ],
)
def test_a_bad_batch_is_refused_with_its_place(lines, message):
    with pytest.raises(InputError, match=message):
        read(f'model = "tms"\ntable = "t.csv"\n{lines}')


@given(
    st.lists(
        st.text(max_size=8) | st.sampled_from(["jobs", "LOGS", "../x", "batch.json"]),
        min_size=1,
        unique=True,
    )
)
def test_any_names_give_distinct_folders_inside_the_batchs(names):
    fits, _ = read_batch({"model": "tms", "table": "t", "fit": [{"name": n} for n in names]}, None)
    folders = {fit.name.casefold() for fit in fits}
    assert len(folders) == len(names) and not folders & {"", "jobs", "logs"}
    assert not any(mark in folder for folder in folders for mark in "/\\.")


@given(st.integers(0, 9), st.integers(0, 23), st.integers(2, 59))
def test_times_are_read_as_slurm_reads_them(days, hours, minutes):
    total = 1440 * days + 60 * hours + minutes
    clock = f"{days}-{hours}:{minutes:02}"
    for text in (total, f"{total}:00", f"{total}m", clock, f"{total // 60}:{minutes:02}:00"):
        assert Resources(time=text).minutes == total
    assert Resources(time=f"{clock}:01").minutes == total + 1
    assert Resources(time=f"{days + 1}-{hours}").minutes == total - minutes + 1440


def test_memory_needs_a_unit_and_names_stay_names():
    assert [Resources(memory=m).mebibytes for m in ("1.5G", "16 gb", "500MiB")] == [
        1536,
        16384,
        500,
    ]
    bad = {"memory": "16", "time": "soon", "gpus": -1, "partition": "a\n#SBATCH --exclusive"}
    for name, value in bad.items():
        with pytest.raises(InputError, match=f"^{name} is"):
            Resources(**{name: value})
