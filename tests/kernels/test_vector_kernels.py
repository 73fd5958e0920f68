"""Statements in registers, repeated values and blocks of vectors keep the bits of a scalar loop."""

import math

import numpy as np
import patterns
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from pyamg.gallery import poisson, stencil_grid

from sparsetile import sparse_tile
from sparsetile.kernels import fusion

OPTIONS = {"executor": "tiled", "threads": 2, "tile_bytes": 40_000}


@pytest.fixture(autouse=True, scope="module")
def small_matrices_count_as_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fusion, "LEAST_ENTRIES", 0)
        yield


def jacobi(A, b, x, d, sweeps):
    for _ in range(sweeps):
        x += d * (b - A @ x)
    return x


def laplacian(links):
    links = sp.csr_array(links, copy=True)
    links.data[:] = 1
    return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)


def is_fused(plan):
    return "def finish" in plan.source and "def rows" not in plan.source


def assert_same_bits(A, d, dtype=float, row=()):
    rng = np.random.default_rng(0)
    b, x = rng.normal(size=(2, A.shape[0], *row)).astype(dtype)
    plan = sparse_tile(jacobi, **OPTIONS).plan(A, b, x, d, 9)
    np.testing.assert_array_equal(plan(A, b, x.copy(), d, 9), jacobi(A, b, x.copy(), d, 9))
    assert plan.check()
    return plan


@pytest.mark.parametrize(
    ("make", "repeats"),
    [
        (lambda: patterns.cloud(900), False),
        (lambda: patterns.grid(9, 131), False),
        (lambda: poisson((13, 203), format="csr"), True),
        (lambda: poisson((5, 6, 77), format="csr"), True),
        (lambda: laplacian(patterns.cloud(20_000, neighbours=3)), True),
    ],
)
def test_statement_runs_in_registers(make, repeats):
    A = make()
    plan = assert_same_bits(A, 0.5 / abs(A).sum(axis=1).clip(1).view(np.ndarray).ravel())
    assert is_fused(plan)
    assert ("repeated values" in plan.report().layouts[0]) == repeats


@pytest.mark.parametrize("make", [lambda: patterns.cloud(300), lambda: poisson((9, 99))])
def test_float32(make):
    A = sp.csr_array(make(), dtype=np.float32)
    assert is_fused(assert_same_bits(A, np.full(A.shape[0], 0.1, np.float32), np.float32))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(1, 140), st.integers(0, 2**32))
def test_any_stencil_with_a_few_odd_values(height, width, seed):
    rng = np.random.default_rng(seed)
    stencil = rng.integers(-2, 3, (3, 5)) * (rng.random((3, 5)) < 0.7)
    stencil[1, 2] = 9
    A = sp.csr_array(stencil_grid(stencil, (height + 2, width + 4), float, format="csr"))
    A.data[rng.integers(A.nnz, size=seed % 4)] = rng.choice([-0.0, 0.3, np.inf])
    d = np.full(A.shape[0], 0.05)
    d[rng.integers(len(d), size=seed % 3)] = 0.04
    with np.errstate(invalid="ignore"):
        assert_same_bits(A, d)


def test_new_values_may_stop_and_start_repeating():
    A, tiled = sp.csr_array(poisson((20, 150))), sparse_tile(jacobi, **OPTIONS)
    b, d, stencil = np.ones(3000), np.full(3000, 0.1), A.data.copy()
    for values, repeats in (stencil, True), (np.cos(np.arange(A.nnz)), False), (2 * stencil, True):
        A.data[:] = values
        np.testing.assert_array_equal(tiled(A, b, 0 * b, d, 9), jacobi(A, b, 0 * b, d, 9))
        assert ("repeated values" in tiled.report().layouts[0]) == repeats


def test_a_uniform_vector_that_changes_is_read_anew():
    def warming(A, x, d, ramp):
        for k in range(24):
            x -= d * (A @ x)
            if k == 11:
                d += ramp
        return x

    A, tiled = sp.csr_array(poisson((20, 150))), sparse_tile(warming, **OPTIONS)
    for ramp in np.zeros(3000), np.linspace(0, 0.1, 3000):
        ours, plain = (f(A, np.ones(3000), np.full(3000, 0.1), ramp) for f in (tiled, warming))
        np.testing.assert_array_equal(ours, plain)


def test_sums_in_registers_leave_out_the_idle_lanes():
    def energies(A, x):
        return [np.dot(x, A @ x + 1.0), np.dot(x, x)][0]

    A = patterns.cloud(333)
    x = np.random.default_rng(0).normal(size=333)
    assert sparse_tile(energies, **OPTIONS)(A, x) == pytest.approx(energies(A, x), rel=1e-13)


def product(A, x):
    return A @ x


def term_by_term(A, x):
    """In stored order, and with no fused multiplication, which NumPy's complex numbers have."""
    terms = x[A.indices].astype(np.result_type(A.dtype, x.dtype))
    values = A.data.reshape(-1, *[1] * (x.ndim - 1))
    terms = (
        values.real * terms + 1j * values.imag * terms if A.dtype.kind == "c" else values * terms
    )
    sums = np.zeros((A.shape[0], *x.shape[1:]), terms.dtype)
    np.add.at(sums, np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), terms)
    return sums


@pytest.mark.parametrize("make", [lambda: poisson((9, 99)), lambda: patterns.nodes(90, 3, 0.1)])
def test_complex_products(make):
    A = sp.csr_array(make() * (1 + 0.3j))
    x = np.exp(1j * np.arange(A.shape[0]))
    tiled = sparse_tile(product, **OPTIONS)
    np.testing.assert_array_equal(tiled(A, x), term_by_term(A, x))
    assert "lanes in use" in tiled.report().layouts[0]


@pytest.mark.parametrize(("width", "dtype"), [(3, "f8"), (37, "f8"), (5, "f4"), (3, "c16")])
def test_blocks_of_any_width(width, dtype):
    tiled = sparse_tile(product, **OPTIONS)
    for A in patterns.nodes(70, 3), patterns.nodes(70, 3, 0.1, 0.02), patterns.nodes(70, 2)[:99]:
        A = sp.csr_array(A * (1 + 0.3j if dtype == "c16" else 1), dtype=dtype)
        x = np.random.default_rng(0).normal(size=(A.shape[1], width)).astype(dtype)
        x[::41, 0] = np.nan
        plan = tiled.plan(A, x)
        np.testing.assert_array_equal(plan(A, x), term_by_term(A, x))
        assert "along the block" in plan.report().layouts[0]
        assert plan.check()


@pytest.mark.parametrize("width", [3, 37])
def test_statements_on_blocks(width):
    A = patterns.nodes(70, 3)
    plan = assert_same_bits(A, 1 / A.diagonal()[:, None], row=(width,))
    assert "simd.store(a" in plan.source


def test_a_checked_function_beside_the_columns_of_a_block():
    def scaled(X, d):
        for i in range(len(d)):
            for k in range(37):
                X[i, k] = X[i, k] * math.sqrt(d[i])
        return X

    X, d = np.random.default_rng(0).normal(size=(50, 37)), np.arange(50.0)
    plan = sparse_tile(scaled, **OPTIONS).plan(X, d)
    np.testing.assert_array_equal(plan(X.copy(), d), scaled(X.copy(), d))
    assert "simd.store(a" in plan.source
