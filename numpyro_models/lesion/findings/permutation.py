"""Family-wise p values for a covariate's effect on lesions, from permuting subjects."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from numpyro_models.errors import InputError, InputWarning
from numpyro_models.io import memory
from numpyro_models.lesion.data import Data
from numpyro_models.lesion.findings import clusters, people
from numpyro_models.lesion.findings.atlas import Atlas
from numpyro_models.lesion.findings.shuffling import Shuffles
from numpyro_models.lesion.findings.smoothing import smoothed_blocks
from numpyro_models.lesion.findings.terms import Term, is_level, named_weights

RATE = 0.05
PERMUTATIONS = 1000
MAX_PERMUTATIONS = 100_000
MIN_SUBJECTS = 3
WIDTHS = (4.0, 8.0, 16.0)  # mm, full width at half maximum
BLOCK_NUMBERS = 2**21  # permutations x voxels, or subjects x voxels, in one product
TIE = 1e-4  # statistics that differ by a smaller share are equal but for rounding


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest:
    """The test of one term or contrast. `data.to_image` turns any map into a NIfTI image.

    Attributes:
        name: The term or contrast.
        statistic: The standardised score at each voxel, at the width where it is furthest from 0.
            It is positive where lesions are likelier as the covariate rises, and 0 if not tested.
        fwhm: That width, in millimetres.
        tested: Booleans: the voxels at which enough subjects have a lesion.
        maxima: The largest absolute statistic over voxels and widths, under each permutation.
        data: The cohort.
    """

    name: str
    statistic: np.ndarray
    fwhm: np.ndarray
    tested: np.ndarray
    maxima: np.ndarray
    data: Data

    def __repr__(self) -> str:
        return (
            f"<PermutationTest of {self.name}: {self.tested.sum():,} voxels, "
            f"{len(self.maxima):,} permutations, least family-wise p {self.p_fwe.min():.3g}>"
        )

    @property
    def p_fwe(self) -> np.ndarray:
        """The two-sided family-wise p value at each voxel, and 1 where none was tested."""
        below = np.searchsorted(np.sort(self.maxima), abs(self.statistic) * (1 - TIE))
        return (1 + len(self.maxima) - below) / (1 + len(self.maxima))

    def discoveries(self, rate: float = RATE) -> np.ndarray:
        """The effect's sign, 1 or -1, at the voxels where `p_fwe` is at most `rate`, and else 0.

        If the covariate has no effect, the chance of any discovery at all is `rate`.
        """
        check_settings(rate=rate, permutations=len(self.maxima))
        return np.where(self.p_fwe <= rate, np.sign(self.statistic), 0).astype(int)

    def labels(self, rate: float = RATE) -> np.ndarray:
        """At each voxel, the `cluster` that it belongs to in `clusters(rate)`, or 0."""
        return clusters.label(self.data, self.discoveries(rate), self.statistic)

    def clusters(self, rate: float = RATE, *, atlas: Atlas | None = None) -> pd.DataFrame:
        """A row for each set of touching discoveries of one sign, largest first.

        The columns are those of `clusters.describe`, with the peak's `p_fwe` and `fwhm`.
        """
        at_peak = {"p_fwe": self.p_fwe, "fwhm": self.fwhm}
        return clusters.describe(self.data, self.discoveries(rate), self.statistic, at_peak, atlas)


def permutation_test(
    data: Data,
    term: Term,
    second: str | None = None,
    *,
    permutations: int = PERMUTATIONS,
    min_subjects: int = MIN_SUBJECTS,
    fwhm: float | Sequence[float] = WIDTHS,
    seed: int = 0,
) -> PermutationTest:
    """Test where lesions depend on one term, allowing for the formula's others. It needs no fit.

    Args:
        data: From `load` or `Data.from_arrays`. The visits of one subject stay together.
        term: A term such as 'age'; a contrast such as 'SP vs RR'; or a weight for each of some
            terms, as for `contrast`.
        second: A group or term to subtract from `term`, as for `contrast`.
        permutations: The least possible p value is 1 / (1 + permutations).
        min_subjects: Test only the voxels at which this many subjects have a lesion.
        fwhm: The widths of Gaussian smoothing, in millimetres. The p values allow for the search
            over all of them. 0 is no smoothing.
        seed: For the permutations.

    Returns:
        The test, whose `p_fwe` has a value per voxel of `data`.
    """
    if not isinstance(data, Data):
        raise InputError(f"data is a {type(data).__name__}. Give what `lesion.load` returns.")
    name, weights = named_weights(data, term, second)
    columns = {name: split_design(data, name, weights)}
    test = run_tests(data, columns, permutations, min_subjects, fwhm, seed)[name]
    if not test.tested.any():
        warnings.warn(untested(min_subjects), InputWarning, stacklevel=2)
    return test


def split_design(data: Data, name: str, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The design rewritten as one column, whose coefficient is the contrast, and the others."""
    if not (np.isfinite(weights).all() and weights.any()):
        raise InputError(f"The weights of {name} must be finite numbers, and not all 0.")
    if is_level(data, weights):
        raise InputError(
            f"{name} is an intercept, which permuting subjects does not change. Test a covariate, "
            "or a difference of two groups as in 'SP vs RR'."
        )
    weights = weights / data.scaling[1]
    pivot = int(abs(weights).argmax())
    column = data.x[:, pivot]
    others = data.x - np.outer(column, weights / weights[pivot])
    return column * np.sign(weights[pivot]), np.delete(others, pivot, axis=1)


def run_tests(
    data: Data,
    columns: Mapping[str, tuple[np.ndarray, np.ndarray]],
    permutations: int = PERMUTATIONS,
    min_subjects: int = MIN_SUBJECTS,
    fwhm: float | Sequence[float] = WIDTHS,
    seed: int = 0,
) -> dict[str, PermutationTest]:
    """Several tests, which share the smoothing. `columns` has the `split_design` of each."""
    widths = np.atleast_1d(fwhm).tolist()
    check_settings(permutations=permutations, min_subjects=min_subjects, widths=widths, seed=seed)
    if not columns:
        return {}
    rows, voxels = data.lesions.shape
    needed = (8 * len(columns) + 48) * rows * permutations
    memory.require(memory.in_use() + needed, "Use fewer --permutations.")
    tested = people.lesioned(data) >= min_subjects
    block = max(BLOCK_NUMBERS // max(permutations, rows), 64)
    shuffles = {
        name: Shuffles.of(data, x, others, permutations, seed)
        for name, (x, others) in columns.items()
    }

    pooled = {name: np.zeros(one.pairs.shape[1], np.float32) for name, one in shuffles.items()}
    for part in np.split(np.flatnonzero(tested), range(block, tested.sum(), block)):
        maps = data.lesions[:, part].astype(np.float32)
        for name, one in shuffles.items():
            pooled[name] += one.residuals(maps)[1].sum(1) / max(tested.sum(), 1)

    tests = {
        name: PermutationTest(
            name, np.zeros(voxels), np.zeros(voxels), tested, np.zeros(permutations), data
        )
        for name in columns
    }
    for width, part, maps in smoothed_blocks(data, widths, tested, block):
        for name, test in tests.items():
            statistics = shuffles[name].statistics(maps, pooled[name])
            observed, permuted = statistics[0], statistics[1:]
            np.maximum(test.maxima, np.maximum(permuted.max(1), -permuted.min(1)), out=test.maxima)
            stronger = abs(observed) > abs(test.statistic[part]) * (1 + TIE)
            test.statistic[part[stronger]] = observed[stronger]
            test.fwhm[part[stronger]] = width
    return tests


def untested(min_subjects: int) -> str:
    """The message for a cohort whose lesions overlap too little."""
    return (
        f"Nothing was tested, as at no voxel do {min_subjects} subjects have a lesion. Lower "
        "--min-subjects."
    )


def permutations_for(rate: float) -> int:
    """The default number of permutations, raised for a small rate so that ten can exceed it."""
    return int(np.clip(np.ceil(10 / rate), PERMUTATIONS, MAX_PERMUTATIONS))


def check_settings(
    *,
    rate: float | None = None,
    permutations: int | None = None,
    min_subjects: int = MIN_SUBJECTS,
    widths: Sequence[float] = WIDTHS,
    seed: int = 0,
) -> None:
    """Refuse settings with which no test can be run, or none can find anything."""
    if permutations is not None and not (
        isinstance(permutations, numbers.Integral) and 1 <= permutations <= MAX_PERMUTATIONS
    ):
        raise InputError(
            f"--permutations is {permutations}. Give a whole number from 1 to {MAX_PERMUTATIONS:,}."
        )
    if not isinstance(min_subjects, numbers.Integral) or min_subjects < 1:
        raise InputError(f"--min-subjects is {min_subjects}. Give a whole number, 1 or more.")
    if not widths or not all(isinstance(w, numbers.Real) and 0 <= w < np.inf for w in widths):
        raise InputError(f"--fwhm is {list(widths)}. Give widths in millimetres, 0 or more.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"--seed is {seed}. Give a whole number, 0 or more.")
    if rate is not None and not 0 < rate < 0.5:
        raise InputError(f"--rate is {rate}. Give an error rate between 0 and 0.5, such as 0.05.")
    if rate is not None and permutations is not None and rate < 1 / (1 + permutations):
        raise InputError(
            f"No p value from {permutations:,} permutations can be as small as {rate:g}. "
            "Use more --permutations or a larger --rate."
        )
