"""The options that every fit takes."""

import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Annotated, Any, TypedDict

from numpyro_models.errors import InputError
from numpyro_models.options import Flag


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
        """The iterations of one chain, warm-up included."""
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
    """The keywords of every `fit`. Where one is left out or None, the model chooses."""

    chains: Annotated[int | None, Flag("The number of independent chains.")]
    warmup: Annotated[int | None, Flag("The iterations that each chain discards at its start.")]
    draws: Annotated[
        int | None, Flag("The draws that each chain keeps. By default, enough to converge.")
    ]
    ess: Annotated[
        int | None, Flag("The effective draws that a converged fit has (default 400).", "N")
    ]
    max_time: Annotated[
        str | None, Flag("Stop sampling after this time, such as 45s, 90m or 2h.", "TIME")
    ]
    thin: Annotated[int | None, Flag("The iterations for each kept draw.")]
    seed: Annotated[int | None, Flag("The seed of the random numbers (default 0).")]
    device: Annotated[str, Flag("Where to run: auto (default), cpu or gpu.", "auto|cpu|gpu")]
    overwrite: Annotated[bool, Flag("Replace an earlier result in --out.")]
    out: Annotated[
        str | os.PathLike[str] | None,
        Flag("The run folder. Without one, nothing is written.", command_line=False),
    ]
    progress: Annotated[
        bool | Callable[[float], None],
        Flag("Whether to show progress, or a function of the share done.", command_line=False),
    ]
    first_chain: Annotated[
        int | None,
        Flag("The first chain's number, for one fit's chains in several runs.", command_line=False),
    ]
    runner: Annotated[
        Callable[..., Any],
        Flag("A function of (problem, options) to call in the runner's place.", command_line=False),
    ]
