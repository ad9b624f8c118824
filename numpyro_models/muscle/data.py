"""Checked fibres, ready for the model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_models.errors import InputError
from numpyro_models.io.provenance import Provenance
from numpyro_models.muscle.geometry import Geometry
from numpyro_models.spatial.points import as_points

EFFECTS = ("intercept", "edge")
LEVELS = ("fibre", "fascicle", "section")


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Fibres in fascicles in sections, from `load` or `Data.from_arrays`.

    Attributes:
        mark: Per fibre, in the table's order: 1 for the positive type, 0 for the other, and NaN
            for an untyped fibre.
        geometry: Positions, outlines, graphs and edge covariates.
        types: What marks 0 and 1 are called.
        fascicles: Their labels, sorted; 'section/fascicle' where there are several sections.
        sections: Their labels, sorted.
        covariates: For those of 'fibre', 'fascicle' and 'section' that have a formula, a row per
            unit and a column per term, centred.
        partition: The fibres per patch, if patches stand in for fascicles.
    """

    mark: np.ndarray
    geometry: Geometry
    types: tuple[str, str]
    fascicles: np.ndarray
    sections: np.ndarray
    covariates: dict[str, pd.DataFrame] = field(default_factory=dict)
    partition: int | None = None
    provenance: Provenance = field(default_factory=Provenance)

    def __post_init__(self) -> None:
        mark = np.asarray(self.mark, float)
        if mark.shape != self.geometry.fascicle.shape or not np.all(
            np.isin(mark, (0, 1)) | np.isnan(mark)
        ):
            raise InputError(
                f"mark must hold 0, 1 or NaN for each of the {len(self.geometry.points):,} fibres."
            )
        object.__setattr__(self, "mark", mark)

    def __repr__(self) -> str:
        return (
            f"<muscle.Data: fibres: {len(self.mark):,}, fascicles: {len(self.fascicles):,}, "
            f"sections: {len(self.sections)}, positive type: {self.types[1]!r}>"
        )

    @classmethod
    def from_arrays(
        cls,
        points: ArrayLike,
        types: ArrayLike,
        fascicle: ArrayLike | None = None,
        *,
        section: ArrayLike | None = None,
        **options: Any,
    ) -> "Data":
        """From positions (fibres, 2) and a label per fibre, with the keywords of `load`."""
        from numpyro_models.muscle.loading import load

        frame = pd.DataFrame(as_points(points, 2), columns=["x", "y"])
        for name, labels in {"type": types, "fascicle": fascicle, "section": section}.items():
            if labels is None:
                continue
            if np.shape(labels) != (len(frame),):
                raise InputError(
                    f"The {name} labels have shape {np.shape(labels)}. Give one for each of the "
                    f"{len(frame):,} points."
                )
            frame[name] = np.asarray(labels)
        return load(frame, **options)

    @property
    def sign(self) -> np.ndarray:
        """The side of zero on which each latent value lies: 1, -1, or 0 for either."""
        return np.nan_to_num(2 * self.mark - 1)

    def design(self, level: str) -> np.ndarray:
        """The covariates of a level as a matrix, which has no columns if there are none."""
        if level in self.covariates:
            return self.covariates[level].to_numpy(float)
        units = {"fibre": self.mark, "fascicle": self.fascicles, "section": self.sections}[level]
        return np.zeros((len(units), 0))
