"""What a model tells the runner and the front ends about itself."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic

import numpy as np
import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.inference.observations import DataT, Observations
from numpyro_models.inference.target import Target
from numpyro_models.io.tables import Table, read_table
from numpyro_models.options import UNSET, Option, flags_of, options_of
from numpyro_models.report.html import Section

if TYPE_CHECKING:
    from numpyro_models.inference.results.fit import Fit


@dataclass(frozen=True)
class ModelSpec(Generic[DataT]):
    """A model package's `SPEC`.

    Attributes:
        name: MODEL on the command line and in `run.json`.
        title: The report's heading.
        data_type: A frozen dataclass with a `provenance` field, which `io.store` can save.
        priors_type: A frozen dataclass whose fields all have defaults.
        target: `(data, priors, **options) -> Target`. Its options are stored with the run. It is
            called again on resume, and must then give the same sampler.
        report: The findings of a fit. Input notes and diagnostics are added for every model.
        write_example: `(folder, seed) -> keywords`. Writes simulated input files, and returns
            `table` (a path) and any other flags of `fit MODEL` that suit them.
        outputs: Names of the files and folders that `write_outputs` makes.
        write_outputs: `(fit, folder)`.
        options: Flags beside those that `load`, `revise` and `target` declare with a `Flag`.
        predict: `(fit, table) -> rows`, for `numpyro-models predict`.
        read_rows: `(path, *, where, no_header)`, which reads the table for that command.
        x64: Whether to build and run the target in float64.
        program: `model(data, priors, *, observed=False, ...)`, for prior predictive draws. It gets
            those of a fit's options that it names.
        outcome: The site at which `program` draws new observations.
        outcome_dims: Names of that site's axes.
        replicate: `(fit, picks, seed) -> array`: new observations, in the shape and units of
            `outcome`, with a leading axis for the draws `picks` (indices into `fit.draws`). By
            default they are drawn from the distribution in `observations`.
        samplers: The values of `target`'s keyword `sampler`, if it has one. The first is the
            default.
        approximations: Which of 'svi' and 'laplace' suit the program. The runner builds the target
            with `sampler='nuts'`, and puts the approximation in the place of its kernel.
        load: `(table, **options) -> Data`.
        revise: `(data, **options) -> Data`, for those options of `load` that `fit` can change.
        observations: How an observation is distributed, given draws.
        concerns: `fit -> warnings`: the reasons, other than convergence, not to trust a result.
        measures: `fit -> rows`: the headline numbers, which `collect` tabulates for a batch.
        summary_columns: `fit -> table` by parameter, whose columns follow `mean` in the summary.
        records: `fit -> entries` that the model adds to `run.json`.
        suits_gpu: `data -> bool`: whether `--device auto` should take a GPU. By default it does.
    """

    name: str
    title: str
    data_type: type[DataT]
    priors_type: type
    target: Callable[..., Target]
    report: Callable[["Fit[DataT]"], list[Section]]
    write_example: Callable[[Path, int], dict[str, Any]]
    outputs: Sequence[str] = ()
    write_outputs: Callable[["Fit[DataT]", Path], None] | None = None
    options: Sequence[Option] = ()
    predict: Callable[["Fit[DataT]", Any], pd.DataFrame] | None = None
    x64: bool = True
    program: Callable[..., None] | None = None
    outcome: str = ""
    outcome_dims: Sequence[str] = ("observation",)
    replicate: Callable[["Fit[DataT]", np.ndarray, int], np.ndarray] | None = None
    samplers: Sequence[str] = ("auto", "nuts")
    approximations: Sequence[str] = ()
    load: Callable[..., DataT] | None = None
    revise: Callable[..., DataT] | None = None
    observations: Observations[DataT] | None = None
    concerns: Callable[["Fit[DataT]"], Sequence[str]] | None = None
    measures: Callable[["Fit[DataT]"], pd.DataFrame] | None = None
    summary_columns: Callable[["Fit[DataT]"], pd.DataFrame] | None = None
    records: Callable[["Fit[DataT]"], Mapping[str, Any]] | None = None
    suits_gpu: Callable[[DataT], bool] | None = None
    read_rows: Callable[..., Table] = read_table

    @property
    def flags(self) -> list[Option]:
        """The model's own flags, with the choice of sampler last."""
        found = {option.name: option for option in self.options}
        for function in (self.load, self.revise, self.target):
            for option in flags_of(function) if function else ():
                found.setdefault(option.name, option)
        found.pop("sampler", None)
        if not self._takes_sampler:
            return list(found.values())
        text = ", ".join([f"{self.samplers[0]} (default)", *self.samplers[1:]])
        if self.approximations:
            text += f"; approximate: {', '.join(self.approximations)}"
        return [*found.values(), Option("sampler", str, f"{text}.", "NAME")]

    def check_inputs(self, data: Any, priors: Any) -> Any:
        """Refuse another model's data or priors. Returns the priors, or the default ones."""
        if not isinstance(data, self.data_type):
            raise InputError(
                f"data is a {type(data).__name__}. The {self.name} model takes its own "
                f"{self.data_type.__name__}, which its `load` returns."
            )
        if priors is None:
            return self.priors_type()
        if not isinstance(priors, self.priors_type):
            raise InputError(
                f"priors is a {type(priors).__name__}. The {self.name} model takes its own "
                f"{self.priors_type.__name__}."
            )
        return priors

    def stored_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords for `target`, checked, with their defaults, and as a run stores them."""
        options = dict(given)
        if self._takes_sampler:
            offered = [*self.samplers, *self.approximations]
        else:
            offered = [self.samplers[0]]
        sampler = options.pop("sampler", offered[0])
        if sampler not in offered:
            raise InputError(
                f"There is no sampler {sampler!r} for the {self.name} model. Use one of "
                f"{', '.join(offered)}."
            )
        for option in options_of(self.target):
            options[option.name] = option.stored(options.get(option.name, option.default))
        options.pop("sampler", None)
        return {"sampler": sampler, **options} if self._takes_sampler else options

    def with_earlier_options(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """A run's options, with the values that those added since then had in effect."""
        options = dict(stored)
        for option in options_of(self.target):
            earlier = option.default if option.before is UNSET else option.before
            options.setdefault(option.name, option.stored(earlier))
        return options

    @property
    def _takes_sampler(self) -> bool:
        parameters = inspect.signature(self.target).parameters.values()
        return any(p.name == "sampler" or p.kind is p.VAR_KEYWORD for p in parameters)


def never(data: object) -> bool:
    """`ModelSpec.suits_gpu` for a sampler of many small steps in float64."""
    return False


@dataclass(frozen=True)
class CrossValidation(Generic[DataT]):
    """A model package's `FOLDS`, if a batch can run each fold of it as jobs of its own.

    Attributes:
        load_options: The keywords that `load` needs for it.
        run_options: The lengths of a fold's run, unless the user gives others.
        assign: `(data, folds, seed) -> array`: the fold of each row, from 0.
        training: `(data, fold of each row, k) -> Data`: all but fold k.
        conclude: `(data, fold of each row, refit_without, out, overwrite) -> summary`. It scores
            the fits that `refit_without(k, training data)` gives, and writes the folder `out`.
        last_file: The name of the file that `conclude` writes last.
    """

    load_options: Mapping[str, Any]
    run_options: Mapping[str, Any]
    assign: Callable[[DataT, int, int], np.ndarray]
    training: Callable[[DataT, np.ndarray, int], DataT]
    conclude: Callable[[DataT, np.ndarray, Callable[[int, DataT], "Fit[DataT]"], Path, bool], str]
    last_file: str
