"""From a table of subjects and their images to `Data`."""

from collections.abc import Mapping
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.io import memory
from numpyro_models.io.formula import Design, build_design, column_kinds, variables
from numpyro_models.io.nifti import ImageSource
from numpyro_models.io.tables import Table, TableSource, read_table
from numpyro_models.io.text import counted
from numpyro_models.lesion import bsglmm
from numpyro_models.lesion import images as reading
from numpyro_models.lesion.data import MAX_OUTCOMES, MAX_TERMS, SMALLER, Data


def load(
    table: TableSource,
    formula: str | None = None,
    *,
    mask: ImageSource | None = None,
    spatial_covariate: ImageSource | None = None,
    voxel_size: float | None = None,
    group: str | None = None,
    images: ImageSource | None = None,
    threshold: float | None = None,
    max_outside: float = 0.5,
    columns: Mapping[str, str] | None = None,
    fit_groups: bool = False,
) -> Data:
    """Read a table with a row per subject, and each subject's binary lesion map.

    Args:
        table: A file or a DataFrame with the covariates and an `image` column of paths, or a
            BSGLMM design file.
        formula: The covariates, such as '0 + ms_type + age'.
        mask: An image, or 'mni152' (the default), whose voxels are modelled.
        spatial_covariate: An image shared by all subjects, 'mni152-wm', or 'none'.
        voxel_size: Resample the mask to this many millimetres; 2 by default for 'mni152'.
        group: The column whose labels get probability maps. By default, the one that has an
            intercept per label in the formula.
        images: One 4-D image with a volume per row, in place of the `image` column.
        threshold: In an image that is not binary, values above this count.
        max_outside: Refuse if a greater share of the lesions lies outside the mask.
        columns: The column for the `image` role, if it has another name.
        fit_groups: Give each label of `group` an intercept, if the formula leaves it out.
    """
    expected = ["image", *(columns or {}).values(), *variables(formula or "1")]
    rows = read_table(table, expect=expected)
    provenance, is_bsglmm = rows.provenance, formula is None and bsglmm.count_groups(rows) > 0
    if is_bsglmm:
        rows, implied = bsglmm.translate(rows)
        formula, group = implied["formula"], group or implied["group"]
        columns = columns or {"image": implied["image"]}
        mask = mask or implied.get("mask")
        spatial_covariate = spatial_covariate or implied.get("spatial_covariate")
        provenance.note(
            f"{rows.name} is read as a BSGLMM design file, with the formula {formula!r}, the mask "
            f"{mask or 'mni152'} and the spatial covariate {spatial_covariate or 'none'}."
        )
    elif fit_groups and group:
        formula = _with_groups(rows, formula, rows.column(group))
    elif formula is None:
        formula = "1"
        provenance.note("No --formula was given, so only an intercept is fitted.")
    if not (0 <= max_outside <= 1 and (threshold is None or 0 <= threshold < np.inf)):
        raise InputError("Give --max-outside from 0 to 1, and --threshold as 0 or more.")

    rows, volumes, design, group = _subjects(rows, str(formula), group, images, columns)
    inside, grid = reading.read_mask(mask or "mni152", threshold, provenance)
    if voxel_size is not None or mask in (None, "mni152"):
        inside, grid = reading.resample_mask(
            inside, grid, 2.0 if voxel_size is None else voxel_size
        )
    if len(rows) * int(inside.sum()) > MAX_OUTCOMES:
        raise InputError(
            f"{counted(len(rows), 'subject')} x {counted(inside.sum(), 'voxel')} is over the limit "
            f"of {MAX_OUTCOMES:,} outcomes. {SMALLER}"
        )
    memory.require(memory.in_use() + 3 * len(rows) * int(inside.sum()), SMALLER)
    w = None
    if spatial_covariate is not None and spatial_covariate != "none":
        points = nib.affines.apply_affine(grid.affine, np.argwhere(inside))
        w = reading.read_covariate(spatial_covariate, points, provenance)
        if is_bsglmm and w.max() > 1.001:
            w /= 255
            provenance.note("The spatial covariate is divided by 255, as BSGLMM does.")
    options: dict[str, Any] = {"threshold": threshold, "max_outside": max_outside}
    return Data(
        lesions=reading.read_lesions(volumes, inside, grid, provenance, **options),
        design=design,
        mask=inside,
        affine=grid.affine,
        rows=rows.frame.index.to_numpy(str),
        groups=rows.labels(group) if group else np.full(len(rows), "all"),
        group=group,
        spatial_covariate=w,
        reading=options | {"image": (columns or {}).get("image", "image")},
        provenance=provenance,
    ).checked()


def load_arrays(
    lesions: Any, covariates: Any, mask: Any, affine: Any, spatial_covariate: Any, options: dict
) -> Data:
    """`Data.from_arrays`: arrays go through the checks that files do, as images in memory."""
    lesions, affine = np.asarray(lesions), np.eye(4) if affine is None else np.asarray(affine)
    if lesions.ndim not in (3, 4):
        raise InputError(
            f"`lesions` has shape {lesions.shape}. Give (subjects, x, y) or (subjects, x, y, z)."
        )

    def image(array: Any, name: str) -> nib.Nifti1Image:
        if np.shape(array) != lesions.shape[1:]:
            raise InputError(f"`{name}` has shape {np.shape(array)}. Give {lesions.shape[1:]}.")
        return nib.Nifti1Image(np.atleast_3d(np.asarray(array, float)), affine)

    stack = np.moveaxis(lesions.reshape(*lesions.shape, 1) if lesions.ndim == 3 else lesions, 0, -1)
    frame = pd.DataFrame(covariates)
    if spatial_covariate is not None:
        spatial_covariate = image(spatial_covariate, "spatial_covariate")
    return load(
        frame if frame.size else pd.DataFrame({"subject": range(len(lesions))}),
        images=nib.Nifti1Image(
            stack.view(np.uint8) if stack.dtype == bool else stack, affine, dtype="f4"
        ),
        mask=image(np.ones(lesions.shape[1:]) if mask is None else mask, "mask"),
        spatial_covariate=spatial_covariate,
        **options,
    )


def _subjects(
    table: Table,
    formula: str,
    group: str | None,
    stack: ImageSource | None,
    columns: Mapping[str, str] | None,
) -> tuple[Table, list[reading.Volume], Design, str | None]:
    numbers, labels = column_kinds(table, formula)
    group = table.column(group) if group else None
    image = [] if stack is not None else [table.roles(["image"], columns=columns)["image"]]
    rows = table.complete(numbers=numbers, labels=[*labels, *image, *filter(None, [group])])
    design = build_design(rows, formula)
    if len(design.terms) > MAX_TERMS:
        raise InputError(
            f"The formula {formula!r} gives {len(design.terms)} terms, and the limit is "
            f"{MAX_TERMS}. Look for a column of identifiers in it, or merge labels."
        )
    if stack is None:
        volumes = reading.listed_volumes(rows, image[0])
    else:
        every = reading.stacked_volumes(stack, len(table), table.provenance)
        volumes = [every[position] for position in rows.positions]
    return rows, volumes, design, group or _intercept_column(design, rows)


def _with_groups(table: Table, formula: str | None, column: str) -> str:
    if column in map(table.find, variables(formula or "1")):
        return str(formula)
    term = column if column.isidentifier() else f"`{column}`"
    term = f"C({term})" if table.is_numeric(column) else term
    return f"0 + {term}" + (f" + {formula.strip().removeprefix('~')}" if formula else "")


def _intercept_column(design: Design, table: Table) -> str | None:
    """The column of labels each of which has its own indicator in the design."""
    matrix = design.matrix
    for name, column in design.frame.select_dtypes("category").items():
        indicators = pd.get_dummies(column).to_numpy(float)
        if (indicators[:, :, None] == matrix[:, None]).all(0).any(1).all():
            return table.column(str(name))
    return None
