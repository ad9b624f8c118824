"""Lesions held as bits against the same lesions as booleans."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from numpyro_models import lesion
from numpyro_models.lesion.inputs import bits
from numpyro_models.lesion.sampler.board import Board
from tests.support.lesions import Files, cohort


@st.composite
def matrices(draw):
    shape = draw(st.integers(1, 9)), draw(st.integers(1, 40))
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    dense = random.random(shape) < draw(st.sampled_from([0.5, 0.1, 0, 1]))
    return dense, bits.Bits(np.packbits(dense, axis=1), shape[1])


def selections(size):
    index = st.integers(-size, size - 1)
    return index | st.slices(size) | arrays.arrays(int, 3, elements=index) | st.just(slice(1, 0))


def assert_same(found, expected):
    np.testing.assert_array_equal(np.asarray(found), expected, strict=True)


@settings(max_examples=80)
@given(matrices(), st.data())
def test_indexing_is_that_of_the_array(pair, data):
    dense, held = pair
    rows, columns = (data.draw(selections(size)) for size in dense.shape)
    some_rows, some_columns = (data.draw(arrays.arrays(bool, size)) for size in dense.shape)
    for key in (
        rows,
        some_rows,
        (rows, columns),
        (rows, ...),
        (..., columns),
        (some_rows, slice(3, 19)),
        (slice(None), some_columns),
        np.ix_(some_rows, some_columns),
        (slice(None), None),
        (rows, columns, None),
        dense,
    ):
        assert_same(held[key], dense[key])


@given(matrices(), st.sampled_from([None, 0, 1, -1, -2, (0, 1)]))
def test_sums_and_other_operations_are_those_of_the_array(pair, axis):
    dense, held = pair
    for name in ("sum", "any", "mean", "all"):
        expected = getattr(dense, name)(axis)
        assert_same(getattr(held, name)(axis), expected)
        assert_same(getattr(np, name)(held, axis=axis), expected)
    assert_same(held.sum(axis, keepdims=True), dense.sum(axis, keepdims=True))
    assert_same(~held, ~dense)
    assert_same(np.arange(len(dense)) @ held, np.arange(len(dense)) @ dense)
    assert_same(held.T, dense.T)
    assert (held.shape, held.size, len(held)) == (dense.shape, dense.size, len(dense))
    assert held.nbytes == len(dense) * -(-dense.shape[1] // 8)


@given(matrices(), st.data(), st.sampled_from([0, 20, 10**6]), st.integers(1, 100))
def test_parts_and_counts_are_those_of_the_array_whatever_is_unpacked_at_once(
    pair, data, most, run
):
    dense = pair[0]
    rows, columns = (data.draw(arrays.arrays(bool, size)) for size in dense.shape)
    with mock.patch.multiple(bits, MAX_BOOLEANS=most, _RUN=run):
        held = bits.from_packed(pair[1].packed, dense.shape[1])
        assert isinstance(held, bits.Bits) == (dense.size > most)
        assert_same(held, dense)
        assert_same(bits.of_rows(held, rows), dense[rows])
        assert_same(bits.of_columns(held, columns), dense[:, columns])
        assert_same(bits.column_counts(held, rows), dense[rows].sum(0))
        assert_same(bits.as_sparse(held).toarray(), dense)


@pytest.mark.filterwarnings("ignore::numpyro_models.InputWarning")
@pytest.mark.parametrize("source", ["arrays", "files"])
def test_a_cohort_is_the_same_as_bits(source, monkeypatch, tmp_path):
    def from_arrays():
        maps, table, mask, _ = cohort()
        return lesion.Data.from_arrays(maps, table, formula="0 + kind + age", mask=mask)

    load = from_arrays if source == "arrays" else Files(tmp_path)
    plain = load()
    monkeypatch.setattr(bits, "MAX_BOOLEANS", 0)
    held = load()
    assert isinstance(held.lesions, bits.Bits) and isinstance(plain.lesions, np.ndarray)
    keep = np.arange(len(plain.x)) > 0
    for part in (
        lambda data: data.lesions,
        lambda data: data.counts,
        lambda data: data.lesion_volume,
        lambda data: data.rates(keep),
        lambda data: data.of_subjects(keep).lesions,
        lambda data: Board.of(data).lesions,
    ):
        assert_same(part(held), np.asarray(part(plain)))
