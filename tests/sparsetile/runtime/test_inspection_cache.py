"""Inspections follow their matrices: through changes, and out of memory."""

import gc
import sys
import weakref

import numpy as np
import pytest
import sample_loops
import scipy.sparse as sp
from sample_loops import TINY_TILES, assert_as_plain, diffuse, fresh, jacobi, mesh, system

from sparsetile import sparse_tile


@pytest.fixture
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


def entries_of(function):
    return function._compiled.inspections.entries


@pytest.mark.parametrize("name", ["jacobi", "textbook_jacobi", "conjugate_gradients"])
def test_new_values_are_packed_without_a_new_inspection(counts, name):
    function, (A, b, x) = fresh(getattr(sample_loops, name), **TINY_TILES), system()
    assert_as_plain(function, A, b, x, 3)
    counts.clear()
    A.data[:] = system(seed=1)[0].data
    assert_as_plain(function, A, b, x, 3)
    A.data[7] *= 1 + 1e-6
    assert_as_plain(function, A, b, x, 3)
    A.data = 2 * A.data
    assert_as_plain(function, A, b, x, 3)
    A = sp.csr_array((3 * A.data, A.indices, A.indptr))
    assert_as_plain(function, A, b, x, 3)
    assert (counts["inspect"], counts["pack"]) == (0, 4)


def test_new_values_take_the_memory_of_old_ones_that_no_plan_holds():
    function, (A, b, x) = fresh(jacobi, executor="doall"), system()

    def packed_after_a_change():
        A.data *= 1.1
        assert_as_plain(function, A, b, x, 3)
        held = entries_of(function)[0]._latest.values()
        return next(stored.values for owner, stored in held if owner() is A)

    first = packed_after_a_change()
    assert np.shares_memory(first, packed_after_a_change())
    plan, expected = function.plan(A, b, x, 3), function.py_func(A, b, np.ones(400), 3)
    assert not np.shares_memory(first, packed_after_a_change())
    assert np.allclose(plan(A, b, np.ones(400), 3), expected)


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
def test_every_format_is_watched(format):
    function, (A, b, x) = fresh(jacobi), system(6)
    A = A.asformat(format)
    for _ in range(2):
        assert_as_plain(function, A, b, x, 3)
        if format in ("lil", "dok"):
            A[0, 1] = -2.0
        else:
            A.data.flat[A.data.size // 4] -= 0.5
    assert_as_plain(function, A, b, x, 3)


def test_indices_changed_in_place():
    function, (A, b, x) = fresh(jacobi, **TINY_TILES), system()
    assert_as_plain(function, A, b, x, 3)
    A.indices[1] = 399
    assert_as_plain(function, A, b, x, 3)
    A.indptr[1] -= 1
    assert_as_plain(function, A, b, x, 3)

    function, args = fresh(diffuse, **TINY_TILES), mesh()
    assert_as_plain(function, *args, 3)
    args[0][5, 1] = 300
    assert_as_plain(function, *args, 3)


def test_matrices_that_take_turns_keep_their_packed_values(counts):
    function = fresh(jacobi, executor="doall")
    systems = [system(20, 0), system(20, 1), system(9, 2)]
    for args in systems * 3:
        assert_as_plain(function, *args, 3)
    assert (counts["inspect"], counts["pack"]) == (2, 3)


def test_a_matrix_that_the_function_changes_as_it_goes():
    @sparse_tile(**TINY_TILES)
    def drifting(A, b, x):
        for step in range(6):
            x += 0.1 * (b - A @ x)
            if step % 2:
                A.data *= 0.9

    args = system()
    for _ in range(2):
        assert_as_plain(drifting, *args)


def test_a_matrix_made_inside_is_inspected_once(counts):
    @sparse_tile(executor="doall")
    def lower(A, b, x):
        L = sp.tril(A, format="csr")
        for _ in range(3):
            x += 0.1 * (b - L @ x)

    args = system()
    for _ in range(3):
        assert_as_plain(lower, *args)
    assert (counts["inspect"], counts["pack"]) == (1, 1)


@pytest.mark.parametrize("planned", [False, True])
@pytest.mark.parametrize("name", ["jacobi", "textbook_jacobi", "converge", "diffuse"])
def test_everything_goes_with_the_matrix_at_once(no_collector, name, planned):
    function = fresh(getattr(sample_loops, name), **TINY_TILES)
    make = mesh if name == "diffuse" else system
    function(*make(), 3)  # numba's compiler leaves cycles
    gc.collect()
    args = make()
    call = function.plan(*args, 3) if planned else function
    for _ in range(2):
        call(*args, 3)
    (entry,) = entries_of(function)
    watched = [weakref.ref(item) for item in (*args, entry, entry.inspection, entry.pool)]
    del args, call, entry
    assert [ref() for ref in watched] == [None] * len(watched)


def test_a_plan_does_not_keep_other_matrices(no_collector):
    function, args = fresh(jacobi), system()
    plan, other = function.plan(*args, 3), system(9)
    for _ in range(2):
        plan(*other, 3)
    inspection = weakref.ref(entries_of(function)[0].inspection)
    assert 81 in inspection().blocking.numberings
    del other
    assert inspection() is None


def test_an_equal_matrix_takes_the_inspection_over(counts):
    function, (A, b, x) = fresh(jacobi, executor="doall"), system()
    function(A, b, x, 3)
    function(twin := A.copy(), b, x, 3)
    del A
    function(twin, b, x, 3)
    assert counts["inspect"] == 1


def growth(call, calls):
    """The objects that this many calls leave, once caches are full."""
    readings = []
    for count in (min(calls, 300), calls):
        for step in range(count):
            call(step)
        assert gc.collect() == 0 or not readings
        sys._clear_type_cache()
        readings.append(sys.getallocatedblocks())
    return readings[1] - readings[0]


def test_ten_thousand_calls_leak_nothing(no_collector):
    function, (A, b, x) = fresh(jacobi), system(4)
    plan = function.plan(A, b, x, 2)
    assert growth(lambda step: (function, plan)[step % 2](A, b, x.copy(), 2), 10_000) < 100


def test_nor_do_calls_that_are_interpreted_or_repacked(no_collector):
    function, (A, b, x) = fresh(sample_loops.converge), system(4)

    def call(step):
        A.data[0] += 1e-6
        function(A, b, np.zeros_like(x), 1.0 + step / 1000, 10)

    assert growth(call, 300) < 100
