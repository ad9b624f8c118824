"""Every subject's lesion map under Gaussian smoothing, a slab of the brain at a time."""

from collections.abc import Iterator, Sequence
from functools import cache

import nibabel as nib
import numpy as np

from numpyro_models.lesion.data import Data

SLAB_NUMBERS = 2**24  # subjects x voxels in a slab, unless one plane has more
CHUNK_NUMBERS = 2**20  # subjects x voxels that are smoothed at once
FWHM_PER_SD = np.sqrt(8 * np.log(2))
TRUNCATE = 4  # sds


def smoothed_slabs(
    data: Data, fwhm: float, wanted: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Smooth the maps, without ever holding all of them as floats.

    Args:
        data: The cohort. Lesions outside its mask count as absent.
        fwhm: The kernel's full width at half maximum, in millimetres. 0 leaves the maps alone.
        wanted: Booleans (voxels,): where the result is needed.

    Yields:
        The indices of some wanted voxels, and the smoothed maps there, (rows, those voxels).
    """
    index = np.argwhere(data.mask)
    index -= index.min(0)
    shape = index.max(0) + 1
    sizes = nib.affines.voxel_sizes(data.affine)
    kernels = [_kernel(n, fwhm / FWHM_PER_SD / size) for n, size in zip(shape, sizes, strict=True)]
    cells = int(shape[1] * shape[2])
    cell = (index[:, 1] * shape[2] + index[:, 2]).astype(np.int32)
    # Voxels are in the order of the first axis, so each plane across it is a run of them.
    starts = np.searchsorted(index[:, 0], np.arange(shape[0] + 1))
    rows, step = len(data.lesions), max(CHUNK_NUMBERS // cells, 1)
    chunks = [slice(row, min(row + step, rows)) for row in range(0, rows, step)]

    @cache
    def lesions_in(plane: int) -> list[np.ndarray]:
        """For each chunk of subjects, the flat positions of its lesions in (subjects, cells)."""
        run = slice(starts[plane], starts[plane + 1])
        found = (np.flatnonzero(data.lesions[chunk, run]) for chunk in chunks)
        pairs = (np.divmod(flat, max(run.stop - run.start, 1)) for flat in found)
        return [(who * cells + cell[run][where]).astype(np.int32) for who, where in pairs]

    def smoothed(plane: int, voxels: np.ndarray) -> np.ndarray:
        """The result at some voxels of one plane. The work is linear in the subjects."""
        result = np.zeros((rows, len(voxels)), np.float32)
        for number, chunk in enumerate(chunks):
            maps = np.zeros((chunk.stop - chunk.start, cells), np.float32)
            for other in np.flatnonzero(kernels[0][plane]):
                np.add.at(maps.ravel(), lesions_in(other)[number], kernels[0][plane, other])
            reached = np.flatnonzero(maps.any(axis=1))
            maps = maps[reached].reshape(-1, shape[2]) @ kernels[2]
            maps = kernels[1] @ maps.reshape(-1, shape[1], shape[2])
            result[chunk.start + reached] = maps.reshape(-1, cells).take(cell[voxels], axis=1)
        return result

    candidates = np.flatnonzero(wanted)
    planes = np.split(candidates, np.searchsorted(candidates, starts[1:-1]))
    slab: list[tuple[np.ndarray, np.ndarray]] = []
    for plane, voxels in enumerate(planes):
        if len(voxels):
            slab.append((voxels, smoothed(plane, voxels)))
        is_full = sum(maps.size for _, maps in slab) >= SLAB_NUMBERS
        if slab and (is_full or plane == len(planes) - 1):
            yield np.hstack([part[0] for part in slab]), np.hstack([part[1] for part in slab])
            slab = []


def smoothed_blocks(
    data: Data, widths: Sequence[float], wanted: np.ndarray, size: int
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """`smoothed_slabs` for each width in turn, cut into blocks of up to `size` voxels."""
    for fwhm in widths:
        for voxels, maps in smoothed_slabs(data, fwhm, wanted):
            for start in range(0, len(voxels), size):
                yield fwhm, voxels[start : start + size], maps[:, start : start + size]


def _kernel(length: int, sd: float) -> np.ndarray:
    """The symmetric matrix that smooths one axis. `sd` is in voxels, and the diagonal is 1."""
    distance = abs(np.subtract.outer(np.arange(length), np.arange(length))) / max(sd, 1e-9)
    return np.where(distance <= TRUNCATE, np.exp(-(distance**2) / 2), 0).astype(np.float32)
