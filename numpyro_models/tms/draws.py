"""Posterior draws as plain arrays, and the tables that are made of them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from numpyro_models.inference import Fit

MOST_DRAWS = 4000
_MOST_VALUES = 8_000_000  # in a matrix of draws by rows

Draws = Mapping[str, np.ndarray]


def thinned(fit: Fit, *, rows: int = 1) -> dict[str, np.ndarray]:
    """Evenly spaced draws of every variable: few enough to evaluate each at that many `rows`."""
    most = min(MOST_DRAWS, _MOST_VALUES // rows)
    stride = -(-fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] // most)
    return {str(name): fit.draws(str(name))[::stride] for name in fit.posterior}


def bands(draws: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """The `mean` and the central 95% interval of each column."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return pd.DataFrame({"mean": draws.mean(axis=0), "lower": lower, "upper": upper}, index)


def beside(given: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The user's rows, then the results. A column of theirs with a result's name gets '_input'."""
    given = given.rename(columns={name: f"{name}_input" for name in results})
    return pd.concat([given, results.set_axis(given.index)], axis=1)
