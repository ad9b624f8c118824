"""Large lesion cohorts at 2 mm, from their files.

python -m benchmarks.lesion_cohorts [stroke many paper] --data DIR [--cohort TABLE] [--out DIR]

`--data` holds soop_stroke/ and ms_lesions/, and `--cohort` is as for `benchmarks.lesion`.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np

from benchmarks.common import efficiency, in_new_process, peak_gb, show
from benchmarks.lesion import FORMULA, real_options
from numpyro_models import lesion
from numpyro_models.inference import sample

STROKE_FORMULA = "age + sex + nihss"
STROKE_OPTIONS = {
    "image_pattern": "lesions/bwsr{participant_id}_lesion.nii.gz",
    "bounds": "limit",
    "skip_missing": True,
}
MAX_SHIFT = 2  # voxels along each axis


def whole_fit(table: Path, formula: str, options: dict[str, Any], **run: Any) -> dict[str, Any]:
    """The time and memory from a cohort's files to its report."""
    warnings.simplefilter("ignore")
    started = time.perf_counter()
    data = lesion.load(table, formula, **options)
    loading = time.perf_counter() - started
    fit = lesion.fit(data, progress=False, **run)
    return {
        "data": repr(data),
        "minutes": (time.perf_counter() - started) / 60,
        "stages": {"loading": loading, **fit.info["seconds"]},
        "peak_gb": peak_gb(),
        "draws": fit.options["draws"],
        "stopped_by": fit.info["stopping"]["reason"],
        "converged": fit.converged,
        "likelihood": fit.info.get("likelihood"),
        **efficiency(fit, map(str, fit.posterior)),
    }


def show_whole_fit(name: str, out: Path, *cohort: Any, **run: Any) -> None:
    """Measure `whole_fit` in a process of its own, with the run folder in `out`."""
    show(name, **in_new_process(partial(whole_fit, *cohort, out=out / name, **run)))


def stroke(args: argparse.Namespace) -> None:
    """The default fit of the 944 stroke patients."""
    table = args.data / "soop_stroke/participants.tsv"
    cohort = (table, STROKE_FORMULA, STROKE_OPTIONS)
    show_whole_fit("stroke", args.out, *cohort, max_time=args.max_time)


def paper(args: argparse.Namespace) -> None:
    """The default fit of a cohort of the paper's size."""
    cohort = (args.cohort, FORMULA, real_options(args.data))
    show_whole_fit("paper", args.out, *cohort, max_time=args.max_time)


def write_shifted(source: lesion.Data, subjects: int, folder: Path) -> Path:
    """Write a cohort of randomly chosen maps, each shifted a little, and return its table."""
    random = np.random.default_rng(0)
    chosen = random.integers(len(source.lesions), size=subjects)
    table = source.design.frame.iloc[chosen].copy()
    table["age"] += random.uniform(-0.5, 0.5, subjects)
    table["image"] = [f"{number}.nii.gz" for number in range(subjects)]
    volume = np.zeros(source.mask.shape, np.uint8)
    for row, name in zip(chosen, table["image"], strict=True):
        volume[source.mask] = source.lesions[row]
        shift = random.integers(-MAX_SHIFT, MAX_SHIFT + 1, size=3)
        nib.save(nib.Nifti1Image(np.roll(volume, shift, (0, 1, 2)), source.affine), folder / name)
    table.to_csv(folder / "subjects.csv", index=False)
    return folder / "subjects.csv"


def many(args: argparse.Namespace) -> None:
    """The memory of a short fit of 10,000 subjects, and an iteration's time for shares of them."""
    source = lesion.load(
        args.data / "soop_stroke/participants.tsv", STROKE_FORMULA, **STROKE_OPTIONS
    )
    with TemporaryDirectory() as folder:
        table = write_shifted(source, 10_000, Path(folder))
        show_whole_fit("many", args.out, table, STROKE_FORMULA, {}, warmup=32, draws=4, thin=4)
        scaling(lesion.load(table, STROKE_FORMULA))


def scaling(data: lesion.Data) -> None:
    """An iteration's time after a short warm-up, for a quarter, a half and all of the subjects."""
    draws, thin = 4, 4
    for size in (2_500, 5_000, 10_000):
        cohort = data.of_subjects(np.arange(len(data.lesions)) < size)
        target = lesion.SPEC.target(cohort, lesion.Priors())
        fit = sample(target, chains=1, warmup=32, draws=draws, thin=thin, progress=False)
        show(
            "many",
            subjects=size,
            lesioned=int(cohort.counts.sum()),
            seconds_per_iteration=fit.info["seconds"]["sampling"] / (draws * thin),
            condensed_share=float(fit.sample_stats["condensed_share"].min()),
        )


def main() -> None:
    parts = {part.__name__: part for part in (stroke, many, paper)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--cohort", type=Path)
    parser.add_argument("--out", type=Path, help="where to keep the run folders")
    parser.add_argument("--max-time", help="of each default fit, such as 30m")
    args = parser.parse_args()
    if "paper" in args.parts and args.cohort is None:
        parser.error("paper needs --cohort")
    warnings.simplefilter("ignore")
    with TemporaryDirectory() as folder:
        args.out = args.out or Path(folder)
        for name in args.parts:
            parts[name](args)


if __name__ == "__main__":
    main()
