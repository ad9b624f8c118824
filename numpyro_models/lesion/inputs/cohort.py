"""Reading a cohort in order: its rows, then every header, and only then the voxels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from numpyro_models.errors import InputError
from numpyro_models.io import memory, orientation
from numpyro_models.io.formula import column_kinds
from numpyro_models.io.grids import Grid
from numpyro_models.io.nifti import Image, ImageSource
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.tables import Columns, Table, Where
from numpyro_models.lesion.inputs import bits, files, images, rows
from numpyro_models.lesion.inputs.maps import MapOptions, read_maps

SMALLER = "Use a larger --voxel-size or a smaller mask."
_MAX_STORED_GRIDS = 20


@dataclass(frozen=True)
class CohortImages:
    """Where a cohort's images are. `load` describes the fields.

    Attributes:
        stack: One 4-D image of all the maps.
        pattern: The maps' paths, with {column} in them.
        covariate_in_bytes: The spatial covariate may run to 255 in place of 1, as BSGLMM's does.
    """

    mask: ImageSource
    spatial_covariate: ImageSource | None = None
    voxel_size: float | None = None
    stack: ImageSource | None = None
    pattern: str | None = None
    skip_missing: bool = False
    covariate_in_bytes: bool = False


def read_cohort(
    table: Table,
    formula: str,
    sources: CohortImages,
    options: MapOptions,
    *,
    group: str | None = None,
    columns: Columns | None = None,
    where: Where | None = None,
    bounds: str | None = None,
) -> dict[str, Any]:
    """The fields of a `Data`, from a whole table and its images. `load` describes the keywords."""
    provenance = table.provenance
    num_rows = len(table)
    table = table.select(where)
    roles = rows.find_roles(table, columns)
    naming = _naming_columns(table, roles, sources)
    group = table.column(group) if group else None
    measure_volume = rows.needs_volume(table, formula)
    if measure_volume:  # a stand-in until the maps are read
        table = table.with_numbers(rows.VOLUME, np.zeros(len(table)))
    numbers, labels = column_kinds(table, formula)
    labels += [*naming, *filter(None, [group, roles.get("subject")])]
    table = rows.without_bounds(table, numbers, bounds).complete(numbers=numbers, labels=labels)

    if sources.stack is None:
        column = None if sources.pattern else roles["image"]
        table, paths = files.find_files(
            table, column, sources.pattern, skip_missing=sources.skip_missing
        )
    # A mistake in the formula is found before the wait for the images, wherever it can be.
    design = None if measure_volume else rows.cohort_design(table, formula)
    subjects = rows.subject_labels(table, roles.get("subject"), [*numbers, *labels])
    if sources.stack is None:
        maps = files.open_files(table, paths)
    else:
        stack = files.open_stack(sources.stack, num_rows, provenance)
        maps = [stack[position] for position in table.positions]

    shared = [images.open_shared(sources.mask, "The mask", provenance)]
    if sources.spatial_covariate is not None:
        name = "The spatial covariate"
        shared.append(images.open_shared(sources.spatial_covariate, name, provenance))
    placed = place([*shared, *maps], provenance)
    shared, maps = placed[: len(shared)], placed[len(shared) :]
    mask, grid = _modelled_voxels(shared[0], sources, options, len(table), provenance)
    covariate = _covariate(shared[1], mask, grid, sources, provenance) if shared[1:] else None
    found = read_maps(maps, mask, grid, options, provenance)
    if design is None:
        design = rows.cohort_design(table.with_numbers(rows.VOLUME, found.volumes), formula)

    group = group or rows.intercept_column(design, table)
    grids = orientation.distinct_grids([image.grid for image in placed])[:_MAX_STORED_GRIDS]
    reading = {
        "threshold": options.threshold,
        "labels": options.labels,
        "max_outside": options.max_outside,
        "image": roles.get("image", "image"),
        "pattern": sources.pattern,
        "bounds": bounds,
        "measure_volume": measure_volume,
        "oriented": any(orientation.is_oriented(image.source) for image in placed),
        "grids": [(known.shape, known.affine) for known in grids],
    }
    return {
        "lesions": found.lesions,
        "design": design,
        "mask": mask,
        "affine": grid.affine,
        "rows": table.frame.index.to_numpy(str),
        "groups": table.labels(group) if group else np.full(len(table), "all"),
        "group": group,
        "spatial_covariate": covariate,
        "reading": reading,
        "provenance": provenance,
        "subjects": subjects,
        "volumes": found.volumes,
        "outside": found.outside,
    }


def place(
    opened: Sequence[Image], provenance: Provenance, known: Sequence[Grid] = ()
) -> list[Image]:
    """The images, where each that has no orientation has that of its like, or of a `known` grid."""
    affines = orientation.settle(opened, provenance, known=known)
    return [
        image if affine is None else replace(image, borrowed_affine=affine)
        for image, affine in zip(opened, affines, strict=True)
    ]


def _naming_columns(table: Table, roles: dict[str, str], sources: CohortImages) -> list[str]:
    """The columns from which each row's map is found."""
    if sources.stack is not None and sources.pattern is not None:
        raise InputError("--images and --image-pattern both say where the maps are. Give one.")
    if sources.stack is not None:
        return []
    if sources.pattern is not None:
        return files.columns_of_pattern(table, sources.pattern)
    if "image" not in roles:
        raise files.no_image_column(table)
    return [roles["image"]]


def _modelled_voxels(
    image: Image, sources: CohortImages, options: MapOptions, num_rows: int, provenance: Provenance
) -> tuple[np.ndarray, Grid]:
    """The mask at the voxel size that is asked for, if the outcomes will fit."""
    mask, grid = images.read_mask(image, options.threshold, provenance)
    if sources.voxel_size is not None:
        mask, grid = images.resample_mask(mask, grid, sources.voxel_size)
    elif sources.mask == "mni152":
        mask, grid = images.resample_mask(mask, grid, 2.0)
    memory.require(memory.in_use() + 3 * bits.bytes_for(num_rows * int(mask.sum())), SMALLER)
    return mask, grid


def _covariate(
    image: Image, mask: np.ndarray, grid: Grid, sources: CohortImages, provenance: Provenance
) -> np.ndarray:
    values = images.read_covariate(image, apply_affine(grid.affine, np.argwhere(mask)), provenance)
    if sources.covariate_in_bytes and values.max() > 1.001:
        provenance.note("The spatial covariate is divided by 255, as BSGLMM does.")
        return values / 255
    return values
