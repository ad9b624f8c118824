"""An estimate of a run's peak memory, from the shapes of what it holds."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax

from numpyro_models.inference.devices import Place, Placement, Split, cores, memory_of, shardings
from numpyro_models.inference.running.compiled import Program
from numpyro_models.inference.settings import Settings
from numpyro_models.io import memory

# Draws are held in chunks, stacked, and turned into float64 and ranks for the summary.
DRAW_COPIES = 4
# The diagnostics' and the report's libraries and pictures: the most that any model's demo takes.
REPORT_BYTES = 450_000_000
_CURE = "Use fewer --chains or --draws (with a larger --thin), smaller data, or more memory."


@dataclass(frozen=True)
class Footprint:
    """Bytes beyond what the process holds once the target is built.

    Attributes:
        sampling: On the devices: every chain's state and sums, and the workspace of those running.
        saving: On the host, meanwhile: the copies that go into checkpoints.
        draws: On the host: the kept draws, while they are summarised.
        moments: On the host, by then: all chains' running moments, and a copy of one chain's.
        report: On the host, at the end, if there is to be one.
    """

    sampling: int
    saving: int
    draws: int
    moments: int
    report: int = 0

    @classmethod
    def of(cls, program: Program, settings: Settings, workers: int, workspace: int) -> "Footprint":
        """The footprint of a run that has `workers` chains going at a time.

        `workspace` is the bytes that one compiled step needs. With 0, this is a lower bound that
        is known before compiling.
        """
        state = _bytes(program.state_like)
        sums = _bytes(program.no_sums())
        return cls(
            sampling=settings.chains * (state + sums) + workers * workspace,
            saving=workers * state,
            draws=DRAW_COPIES * settings.chains * settings.draws * program.draw_bytes,
            moments=2 * settings.chains * sums,
        )

    def host(self, on_cpu: bool) -> int:
        """The peak on the host, which comes during sampling or after it."""
        running = self.saving + (self.sampling if on_cpu else self.moments // 2)
        return max(running + self.draws // 2, self.moments + self.draws + self.report)

    def require(self, held: float, on_cpu: bool, most: float | None = None) -> int:
        """The host's peak, given what is `held` already. An InputError if that is over `most`."""
        memory.require(peak := held + self.host(on_cpu), _CURE, most)
        return int(peak)


class Budget:
    """The memory of a compiled run at any length, beside what this machine has.

    Args:
        program: The compiled sampler.
        settings: Its chains.
        placement: Where they run.
        report: Whether a report is to be written.
    """

    def __init__(
        self, program: Program, settings: Settings, placement: Placement, report: bool
    ) -> None:
        self._placement, self._chains = placement, settings.chains
        place = placement.places[0]
        self._workspace = program.advance.workspace(place)
        chains_on_each = math.ceil(settings.chains / len(placement.places))
        self._resident = bytes_on_each(program.advance.constants, place)
        self._resident += chains_on_each * bytes_on_each(program.advance.like[:2], place)
        workspace = self._workspace * (place.mesh.size if isinstance(place, Split) else 1)
        need = Footprint.of(program, replace(settings, draws=1), placement.workers, workspace)
        for_report = REPORT_BYTES + program.target.report_bytes
        self._with_one_draw = replace(need, report=for_report if report else 0)
        self._held, self._limit = memory.in_use(), memory.limit()

    def peak(self, draws: int) -> int:
        """The estimated peak on the host, with this many draws per chain."""
        need = replace(self._with_one_draw, draws=draws * self._with_one_draw.draws)
        return int(self._held + need.host(self._placement.devices[0].platform == "cpu"))

    def allows(self, draws: int) -> bool:
        """Whether the host has room for this many draws per chain."""
        return self.peak(draws) <= self._limit

    def require(self, draws: int) -> None:
        """Refuse a run for which a device or the host has no room."""
        if most := memory_of(self._placement.devices[0]):
            cure = "Use fewer --chains per job, more GPUs, or for lesions --shards."
            memory.require(self._resident + self._workspace, cure, most, "memory on each device")
        memory.require(self.peak(draws), _CURE, self._limit)

    def fullest_placement(self) -> Placement:
        """The placement, with as many chains at a time on each GPU as have room for a workspace."""
        placement = self._placement
        most = memory_of(placement.devices[0])
        if not most or isinstance(placement.places[0], Split):
            return placement
        # Any of the threads may be on the same card at once.
        with_room = int(0.8 * most - self._resident) // max(self._workspace, 1)
        workers = min(self._chains, cores(), with_room)
        return replace(placement, workers=max(workers, placement.workers))


def bytes_on_each(tree: Any, place: Place) -> int:
    """What a pytree takes on each device of a place. An array that is not divided is on all."""
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(shardings(tree, place)), strict=True)
    return sum(math.prod(where.shard_shape(x.shape)) * x.dtype.itemsize for x, where in pairs)


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
