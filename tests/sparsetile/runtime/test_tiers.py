"""Chains start on the user's own arrays, move up when that pays, and leave small work to NumPy."""

import gc
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import given, settings
from hypothesis import strategies as st
from language import never_left_to_numpy
from sample_loops import converge, fresh, richardson, system

from sparsetile import sparse_tile
from sparsetile.runtime import changes

LARGE = 200  # the side of a grid whose inspection is repaid by about a hundred sweeps


@pytest.fixture
def tiers():
    with never_left_to_numpy():
        yield


def products(A, x):
    return A.T @ (A @ x)


@given(
    st.sampled_from(["csr", "csc", "coo", "bsr", "dia"]),
    st.sampled_from([(float, ()), (np.float32, ()), (float, (3,))]),
    st.integers(1, 40),
    st.integers(1, 40),
    st.integers(0, 2**16),
)
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
def test_every_format_in_place_gives_the_bits_of_packed_data(format, kind, rows, columns, seed):
    rng, (dtype, row) = np.random.default_rng(seed), kind
    A = sp.random_array((2 * rows, 3 * columns), density=0.1, rng=rng, dtype=dtype, format="csr")
    A = A.tobsr((2, 3)) if format == "bsr" else A.asformat(format)
    x, tiled = rng.random((3 * columns, *row), dtype), sparse_tile(products, strict=True)
    found = tiled(A, x)
    assert tiled.report().tier == "in place" or not A.nnz
    assert np.array_equal(found, tiled.with_options(executor="serial")(A, x))
    np.testing.assert_allclose(found, products(A, x), rtol=1e-4)


@pytest.mark.parametrize("format", ["csr", "csc", "coo"])
def test_threads_share_a_scattered_matrix(format):
    rng = np.random.default_rng(0)
    A, x = (
        sp.random_array((60_000, 50_000), density=2e-4, rng=rng, format=format),
        rng.random(50_000),
    )
    tiled = sparse_tile(products, threads=3, strict=True)
    assert np.array_equal(tiled(A, x), products(A, x))
    assert tiled.report().threads == 3


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr"])
@pytest.mark.parametrize("index", [-1, 400, 2**31 - 1])
def test_a_bad_index_raises_before_anything_is_written(format, index):
    A, b, x = system()
    A, before = A.asformat(format), x.copy()
    (A.col if format == "coo" else A.indices)[-1] = index
    with pytest.raises(IndexError, match=str(index)):
        fresh(richardson)(A, b, x, 5)
    assert np.array_equal(x, before)


def test_scipy_is_not_left_to_transpose_a_damaged_matrix():
    A, _, x = system()
    A = A.tobsr((2, 2))
    A.indices[3] = 2**31 - 1
    with pytest.raises(IndexError):
        sparse_tile(lambda A, x: A.T @ x)(A, x)


def test_a_damaged_matrix_is_not_left_to_numpy():
    function, (A, b, x) = fresh(converge), system(8)
    for _ in range(4):
        function(A, b, x.copy(), 1e-9)
    A.indices[3] = 2**31 - 1
    with pytest.raises(IndexError):
        function(A, b, x, 1e-9)


def test_a_few_sweeps_are_neither_inspected_nor_hashed(counts, monkeypatch):
    function, (A, b, x) = fresh(richardson), system(LARGE)
    monkeypatch.setattr(changes, "fingerprint", None)
    for _ in range(20):
        A.data *= 1.01
        assert np.array_equal(function(A, b, x.copy(), 4), function.py_func(A, b, x.copy(), 4))
    assert (function.report().tier, counts["inspect"]) == ("in place", 0)


def test_long_and_repeated_work_moves_up(counts):
    long, repeated, (A, b, x) = fresh(richardson), fresh(richardson), system(LARGE)
    long(A, b, x.copy(), 200)
    assert long.report().tier == "packed"
    tiers, expected = [], richardson.py_func(A, b, x.copy(), 30)
    for _ in range(5):
        assert np.array_equal(repeated(A, b, x.copy(), 30), expected)
        tiers.append(repeated.report().tier)
    assert tiers == ["in place"] * 2 + ["packed"] * 3
    assert counts["inspect"] == 2


def interrupted(A, b, x, every, watch):
    for k in range(400):
        x += 0.1 * (b - A @ x) / np.sqrt(1 + 0 * (x @ x))
        if k % every == every - 1:
            watch(x)
    return x


def test_it_moves_up_in_mid_loop_and_back_when_breaks_keep_coming(tiers, counts):
    function, (A, b, x) = sparse_tile(interrupted), system(LARGE)
    expected = interrupted(A, b, x.copy(), 400, id)
    assert np.array_equal(function(A, b, x.copy(), 400, id), expected)
    assert function.report().tier == "packed"
    function(A, b, x.copy(), 2, id)
    assert np.array_equal(function(A, b, x.copy(), 2, id), expected)
    assert (function.report().tier, counts["inspect"]) == ("in place", 1)


def test_a_matrix_that_each_call_builds_finds_its_inspection(counts):
    @sparse_tile
    def built(scale):
        A, b, x = system(LARGE)
        A = scale * A
        for _ in range(200):
            x += 0.1 * (b - A @ x)
        return x

    for scale in (1.0, 0.9, 0.8):
        assert np.array_equal(built(scale), built.py_func(scale))
    assert (counts["inspect"], counts["pack"]) == (1, 3)


def test_nothing_of_the_user_s_is_kept(tiers):
    function = fresh(converge)
    function(*system(), 1e-3)
    gc.collect()
    gc.disable()
    try:
        function(*(args := system()), 1e-3)
        watched = [*map(weakref.ref, (*args, args[0].data))]
        del args
        assert [ref() for ref in watched] == [None] * 4
    finally:
        gc.enable()


def test_small_work_is_tried_once(counts):
    function, (A, b, x) = fresh(converge), system(8)
    for _ in range(5):
        function(A, b, x.copy(), 1e-9)
    assert counts["interpret"] == 1
    assert function.report().tier == "python" and "small" in function.report().reason
    function(*system(3 * LARGE), 1e-9, 5)
    assert function.report().tier == "in place"


def test_a_loop_of_middle_size_that_loses_is_tried_once():
    A = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(40_000,) * 2, format="csr")
    minres, tiers = sparse_tile(sla.minres), []
    for _ in range(2):
        minres(A, np.ones(40_000), maxiter=8)
        tiers.append(minres.report().tier)
    assert tiers == ["in place", "python"]


def test_where_nothing_is_queued_no_temporary_is_kept():
    def opaque(smooth, b):
        x, y = b.copy(), b.copy()
        for _ in range(4):
            q = smooth(x)
            x += 0.1 * q
            y -= 0.2 * q
            x += 0.3 * y
        return x

    b, peaks = np.ones(200_000), []
    for function in (opaque, sparse_tile(opaque)):
        tracemalloc.start()
        function(np.sort, b)
        peaks.append(tracemalloc.get_traced_memory()[1] / b.nbytes)
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 0.5
