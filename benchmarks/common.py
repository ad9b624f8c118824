"""What every benchmark needs: timing, peak memory, and effective draws per second."""

import json
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

from numpyro_models.inference import Fit


def median_seconds(function: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of a call, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def peak_gb() -> float:
    """This process's peak resident memory so far."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss on Linux carries the parent's peak over into a child
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call a module-level function with nothing compiled yet and a peak memory of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def efficiency(fit: Fit, variables: Iterable[str]) -> dict[str, Any]:
    """The slowest scalar of `variables`, and its bulk ESS per second of warm-up and sampling."""
    rows = fit.summary[fit.summary.index.str.split("[").str[0].isin(list(variables))]
    seconds = fit.info["seconds"]["warmup"] + fit.info["seconds"]["sampling"]
    return {
        "slowest": rows["ess_bulk"].idxmin(),
        "ess": rows["ess_bulk"].min(),
        "r_hat": rows["r_hat"].max(),
        "seconds": seconds,
        "ess_per_second": rows["ess_bulk"].min() / seconds,
    }


def show(name: str, **figures: Any) -> None:
    """Print one result as a line of JSON, to four significant digits."""
    text = json.dumps({"benchmark": name, **figures}, default=float)
    print(json.dumps(json.loads(text, parse_float=lambda x: float(f"{float(x):.4g}"))), flush=True)
