"""NIfTI images: opened with care, checked to be binary, and read at another grid's voxels."""

import os
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError, SpatialImage
from scipy import ndimage

from numpyro_models.errors import InputError
from numpyro_models.io.provenance import Provenance

ImageSource: TypeAlias = str | os.PathLike[str] | SpatialImage

MAX_GRID = 512**3
# Where one grid's voxel centres fall midway between another's, they must all round the same way,
# whichever way the axes run and however the affines were rounded. So ties are moved off one half.
_TIE = 0.037
_UNREADABLE = (ImageFileError, HeaderDataError, OSError, EOFError, ValueError, zlib.error)


@dataclass(frozen=True, eq=False)
class Grid:
    """Three axes of voxels, and the affine that takes their indices to millimetres."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @cached_property
    def _forward(self) -> np.ndarray:
        """For each axis, 1 if it runs right, forward or up, and -1 if the other way."""
        return nib.io_orientation(self.affine)[:, 1]

    def matches(self, other: "Grid") -> bool:
        """Whether both have the same voxels, in any axis order and up to rounding."""
        corners = np.array(list(np.ndindex(2, 2, 2))) * (np.array(self.shape) - 1)
        there = apply_affine(np.linalg.solve(other.affine, self.affine), corners)
        ends = np.minimum(abs(there), abs(there - np.array(other.shape) + 1))
        return sorted(self.shape) == sorted(other.shape) and bool(ends.max() < _TIE)

    def nearest(self, points: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """The index of the voxel that holds each point, and whether any voxel does."""
        exact = apply_affine(np.linalg.inv(self.affine), points)
        index = np.rint(exact + _TIE * self._forward).astype(int)
        inside = ((index >= 0) & (index < self.shape)).all(-1)
        return tuple(np.where(inside[..., None], index, 0).T), inside

    def with_voxel_size(self, size: float) -> "Grid":
        """Cubic voxels over the same box, starting from its left, back, lowest voxel."""
        if not 0 < size < np.inf:
            raise InputError(f"The voxel size is {size}. Give a positive number of millimetres.")
        step, last = size / voxel_sizes(self.affine), np.array(self.shape) - 1
        steps = np.floor(last / step + _TIE)
        if np.prod(steps + 1) > MAX_GRID:
            raise InputError(
                f"A voxel size of {size} mm gives over 512^3 voxels. Use a larger one."
            )
        first = np.where(self._forward > 0, 0, last - steps * step)
        shape = tuple(int(n) + 1 for n in steps)
        return Grid(shape, self.affine @ nib.affines.from_matvec(np.diag(step), first))


@dataclass(frozen=True, eq=False)
class Image:
    """An opened image, whose voxels are read only when asked for."""

    source: Any
    name: str

    @classmethod
    def open(cls, source: ImageSource, name: str, provenance: Provenance) -> "Image":
        """Open a file, or wrap a nibabel image, which messages will call `name`."""
        image: Any = source
        if not isinstance(source, SpatialImage):
            path, name = Path(source), str(source)
            if not path.is_file():
                raise InputError(f"{name} does not exist. Check the path.")
            try:
                image = nib.load(path, mmap=False)
                if len(image.shape) > 3:  # so that a gzip stream is not rewound for each volume
                    image = nib.load(path, mmap=False, keep_file_open=True)
            except (*_UNREADABLE, TypeError):
                raise InputError(f"{name} is not a NIfTI image. Give a .nii or .nii.gz.") from None
            provenance.add_file(path)
        affine = getattr(image, "affine", None)
        if affine is None or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
            raise InputError(f"{name} has no usable affine. Repair its sform or qform.")
        if np.prod(image.shape[:3]) > MAX_GRID:
            raise InputError(f"{name} has shape {image.shape}, over 512^3 voxels. Downsample it.")
        return cls(image, name)

    @cached_property
    def grid(self) -> Grid:
        return Grid((*self.source.shape, 1, 1)[:3], self.source.affine)

    @property
    def num_volumes(self) -> int:
        return int(np.prod(self.source.shape[3:]))

    def read(self, volume: int | None = None) -> np.ndarray:
        """The only volume, or one of several."""
        if volume is None and self.num_volumes > 1:
            raise InputError(
                f"{self.name} has {self.num_volumes} volumes where one is needed. Split it; or, "
                "if it has a volume per subject, pass it as --images."
            )
        try:
            extra = np.unravel_index(volume or 0, self.source.shape[3:] or 1)
            values = self.source.dataobj[(..., *extra) if len(self.source.shape) > 3 else ...]
        except _UNREADABLE:
            raise InputError(f"{self.name} is damaged or cut short. Copy it again.") from None
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self.name} holds {values.dtype} voxels. Save it as real numbers.")
        return np.asarray(values).reshape(self.grid.shape)

    def interpolate(self, points: np.ndarray) -> np.ndarray:
        """Trilinear values at points in millimetres; NaN where the image has none."""
        values = self.read().astype(float)
        finite, (nearest, inside) = np.isfinite(values), self.grid.nearest(points)
        index = apply_affine(np.linalg.inv(self.grid.affine), points).T
        index = np.where(abs(index - np.rint(index)) < _TIE, np.rint(index), index)
        found = ndimage.map_coordinates(np.where(finite, values, 0), index, order=1, mode="nearest")
        return np.where(inside & finite[nearest], found, np.nan)


def marked(values: np.ndarray, name: str, threshold: float | None) -> tuple[np.ndarray, int]:
    """The indices (n, 3) of a binary volume's marked voxels, and how many voxels are NaN.

    Any one positive value may be the mark. Only an image with several needs the threshold.
    """
    flat = values.ravel(order="F")  # as NIfTI stores it, so this is no copy
    where = np.flatnonzero(flat != 0)
    levels = flat[where].astype(float)
    known = ~np.isnan(levels)
    where, levels = where[known], levels[known]
    top = levels.max(initial=0)
    # Integer storage with a scale factor leaves 0 and the mark slightly off.
    on = levels > 0.999 * top
    if not (np.isfinite(top) and (on | (abs(levels) < 1e-4 * top)).all()):
        if threshold is None:
            raise InputError(
                f"{name} is not binary: its non-zero values run from {levels.min():.3g} to "
                f"{levels.max():.3g}. For a probability map, give --threshold (such as 0.5)."
            )
        on = levels > threshold
    index = np.unravel_index(where[on], values.shape, order="F")
    return np.stack(index, -1), int((~known).sum())


def to_image(values: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> nib.Nifti1Image:
    """An image with `values` at the mask's voxels and 0 elsewhere."""
    volume = np.zeros(mask.shape, np.float32)
    volume[mask] = values
    image = nib.Nifti1Image(np.atleast_3d(volume), affine)
    image.set_qform(affine, code="aligned")
    image.header.set_xyzt_units("mm")
    return image
