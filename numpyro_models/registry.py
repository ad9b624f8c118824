"""The models by name. Front ends learn of a model here and nowhere else."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from numpyro_models.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from numpyro_models.inference import Fit, ModelSpec, Target

# Each package has `load`, `fit` and `SPEC`. The first is the one that `demo` shows by default.
MODELS = {
    "lesion": "numpyro_models.lesion",
    "muscle": "numpyro_models.muscle",
    "curves": "numpyro_models.curves",
    "tms": "numpyro_models.tms.mapping",
    "tms-borrow": "numpyro_models.tms.borrowing",
    "tms-share": "numpyro_models.tms.sharing",
}
# Another distribution adds a model by naming its module under this group of entry points.
ENTRY_POINTS = "numpyro_models.models"


@dataclass(frozen=True)
class Command:
    """A command that belongs to a model.

    Attributes:
        path: The dotted path of a function that does the work and prints the result. Its
            parameters without a default are paths on the command line, and its options are flags.
        summary: Its line in `--help`.
    """

    path: str
    summary: str

    def function(self) -> Callable[..., None]:
        module, _, name = self.path.rpartition(".")
        return getattr(import_module(module), name)


COMMANDS: dict[str, Command] = {
    "check": Command(
        "numpyro_models.tms.checking.command", "Say what a TMS file holds, and what it lacks."
    ),
    "change": Command(
        "numpyro_models.tms.changes.command.change",
        "Say how two fitted TMS maps differ: two visits, or two muscles.",
    ),
    "classify": Command(
        "numpyro_models.lesion.classify_command.classify_table",
        "Cross-validate telling groups apart by their lesions.",
    ),
    "permute": Command(
        "numpyro_models.lesion.permute_command.permute",
        "Test where lesions depend on covariates, by permutation and with no fit.",
    ),
}


def all_models() -> dict[str, str]:
    """The module of each model by name, with those that other distributions have added."""
    from importlib.metadata import entry_points

    added = {point.name: point.module for point in entry_points(group=ENTRY_POINTS)}
    return MODELS | {name: module for name, module in added.items() if name not in MODELS}


def model_package(name: str) -> ModuleType:
    """The module that holds a model's `load`, `fit` and `SPEC`."""
    models = MODELS if name in MODELS else all_models()
    if name not in models:
        raise InputError(f"There is no model {name!r}. Use one of {', '.join(models)}.")
    return import_module(models[name])


def spec_of(folder: Path) -> "ModelSpec | None":
    """The model of a run folder, or None for a user's own."""
    from numpyro_models.io.run_folder import CUSTOM, read_info

    name = read_info(folder)["model"]
    return None if name == CUSTOM else model_package(name).SPEC


def load_fit(folder: str | os.PathLike[str]) -> "Fit":
    """Open a finished run folder. The files that the data came from are not needed."""
    from numpyro_models.inference.results.fit import read_fit

    return read_fit(Path(folder), spec_of(Path(folder)))


def resume(
    folder: str | os.PathLike[str],
    *,
    draws: int | None = None,
    ess: int | None = None,
    max_time: str | None = None,
    target: "Target | None" = None,
    device: str = "auto",
    progress: bool | Callable[[float], None] = True,
) -> "Fit":
    """Finish an interrupted run, or lengthen one. The draws are those of an unbroken run.

    Args:
        folder: The run folder.
        draws: The new total of kept draws per chain.
        ess: Go on until the fit has converged, with this many effective draws.
        max_time: Stop sampling after this time, such as '90m'.
        target: For a run of your own model, the same `Target` again.
        device: 'cpu' or 'gpu'. With 'auto', the kind that the run began on, if there is one.
        progress: Whether to show progress, or a function that takes the share done.
    """
    from numpyro_models.inference.running.runner import resume_run

    spec = spec_of(Path(folder))
    if (model := spec or target) is None or (spec and target):
        raise InputError(
            f"{folder} holds a run of {f'the {spec.name}' if spec else 'a custom'} model. Call "
            "`resume(folder, target=...)` for a custom model, and leave `target` out for any other."
        )
    return resume_run(
        Path(folder),
        model,
        {"draws": draws, "ess": ess, "max_time": max_time, "device": device, "progress": progress},
    )


def prior_predictive(
    data: Any, priors: Any = None, *, draws: int = 100, seed: int = 0, **options: Any
) -> "xr.DataArray":
    """New observations in the place of those in `data`, from the prior of the model it is for.

    Args:
        data: What a model's `load` returns.
        priors: That model's `Priors`, which must be proper.
        draws: The length of the result's first axis, `draw`.
        seed: The same seed gives the same draws.
        **options: Those of the model's `fit` that change its program, such as `independent`.
    """
    from numpyro_models.inference.results.predictive import from_prior

    for name, package in all_models().items():
        if f"{type(data).__module__}.".startswith(f"{package}."):
            spec = model_package(name).SPEC
            return from_prior(spec, data, spec.check_inputs(data, priors), options, draws, seed)
    raise InputError(f"data is a {type(data).__name__}. Give what a model's `load` returns.")
