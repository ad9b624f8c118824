"""From image files to rows of booleans at the mask's voxels, one file at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from numpyro_models.errors import InputError
from numpyro_models.io.nifti import Grid, Image, ImageSource, marked
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.tables import Table
from numpyro_models.io.text import counted, listing

_FEW_VOXELS = 20  # so few outside the mask are no sign that one image is in another space
Volume = tuple[Image, int | None]


def read_mask(
    source: ImageSource, threshold: float | None, provenance: Provenance
) -> tuple[np.ndarray, Grid]:
    if source == "mni152":
        from nilearn.datasets import load_mni152_brain_mask

        source = load_mni152_brain_mask()
    image = Image.open(source, "The mask", provenance)
    index, unknown = marked(image.read(), image.name, threshold)
    if not len(index):
        raise InputError(f"{image.name} has no voxel in it. Check the file and --threshold.")
    if unknown:
        provenance.note(f"{image.name}: {counted(unknown, 'NaN voxel')} taken as outside it.")
    return _volume(index, image.grid), image.grid


def resample_mask(mask: np.ndarray, grid: Grid, size: float) -> tuple[np.ndarray, Grid]:
    new = grid.with_voxel_size(size)
    result = np.zeros(new.shape, bool)
    plane = np.indices((1, *new.shape[1:])).reshape(3, -1).T
    for i in range(new.shape[0]):
        index, inside = grid.nearest(apply_affine(new.affine, plane + np.array([i, 0, 0])))
        result[i] = (mask[index] & inside).reshape(new.shape[1:])
    if result.sum() < 2:
        raise InputError(f"Nothing is left of the mask at {size:g} mm. Use a smaller --voxel-size.")
    return result, new


def read_covariate(source: ImageSource, points: np.ndarray, provenance: Provenance) -> np.ndarray:
    if source == "mni152-wm":
        from nilearn.datasets import load_mni152_wm_template

        source = load_mni152_wm_template()
    image = Image.open(source, "The spatial covariate", provenance)
    values = image.interpolate(points)
    if (unknown := np.isnan(values)).mean() > 0.5:
        raise InputError(
            f"{image.name} has no value in {unknown.mean():.0%} of the mask. Register it to the "
            "mask's space."
        )
    if unknown.any():
        provenance.note(
            f"{image.name} has no value at {counted(unknown.sum(), 'voxel')} of the mask; 0 is "
            "used there."
        )
    return np.nan_to_num(values)


def listed_volumes(table: Table, column: str) -> list[Volume]:
    """Open each row's image, which is named relative to the table or to `images/` beside it."""
    volumes: list[Volume] = []
    for row, cell in enumerate(table.frame[column].str.strip()):
        spellings = (cell, cell.replace("\\", "/"), f"images/{cell}")
        paths = [table.folder / Path(name).expanduser() for name in spellings]
        if (path := next((path for path in paths if path.is_file()), None)) is None:
            raise InputError(
                f"{table.where(row, column)}: {paths[0]} does not exist. Give each image's path "
                "relative to the table."
            )
        volumes.append((Image.open(path, "", table.provenance), None))
    names = [image.name for image, _ in volumes]
    if repeats := [table.frame.index[i] for i, name in enumerate(names) if name in names[:i]]:
        table.provenance.note(
            f"{table.name}: an earlier row's image is named again in row {listing(repeats)}, and "
            "counts as another subject."
        )
    return volumes


def stacked_volumes(source: ImageSource, rows: int, provenance: Provenance) -> list[Volume]:
    image = Image.open(source, "the stack of images", provenance)
    if image.num_volumes != rows:
        raise InputError(
            f"There are {image.num_volumes} volumes in {image.name} and the table has "
            f"{counted(rows, 'row')}. Give a row per volume, in the same order."
        )
    return [(image, volume) for volume in range(rows)]


def read_lesions(
    volumes: Sequence[Volume],
    mask: np.ndarray,
    grid: Grid,
    provenance: Provenance,
    *,
    threshold: float | None,
    max_outside: float,
) -> np.ndarray:
    """Each subject's value at the centre of each voxel of the mask, as (subjects, voxels)."""
    points = apply_affine(grid.affine, np.argwhere(mask))
    lesions = np.zeros((len(volumes), len(points)), bool)
    totals, outside, unknown, unseen, moved = np.zeros((5, len(volumes)), int)
    names = [image.name + ("" if v is None else f" (volume {v + 1})") for image, v in volumes]
    lookups = _lookups([image.grid for image, _ in volumes], points)
    for i, ((image, volume), (index, seen)) in enumerate(zip(volumes, lookups, strict=True)):
        found, unknown[i] = marked(image.read(volume), names[i], threshold)
        lesions[i] = _volume(found, image.grid)[index] & seen
        there, inside = grid.nearest(apply_affine(image.grid.affine, found))
        totals[i], outside[i] = len(found), np.sum(~(mask[there] & inside))
        unseen[i], moved[i] = np.sum(~seen), not image.grid.matches(grid)
        if outside[i] > _FEW_VOXELS:
            _check_share(outside[i] / totals[i], names[i], max_outside)
    share = outside.sum() / max(totals.sum(), 1)
    worst = int(np.argmax(outside / np.maximum(totals, 1)))
    _check_share(share, f"the images (most of all {names[worst]})", max_outside)

    def which(flags: np.ndarray) -> str:
        return listing((names[i] for i in np.flatnonzero(flags)), 3)

    if moved.any():
        size = " x ".join(f"{side:.3g}" for side in voxel_sizes(grid.affine))
        provenance.note(
            f"Resampled {counted(moved.sum(), 'image')} to the mask's {size} mm grid, by the "
            "affines and the nearest voxel."
        )
    if outside.any():
        provenance.note(
            f"{100 * share:.2g}% of lesion voxels lie outside the mask and are not modelled; the "
            f"largest share is {100 * outside[worst] / totals[worst]:.3g}%, in {names[worst]}."
        )
    if unknown.any():
        provenance.note(
            f"{counted(unknown.sum(), 'NaN voxel')} taken as no lesion, in {which(unknown)}."
        )
    if unseen.any():
        provenance.note(
            f"Up to {counted(unseen.max(), 'voxel')} of the mask lie beyond the edge of "
            f"{which(unseen)}, and are taken as no lesion."
        )
    if (empty := lesions.sum(1) == 0).any():
        provenance.note(f"No lesion falls on a voxel of the mask in {which(empty)}.")
    return lesions


def _lookups(grids: Sequence[Grid], points: np.ndarray) -> Iterator[tuple]:
    """Where `points` fall in each grid. A cohort mostly shares one, so the last is reused."""
    last = None
    for grid in grids:
        if (key := (grid.shape, grid.affine.tobytes())) != last:
            last, lookup = key, grid.nearest(points)
        yield lookup


def _check_share(share: float, name: str, max_outside: float) -> None:
    if share > max_outside:
        raise InputError(
            f"{share:.0%} of the lesion voxels in {name} lie outside the mask. Register the "
            "images to the mask's space, or for a mask meant to be small, give --max-outside 1."
        )


def _volume(index: np.ndarray, grid: Grid) -> np.ndarray:
    volume = np.zeros(grid.shape, bool)
    volume[tuple(index.T)] = True
    return volume
