"""What `release.py` times inside a process. It runs under a release as well as today's code."""

import json
import sys
import time
import warnings
from typing import Any

from numpyro_models import lesion, use_compilation_cache
from numpyro_models.tms import mapping


def app() -> dict[str, Any]:
    """The seconds to fit and draw a map of 240 pulses, after one of 245, as the app's worker."""
    from numpyro_models.app import views, work
    from numpyro_models.app.uploads import Source

    for seed, pulses in enumerate((245, 240)):
        source = Source(mapping.simulate(seed=seed).table.iloc[:pulses], "A simulated map")
        started = time.perf_counter()
        if hasattr(work, "Settings"):
            fitted = work.fit(source, work.Settings(), work.Progress(), seed)
        else:  # release 0.1.0, whose page asks for 750 draws
            fitted = work.fit(source, {}, {}, {"draws": 750}, work.Progress())  # type: ignore
        views.results(fitted)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "warnings": len(getattr(fitted, "fit", fitted).warnings)}


def stroke(table: str) -> dict[str, Any]:
    """The seconds of an iteration at 4 mm, with its share of the kept draws."""
    data = lesion.load(
        table,
        "age + sex + nihss",
        voxel_size=4,
        image_pattern="lesions/bwsr{participant_id}_lesion.nii.gz",
        bounds="limit",
        skip_missing=True,
    )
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
    print(json.dumps(app() if part == "app" else stroke(*arguments)))
