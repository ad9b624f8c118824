"""Where chains run: each on a device of its own, or one at a time split over several."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from numpyro_models.errors import InputError
from numpyro_models.io.text import counted

AXIS = "shard"
SMALL_GPU_BYTES = 4 * 2**30  # assumed of a card whose allocator does not tell its limit


@dataclass(frozen=True, eq=False)
class Split:
    """The devices that share one chain.

    Attributes:
        mesh: From `mesh_of`.
        spec: An array's shape -> how it is divided along `AXIS`.
    """

    mesh: Mesh
    spec: Callable[[tuple[int, ...]], PartitionSpec]


Place: TypeAlias = jax.Device | Split


def check_name(device: str) -> None:
    """Refuse a name that is no kind of device."""
    if device not in ("auto", "cpu", "gpu"):
        raise InputError(f"There is no device {device!r}. Use auto, cpu or gpu.")


def available(device: str) -> list[jax.Device]:
    """This machine's devices of a kind: 'auto' (JAX's own choice), 'cpu' or 'gpu'."""
    check_name(device)
    try:
        return jax.local_devices(backend=None if device == "auto" else device)
    except RuntimeError:
        raise InputError(
            f"JAX finds no {device.upper()}. For an NVIDIA card, install the cuda extra "
            "(`pip install '.[cuda]'` in the checkout); otherwise use --device cpu."
        ) from None


def has_gpu() -> bool:
    """Whether JAX finds a GPU."""
    return jax.default_backend() == "gpu"


def has_cpu() -> bool:
    """Whether JAX may use the CPU, which JAX_PLATFORMS=cuda forbids."""
    try:
        return bool(available("cpu"))
    except InputError:
        return False


def on_cpu() -> AbstractContextManager:
    """A scope that leaves a GPU alone, where JAX's first array would take most of the memory."""
    return jax.default_device(available("cpu")[0]) if has_cpu() else nullcontext()


def gpu_memory() -> int | None:
    """The bytes that JAX may use on the device that is in use, or None if that is a CPU."""
    device = jax.numpy.zeros(()).devices().pop()
    return None if device.platform == "cpu" else memory_of(device) or SMALL_GPU_BYTES


def memory_of(device: jax.Device) -> int | None:
    """The bytes that JAX may use on a device, if it says. A CPU does not."""
    return (device.memory_stats() or {}).get("bytes_limit")


def mesh_of(shards: int) -> Mesh:
    """The first devices of the kind that is in use."""
    found = available(jax.numpy.zeros(()).devices().pop().platform)
    if shards > len(found):
        raise InputError(
            f"--shards is {shards}, and JAX finds {counted(len(found), 'device')}. Ask for fewer, "
            f"or to divide a CPU, set JAX_NUM_CPU_DEVICES={shards} in the environment."
        )
    return Mesh(found[:shards], (AXIS,), axis_types=(AxisType.Auto,))  # type: ignore[arg-type]


def shardings(tree: Any, place: Place) -> Any:
    """How each array of a pytree is to lie on the place's devices."""
    if isinstance(place, Split):
        return jax.tree.map(lambda x: NamedSharding(place.mesh, place.spec(x.shape)), tree)
    whole = jax.device_put(0, place).sharding  # its constructor differs between JAX 0.10 and 0.12
    return jax.tree.map(lambda _: whole, tree)


def put(tree: Any, place: Place, *, copy: bool = False) -> Any:
    """A pytree moved to a place. With `copy`, it shares no memory with the original."""
    return jax.device_put(tree, shardings(tree, place), may_alias=not copy)


def cores() -> int:
    """The number of cores that this process may use."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


@dataclass(frozen=True)
class Placement:
    """The places that chains take in turn, and how many chains run at a time."""

    places: list[Place]
    workers: int

    @classmethod
    def choose(cls, device: str, chains: int, split: Split | None = None) -> "Placement":
        """The placement that keeps as many chains going as there are cores or devices."""
        if split:  # two programs that each wait for all devices could wait for each other
            return cls([split], 1)
        found = available(device)[:chains]
        # Compiled code releases the GIL, so threads on one CPU device do run side by side. A
        # chain keeps a core busier than XLA's own threads do, and needs no setting before start-up.
        is_cpu = found[0].platform == "cpu"
        return cls(found, min(chains, max(cores(), len(found))) if is_cpu else len(found))

    @property
    def devices(self) -> list[jax.Device]:
        first = self.places[0]
        return list(first.mesh.devices.flat) if isinstance(first, Split) else self.places

    def describe(self) -> dict[str, Any]:
        """What `run.json` says of where the chains ran."""
        method = "threads" if self.workers > 1 else "sequential"
        return {
            "device": self.devices[0].platform,
            "devices": [f"{device.device_kind}:{device.id}" for device in self.devices],
            "chain_method": "sharded" if isinstance(self.places[0], Split) else method,
            "chains_at_once": self.workers,
        }
