"""Compile each model's sampling loop for an A100, with no card, and count its kernel launches.

    make gpu-compile
    python -m benchmarks.gpu_compile [MODEL ...]

It needs JAX's CUDA plugin, and runs nothing on a GPU. The lesion model gets a simulated cohort of
the paper's size, and the others the data of their `demo`. It fails if a loop does not compile, or
if the lesion sampler passes its limits on launches.
"""

import argparse
import re
import sys
import time
import warnings
from collections import defaultdict
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

from benchmarks.common import show
from benchmarks.lesion import simulated
from benchmarks.runner import example_data
from numpyro_models import registry, use_compilation_cache
from numpyro_models.inference import devices
from numpyro_models.inference.hoisting import compiler_options
from numpyro_models.inference.running.compiled import Program
from numpyro_models.inference.running.problem import Problem
from numpyro_models.lesion.sampler.auto import PERIOD

MAX_SWEEP, MAX_ITERATION = 150, 300
MEMORY = 40 * 2**30
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
_LAUNCHES = {"fusion", "custom-call", "copy", "sort", "cholesky", "triangular-solve"}


def card() -> Any:
    """A device that can be compiled for, and not run."""
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    found = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return found.devices[0]


class Module:
    """An optimised HLO module, as each computation's (operation, text) pairs."""

    def __init__(self, text: str) -> None:
        self.lines: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for line in text.splitlines():
            if heading := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
                name = "ENTRY" if heading[1] else heading[2]
            elif operation := re.search(r"^ .*? = .*?[\])}] ([a-z-]+)\(", line):
                self.lines[name].append((operation[1], line))

    def launches(self, name: str, taken: int = 0) -> int:
        """Those of one run of a computation. A loop whose length the data decide counts once.

        The outer `taken` levels of conditionals take their longest branch, and others the shortest.
        """
        total = 0
        for operation, line in self.lines[name]:
            if operation == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                total += (int(trips[1]) if trips else 1) * self.launches(_body(line), taken)
            elif operation == "conditional":
                listed = re.findall(r"(?:branch|true|false)_computations?=(\{.*?\}|\S+)", line)
                branches = re.findall(r"[\w.-]+", " ".join(listed))
                counts = [self.launches(branch, taken - 1) for branch in branches]
                total += max(counts) if taken > 0 else min(counts)
            elif called := re.search(
                r" (?:call|async-start)\(.*(?:to_apply|calls)=%?([\w.-]+)", line
            ):
                total += self.launches(called[1], taken)
            else:
                total += operation in _LAUNCHES
        return total

    def loop_in(self, name: str) -> str:
        """The body of the computation's largest loop among those of no fixed length."""
        loops = [line for operation, line in self.lines[name] if operation == "while"]
        return max((_body(line) for line in loops if "known_trip" not in line), key=self.launches)


def _body(line: str) -> str:
    return re.findall(r"body=%?([\w.-]+)", line)[0]


def compile_for_card(model: str) -> tuple[Any, int]:
    """The compiled loop, and the iterations that go with each kept draw."""
    data, keywords = (simulated(1.9), {}) if model == "lesion" else example_data(model)
    problem, _ = Problem.from_keywords(registry.model_package(model).SPEC, data, **keywords)
    with jax.enable_x64(problem.x64), mock.patch.object(devices, "gpu_memory", lambda: MEMORY):
        target = problem.build()
        advance = Program(target, target.defaults.warmup).advance
        there = jax.sharding.NamedSharding(jax.sharding.Mesh([card()], "card"), jax.P())
        like = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there),
            (advance.constants, *advance.like),
        )
        return advance.jitted.lower(*like).compile(compiler_options("gpu")), target.defaults.thin


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[*registry.MODELS])
    warnings.simplefilter("ignore")
    use_compilation_cache()
    for model in parser.parse_args().models:
        started = time.process_time()
        compiled, thin = compile_for_card(model)
        module = Module(compiled.as_text())
        draw = module.loop_in("ENTRY")
        iteration = module.loop_in(draw)
        plain = module.launches(iteration)
        keeping = module.launches(draw) - plain
        moves = module.launches(iteration, taken=1) - plain if model == "lesion" else 0
        average = plain + moves / PERIOD + keeping / thin
        workspace = compiled.memory_analysis().temp_size_in_bytes / 1e6
        figures = {"plain": plain, "average": average, "workspace_mb": workspace}
        show("gpu-compile", model=model, **figures, cpu_seconds=time.process_time() - started)
        if model == "lesion" and not (0 < plain < MAX_SWEEP and plain < average < MAX_ITERATION):
            sys.exit(
                f"The limits are {MAX_SWEEP} launches a sweep, and {MAX_ITERATION} on average."
            )


if __name__ == "__main__":
    main()
