"""Sharing between subjects: `python -m benchmarks.tms_sharing [three scaling grids] [--data DIR]`.

DIR holds tms_northeastern/pulses.csv, for `grids`. Without it, five simulated maps stand in. The
times of `three` and `grids` run from the table to the written report, with compilation.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import efficiency, in_new_process, peak_gb, show
from numpyro_models.tms import sharing

PARTS = ("three", "scaling", "grids")


def measure(table: pd.DataFrame, options: dict[str, Any], out: Path | None) -> dict[str, Any]:
    started, cpu = time.perf_counter(), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        fit = sharing.fit(sharing.load(table, **options), out=out or folder, progress=False)
    seconds = {
        "wall_seconds": time.perf_counter() - started,
        "cpu_seconds": time.process_time() - cpu,
        "compile_seconds": fit.info["seconds"]["compile"],
    }
    mixing = efficiency(fit, map(str, fit.posterior))
    by_subject = sharing.replicates(fit).groupby("subject", sort=False)
    return {
        "pulses": len(table),
        "replicates": len(fit.data.replicates),
        **seconds,
        "peak_gb": peak_gb(),
        **{name: mixing[name] for name in ("slowest", "ess", "r_hat", "ess_per_second")},
        "converged": not fit.warnings,
        "epsilon": fit.draws("epsilon").mean(axis=0).tolist(),
        "most_with_others": by_subject["with_others"].max().to_dict(),
        "distinct_maps": fit.draws("atoms").sum(axis=1).mean(),
    }


def scaling() -> None:
    """Each subject has 200 pulses in 8 replicates. The baseline is the smallest study."""
    warnings.simplefilter("ignore")
    each = []
    for subjects in (3, 6, 12, 24):
        data, thin = sharing.simulate(subjects=subjects).data, 24 // subjects
        fit = sharing.fit(data, chains=1, warmup=60, draws=100, thin=thin, progress=False)
        seconds = fit.info["seconds"]["sampling"] / 100 / thin
        each.append(seconds / subjects)
        figures = {"ms_per_iteration": 1000 * seconds, "per_subject_ratio": each[-1] / each[0]}
        show("scaling", subjects=subjects, **figures, peak_gb=peak_gb())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["three", "scaling"], help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--out", type=Path, help="a folder in which to keep the run of `grids`")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    if "three" in given.parts:
        table = sharing.simulate().table
        show("three", data="simulated", **in_new_process(measure, table, {}, None))
    if "scaling" in given.parts:
        scaling()
    if "grids" in given.parts:
        options = {"landmarks": "centre"}
        if given.data:
            table = pd.read_csv(given.data / "tms_northeastern/pulses.csv").query("map == 'grid'")
            options["projection"] = "tangent"
        else:
            table = sharing.simulate(subjects=5, side=7, replicates=6).table
        source = "Northeastern" if given.data else "simulated"
        show("grids", data=source, **in_new_process(measure, table, options, given.out))


if __name__ == "__main__":
    main()
