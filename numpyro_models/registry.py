"""The models by name. Front ends learn of a model here and nowhere else."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from numpyro_models.errors import InputError

if TYPE_CHECKING:
    from numpyro_models.inference import Fit, Target

# Each package has `load`, `fit` and `SPEC`.
MODELS = {
    "lesion": "numpyro_models.lesion",
    "muscle": "numpyro_models.muscle",
    "curves": "numpyro_models.curves",
    "tms": "numpyro_models.tms.mapping",
}


def model_package(name: str) -> ModuleType:
    if name not in MODELS:
        raise InputError(f"There is no model {name!r}. Use one of {', '.join(MODELS)}.")
    return import_module(MODELS[name])


def load_fit(folder: str | os.PathLike[str]) -> "Fit":
    """Open a finished run folder. The files that the data came from are not needed."""
    from numpyro_models.inference import fit, runner
    from numpyro_models.io.run_folder import read_info

    name = read_info(Path(folder))["model"]
    return fit.read_fit(Path(folder), None if name == runner.CUSTOM else model_package(name).SPEC)


def resume(
    folder: str | os.PathLike[str],
    *,
    draws: int | None = None,
    target: "Target | None" = None,
    device: str = "auto",
    progress: bool | Callable[[float], None] = True,
) -> "Fit":
    """Finish an interrupted run, or lengthen one. The draws are those of an unbroken run.

    Args:
        folder: The run folder.
        draws: The new total of kept draws per chain.
        target: For a run of your own model, the same `Target` again.
        device: 'auto', 'cpu' or 'gpu'.
        progress: Whether to show progress, or a function that takes the share done.
    """
    from numpyro_models.inference import runner
    from numpyro_models.io.run_folder import read_info

    name = read_info(Path(folder))["model"]
    if (name == runner.CUSTOM) != (target is not None):
        raise InputError(
            f"{folder} holds a run of the {name} model. Call `resume(folder, target=...)` for a "
            "custom model, and leave `target` out for any other."
        )
    model = target or model_package(name).SPEC
    return runner.resume_run(
        Path(folder), model, {"draws": draws, "device": device, "progress": progress}
    )
