"""Today's code beside that of a release, on the same files, in the same run.

    python -m benchmarks.release SOURCE [commands app stroke] [--models NAME ...] [--data DIR]

SOURCE is a checkout of the release, as made by `git worktree add SOURCE COMMIT`. Each side runs in
processes of its own, with a compilation cache of its own.
"""

import argparse
import json
import os
import shlex
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from benchmarks.common import efficiency, show
from numpyro_models import load_fit

SMALL_MODELS = ["tms", "tms-borrow", "tms-share", "muscle", "curves"]
PROBE = Path(__file__).with_name("release_probe.py")


@dataclass(frozen=True)
class Side:
    """One version of the package, and the folder that its runs and its cache go in."""

    source: Path
    folder: Path

    def python(self, *arguments: object) -> str:
        """Run Python with this version, and return the last line that it prints."""
        self.folder.mkdir(parents=True, exist_ok=True)
        environment = os.environ | {
            "PYTHONPATH": str(self.source),
            "NUMPYRO_MODELS_CACHE": str(self.folder / "cache"),
        }
        command = [sys.executable, *map(str, arguments)]
        printed = subprocess.run(
            command, cwd=self.folder, env=environment, check=True, capture_output=True, text=True
        )
        return printed.stdout.strip().rpartition("\n")[2]

    def example(self, model: str, seed: int) -> list[str]:
        """Write simulated files, and return the command that fits them, less its `--out`."""
        folder = self.folder / f"{model}-{seed}"
        options = ["--out", folder, "--seed", seed, "--overwrite"]
        return shlex.split(self.python("-m", "numpyro_models", "simulate", model, *options))[1:-2]

    def fit(self, command: list[str]) -> float:
        """The seconds from a command to its report, in the folder `run`."""
        started = time.perf_counter()
        self.python("-m", "numpyro_models", *command, "--out", "run", "--overwrite")
        return time.perf_counter() - started

    def measure(self, command: list[str]) -> dict[str, Any]:
        """The time of a fit, how well it mixed, and whether it warned."""
        seconds = self.fit(command)
        fit = load_fit(self.folder / "run")
        figures = efficiency(fit, map(str, fit.posterior))
        return figures | {
            "to_report": seconds,
            "draws": fit.options["draws"],
            "warnings": fit.warnings,
        }


def commands(release: Side, today: Side, args: argparse.Namespace) -> None:
    """Each small model's default fit of new data, once other data have filled the cache.

    Warm-up weighs more in a short run, so the samplers are compared in a further fit, which has as
    many draws as the release's. The sides take turns, as a machine's speed drifts.
    """
    for model in args.models:
        first, *others = (release.example(model, seed) for seed in range(1 + args.repeats))
        same_model = ["--basis", "truncated"] if model == "curves" else []
        with ThreadPoolExecutor(1) as pool:
            filling = pool.submit(release.fit, first)
            today.fit(first)
            if same_model:
                today.fit([*first, *same_model])
            filling.result()

        rows = []
        for command in others:
            before = release.measure(command)
            as_long = [*command, *same_model, "--draws", str(before["draws"])]
            rows.append([before, today.measure(command), today.measure(as_long)])
        before, after, long = (pooled(column) for column in zip(*rows, strict=True))
        show(
            "release.commands",
            model=model,
            release=before,
            today=after,
            today_as_long=long,
            times_quicker=before["to_report"] / after["to_report"],
            ess_per_second_ratio=long["ess_per_second"] / before["ess_per_second"],
        )


def pooled(fits: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The mean time of several fits, their effective draws per second, and all their warnings."""
    return {
        "to_report": statistics.mean(fit["to_report"] for fit in fits),
        "ess": [fit["ess"] for fit in fits],
        "ess_per_second": sum(fit["ess"] for fit in fits) / sum(fit["seconds"] for fit in fits),
        "warnings": [warning for fit in fits for warning in fit["warnings"]],
    }


def probed(name: str, release: Side, today: Side, *arguments: object) -> None:
    """Show the seconds that a part of `release_probe.py` reports under each version."""
    before, after = (json.loads(side.python(PROBE, name, *arguments)) for side in (release, today))
    ratio = before["seconds"] / after["seconds"]
    show(f"release.{name}", release=before, today=after, times_quicker=ratio)


def app(release: Side, today: Side, args: argparse.Namespace) -> None:
    """The work that the app does for further, different maps: simulated, and those in `--data`."""
    probed("app", release, today)
    if args.data:
        probed("app", release, today, args.data.resolve() / "tms_northeastern/pulses.csv")


def stroke(release: Side, today: Side, args: argparse.Namespace) -> None:
    """An iteration on the stroke cohort, which is in `--data`, from a table that both can read."""
    folder = args.data.resolve() / "soop_stroke"
    table = pd.read_csv(folder / "participants.tsv", sep="\t", dtype={"age": str})
    table["age"] = table["age"].str.rstrip("+").astype(float)
    table["image"] = [folder / f"lesions/bwsr{name}_lesion.nii.gz" for name in table.participant_id]
    table = table.loc[table["image"].map(Path.exists), ["image", "age", "sex", "nihss"]].dropna()
    with TemporaryDirectory() as scratch:
        table.to_csv(Path(scratch, "subjects.csv"), index=False)
        probed("stroke", release, today, Path(scratch, "subjects.csv"))


def main() -> None:
    parts = {part.__name__: part for part in (commands, app, stroke)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("parts", nargs="*", default=["commands", "app"], help=" ".join(parts))
    parser.add_argument("--models", nargs="+", default=SMALL_MODELS, choices=SMALL_MODELS)
    parser.add_argument("--data", type=Path, help="it holds soop_stroke/ and tms_northeastern/")
    parser.add_argument("--repeats", type=int, default=2, help="new data sets for each model")
    args = parser.parse_args()
    if "stroke" in args.parts and args.data is None:
        parser.error("stroke needs --data")
    with TemporaryDirectory() as folder:
        release = Side(args.source.resolve(), Path(folder, "release"))
        today = Side(Path(__file__).resolve().parents[1], Path(folder, "today"))
        for name in args.parts:
            parts[name](release, today, args)


if __name__ == "__main__":
    main()
