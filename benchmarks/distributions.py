"""The sparse distributions against NumPyro's CAR, and at scale, on simulated fields in float32.

    python -m benchmarks.distributions [lattice] [large] [nngp] [matern]

Each measurement runs in a new process, so its set-up includes tracing and compiling.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from numpyro import distributions as dist
from scipy import sparse, special

from benchmarks.common import in_new_process, median_seconds, peak_gb, show
from numpyro_models.distributions import CAR, ICAR, NNGP, matern
from numpyro_models.spatial import Graph, NearestNeighbours


def measure(prepare: Callable, size: int, calls: int, *options: object) -> dict[str, float]:
    """Time the first gradient, in the parameters and the field, from nothing; then `calls` more."""
    jax.block_until_ready(jax.jit(lambda x: x + 1)(0))  # Start the backend.
    start = time.perf_counter()
    log_prob, parameters, field = prepare(size, *options)
    gradient = jax.jit(jax.value_and_grad(log_prob, (0, 1)))
    arguments = jax.device_put((np.float32(parameters), np.float32(field)))
    value = float(jax.block_until_ready(gradient(*arguments))[0])
    ready = time.perf_counter()
    for _ in range(calls):
        jax.block_until_ready(gradient(*arguments))
    end = time.perf_counter()
    return {
        "setup_s": ready - start,
        "gradient_ms": 1e3 * (end - ready) / calls,
        "total_s": end - start,
        "peak_gb": peak_gb(),
        "log_prob": value,
    }


def noise(size: int) -> np.ndarray:
    values = np.random.default_rng(0).normal(size=size)
    return values - values.mean()


def scattered(size: int) -> np.ndarray:
    return np.random.default_rng(1).uniform(size=(size, 2))


def square_lattice(size: int) -> Graph:
    return Graph.from_mask(np.ones((round(size**0.5),) * 2))


def our_car(size: int, irregular: bool = False) -> tuple:
    graph = Graph.from_points(scattered(size)) if irregular else square_lattice(size)
    return lambda p, x: CAR(graph, *p).log_prob(x), [0.9, 1.0], noise(graph.num_nodes)


def numpyro_car(size: int, is_sparse: bool) -> tuple:
    adjacency = square_lattice(size).adjacency
    matrix = sparse.csr_matrix(adjacency) if is_sparse else adjacency.toarray()

    def log_prob(p: jax.Array, x: jax.Array) -> jax.Array:
        return dist.CAR(0.0, p[0], p[1] ** -2, matrix, is_sparse=is_sparse).log_prob(x)

    return log_prob, [0.9, 1.0], noise(size)


def our_icar(size: int) -> tuple:
    graph = square_lattice(size)
    return lambda p, x: ICAR(graph, *p).log_prob(x), [1.0], noise(graph.num_nodes)


def our_nngp(size: int) -> tuple:
    neighbours = NearestNeighbours(scattered(size), k=15)

    def log_prob(p: jax.Array, x: jax.Array) -> jax.Array:
        return NNGP(neighbours, p[0], p[1], 1.0, p[2]).log_prob(x)

    return log_prob, [0.1, 1.0, 0.5], noise(size)


def lattice() -> None:
    """Ours takes under a second, so it is the median of five processes, to even out noise."""
    runs = [in_new_process(measure, our_car, 4900, 1000) for _ in range(5)]
    ours = {key: float(np.median([run[key] for run in runs])) for key in runs[0]}
    show("CAR, 70 x 70", **ours)
    for mode in ("sparse", "dense"):
        theirs = in_new_process(measure, numpyro_car, 4900, 1000, mode == "sparse")
        ratios = {f"{key}_over_ours": theirs[key] / ours[key] for key in ("total_s", "gradient_ms")}
        show(f"numpyro CAR, {mode}, 70 x 70", **theirs, **ratios)


def large() -> None:
    show("ICAR, 1000 x 1000", **in_new_process(measure, our_icar, 1_000_000, 50))
    show("CAR, 317 x 317", **in_new_process(measure, our_car, 317**2, 200))
    show("CAR, Delaunay, 100,000", **in_new_process(measure, our_car, 100_000, 200, True))
    show("one draw, 317 x 317", **in_new_process(draw_seconds, 317**2))


def draw_seconds(size: int) -> dict[str, float]:
    graph, key = square_lattice(size), jax.random.key(0)
    fields = {"car_s": CAR(graph, 0.99), "icar_s": ICAR(graph)}
    return {name: median_seconds(partial(field.sample, key), 1) for name, field in fields.items()}


def nngp() -> None:
    for size in (1000, 10_000, 100_000):
        result = in_new_process(measure, our_nngp, size, 100_000 // size + 2)
        show(f"NNGP, {size:,}", **result, us_per_point=1e3 * result["gradient_ms"] / size)


def correlation() -> None:
    """Our value and gradients in float64, beside SciPy's values alone."""
    distance, parameters = np.random.default_rng(0).uniform(size=50_000), np.array([0.5, 0.11])
    for name, fixed in (("free smoothness", None), ("smoothness 1", 1.0)):
        with jax.enable_x64(True):
            gradient = jax.jit(
                jax.value_and_grad(lambda p, d, v=fixed: matern(d, p[0], v or p[1]).sum())
            )
            ours = median_seconds(partial(gradient, parameters, distance), 20)
        theirs = median_seconds(partial(special.kv, fixed or parameters[1], 2 * distance))
        show(f"matern, {name}", ns_per_entry=1e9 * ours / distance.size, kv_over_ours=theirs / ours)


def main() -> None:
    parts = {"lattice": lattice, "large": large, "nngp": nngp, "matern": correlation}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part: {', '.join(sorted(unknown))}")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
