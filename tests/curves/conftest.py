import warnings

import pytest

from numpyro_models import ConvergenceWarning, curves, load_fit
from numpyro_models.cli import main

HOSTILE = {"fish oil": "=<script>$x$"}


@pytest.fixture(scope="session")
def simulation():
    return curves.simulate(subjects=2, units=6, points=14, smoothness=0.8, range=2000, seed=1)


@pytest.fixture(scope="session")
def folder(simulation, tmp_path_factory):
    """One run through the command line, with a label that must stay text."""
    folder = tmp_path_factory.mktemp("curves")
    table = simulation.data.to_frame().replace({"group": HOSTILE})
    table = table.assign(position=10 + 30 * table["position"]).rename(columns={"value": "p27"})
    table.to_csv(folder / "cells.csv", index=False)
    flags = "--column value=p27 --knots 3,2,1 --chains 2 --warmup 60 --draws 250"
    with pytest.raises(SystemExit) as stop:
        main(
            [
                "fit",
                "curves",
                str(folder / "cells.csv"),
                "--out",
                str(folder / "run"),
                *flags.split(),
            ]
        )
    assert stop.value.code == 0
    return folder / "run"


@pytest.fixture(scope="session")
def fit(folder):
    return load_fit(folder)


@pytest.fixture(scope="session")
def independent_fit(fit):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        options = {"independent": True, "covariance": "unstructured"}
        return curves.fit(fit.data, **options, chains=1, warmup=60, draws=250, progress=False)
