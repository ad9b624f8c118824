from dataclasses import replace

import pytest

from numpyro_models import InputError, lesion
from numpyro_models.inference import sample
from numpyro_models.io import memory
from tests.support.lesions import two_pieces
from tests.support.toy import toy


def test_a_run_that_will_not_fit_is_refused_with_the_estimate(tmp_path):
    # 2e9 draws of 14 float32 numbers in 4 chains, held four times over
    with pytest.raises(InputError, match=r"needs about 1,79\d GB of memory, and has .*draws"):
        sample(toy(), draws=2_000_000_000, out=tmp_path)
    assert not (tmp_path / "run.json").exists()


@pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning")
def test_a_run_that_has_room_to_sample_but_not_to_draw_its_report_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "in_use", lambda: 400_000_000)
    monkeypatch.setenv("NUMPYRO_MODELS_MEMORY_MB", "600")
    run = {"chains": 1, "warmup": 5, "draws": 10, "progress": False}
    assert sample(toy(), **run).info["estimated_bytes"] < 401_000_000
    with pytest.raises(InputError, match=r"needs about 0.85 GB of memory, and has 0.63 GB"):
        sample(toy(), out=tmp_path, **run)
    with pytest.raises(InputError, match=r"needs about 0.95 GB"):
        sample(replace(toy(), report_bytes=100_000_000), out=tmp_path, **run)


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_MEM_PER_NODE": "20"},
        {"SLURM_MEM_PER_CPU": "10", "SLURM_CPUS_ON_NODE": "2"},
        {"NUMPYRO_MODELS_MEMORY_MB": "20"},
    ],
)
def test_an_allocation_is_the_limit_even_for_reading_images(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=r"and has 0.02 GB. Use a larger `voxel_size`"):
        lesion.fit(two_pieces())


def test_a_control_groups_limit_is_found_above_the_processs_own(tmp_path):
    files = {
        "proc/self/cgroup": "4:cpu,memory:/old\n3:pids:/other\n0::/slurm/job/step\n",
        "sys/fs/cgroup/cpu,memory/old/memory.limit_in_bytes": "700\n",
        "sys/fs/cgroup/slurm/job/step/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job/memory.max": "900\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory._cgroup_limits(tmp_path)) == [700, 900]
