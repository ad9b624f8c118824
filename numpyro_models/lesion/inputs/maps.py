"""From lesion maps to rows of booleans at the mask's voxels, with each map measured and checked."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine, voxel_sizes
from scipy.spatial import KDTree

from numpyro_models.errors import InputError
from numpyro_models.inference.devices import cores
from numpyro_models.io import memory
from numpyro_models.io.grids import Grid
from numpyro_models.io.nifti import Image
from numpyro_models.io.provenance import Provenance
from numpyro_models.io.text import counted, listing
from numpyro_models.lesion.inputs import bits
from numpyro_models.lesion.inputs.marks import looks_interpolated, marked, non_zero

_BYTES_PER_VOXEL = 64  # of free memory for each thread, which then takes a quarter of that
_BLOCK = 200_000  # lesion voxels placed at a time, which bounds a thread's memory
# One map shows a wrong space only if it lies far outside the mask. A lesion of a millilitre or
# more must be 10 mm away for that, and a smaller one, of more than a few voxels, 30 mm.
_LARGE_ML, _FAR_MM, _VERY_FAR_MM, _FEW_VOXELS = 1.0, 10.0, 30.0, 20
_FEW_MAPS = 2  # so few maps that lie just outside are no sign that a cohort is in another space
_REGISTER = (
    "Register the images to the mask's space, or for a mask meant to be small, give "
    "--max-outside 1."
)


@dataclass(frozen=True)
class MapOptions:
    """What counts as a lesion, and how much may lie outside the mask; see `load`."""

    threshold: float | None = None
    labels: tuple[int, ...] = ()
    max_outside: float = 0.5

    def __post_init__(self) -> None:
        if not 0 <= self.max_outside <= 1 or not 0 <= (self.threshold or 0) < np.inf:
            raise InputError("Give --max-outside from 0 to 1, and --threshold as 0 or more.")

    @classmethod
    def of(
        cls, threshold: float | None, label: int | Sequence[int] | None, max_outside: float
    ) -> "MapOptions":
        """From the keywords of `load`, where `label` is one value or several."""
        labels = np.ravel([] if label is None else label)
        if labels.dtype.kind not in "iuf" or not ((labels > 0) & (labels % 1 == 0)).all():
            raise InputError(f"--label is {label!r}. Give a whole number above 0.")
        return cls(threshold, tuple(int(value) for value in labels), max_outside)


class Maps(NamedTuple):
    """Lesion maps as they were read.

    Attributes:
        lesions: Booleans (maps, voxels): each map's value at the centre of each voxel of the mask.
        volumes: Each whole lesion in millilitres, on its image's own grid.
        outside: The share of each lesion that lies outside the mask.
    """

    lesions: bits.Lesions
    volumes: np.ndarray
    outside: np.ndarray


class _Measures(NamedTuple):
    """One map's counts of voxels, and what is remarkable about it."""

    name: str
    total: int
    outside: int
    unknown: int  # NaN
    unseen: int  # voxels of the mask beyond the image's edge
    volume: float
    resampled: bool
    inverted: bool
    far_outside: bool
    emptied: bool  # by the threshold or the labels
    swollen: bool  # by a threshold far below half its maximum
    digest: str  # of its grid and lesion; '' if it has no lesion or no file of its own


def read_maps(
    images: Sequence[Image],
    mask: np.ndarray,
    grid: Grid,
    options: MapOptions,
    provenance: Provenance,
) -> Maps:
    """Read maps on threads, refuse those in another space, and note whatever else is odd.

    Args:
        images: A map per row, each with its orientation settled.
        mask: The voxels to read, as booleans on three axes.
        grid: The mask's grid.
        options: What counts as a lesion.
        provenance: Where notes go.
    """
    reader = _Reader(mask, grid, options)
    packed = np.zeros((len(images), -(-len(reader.points) // 8)), np.uint8)
    pool = ThreadPoolExecutor(_num_threads(images))
    try:
        measures = pd.DataFrame(pool.map(reader.read, images, packed))
    finally:
        pool.shutdown(cancel_futures=True)
    measures["share"] = measures["outside"] / np.maximum(measures["total"], 1)
    measures["empty"] = ~packed.any(axis=1)
    _check_space(measures, options.max_outside, provenance)
    _note_grids(measures, grid, provenance)
    _note_contents(measures, options, provenance)
    lesions = bits.from_packed(packed, len(reader.points))
    return Maps(lesions, measures["volume"].to_numpy(float), measures["share"].to_numpy(float))


def _num_threads(images: Sequence[Image]) -> int:
    if any(image.num_volumes > 1 for image in images):
        return 1  # the volumes of one compressed file can only be read quickly in their order
    largest = max(int(np.prod(image.grid.shape)) for image in images)
    free = memory.limit() - memory.in_use()
    return max(min(cores(), free // (_BYTES_PER_VOXEL * largest)), 1)


class _Reader:
    """Reads maps at one mask's voxels. Threads may share it."""

    def __init__(self, mask: np.ndarray, grid: Grid, options: MapOptions) -> None:
        self.mask, self.grid, self.options = mask, grid, options
        self.points = apply_affine(grid.affine, np.argwhere(mask))
        self._last_lookup: tuple | None = None

    def read(self, image: Image, packed: np.ndarray) -> _Measures:
        """Fill `packed` with a bit for each voxel of the mask, and measure the map."""
        threshold, labels = self.options.threshold, self.options.labels
        places, levels, unknown = non_zero(image.read())
        places = places[marked(levels, image.name, threshold, labels)]
        is_lesion = np.zeros(np.prod(image.grid.shape), bool)
        is_lesion[places] = True
        index, seen = self._lookup(image.grid)
        row = is_lesion[index] & seen
        packed[:] = np.packbits(row)

        total = len(places)
        blocks = (places[start : start + _BLOCK] for start in range(0, total, _BLOCK))
        outside = sum(self._count_outside(block, image.grid) for block in blocks)
        fills_mask = len(row) >= 100 and row.mean() > 0.8 and outside < 0.1 * total
        mostly_outside = outside > self.options.max_outside * total
        low_threshold = not labels and 0 < (threshold or 0) < 0.02 * levels.max(initial=0)
        digest = hashlib.sha256(image.grid.affine.tobytes() + places.tobytes()).hexdigest()
        return _Measures(
            name=image.name,
            total=total,
            outside=outside,
            unknown=unknown,
            unseen=int(np.sum(~seen)),
            volume=total * image.grid.voxel_volume,
            resampled=not image.grid.matches(self.grid),
            inverted=fills_mask or total > max(0.8 * is_lesion.size, 100),
            far_outside=mostly_outside and self._is_far_outside(places, image.grid),
            emptied=total == 0 and len(levels) > 0,
            swollen=low_threshold and looks_interpolated(levels),
            digest=digest if total and image.num_volumes == 1 else "",
        )

    def _lookup(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Each mask voxel's flat index in `grid`, and whether it is there at all.

        A cohort mostly shares one grid, so the last answer is kept.
        """
        key = (grid.shape, grid.affine.tobytes())
        last = self._last_lookup
        if last is None or last[0] != key:
            index, seen = grid.nearest(self.points)
            last = self._last_lookup = key, np.ravel_multi_index(index, grid.shape, order="F"), seen
        return last[1], last[2]

    def _count_outside(self, places: np.ndarray, grid: Grid) -> int:
        index, inside = self.grid.nearest(_millimetres(places, grid))
        return int(np.sum(~(self.mask[index] & inside)))

    def _is_far_outside(self, places: np.ndarray, grid: Grid) -> bool:
        if len(places) <= _FEW_VOXELS:
            return False
        limit = _FAR_MM if len(places) * grid.voxel_volume >= _LARGE_ML else _VERY_FAR_MM
        sample = _millimetres(places[:: len(places) // 500 + 1], grid)
        to_centres, _ = self._tree.query(sample)
        to_edge = to_centres - voxel_sizes(self.grid.affine).max() / 2
        return bool(np.mean(to_edge > limit) > self.options.max_outside)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)


def _millimetres(places: np.ndarray, grid: Grid) -> np.ndarray:
    index = np.stack(np.unravel_index(places, grid.shape, order="F"), axis=-1)
    return apply_affine(grid.affine, index)


def _check_space(measures: pd.DataFrame, max_outside: float, provenance: Provenance) -> None:
    """Refuse a cohort that is mostly outside the mask, or a map that is far outside it."""
    inverted = measures["inverted"]
    if inverted.any():
        provenance.note(
            f"Nearly everything is marked as lesion in {_which(measures, inverted, 10)}. If such "
            "a map is inverted, swap its 0 and 1: it is used as it is."
        )
    if inverted.mean() < 0.5:
        measures = measures[~inverted]
    if not measures["outside"].any():
        return
    share = measures["outside"].sum() / measures["total"].sum()
    worst = measures.loc[measures["share"].idxmax()]
    over = measures["share"] > max_outside
    if share > max_outside and over.sum() > _FEW_MAPS:
        raise InputError(
            f"{share:.0%} of the lesion voxels in the images (most of all {worst['name']}) lie "
            f"outside the mask. {_REGISTER}"
        )
    if measures["far_outside"].any():
        far = measures[measures["far_outside"]]
        others = f" The same holds for {listing(far['name'][1:])}." if len(far) > 1 else ""
        raise InputError(
            f"{far['share'].iloc[0]:.0%} of the lesion voxels in {far['name'].iloc[0]} lie "
            f"outside the mask, and far from it.{others} {_REGISTER}"
        )
    provenance.note(
        f"{100 * share:.2g}% of lesion voxels lie outside the mask and are not modelled; the "
        f"largest share is {100 * worst['share']:.3g}%, in {worst['name']}."
    )
    if over.any():
        provenance.note(
            f"Over {max_outside:.0%} of the lesion lies outside the mask in "
            f"{_which(measures, over, 10)}. Check the registration of each."
        )


def _note_grids(measures: pd.DataFrame, grid: Grid, provenance: Provenance) -> None:
    if measures["resampled"].any():
        size = " x ".join(f"{side:.3g}" for side in voxel_sizes(grid.affine))
        provenance.note(
            f"Resampled {counted(measures['resampled'].sum(), 'image')} to the mask's {size} mm "
            "grid, by the affines and the nearest voxel."
        )
    if measures["unseen"].any():
        provenance.note(
            f"Up to {counted(measures['unseen'].max(), 'voxel')} of the mask lie beyond the edge "
            f"of {_which(measures, measures['unseen'] > 0)}, and are taken as no lesion."
        )


def _note_contents(measures: pd.DataFrame, options: MapOptions, provenance: Provenance) -> None:
    if measures["unknown"].any():
        provenance.note(
            f"{counted(measures['unknown'].sum(), 'NaN voxel')} taken as no lesion, in "
            f"{_which(measures, measures['unknown'] > 0)}."
        )
    if measures["emptied"].any():
        rule = "has the --label" if options.labels else "is above the --threshold"
        provenance.note(
            f"No voxel {rule} in {_which(measures, measures['emptied'], 10)}, so there is no "
            "lesion there."
        )
    if measures["swollen"].any():
        provenance.note(
            f"--threshold {options.threshold:g} is far below the largest value in "
            f"{_which(measures, measures['swollen'])}, so the blurred edge counts as lesion. Half "
            "the maximum keeps an interpolated lesion's size."
        )
    if (empty := measures["empty"] & ~measures["emptied"]).any():
        provenance.note(f"No lesion falls on a voxel of the mask in {_which(measures, empty)}.")
    copies = defaultdict(list)
    for name, digest in measures[["name", "digest"]].drop_duplicates().to_numpy():
        copies[digest].append(name)
    alike = [" = ".join(names) for digest, names in copies.items() if digest and len(names) > 1]
    if alike:
        provenance.note(
            f"Some files hold the very same lesion: {listing(alike)}. Each counts as a map of its "
            "own; check that none is a copy made by mistake."
        )


def _which(measures: pd.DataFrame, chosen: pd.Series, most: int = 3) -> str:
    return listing(measures["name"][chosen], most)
