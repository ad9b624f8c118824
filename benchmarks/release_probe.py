"""What `release.py` times inside a process. It runs under a release as well as today's code."""

import json
import statistics
import sys
import time
import warnings
from typing import Any

import pandas as pd

from numpyro_models import lesion, use_compilation_cache
from numpyro_models.tms import mapping


def app(pulses: str | None = None) -> dict[str, Any]:
    """The mean seconds in which the app's worker fits and draws each of four maps after a first.

    They are simulated, or else the first map of each subject in the table `pulses`.
    """
    from numpyro_models.app import views, work
    from numpyro_models.app.uploads import Source

    if pulses is None:
        tables = [mapping.simulate(seed=seed).table.iloc[: 245 - 5 * seed] for seed in range(5)]
    else:
        whole = pd.read_csv(pulses)
        whole = whole[whole["map"] == whole["map"].iloc[0]]
        tables = [own[["x", "y", "z", "mep_uv"]] for _, own in whole.groupby("subject")]
    times, warned = [], 0
    for number, table in enumerate(tables):
        source = Source(table, "A map")
        started = time.perf_counter()
        if hasattr(work, "Settings"):
            fitted = work.fit(source, work.Settings(), work.Progress(), number)
        else:  # release 0.1.0, whose page asks for 750 draws
            fitted = work.fit(source, {}, {}, {"draws": 750}, work.Progress())  # type: ignore
        views.results(fitted)
        times.append(time.perf_counter() - started)
        warned += bool(getattr(fitted, "fit", fitted).warnings)
    return {"seconds": statistics.mean(times[1:]), "each": times, "warned": warned}


def stroke(table: str) -> dict[str, Any]:
    """The seconds of an iteration at 4 mm, with its share of the kept draws."""
    data = lesion.load(table, "age + sex + nihss", voxel_size=4)
    draws, thin = 48, 4
    fit = lesion.fit(data, chains=1, warmup=96, draws=draws, thin=thin, progress=False)
    return {
        "seconds": fit.info["seconds"]["sampling"] / (draws * thin),
        "data": repr(data),
        "likelihood": fit.info.get("likelihood"),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    use_compilation_cache()
    part, *arguments = sys.argv[1:]
    print(json.dumps(app(*arguments) if part == "app" else stroke(*arguments)))
