"""A cohort's lesions as booleans (subjects, voxels), or as bits where those would take too much."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

MAX_BOOLEANS = 2**29  # outcomes that are held as a plain array
_RUN = 2**24  # outcomes that are unpacked at once


@dataclass(frozen=True, eq=False)
class Bits(NDArrayOperatorsMixin):
    """A matrix of booleans in an eighth of the memory, which can be used as the array itself can.

    Indexing unpacks only what is asked for, and so do `sum`, `any` and `mean`. Anything else
    unpacks it all.

    Attributes:
        packed: The result of `numpy.packbits` along the rows.
        columns: The number of booleans in a row.
    """

    packed: np.ndarray
    columns: int
    dtype: ClassVar[np.dtype] = np.dtype(bool)
    ndim: ClassVar[int] = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.packed), self.columns

    @property
    def size(self) -> int:
        return len(self.packed) * self.columns

    @property
    def nbytes(self) -> int:
        return self.packed.nbytes

    def __len__(self) -> int:
        return len(self.packed)

    def __getitem__(self, key: Any) -> np.ndarray:
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) not in (1, 2) or not all(map(_is_for_one_axis, parts)):
            return np.asarray(self)[key]
        rows, *rest = parts
        if not rest:
            return np.unpackbits(self.packed[rows], axis=-1, count=self.columns).view(bool)
        if isinstance(rest[0], slice) and rest[0].step is None:
            start, stop, _ = rest[0].indices(self.columns)
            bits = np.unpackbits(self.packed[rows, start // 8 : -(-stop // 8)], axis=-1)
            return bits[..., start % 8 :][..., : max(stop - start, 0)].view(bool)
        columns = np.arange(self.columns)[rest[0]]
        if isinstance(rest[0], slice):
            return self[rows][..., columns]
        return self.packed[rows, columns // 8] & np.uint8(128 >> columns % 8) > 0

    def sum(self, axis: int | None = None, **options: Any) -> Any:
        if axis not in (None, 0, 1, -1, -2) or any(v is not None for v in options.values()):
            return np.asarray(self).sum(axis, **options)
        if axis in (0, -2):
            return column_counts(self, np.ones(len(self), bool))
        by_row = np.bitwise_count(self.packed).sum(axis=1, dtype=int)
        return by_row.sum() if axis is None else by_row

    def any(self, axis: int | None = None, **options: Any) -> Any:
        return self.sum(axis, **options) > 0

    def mean(self, axis: int | None = None, **options: Any) -> Any:
        count = self.size if axis is None else np.take(self.shape, axis).prod()
        return self.sum(axis, **options) / count

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = [np.asarray(one) if isinstance(one, Bits) else one for one in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


Lesions: TypeAlias = np.ndarray | Bits


def _is_for_one_axis(index: Any) -> bool:
    """Whether a part of an index selects along just one axis, and adds none."""
    if index is None or index is Ellipsis:
        return False
    return isinstance(index, slice) or np.ndim(index) == 1 or np.asarray(index).dtype != bool


def from_packed(packed: np.ndarray, columns: int) -> Lesions:
    """The matrix whose packed rows these are: a plain array, unless it is a large one."""
    bits = Bits(packed, columns)
    return bits if bits.size > MAX_BOOLEANS else np.asarray(bits)


def bytes_for(outcomes: int) -> int:
    """The memory in which `from_packed` holds this many outcomes."""
    return outcomes // 8 if outcomes > MAX_BOOLEANS else outcomes


def runs_of_rows(lesions: Lesions) -> Iterator[slice]:
    """Slices that cover the rows, each few enough to unpack."""
    step = max(_RUN // lesions.shape[1], 1)
    return (slice(start, start + step) for start in range(0, len(lesions), step))


def of_rows(lesions: Lesions, keep: np.ndarray) -> Lesions:
    """The rows that `keep` selects."""
    if isinstance(lesions, Bits):
        return from_packed(lesions.packed[keep], lesions.columns)
    return lesions[keep]


def of_columns(lesions: Lesions, keep: np.ndarray) -> Lesions:
    """The columns that a boolean mask selects."""
    parts = [np.packbits(lesions[run].compress(keep, axis=1), 1) for run in runs_of_rows(lesions)]
    return from_packed(np.concatenate(parts), int(keep.sum()))


def column_counts(lesions: Lesions, rows: np.ndarray) -> np.ndarray:
    """Each column's sum over the rows that a boolean mask selects."""
    counts = np.zeros(lesions.shape[1], int)
    for run in runs_of_rows(lesions):
        counts += lesions[run][rows[run]].sum(axis=0, dtype=np.int32)
    return counts


def as_sparse(lesions: Lesions) -> sparse.csr_array:
    """The same matrix, as each row's list of lesioned voxels."""
    lists = [np.flatnonzero(lesions[row]).astype(np.int32) for row in range(len(lesions))]
    starts = np.cumsum([0, *map(len, lists)])
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    parts = np.ones(starts[-1], bool), np.concatenate(lists), starts
    return sparse.csr_array(parts, shape=lesions.shape)
