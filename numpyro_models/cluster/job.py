"""What a job does: resume its run folder, and leave a note of how it is going."""

import contextlib
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpyro_models import spelling
from numpyro_models.cluster.layout import NOTE, STOP
from numpyro_models.errors import InputError
from numpyro_models.io import run_folder, store

NOTE_SECONDS = 2.0


class Stop(KeyboardInterrupt):
    """A signal, raised where the runner takes it as it does Ctrl-C: it checkpoints first."""


def run(
    folder: Path, device: str, signals: tuple[signal.Signals, ...] = ()
) -> signal.Signals | None:
    """Run to the end, or to a checkpoint after SIGTERM, SIGINT or one of `signals`; return that."""
    note: dict[str, Any] = {"state": "running", "share": None, "message": ""}
    due = 0.0

    def say(**changes: Any) -> None:
        note.update(changes)
        with contextlib.suppress(OSError):  # a full disk gets reported from the checkpoint
            store.write_json(folder / NOTE, note)

    def progress(share: float) -> None:
        nonlocal due
        note["share"] = share
        if (folder / STOP).exists():
            signal.raise_signal(signal.SIGINT)
        if time.monotonic() > due:
            say()
            due = time.monotonic() + NOTE_SECONDS

    try:
        with _stopping(signal.SIGTERM, signal.SIGINT, *signals), spelling.command_line():
            say()
            _resume(folder, device, progress)
    except Stop as stop:
        say(state="stopped", message=f"It got {stop.args[0].name}.")
        return stop.args[0]
    except Exception as error:
        plain = isinstance(error, InputError | OSError)
        with spelling.command_line():
            message = str(error) if plain else f"{type(error).__name__}: {error}"
        say(state="failed", message=message)
        raise
    say(state="finished")
    return None


def _resume(folder: Path, device: str, progress: Any) -> None:
    from numpyro_models.inference.running.cache import use_compilation_cache
    from numpyro_models.inference.running.runner import resume_run
    from numpyro_models.registry import model_package

    if not (info := run_folder.read_info(folder))["finished"]:
        use_compilation_cache()
        spec = model_package(info["model"]).SPEC
        resume_run(folder, spec, {"device": device, "progress": progress}, draws_only=True)


@contextlib.contextmanager
def _stopping(*signals: signal.Signals) -> Iterator[None]:
    """Only the first signal counts, so that a second cannot break into the checkpoint."""
    caught: list[int] = []

    def stop(number: int, frame: Any) -> None:
        caught.append(number)
        if len(caught) == 1:
            raise Stop(signal.Signals(number))

    earlier = {number: signal.signal(number, stop) for number in signals}
    try:
        yield
    except Exception:
        if not caught:
            raise
        raise Stop(signal.Signals(caught[0])) from None  # an import may turn it into its own error
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


if __name__ == "__main__":
    sys.exit(bool(run(Path(sys.argv[1]), sys.argv[2])))
