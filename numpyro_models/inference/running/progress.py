"""Progress with time left: a bar on a terminal or in a notebook, a line a minute in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn

LOG_SECONDS = 60.0


class Report(Protocol):
    def __call__(self, share: float, ess: float | None = None, left: float | None = None) -> None:
        """Show the share that is done, and if known, the least ESS so far and the seconds left."""


@contextmanager
def reporter(progress: bool | Callable[[float], None], done: float) -> Iterator[Report]:
    """Yield the function that shows a run's progress. `done` is the share that it starts from."""
    if not isinstance(progress, bool):
        yield lambda share, ess=None, left=None: progress(share)
        return
    started = time.monotonic()
    due = started + LOG_SECONDS / 6

    def outlook(share: float, ess: float | None, left: float | None) -> list[str]:
        if left is None and share > done:
            left = (time.monotonic() - started) * (1 - share) / (share - done)
        parts = [] if ess is None else [f"ESS {ess:,.0f} so far"]
        return parts if left is None else [*parts, f"about {timedelta(seconds=round(left))} left"]

    def log_line(share: float, ess: float | None = None, left: float | None = None) -> None:
        nonlocal due
        if time.monotonic() >= due and share > done:
            parts = [f"Sampling: {share:.0%} done", *outlook(share, ess, left)]
            console.print(", ".join(parts), highlight=False)
            due = time.monotonic() + LOG_SECONDS

    def move_bar(share: float, ess: float | None = None, left: float | None = None) -> None:
        bar.update(task, completed=share, description=", ".join(outlook(share, ess, left)))

    console = Console(stderr=True, force_jupyter=False, quiet=not progress)
    if not (console.is_terminal or Console().is_jupyter):
        yield log_line
        return
    columns = ("Sampling", BarColumn(), TaskProgressColumn(), "{task.description}")
    console = Console(stderr=True, force_terminal=True, force_jupyter=False)
    with Progress(*columns, console=console, transient=True, disable=not progress) as bar:
        task = bar.add_task("", total=1.0)
        yield move_bar
