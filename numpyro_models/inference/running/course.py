"""A run's course from mark to mark: advance the chains, check them, and go on or stop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from numpyro_models.errors import InputError
from numpyro_models.inference.results import diagnostics
from numpyro_models.inference.results.moments import Moments
from numpyro_models.inference.running.chains import Chain, advance_all
from numpyro_models.inference.running.progress import Report
from numpyro_models.inference.running.stopping import Stopping

LOOK_SECONDS = 10.0  # in a run as slow as this, early marks are checked too, for the progress line


@dataclass(eq=False)
class Course:
    """Takes chains to the end that a `Stopping` sets.

    Attributes:
        chains: Each at its start or its checkpoint.
        workers: How many of them run at a time.
        stopping: The rule.
        started: When the run began, by `time.monotonic`.
        has_room: Whether this many draws per chain fit in memory.
    """

    chains: list[Chain]
    workers: int
    stopping: Stopping
    started: float
    has_room: Callable[[int], bool]
    _expected: int = field(init=False)  # the draws per chain at which it will probably end
    _shown: tuple[float, float] = (0.0, 0.0)  # the share and the iterations at the last forecast
    _ess: float | None = None
    _watch: diagnostics.Watch = field(init=False)

    def __post_init__(self) -> None:
        stopping, usual = self.stopping, self.chains[0].program.target.defaults
        if self._furthest > stopping.most:
            raise InputError(
                f"A chain already has {self._furthest} draws, and --draws is the total per chain. "
                "Ask for more than that."
            )
        self._watch = diagnostics.Watch(stopping.ess)
        guess = max(usual.draws // 2, stopping.fewest(len(self.chains)), self._furthest + 1)
        self._expected = min(guess, stopping.most)

    def run(self, report: Report) -> str:
        """Sample, and say why it ended: 'converged', 'draws', 'cap', 'time' or 'memory'.

        On an error or Ctrl-C, each chain finishes its chunk and is checkpointed first.
        """
        try:
            # LAPACK's threads would compete with the chains, and make rounding depend on them.
            with threadpool_limits(1, user_api="blas"):
                reason = self._follow_marks(
                    lambda: report(self.share, self._ess, self._seconds_left)
                )
        except BaseException:
            for chain in self.chains:
                chain.save()
            raise
        report(1.0, self._ess, 0.0)
        return reason

    @property
    def share(self) -> float:
        """The share that is done. A new forecast changes how fast it grows, but never lowers it."""
        share, iterations = self._shown
        left = self.chains[0].iterations_for(self._expected) - iterations
        reach = 0.9 if self._expected < self.stopping.most else 1.0  # a forecast may fall short
        return share + reach * (1 - share) * min((self._iterations - iterations) / max(left, 1), 1)

    def _follow_marks(self, report: Callable[[], None]) -> str:
        stopping = self.stopping
        fewest = stopping.fewest(len(self.chains))
        looked = time.monotonic()
        for mark in stopping.marks():
            if mark < self._furthest:
                continue
            if self._furthest >= fewest and not self.has_room(mark):
                advance_all(self.chains, self.workers, self._furthest, report)
                return "memory"
            if not self._reach(mark, report):
                return "time"
            if not stopping.when_converged:
                continue
            if mark >= fewest or time.monotonic() > looked + LOOK_SECONDS:
                shortfall = self._shortfall()
                if shortfall <= 1 and mark >= fewest:
                    return "converged"
                self._shown = self.share, self._iterations
                wanted = max(mark * min(shortfall, 1e6), mark + 1, fewest)
                self._expected = next((m for m in stopping.marks() if m >= wanted), stopping.most)
                looked = time.monotonic()
        return "cap" if stopping.when_converged else "draws"

    def _reach(self, mark: int, report: Callable[[], None]) -> bool:
        """Advance all chains to the mark, or as far as the time allows. Says if they got there."""
        deadline = self.started + (self.stopping.max_seconds or math.inf)
        if not all(chain.kept for chain in self.chains):
            advance_all(self.chains, self.workers, mark, report, deadline)
            if not all(chain.kept for chain in self.chains):
                if self.chains[0].folder:
                    cure = "`numpyro-models resume DIR` goes on from there."
                else:
                    cure = "Allow more time, or use a shorter --warmup."
                raise InputError(f"--max-time ran out before warm-up had ended. {cure}")
        goal = mark
        if self.stopping.max_seconds:
            settings = self.chains[0].settings
            affordable = self._iterations + max(deadline - time.monotonic(), 0) / self._pace
            goal = min(mark, int(affordable - settings.warmup) // settings.thin)
        goal = max(goal, self._furthest)
        advance_all(self.chains, self.workers, goal, report)
        return goal == mark

    def _shortfall(self) -> float:
        """About how many times its present length the run needs. At most 1 if it has converged."""
        target = self.chains[0].program.target
        variables = self.chains[0].program.draw_like["posterior"]
        draws = {
            name: np.stack([chain.draws_of(name) for chain in self.chains])
            for name in variables
            if name not in target.unchecked
        }
        shortfall, self._ess = self._watch.judge(draws, target.minor)
        for name in (*target.streamed, *target.streamed_covariance):
            if shortfall <= 1 and name not in target.unchecked:
                sums = [chain.sums_of(name) for chain in self.chains]
                means, squares = (np.stack([s[part] for s in sums]) for part in ("mean", "squares"))
                apart = diagnostics.share_apart(Moments(self._furthest, means, squares))
                shortfall = max(shortfall, min(apart / diagnostics.FIELD_SHARE, 2))
        return shortfall

    @property
    def _furthest(self) -> int:
        """The most draws that any chain has."""
        return max(chain.kept for chain in self.chains)

    @property
    def _iterations(self) -> float:
        """The iterations that the chains have done, on average."""
        return sum(chain.iteration for chain in self.chains) / len(self.chains)

    @property
    def _pace(self) -> float:
        """The seconds in which all the chains advance by one iteration."""
        busy = sum(sum(chain.seconds.values()) for chain in self.chains)
        return max(busy, 1e-9) / self.workers / max(self._iterations, 1)

    @property
    def _seconds_left(self) -> float | None:
        if not self._iterations:
            return None
        left = (self.chains[0].iterations_for(self._expected) - self._iterations) * self._pace
        allowed = self.started + (self.stopping.max_seconds or math.inf) - time.monotonic()
        return max(min(left, allowed), 0)
