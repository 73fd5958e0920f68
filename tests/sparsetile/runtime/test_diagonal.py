"""A diagonal that is remembered between calls is never stale, nor does it hide a change."""

import numpy as np
import patterns
import pytest

from sparsetile import sparse_tile


def double(A):
    A.data *= 2
    return 3


@sparse_tile
def quiet(A, x):
    d = A.diagonal()
    for _ in range(3):
        x -= (A @ x) / d
    d[:] = 0
    return x


@sparse_tile
def changed_by_a_statement(A, x):
    d = A.diagonal()
    A.data[:] = 2 * A.data
    for _ in range(3):
        x -= (A @ x) / d
    return x


@sparse_tile
def changed_by_the_range(A, x):
    d = A.diagonal()
    for _ in range(double(A)):
        x -= (A @ x) / d
    return x


@pytest.mark.parametrize("function", [quiet, changed_by_a_statement, changed_by_the_range])
def test_every_call_sees_the_matrix_as_it_is(function):
    ours, plain = patterns.cloud(300), patterns.cloud(300)
    for factor in (1, 1, 1.5, 1, 0.5):
        for A in (ours, plain):
            A.data[A.indices == 7] *= factor
        expected = function.py_func(plain, np.ones(300))
        np.testing.assert_allclose(function(ours, np.ones(300)), expected, rtol=1e-12)


def test_the_diagonal_goes_with_its_matrix():
    function, A = sparse_tile(quiet.py_func), patterns.cloud(300)
    function(A, np.ones(300))
    assert len(function._compiled.inspections._diagonals) == 1
    del A
    assert not function._compiled.inspections._diagonals
