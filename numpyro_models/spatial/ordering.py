"""Orders of a mesh's vertices under which a sparse matrix has a narrow band."""

import numpy as np
from scipy import sparse


def bandwidth(pattern: sparse.csr_array, place: np.ndarray) -> int:
    """The greatest distance between the places of two rows that the matrix joins."""
    first, last = _reach(pattern, place)
    return int(np.maximum(last - place, place - first).max())


def narrowed(pattern: sparse.csr_array, place: np.ndarray, rounds: int = 300) -> np.ndarray:
    """New places for the rows, under which the band is no wider, and mostly narrower.

    In each round, every row moves to the middle of its first and last neighbours.

    Args:
        pattern: A symmetric matrix with an entry all along its diagonal.
        place: Each row's place in the order to start from.
        rounds: How long to search.
    """
    best, least = place, bandwidth(pattern, place)
    for _ in range(rounds):
        first, last = _reach(pattern, place)
        width = np.maximum(last - place, place - first).max()
        if width < least:
            best, least = place, width
        place = np.argsort(np.argsort(first + last, kind="stable"))
    return best


def _reach(pattern: sparse.csr_array, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last place among each row's neighbours."""
    theirs, starts = place[pattern.indices], pattern.indptr[:-1]
    return np.minimum.reduceat(theirs, starts), np.maximum.reduceat(theirs, starts)
