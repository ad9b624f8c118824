"""The priors' settings, and the moment estimates that they are centred on."""

import math
from dataclasses import dataclass

import numpy as np

from numpyro_models.curves.data import Data
from numpyro_models.inference.priors import check_fields
from numpyro_models.spatial.splines import Spline


@dataclass(frozen=True)
class Priors:
    """The paper's priors. Variances are those of the standardised response.

    Attributes:
        group_variance: Of the normal prior on each polynomial coefficient of a group's curve.
        spline_shape: Of the inverse-gamma prior on each level's variance of knot coefficients.
        spline_scale: Its scale.
        noise_shape: Of the inverse-gamma prior on the noise variance.
        noise_scale: Its scale.
        extra_df: An inverse-Wishart prior on p x p matrices has p + extra_df degrees of freedom.
        subject_scale: The diagonal of the inverse-Wishart scale matrix for the subjects'
            polynomial coefficients. By default, moment estimates of their variances.
        unit_scale: Likewise for the units.
        range_max: The range is uniform up to this, in the units of the locations. By default,
            sqrt(2) times the greatest distance within a subject.
        smoothness_max: The smoothness is uniform up to this.
    """

    group_variance: float = 100.0
    spline_shape: float = 1.0
    spline_scale: float = 1.0
    noise_shape: float = 1.0
    noise_scale: float = 1.0
    extra_df: float = 1.0
    subject_scale: float | None = None
    unit_scale: float | None = None
    range_max: float | None = None
    smoothness_max: float = 3.0

    def __post_init__(self) -> None:
        check_fields(self)

    def range_limit(self, data: Data) -> float:
        """The greatest range, as a share of the diameter."""
        return math.sqrt(2) if self.range_max is None else self.range_max / data.diameter

    def polynomial_scales(self, data: Data) -> dict[str, np.ndarray]:
        """The diagonal of the inverse-Wishart scale, for 'subject' and 'unit'."""
        given = {"subject": self.subject_scale, "unit": self.unit_scale}
        return {
            level: estimate if given[level] is None else np.full(len(estimate), given[level])
            for level, estimate in moment_estimates(data).items()
        }


def moment_estimates(data: Data) -> dict[str, np.ndarray]:
    """Mean squares of polynomial coefficients, fitted to what the level above leaves."""
    left, squares = data.standardised, []
    for spline, index in zip(data.splines, data.indices, strict=True):
        basis = Spline(spline.degree).basis(data.position)
        starts = np.flatnonzero(np.diff(index, prepend=-1))
        # A little ridge, as a curve may have fewer points than coefficients.
        gram = np.add.reduceat(basis[:, :, None] * basis[:, None], starts) + 0.1 * np.eye(
            basis.shape[1]
        )
        fitted = np.linalg.solve(gram, np.add.reduceat(basis * left[:, None], starts)[..., None])[
            ..., 0
        ]
        left = left - (basis * fitted[index]).sum(1)
        squares.append((fitted**2).sum(0))
    groups, subjects, units = len(data.groups), len(data.subjects), len(data.units)
    subject, unit = (
        np.maximum(total / freedom, 1e-6) if freedom else np.ones(len(total))
        for total, freedom in zip(squares[1:], (subjects - groups, units - subjects), strict=True)
    )
    return {"subject": subject, "unit": unit}
