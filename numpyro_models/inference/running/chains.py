"""Advance chains chunk by chunk, side by side, with checkpoints."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from numpyro_models.inference.devices import Place, put
from numpyro_models.inference.running import checkpoint
from numpyro_models.inference.running.checkpoint import Checkpoint
from numpyro_models.inference.running.compiled import Program
from numpyro_models.inference.settings import Settings

CHUNK_SECONDS = 1.0
CHECKPOINT_SECONDS = 30.0


class Chain:
    """One chain, from its start or its checkpoint to the end of the run."""

    def __init__(
        self,
        program: Program,
        settings: Settings,
        number: int,
        stream: tuple[int, int],
        place: Place,
        folder: Path | None,
    ) -> None:
        """Take up the chain's checkpoint, or start it afresh.

        Args:
            program: The compiled sampler.
            settings: The run's warm-up and thinning.
            number: The chain's number in this run.
            stream: The seed and the number that decide its draws; see `settings.streams`.
            place: The device or devices that it runs on.
            folder: The folder of its checkpoints, or None to keep none.
        """
        self.program = program
        self.settings = settings
        self.number = number
        self.place = place
        self.folder = folder
        key = jax.random.fold_in(jax.random.PRNGKey(stream[0]), stream[1])
        start_key, self.observe_key = put(tuple(jax.random.split(key)), place)
        saved = checkpoint.read(folder, number) if folder else None
        self.iteration = saved.iteration if saved else 0
        self.seconds = dict(saved.seconds) if saved else {"warmup": 0.0, "sampling": 0.0}
        no_draws = jax.tree.map(lambda x: np.zeros((0, *x.shape), x.dtype), program.draw_like)
        self.chunks = [saved.draws if saved else program.on_host(no_draws, 0)]
        if saved:
            self.state = put(
                checkpoint.unflatten(saved.state, program.state_like), place, copy=True
            )
        else:
            self.state = program.start(start_key, place)
        self.sums = put(saved.sums, place, copy=True) if saved and self.kept else None
        self._chunk = 1.0  # the next chunk's iterations, which grow until it takes CHUNK_SECONDS
        self._due = time.monotonic() + CHECKPOINT_SECONDS

    @property
    def kept(self) -> int:
        """The number of draws that it has kept so far."""
        return max(self.iteration - self.settings.warmup, 0) // self.settings.thin

    def iterations_for(self, draws: int) -> int:
        """The iterations, with warm-up, after which it has kept this many draws."""
        return self.settings.warmup + draws * self.settings.thin

    def draws_of(self, name: str) -> np.ndarray:
        """A variable's draws so far."""
        return np.concatenate([chunk["posterior"][name] for chunk in self.chunks])

    def sums_of(self, name: str) -> dict[str, jax.Array]:
        """A streamed variable's running moments so far."""
        assert self.sums is not None
        return self.sums[name]

    def run(self, draws: int, stop: threading.Event, deadline: float) -> None:
        """Go on until it has `draws` draws, `stop` is set or the deadline has passed."""
        while self.kept < draws and not stop.is_set() and time.monotonic() < deadline:
            started = time.monotonic()
            done = self._advance(int(self._chunk), draws - self.kept)
            now = time.monotonic()
            self._chunk = max(
                1, min(4 * self._chunk, done * CHUNK_SECONDS / (now - started + 1e-6))
            )
            if self.folder and now > self._due:
                self.save()
                # Writing takes at most about a fiftieth of the run.
                pause = max(CHECKPOINT_SECONDS, 50 * (time.monotonic() - now))
                self._due = time.monotonic() + pause

    def save(self) -> None:
        """Write a checkpoint, unless the chain keeps none or failed in the middle of a chunk."""
        if self.folder and self.state is not None:
            state = checkpoint.flatten(self.state)
            checkpoint.write(self.folder, self.number, replace(self._results(), state=state))

    def finish(self) -> Checkpoint:
        """Write the last checkpoint, free the state, and return the draws and the moments."""
        self.save()
        results = self._results()
        self.state = self.sums = None
        return results

    def _advance(self, iterations: int, most_draws: int) -> int:
        """Run about this many iterations in one compiled call, and return how many they were."""
        settings = self.settings
        started = time.perf_counter()
        warming = self.iteration < settings.warmup
        if warming:  # one long stride, whose draw is thrown away
            draws = 1
            thin = min(iterations, settings.warmup - self.iteration)
        else:
            thin = settings.thin
            draws = min(max(iterations // thin, 1), self.program.capacity, most_draws)
        if self.sums is None:
            self.sums = put(self.program.no_sums(), self.place, copy=True)
        state, self.state = self.state, None  # the call takes over its memory
        state, self.sums, kept = self.program.advance.on(self.place)(
            state, self.sums, self.observe_key, *map(np.int32, [self.kept, draws, thin])
        )
        jax.block_until_ready(state)
        self.iteration += draws * thin
        if not warming:
            self.chunks.append(self.program.on_host(kept, draws))
        elif self.iteration == settings.warmup:
            self.sums = None
        self.seconds["warmup" if warming else "sampling"] += time.perf_counter() - started
        self.state = state
        return draws * thin

    def _results(self) -> Checkpoint:
        self.chunks = [jax.tree.map(lambda *parts: np.concatenate(parts), *self.chunks)]
        sums = jax.tree.map(np.asarray, self.sums) if self.kept else {}
        return Checkpoint(self.iteration, {}, sums, self.chunks[0], self.seconds)


def advance_all(
    chains: list[Chain],
    workers: int,
    draws: int,
    report: Callable[[], None],
    deadline: float = math.inf,
) -> None:
    """Take every chain to `draws` draws. On an error or Ctrl-C, each finishes its chunk first."""
    stop = threading.Event()
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(chain: Chain) -> None:
        with jax.enable_x64(x64):  # the scope belongs to a thread
            chain.run(draws, stop, deadline)

    with ThreadPoolExecutor(workers) as pool:
        try:
            futures = [pool.submit(run, chain) for chain in chains]
            while wait(futures, 0.2, FIRST_EXCEPTION).not_done:
                if any(future.done() and future.exception() for future in futures):
                    break
                report()
        finally:
            stop.set()
    for future in futures:
        future.result()
    report()
