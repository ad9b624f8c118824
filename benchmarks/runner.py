"""The runner, on each model's simulated example.

python -m benchmarks.runner [start quick memory gpu] [--models NAME ...]
"""

import argparse
import subprocess
import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.common import efficiency, in_new_process, median_seconds, peak_gb, show
from numpyro_models import registry, use_compilation_cache
from numpyro_models.flags import prepare
from numpyro_models.inference import Fit
from numpyro_models.inference.devices import available


def example_data(model: str, seed: int = 0) -> tuple[Any, dict[str, Any]]:
    """The data of `numpyro-models demo`, and the keywords that it fits them with."""
    with TemporaryDirectory() as folder:
        flags = registry.model_package(model).SPEC.write_example(Path(folder), seed)
        return prepare(model, flags.pop("table"), flags)


def example(model: str, **run: Any) -> tuple[Fit, float]:
    """The fit of `numpyro-models demo`, and its seconds from compiling to the summary."""
    warnings.simplefilter("ignore")
    data, keywords = example_data(model)
    started = time.perf_counter()
    fit = registry.model_package(model).fit(data, progress=False, **keywords | run)
    return fit, time.perf_counter() - started


def set_up_seconds(model: str, cache: str) -> float:
    use_compilation_cache(cache)
    return example(model, chains=1, warmup=1, draws=1, thin=1)[0].info["seconds"]["compile"]


def start(models: list[str]) -> None:
    """`--help`; then set-up and compilation in a new process, without and with a warm cache."""
    command = [sys.executable, "-m", "numpyro_models", "--help"]
    seconds = median_seconds(lambda: subprocess.run(command, capture_output=True).returncode)
    show("help", seconds=seconds)
    for model in models:
        with TemporaryDirectory() as cache:
            first, second = (in_new_process(set_up_seconds, model, cache) for _ in range(2))
        show("start", model=model, first=first, second=second, ratio=first / second)


def quick(models: list[str]) -> None:
    """Each approximation against the default sampler, over the scalars of `summary.csv`."""
    for model in models:
        spec = registry.model_package(model).SPEC
        methods = [m for m in ("laplace", "svi") if m in (*spec.samplers, *spec.approximations)]
        exact, unit = example(model) if methods else (None, 1.0)
        for method in methods:
            rough, seconds = example(model, sampler=method)
            rows = exact.summary[exact.summary["sd"] > 0]
            error = ((rough.summary["mean"] - rows["mean"]).abs() / rows["sd"]).dropna()
            width = (rough.summary["sd"] / rows["sd"]).dropna()
            show(
                "quick",
                model=model,
                method=method,
                seconds=seconds,
                share_of_time=seconds / unit,
                error_in_sds={"median": error.median(), error.idxmax(): error.max()},
                sd_ratio={"median": width.median(), "least": width.min(), "most": width.max()},
                close="fairly close" in rough.warnings[0],
            )


def estimate_and_peak(model: str) -> tuple[float, float]:
    with TemporaryDirectory() as folder:
        return example(model, out=folder)[0].info["estimated_bytes"] / 1e9, peak_gb()


def memory(models: list[str]) -> None:
    for model in models:
        estimate, peak = in_new_process(estimate_and_peak, model)
        show("memory", model=model, estimated_gb=estimate, peak_gb=peak, ratio=estimate / peak)


def gpu(models: list[str], device: str = "gpu") -> None:
    """Effective draws per second on the slowest parameter, on a GPU and on the CPU."""
    kind = available(device)[0].device_kind
    for model in models:
        fits = [example(model, device=name)[0] for name in (device, "cpu")]
        there, here = (efficiency(fit, map(str, fit.posterior)) for fit in fits)
        ratio = there["ess_per_second"] / here["ess_per_second"]
        show("gpu", model=model, device=kind, on_device=there, on_cpu=here, ratio=ratio)


def main() -> None:
    parts = {part.__name__: part for part in (start, quick, memory, gpu)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["start"], help=" ".join(parts))
    parser.add_argument("--models", nargs="+", default=[*registry.MODELS], choices=registry.MODELS)
    args = parser.parse_args()
    for name in args.parts:
        parts[name](args.models)


if __name__ == "__main__":
    main()
