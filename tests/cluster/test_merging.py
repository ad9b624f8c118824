import numpy as np
import pytest

from numpyro_models import InputError, cluster, load_fit, resume
from numpyro_models.inference import sample
from tests.support.toy import assert_same_run, toy

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning")
RUN = {"warmup": 10, "draws": 30, "thin": 2, "seed": 4, "progress": False}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    sample(toy(), chains=2, out=folder / "a", **RUN)
    sample(toy(), chains=1, first_chain=2, out=folder / "b", **RUN)
    sample(toy(), chains=1, out=folder / "reseeded", **RUN | {"seed": 9})
    sample(toy(), chains=1, out=folder / "short", **RUN | {"seed": 1, "draws": 20})
    return folder


def test_chains_run_apart_merge_into_the_run_made_at_once(runs, tmp_path):
    merged = cluster.merge([runs / "a", runs / "b"], tmp_path)
    whole = sample(toy(), chains=3, **RUN)
    assert_same_run(load_fit(tmp_path), whole)
    assert merged.summary.equals(whole.summary) and merged.warnings == whole.warnings
    with pytest.raises(InputError, match="already holds a run"):
        cluster.merge([runs / "a", runs / "b"], tmp_path)


def test_runs_of_other_seeds_pool_their_moments_and_resume_as_they_would_have(runs, tmp_path):
    merged = cluster.merge([runs / "reseeded", runs / "b"], tmp_path)
    draws = merged.draws("x").astype(float)
    np.testing.assert_allclose(merged.moments["field"].sd, draws.std(0, ddof=1), rtol=1e-5)
    covariance = merged.moments["field"].covariance()[..., 2]
    np.testing.assert_allclose(covariance, np.cov(draws[..., 2].T), atol=1e-5)
    assert "with seed 4, 9" in (tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match="both hold chain 2 of seed 4"):
        cluster.merge([tmp_path, runs / "b"], tmp_path / "again")

    longer = resume(tmp_path, draws=50, target=toy(), progress=False).posterior
    for chain, own in enumerate([{"seed": 9}, {"first_chain": 2}]):
        alone = sample(toy(), chains=1, **RUN | own | {"draws": 50}).posterior
        assert longer.isel(chain=chain, drop=True).equals(alone.isel(chain=0, drop=True))


@pytest.mark.parametrize(
    ("names", "out", "message"),
    [
        (["a", "short"], "new", "short does not match .*a: draws is 20, not 30"),
        (["a", "a"], "new", "would count twice"),
        (["a", "b"], "b", "one of the runs"),
        (["a", "absent"], "new", "absent has no run.json"),
    ],
)
def test_runs_that_do_not_match_are_refused(runs, names, out, message):
    with pytest.raises(InputError, match=message):
        cluster.merge([runs / name for name in names], runs / out, overwrite=True)
    assert not (runs / "new").exists()
