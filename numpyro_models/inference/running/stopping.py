"""The rule by which a run ends: after a number of draws, or once it has converged."""

import itertools
import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

from numpyro_models.errors import InputError
from numpyro_models.inference.results.diagnostics import ESS
from numpyro_models.inference.settings import RunOptions, Settings
from numpyro_models.io.durations import seconds_in

MIN_DRAWS = 100  # in each chain; with fewer, the checks themselves are too rough to stop by
CAP = 4  # times the iterations of a model's `Target.defaults`
_IN_A_DECADE = (10, 12, 15, 18, 22, 27, 33, 40, 50, 60, 70, 85)


@dataclass(frozen=True)
class Stopping:
    """The entry `stopping` of `run.json`.

    Attributes:
        most: The draws per chain at which the run ends in any case.
        when_converged: Whether it ends earlier, at the first of `marks` where its checks pass.
        ess: The effective draws that the checks ask for.
        max_seconds: The time that one start of the run may take, without its report.
    """

    most: int
    when_converged: bool = False
    ess: int = ESS
    max_seconds: float | None = None

    @classmethod
    def stored(cls, info: dict[str, Any]) -> "Stopping":
        """The rule in a `run.json`. A run that has none was given a fixed length."""
        entry = info.get("stopping", {"most": info["options"]["draws"]})
        return cls(**{f.name: entry[f.name] for f in fields(cls) if f.name in entry})

    def revised(self, run: RunOptions, settings: Settings, usual: Settings) -> "Stopping":
        """This rule with the `draws`, `ess` and `max_time` of `run`, where those are given.

        Args:
            run: What the caller asks for.
            settings: The run's chains and thinning.
            usual: The model's own lengths, from which the cap follows.
        """
        rule = replace(self, **asked_for(run))
        if run.get("draws") is not None:
            return replace(rule, most=settings.draws, when_converged=False)
        if run.get("ess") is None:
            return rule
        iterations = CAP * max(rule.ess / ESS, 1) * usual.chains * usual.draws * usual.thin
        most = math.ceil(iterations / (settings.chains * settings.thin))
        return replace(rule, most=max(most, 2 * settings.draws, self.most), when_converged=True)

    @property
    def ends_early(self) -> bool:
        """Whether the run may end before `most`."""
        return self.when_converged or self.max_seconds is not None

    def marks(self) -> Iterator[int]:
        """The draws per chain at which all chains wait for each other, ending with `most`.

        Each is about a fifth more than the last. They do not depend on where a run was
        interrupted, so a resumed run stops where an unbroken one does.
        """
        if self.ends_early:
            every = (mark * 10**power for power in itertools.count() for mark in _IN_A_DECADE)
            yield from itertools.takewhile(lambda mark: mark < self.most, every)
        yield self.most

    def fewest(self, chains: int) -> int:
        """The draws per chain that the run takes at least, unless its time runs out."""
        if not self.when_converged:
            return self.most
        return min(max(MIN_DRAWS, math.ceil(self.ess / chains)), self.most)


def asked_for(run: RunOptions) -> dict[str, Any]:
    """The fields of `Stopping` that a run's `ess` and `max_time` give, once they are checked."""
    found: dict[str, Any] = {}
    if (ess := run.get("ess")) is not None:
        if not isinstance(ess, numbers.Integral) or not 1 <= ess <= 1_000_000:
            raise InputError(f"--ess is {ess!r}. Give a whole number from 1 to 1,000,000.")
        found["ess"] = int(ess)
    if (time := run.get("max_time")) is not None:
        found["max_seconds"] = seconds_in(str(time))
        if not found["max_seconds"]:
            raise InputError(f"--max-time is {time!r}. Give a time such as 45s, 90m or 2h.")
    return found


def cut_short(info: dict[str, Any]) -> list[str]:
    """The warning for a run that its time or its memory ended, if this is one."""
    reason = info.get("stopping", {}).get("reason")
    stopped = f"The run stopped at {info['options']['draws']:,} draws a chain"
    if reason == "time":
        return [f"{stopped}, as its --max-time ran out. `numpyro-models resume DIR` goes on."]
    if reason == "memory":
        return [f"{stopped}, as more would not fit in memory. Fit again with a larger --thin."]
    return []
