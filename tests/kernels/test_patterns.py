import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsetile.kernels.formats.fingerprint import fingerprint
from sparsetile.kernels.formats.patterns import diagonal
from sparsetile.kernels.formats.validation import check_indices, check_offsets


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(1, 150), st.integers(0, 50), st.sampled_from(["i4", "i8"]), st.integers(0, 99))
def test_diagonal_with_duplicates_in_any_order(size, longest, index_type, seed):
    rng = np.random.default_rng(seed)
    indptr = np.r_[0, rng.integers(0, longest + 1, size).cumsum()].astype(index_type)
    indices = rng.integers(0, size, indptr[-1]).astype(index_type)
    data = rng.integers(1, 99, indptr[-1]).astype(float)
    sums, found = diagonal(indptr, indices, data, True, 2)
    np.testing.assert_array_equal(
        sums, sp.csr_array((data, indices, indptr), (size,) * 2).diagonal()
    )
    np.testing.assert_array_equal(found, sums > 0)
    rows = np.arange(size).repeat(np.diff(indptr))
    last = dict(zip(rows[rows == indices], data[rows == indices], strict=True))
    assert diagonal(indptr, indices, data, False, 2)[0].tolist() == [
        last.get(r, 0) for r in range(size)
    ]


@pytest.mark.parametrize(
    ("indptr", "cause"),
    [
        ([0, 2, 1], "decreases"),
        ([0, 1, 9], "to 9"),
        ([-1, 1, 2], "from -1"),
        ([0, 1], "3 integers"),
    ],
)
def test_broken_offsets_are_named(indptr, cause):
    with pytest.raises(ValueError, match=cause):
        check_offsets(np.array(indptr), 2, 2)


@pytest.mark.parametrize("dtype", ["i1", "i4", "i8"])
@pytest.mark.parametrize("wrong", [-1, 5])
def test_an_index_out_of_range_is_named(dtype, wrong):
    with pytest.raises(IndexError, match=f"index {wrong} of entry 1"):
        check_indices(np.array([0, wrong, 4], dtype), 5)


def test_more_rows_than_positions_can_count_are_refused():
    with pytest.raises(ValueError, match="supported"):
        check_indices(np.zeros(1, int), 2**31)


def test_fingerprint_sees_flipped_bits_and_swaps_at_any_thread_count():
    rng = np.random.default_rng(0)
    array = rng.integers(0, 2**31, 2_000_001).astype(np.int32)
    seen = {fingerprint(array, 1)}
    assert fingerprint(array.copy(), 3) in seen
    for at in (0, 1, 2047, 2048, len(array) - 1, *rng.integers(0, len(array), 20)):
        array[at] ^= 1 << rng.integers(31)
        seen.add(fingerprint(array, 2))
    for distance in (1, 2, 2048):
        array[[8, 8 + distance]] = array[[8 + distance, 8]]
        seen.add(fingerprint(array, 2))
    assert len(seen) == 1 + 25 + 3


def test_more_entries_than_32_bits_can_count_are_refused():
    with pytest.raises(ValueError, match="2,147,483,648 entries are more than"):
        check_offsets(np.array([0, 2**31]), 1, 2**31)
