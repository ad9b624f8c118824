"""How a model's observations are distributed, given draws of its parameters.

A model states this once. Its residuals, log-likelihood, criteria, predictive draws, predictive
check and comparisons follow from it, in `inference.results`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from numpyro_models.inference.results.fit import Fit

DataT = TypeVar("DataT")

Draws: TypeAlias = Mapping[str, np.ndarray]
"""Each variable of the posterior, with a leading axis of draws."""


@dataclass(frozen=True, eq=False)
class Observed:
    """What was observed, on the scale that is modelled.

    Attributes:
        values: The observations. One that is censored has the value of the floor.
        label: What they are, with the unit, for an axis.
        floor: A value at or below this one is only known to be that small.
        recorded: The observations as they were recorded, if `values` are a transform of them.
            Fits are compared only if these agree.
        log_jacobian: Added to a log-likelihood of `values`, this gives that of `recorded`, so
            that fits of a quantity and of its log can be compared.
        coords: The labels along each axis.
    """

    values: np.ndarray
    label: str = "value"
    floor: float | None = None
    recorded: np.ndarray | None = None
    log_jacobian: np.ndarray | float = 0.0
    coords: Mapping[str, Any] = field(default_factory=dict)

    @property
    def censored(self) -> np.ndarray:
        """Whether each observation is only known to be at most the floor."""
        if self.floor is None:
            return np.zeros(np.shape(self.values), bool)
        return self.values <= self.floor


@dataclass(frozen=True)
class Observations(Generic[DataT]):
    """A model's `SPEC.observations`. Most models give only the first three.

    Attributes:
        observed: `data -> Observed`.
        distribution: `(data, draws) -> distribution`, a frozen SciPy distribution of shape (draws,
            observations), before any censoring. None if the observations are not independent
            given the kept variables.
        left_out: What one term of the log-likelihood is, such as 'a pulse'.
        log_likelihood: `(fit, picks) -> array` with the dims (draw, what is left out), where a
            term is not one observation under `distribution`. `picks` index `fit.draws`.
        replicate: `(fit, picks, seed) -> array` in the shape of `observed` with a leading axis of
            draws. By default the model's own `replicate`, or else draws from `distribution`.
        name: The observations' name for ArviZ. By default the model's `outcome`.
        dims: The names of their axes. By default the model's `outcome_dims`.
        plug_in: Whether the posterior mean is a sensible value of the parameters, for DIC. It is
            not in a mixture.
        general_check: Whether the report shows, and the verdict heeds, the general check of the
            residuals. A model that sets this to False shows a predictive check of its own.
        misfit_cure: What to try if that check fails.
        unscored: Why there is no log-likelihood, and what to use in its place.
    """

    observed: Callable[[DataT], Observed]
    distribution: Callable[[DataT, Draws], Any] | None = None
    left_out: str = "an observation"
    log_likelihood: Callable[["Fit[DataT]", np.ndarray], xr.DataArray] | None = None
    replicate: Callable[["Fit[DataT]", np.ndarray, int], np.ndarray] | None = None
    name: str | None = None
    dims: Sequence[str] | None = None
    plug_in: bool = True
    general_check: bool = True
    misfit_cure: str = "Look for mistakes in the data, or model them on another scale."
    unscored: str = "This model has no pointwise log-likelihood."
