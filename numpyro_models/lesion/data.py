"""A cohort's lesions and covariates, checked and frozen."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
import scipy.optimize

from numpyro_models.errors import InputError
from numpyro_models.io.formula import Design
from numpyro_models.io.nifti import to_image
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.text import counted, listing
from numpyro_models.lesion.inputs import arrays, bits
from numpyro_models.lesion.inputs.cohort import SMALLER as SMALLER
from numpyro_models.lesion.inputs.cohort import read_cohort
from numpyro_models.lesion.inputs.maps import MapOptions
from numpyro_models.spatial import Graph


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """What the lesion model is fitted to. Make it with `load` or `Data.from_arrays`.

    Attributes:
        lesions: Booleans (subjects, voxels), with voxels in the order of `image[mask]`.
            Past half a billion of them, they are held as bits that act as that array.
        design: The formula and the covariates.
        mask: The voxels that are modelled, on three axes.
        affine: From the mask's indices to millimetres.
        rows: Each subject's row in the table.
        groups: Each subject's group, for probability maps.
        group: The column that `groups` came from, if any.
        spatial_covariate: A value per voxel, such as the probability of white matter.
        reading: The options that images were read with, which new subjects' images get too.
        subjects: Each row's person, if the table has the role `subject`.
        volumes: Each row's whole lesion in millilitres, measured on the image's own grid.
        outside: The share of each row's lesion that lies outside the mask.
    """

    lesions: bits.Lesions
    design: Design
    mask: np.ndarray
    affine: np.ndarray
    rows: np.ndarray
    groups: np.ndarray
    group: str | None = None
    spatial_covariate: np.ndarray | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    subjects: np.ndarray | None = None
    volumes: np.ndarray | None = None
    outside: np.ndarray | None = None

    def __post_init__(self) -> None:
        expected = (len(self.groups), int(np.sum(self.mask)))
        if self.lesions.dtype != bool or self.lesions.shape != expected:
            raise InputError(
                f"`lesions` must be booleans of shape {expected}. Data.from_arrays takes images."
            )

    def __repr__(self) -> str:
        subjects, voxels = self.lesions.shape
        return f"<lesion.Data: {subjects} subjects, {voxels:,} voxels, terms {self.terms}>"

    @classmethod
    def from_arrays(
        cls,
        lesions: np.ndarray,
        covariates: Any,
        *,
        formula: str = "1",
        mask: np.ndarray | None = None,
        affine: np.ndarray | None = None,
        spatial_covariate: np.ndarray | None = None,
        group: str | None = None,
        threshold: float | None = None,
    ) -> "Data":
        """From a stack of 2-D or 3-D maps, subjects first, and a DataFrame or dict of covariates.

        Args:
            lesions: Binary maps with shape (subjects, x, y) or (subjects, x, y, z).
            covariates: A row per map, with the formula's columns and perhaps `subject`.
            formula: As for `load`.
            mask: The voxels to model, with the shape of one map. By default, all.
            affine: From indices to millimetres. By default, voxels of 1 mm.
            spatial_covariate: A value per voxel, with the shape of one map.
            group: As for `load`.
            threshold: As for `load`.
        """
        rows, images = arrays.as_input(lesions, covariates, mask, affine, spatial_covariate)
        marking = MapOptions(threshold=threshold)
        return cls(**read_cohort(rows, formula, images, marking, group=group)).checked()

    @property
    def oriented(self) -> bool:
        """False if no image had an orientation, so that coordinates and sides mean nothing."""
        return self.reading.get("oriented", True)

    @property
    def terms(self) -> list[str]:
        """The name of each column of the design."""
        return self.design.terms

    @cached_property
    def subject_codes(self) -> np.ndarray:
        """An integer per row, from 0 in order of appearance, equal for the visits of one person."""
        if self.subjects is None:
            return np.arange(len(self.lesions))
        return pd.factorize(self.subjects)[0]

    @cached_property
    def lesion_volume(self) -> np.ndarray:
        """Each row's lesion volume in millilitres. Without `volumes`, the part in the mask."""
        if self.volumes is not None:
            return self.volumes
        return self.lesions.sum(1) * abs(np.linalg.det(self.affine[:3, :3])) / 1000

    @property
    def share_outside(self) -> np.ndarray:
        """The share of each row's lesion outside the mask; NaN where it was not recorded."""
        return np.full(len(self.lesions), np.nan) if self.outside is None else self.outside

    @cached_property
    def group_names(self) -> list[str]:
        """The distinct groups, sorted."""
        return np.unique(self.groups).tolist()

    @cached_property
    def membership(self) -> np.ndarray:
        """Whether each subject is in each group, as booleans (groups, subjects)."""
        return self.groups == np.array(self.group_names)[:, None]

    @cached_property
    def graph(self) -> Graph:
        """The voxels as nodes, joined where they share a face."""
        return Graph.from_mask(self.mask)

    @cached_property
    def coordinates(self) -> np.ndarray:
        """Each voxel's place in millimetres, with shape (voxels, 3)."""
        return nib.affines.apply_affine(self.affine, np.argwhere(self.mask))

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of subjects with a lesion at each voxel."""
        return self.lesions.sum(0)

    @cached_property
    def scaling(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's centre and scale. Indicators, and a constant, are left as they are."""
        matrix = self.design.matrix
        leave = np.isin(matrix, (0, 1)).all(0) | (np.ptp(matrix, axis=0) == 0)
        return np.where(leave, 0, matrix.mean(0)), np.where(leave, 1, matrix.std(0))

    @cached_property
    def x(self) -> np.ndarray:
        """The standardised design matrix (subjects, terms), which the priors refer to."""
        return self.standardise(self.design.matrix)

    @cached_property
    def group_variable(self) -> str | None:
        """The formula's name for the column of groups, if it uses them as labels."""
        labelled = self.design.frame.select_dtypes("category")
        return next((n for n in labelled if np.array_equal(labelled[n], self.groups)), None)

    @cached_property
    def constant(self) -> np.ndarray:
        """The coefficients c with x c = 1: the intercept, or all the groups' intercepts."""
        return np.linalg.lstsq(self.x, np.ones(len(self.x)))[0].round(12)

    def rates(self, members: np.ndarray) -> np.ndarray:
        """Of the subjects that a boolean mask selects, the share with a lesion at each voxel."""
        return bits.column_counts(self.lesions, members) / members.sum()

    def to_image(self, values: np.ndarray) -> nib.Nifti1Image:
        """A NIfTI image of one value per voxel."""
        return to_image(values, self.mask, self.affine)

    def standardise(self, matrix: np.ndarray) -> np.ndarray:
        """Design rows (..., terms) in the user's units, centred and scaled as `x` is."""
        return (matrix - self.scaling[0]) / self.scaling[1]

    def in_each_group(self, frame: pd.DataFrame) -> np.ndarray:
        """Standardised designs (groups, rows, terms), with all rows put in each group in turn."""
        frames = [frame.assign(**{str(self.group_variable): name}) for name in self.group_names]
        return self.standardise(np.array([self.design.evaluate(frame) for frame in frames]))

    def of_subjects(self, keep: np.ndarray) -> "Data":
        """The subjects that a boolean mask selects, with a design built from them alone."""
        by_row = ("rows", "groups", "subjects", "volumes", "outside")
        parts = {n: getattr(self, n)[keep] for n in by_row if getattr(self, n) is not None}
        parts["lesions"] = bits.of_rows(self.lesions, keep)
        provenance = Provenance(list(self.provenance.notes), self.provenance.checksums)
        return replace(
            self, design=self.design.take(keep), provenance=provenance, **parts
        ).checked()

    def checked(self) -> "Data":
        """Without the voxels whose posterior would be improper; an error if that is too many."""
        has_intercept = np.allclose(self.x @ self.constant, 1)
        if not has_intercept or np.linalg.matrix_rank(self.x) < len(self.terms):
            raise InputError(
                f"The formula {self.design.formula!r} has no intercept, and covariates are "
                "centred. Remove the '0 +', or follow it with a column of group labels."
            )
        components = self.graph.components
        sizes = np.bincount(components)
        proper = sizes > 1
        for c in np.flatnonzero(proper):
            inside = components == c
            if 2 * sizes[c] > len(inside):  # it is quicker to count the lesions elsewhere
                counts = self.lesions.sum(1) - self.lesions[:, ~inside].sum(1)
            else:
                counts = self.lesions[:, inside].sum(1)
            free = _unbounded(self.x, counts, sizes[c])
            proper[c] = free is None
            if free is not None and c == sizes.argmax():
                raise self._no_bound(free, any_lesion=self.counts[components == c].any())
        keep = proper[components]
        if not keep.any():
            raise InputError("No two voxels of the mask touch. Use a smaller --voxel-size.")
        if not keep.all():
            self.provenance.note(
                f"Dropped {counted((~keep).sum(), 'voxel')} of the mask, whose posterior would be "
                f"improper: {(sizes == 1).sum()} isolated, and "
                f"{counted((~proper & (sizes > 1)).sum(), 'detached piece')} with too few lesions."
            )
            return self.at_voxels(keep).checked()
        w = self.spatial_covariate
        if w is not None and np.ptp(w[self.graph.edges], axis=1).max() <= 1e-6 * abs(w).max():
            raise InputError(
                "The spatial covariate is constant in the mask, so it only repeats the intercept. "
                "Check the file, or leave it out."
            )
        return self

    def _no_bound(self, direction: np.ndarray, *, any_lesion: bool) -> InputError:
        """The refusal of data that leave the mask's main part free to run off in `direction`."""
        if not any_lesion:
            return InputError(
                "No subject has a lesion in the main part of the mask. Check the images, the "
                "mask, --threshold and --label."
            )
        terms = [term for term, b in zip(self.terms, direction, strict=True) if abs(b) > 1e-7]
        return InputError(
            f"The lesions set no bound on the terms {listing(terms)}, as happens when a group has "
            "no lesion in the mask. Leave those subjects out, or merge the group with another."
        )

    def at_voxels(self, keep: np.ndarray) -> "Data":
        """The voxels that a boolean mask selects, unchecked."""
        mask = self.mask.copy()
        mask[self.mask] = keep
        w = None if self.spatial_covariate is None else self.spatial_covariate[keep]
        lesions = bits.of_columns(self.lesions, keep)
        return replace(self, lesions=lesions, mask=mask, spatial_covariate=w)


def _unbounded(x: np.ndarray, counts: np.ndarray, size: int) -> np.ndarray | None:
    """A direction in which a component's level can run off with no loss of likelihood, if any.

    Subjects with both outcomes there need x b = 0, those with no lesion x b <= 0, and those
    with nothing else x b >= 0.
    """
    mixed = (counts > 0) & (counts < size)
    if mixed.any() and np.linalg.matrix_rank(x[mixed]) == x.shape[1]:
        return None
    signed = np.where(counts[~mixed] > 0, -1, 1)[:, None] * x[~mixed]
    best = scipy.optimize.linprog(
        signed.sum(0),
        A_ub=signed,
        b_ub=np.zeros(len(signed)),
        A_eq=x[mixed],
        b_eq=np.zeros(mixed.sum()),
        bounds=(-1, 1),
    )
    return best.x if best.fun < -1e-7 else None
