"""Curves of units within subjects within groups, checked and in one order."""

from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist

from numpyro_models.io.formula import Design
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.text import counted
from numpyro_models.spatial.splines import Profile, Spline

T = TypeVar("T")

LEVELS = ("group", "subject", "unit")
AXES = ("x", "y", "z")


class Levels(NamedTuple, Generic[T]):
    """One thing for each level of the hierarchy."""

    group: T
    subject: T
    unit: T


@dataclass(frozen=True, eq=False)
class Data:
    """Measurements, sorted by group, subject, unit and position. `load` and `from_arrays` make one.

    An individual who is measured under several conditions is a subject in each of their groups.

    Attributes:
        units: The labels `group`, `subject` and `unit`, a row per unit.
        location: (units, dimensions) places.
        extent: (units, 2) the positions that count as 0 and 1 on each unit's curve.
        unit_index: Each measurement's row in `units`.
        position: Each measurement's position along its curve, rescaled to run from 0 to 1.
        value: The values, as given.
        centre: What is subtracted from the `response` before the priors apply.
        scale: What it is then divided by.
        splines: The basis of the group, subject and unit curves.
        rescale: 'overall' or 'unit'.
        columns: The table's column for each role that has one.
        basis: 'smooth', or the paper's 'truncated'.
        noise_profile: The noise sd along the curve, as a multiple of `noise_sd`.
        log: Whether the model is for the logarithm of the values.
        individual_of_subject: For a paired design, the individual that each subject is, from 0.
        covariates: The formula, with a row of covariates per subject.
    """

    units: pd.DataFrame
    location: np.ndarray
    extent: np.ndarray
    unit_index: np.ndarray
    position: np.ndarray
    value: np.ndarray
    centre: float
    scale: float
    splines: tuple[Spline, Spline, Spline]
    rescale: str
    columns: dict[str, str]
    provenance: Provenance = field(default_factory=Provenance)
    basis: str = "truncated"
    noise_profile: Profile = field(default_factory=Profile)
    log: bool = False
    individual_of_subject: np.ndarray | None = None
    covariates: Design | None = None

    @classmethod
    def from_arrays(
        cls,
        *,
        group: ArrayLike,
        subject: ArrayLike,
        unit: ArrayLike,
        location: ArrayLike,
        position: ArrayLike,
        value: ArrayLike,
        **options: Any,
    ) -> "Data":
        """Arrays with an entry (in `location`, or a row) per measurement, and `load`'s options."""
        arrays = {"group": group, "subject": subject, "unit": unit, "position": position}
        loading = import_module("numpyro_models.curves.loading")  # which imports this module
        return loading.load_arrays(arrays | {"value": value}, location, options)

    def __repr__(self) -> str:
        return f"<curves.Data: {self.description}>"

    @property
    def description(self) -> str:
        """The numbers of groups, subjects, units and measurements, in words."""
        sizes = len(self.groups), len(self.subjects), len(self.units), len(self.value)
        return ", ".join(map(counted, sizes, (*LEVELS, "measurement")))

    @cached_property
    def groups(self) -> list[str]:
        """The groups' labels, in the order of the data."""
        return list(dict.fromkeys(self.units["group"]))

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """The labels `group` and `subject`, a row per subject."""
        return self.units[["group", "subject"]].drop_duplicates(ignore_index=True)

    @cached_property
    def subject_of_unit(self) -> np.ndarray:
        """Each unit's row in `subjects`."""
        return self.units.groupby(["group", "subject"], sort=False).ngroup().to_numpy()

    @cached_property
    def group_of_subject(self) -> np.ndarray:
        """Each subject's position in `groups`."""
        return pd.factorize(self.subjects["group"])[0]

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The units of each subject."""
        return _runs(self.subject_of_unit)

    @cached_property
    def rows(self) -> list[np.ndarray]:
        """The measurements of each unit."""
        return _runs(self.unit_index)

    @cached_property
    def distances(self) -> list[np.ndarray]:
        """For each subject, the distance between each pair of its units."""
        return [pdist(self.location[units]) for units in self.members]

    @cached_property
    def diameter(self) -> float:
        """The greatest distance between two units of one subject."""
        return float(max(pairs.max(initial=0) for pairs in self.distances))

    @property
    def span(self) -> tuple[float, float]:
        """The first and last position on the scale that results use."""
        low, high = self.extent[0] if self.rescale == "overall" else (0, 1)
        return float(low), float(high)

    @property
    def has_units(self) -> bool:
        """False if the table gave one curve per subject, so that the model has no unit level."""
        return "unit" in self.columns

    @property
    def response(self) -> np.ndarray:
        """The values on the scale of the model: as given, or their logarithms."""
        return np.log(self.value) if self.log else self.value

    @property
    def standardised(self) -> np.ndarray:
        """The `response` less `centre`, divided by `scale`."""
        return (self.response - self.centre) / self.scale

    def to_values(self, response: np.ndarray) -> np.ndarray:
        """From the scale of the model back to that of the table."""
        return np.exp(response) if self.log else response

    @cached_property
    def indices(self) -> Levels[np.ndarray]:
        """The group, subject and unit of each measurement."""
        subject = self.subject_of_unit[self.unit_index]
        return Levels(self.group_of_subject[subject], subject, self.unit_index)

    @cached_property
    def bases(self) -> Levels[np.ndarray]:
        """Each level's (measurements, terms) basis matrix."""
        return Levels(*(spline.basis(self.position) for spline in self.splines))

    @property
    def covariate_terms(self) -> list[str]:
        """The columns of the formula but its intercept, for which the groups stand."""
        return self.covariates.terms[1:] if self.covariates else []

    @cached_property
    def covariate_matrix(self) -> np.ndarray:
        """The (subjects, terms) covariates, less their means over the subjects."""
        if self.covariates is None:
            return np.zeros((len(self.subjects), 0))
        matrix = self.covariates.matrix[:, 1:]
        return matrix - matrix.mean(0)

    def evaluate(self, *coefficients: Any) -> Any:
        """The `response` that these curves give at each measurement, without noise.

        Args:
            coefficients: Those of the groups, the subjects and the units, each with a row per
                curve; then, if there is a formula, those of its terms.
        """
        group, subject, unit, *covariate = coefficients
        expected = group[self.group_of_subject]
        if covariate:
            expected = expected + self.covariate_matrix @ covariate[0]
        return (
            (expected[self.indices.subject] * self.bases.group).sum(1)
            + (subject[self.indices.subject] * self.bases.subject).sum(1)
            + (unit[self.unit_index] * self.bases.unit).sum(1)
        )

    def to_frame(self) -> pd.DataFrame:
        """A row per measurement, with columns named by their roles."""
        low, high = self.extent[self.unit_index].T
        return (
            self.units.iloc[self.unit_index]
            .reset_index(drop=True)
            .assign(
                **dict(zip(AXES, self.location[self.unit_index].T, strict=False)),
                position=low + self.position * (high - low),
                value=self.value,
            )
        )


def unit_name(units: pd.DataFrame, index: int) -> str:
    """How a message names the unit in row `index` of `units`."""
    group, subject, unit = units.iloc[index]
    return f"unit {unit!r} of subject {subject!r} in group {group!r}"


def _runs(index: np.ndarray) -> list[np.ndarray]:
    """The places of each value in a sorted array."""
    return np.split(np.arange(len(index)), np.flatnonzero(np.diff(index)) + 1)
