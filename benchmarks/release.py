"""Today's code beside that of a release, on the same files, in the same run.

    python -m benchmarks.release SOURCE [commands app stroke] [--models NAME ...] [--data DIR]

SOURCE is a checkout of the release, as made by `git worktree add SOURCE COMMIT`. Each side runs in
processes of its own, with a compilation cache of its own.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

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
        return {"to_report": seconds, **figures, "warnings": len(fit.warnings)}


def commands(release: Side, today: Side, args: argparse.Namespace) -> None:
    """Each small model's default fit of new data, once other data have filled the cache."""
    for model in args.models:
        first, second = (release.example(model, seed) for seed in (0, 1))
        variants = [[], ["--basis", "truncated"]] if model == "curves" else [[]]
        with ThreadPoolExecutor(1) as pool:
            filling = pool.submit(release.fit, first)
            for flags in variants:
                today.fit([*first, *flags])
            filling.result()

        before = release.measure(second)
        for flags in variants:
            after = today.measure([*second, *flags])
            show(
                "release.commands",
                model=" ".join([model, *flags]),
                release=before,
                today=after,
                times_quicker=before["to_report"] / after["to_report"],
                ess_per_second_ratio=after["ess_per_second"] / before["ess_per_second"],
            )


def probed(name: str, release: Side, today: Side, *arguments: object) -> None:
    """Show the seconds that a part of `release_probe.py` reports under each version."""
    before, after = (json.loads(side.python(PROBE, name, *arguments)) for side in (release, today))
    ratio = before["seconds"] / after["seconds"]
    show(f"release.{name}", release=before, today=after, times_quicker=ratio)


def app(release: Side, today: Side, args: argparse.Namespace) -> None:
    """The work that the app does for a second, different map."""
    probed("app", release, today)


def stroke(release: Side, today: Side, args: argparse.Namespace) -> None:
    """An iteration on the stroke cohort, which is in `--data`."""
    probed("stroke", release, today, args.data.resolve() / "soop_stroke/participants.tsv")


def main() -> None:
    parts = {part.__name__: part for part in (commands, app, stroke)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("parts", nargs="*", default=["commands", "app"], help=" ".join(parts))
    parser.add_argument("--models", nargs="+", default=SMALL_MODELS, choices=SMALL_MODELS)
    parser.add_argument("--data", type=Path, help="the folder that holds soop_stroke/")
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
