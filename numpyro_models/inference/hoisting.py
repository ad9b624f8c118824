"""Compiling a function without building its data into the program."""

import contextlib
import ctypes
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from numpyro_models.inference.devices import Place, Split, put, shardings


def compiler_options(platform: str) -> dict[str, Any]:
    """XLA's settings for the programs that the runner compiles for 'cpu' or 'gpu'."""
    if platform == "cpu":
        # XLA stops at 256 bits by default, even where a processor has wider vectors.
        return {"xla_cpu_prefer_vector_width": 512}
    if platform != "gpu":
        return {}
    return {
        # Without this, a scatter adds its floats in any order, and a chain cannot be repeated.
        "xla_gpu_deterministic_ops": True,
        # Products go to cuBLAS. XLA's own kernels for them fail to compile at some shapes.
        "xla_gpu_enable_triton_gemm": False,
    }


class Hoisted:
    """A jitted function that gets the arrays it closes over as arguments.

    XLA would otherwise embed them in the program, which for a cohort of images costs minutes of
    compilation and several copies in memory.
    """

    def __init__(self, function: Callable, *like: Any, donate: tuple[int, ...] = ()) -> None:
        with jax.default_matmul_precision("highest"):  # or a GPU rounds float32 factors to 10 bits
            closed, self.shapes = jax.make_jaxpr(function, return_shape=True)(*like)
        self.constants = list(closed.consts)
        self.like = like
        self._donate = tuple(i + 1 for i in donate)
        self._compiled: dict[Place, tuple[Any, list]] = {}
        self._lock = threading.Lock()
        structure = jax.tree.structure(self.shapes)

        def call(constants: list, *args: Any) -> Any:
            leaves = jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(args))
            return jax.tree.unflatten(structure, leaves)

        self._call = call
        self.jitted = jax.jit(call, donate_argnums=self._donate)

    def on(self, place: Place) -> Callable:
        """The function compiled for `place`, with its constants there."""
        compiled, constants = self._compile(place)
        return partial(compiled, constants)

    def workspace(self, place: Place) -> int:
        """The bytes that one call needs on each device, beside its arguments."""
        sizes = self._compile(place)[0].memory_analysis()
        return sizes.temp_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes

    def lower(self, platform: str) -> str:
        """The function's StableHLO for a platform such as 'cuda', which need not be present."""
        exported = jax.export.export(self.jitted, platforms=[platform])
        return exported(self.constants, *self.like).mlir_module()

    def _compile(self, place: Place) -> tuple[Any, list]:
        with self._lock:
            if place not in self._compiled:
                constants = put(self.constants, place)
                like = jax.tree.map(
                    lambda x, where: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=where),
                    self.like,
                    shardings(self.like, place),
                )
                device = place.mesh.devices.flat[0] if isinstance(place, Split) else place
                options = compiler_options(device.platform)
                results = shardings(self.shapes, place)
                jitted = jax.jit(self._call, donate_argnums=self._donate, out_shardings=results)
                self._compiled[place] = jitted.lower(constants, *like).compile(options), constants
                _release_memory()
            return self._compiled[place]


def _release_memory() -> None:
    """Have glibc hand back the hundreds of megabytes that the compiler has freed."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
