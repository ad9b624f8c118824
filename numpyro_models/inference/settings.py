"""The options that every fit takes."""

import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypedDict

from numpyro_models.errors import InputError


@dataclass(frozen=True)
class Settings:
    """What decides a run's draws.

    Attributes:
        chains: Independent chains.
        warmup: Iterations to discard.
        draws: Draws to keep per chain.
        thin: Iterations per kept draw.
        seed: The same seed gives the same draws on the same machine and versions.
        first_chain: The number of the first chain. Chain k depends on the seed and k alone, so
            one fit's chains can run as separate jobs.
    """

    chains: int = 4
    warmup: int = 1000
    draws: int = 1000
    thin: int = 1
    seed: int = 0
    first_chain: int = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = 1 if name in ("chains", "draws", "thin") else 0
            if not isinstance(value, numbers.Integral) or not least <= int(value) < 2**31:
                raise InputError(
                    f"{name} is {value!r}. Give a whole number from {least} to {2**31 - 1}."
                )

    @property
    def iterations(self) -> int:
        return self.warmup + self.draws * self.thin


SETTINGS = tuple(field.name for field in fields(Settings))


def streams(info: dict[str, Any]) -> list[tuple[int, int]]:
    """The seed and number from which each chain of a run gets its random numbers.

    A run that was collected from others lists them in its `run.json`.
    """
    options = info["options"]
    own = [(options["seed"], options["first_chain"] + i) for i in range(options["chains"])]
    return [(seed, number) for seed, number in info.get("streams", own)]


class RunOptions(TypedDict, total=False):
    """The keywords of every `fit`: those of `Settings`, where None means the model's own, and:

    Attributes:
        device: 'auto', 'cpu' or 'gpu'.
        out: The run folder. Without one nothing is written.
        overwrite: Replace a run that is already in `out`.
        progress: Whether to show progress, or a function that takes the share done.
        runner: `(problem, options)`, called in place of the runner. It is how a batch gets hold of
            a fit in order to run it later.
    """

    chains: int | None
    warmup: int | None
    draws: int | None
    thin: int | None
    seed: int | None
    first_chain: int | None
    device: str
    out: str | os.PathLike[str] | None
    overwrite: bool
    progress: bool | Callable[[float], None]
    runner: Callable[..., Any]
