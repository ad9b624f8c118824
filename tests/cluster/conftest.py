import pytest

from numpyro_models import tms


@pytest.fixture(scope="session")
def pulses(tmp_path_factory):
    """A small simulated map, which the ICAR field fits quickest."""
    path = tmp_path_factory.mktemp("input") / "pulses.csv"
    table = tms.mapping.simulate(side=4, replicates=2).table
    table[["x", "y", "target", "mep", "tilt"]].to_csv(path, index=False)
    return path
