"""Every layout multiplies as SciPy does, and sweeps as pyamg does."""

import numpy as np
import patterns
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from pyamg.relaxation import relaxation

from sparsetile import solvers, sparse_tile


@sparse_tile
def product(A, x):
    return A @ x


def row_by_row(A, x):
    """Each row's terms in stored order, each rounded alone."""
    result = np.zeros(A.shape[0], np.result_type(A.dtype, x.dtype))
    np.add.at(result, np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), A.data * x[A.indices])
    return result


CASES = {
    "unstructured": (lambda: patterns.cloud(900), "sliced, 16-bit"),
    "stencil": (lambda: patterns.grid(9, 70), "without gathers"),
    "far columns": (lambda: patterns.hubs(70_000), "32-bit"),
    **{
        f"{size} a node": (lambda size=size: patterns.nodes(150, size), f"{size}.0 rows a lane")
        for size in (2, 3, 4, 5, 6)
    },
    "9 a node": (lambda: patterns.nodes(60, 9), "shared columns"),
    "uneven nodes": (lambda: patterns.nodes(200, 3, dropped=0.2), "shared columns"),
    "nodes with holes": (lambda: patterns.nodes(200, 6, holes=0.01), "shared columns"),
    "one long row": (
        lambda: patterns.with_values(np.eye(300) + (np.arange(300) == 0)[:, None]),
        "scalar rows",
    ),
}


@pytest.fixture(params=CASES, scope="module")
def case(request):
    make, layout = CASES[request.param]
    return make(), layout


def test_product_has_the_bits_of_a_scalar_loop(case):
    A, layout = case
    x = np.random.default_rng(1).normal(size=A.shape[1])
    assert layout in product.plan(A, x).report().layouts[0]
    np.testing.assert_array_equal(product(A, x), row_by_row(A, x))
    np.testing.assert_allclose(product(A, x), A @ x, rtol=1e-12, atol=1e-12)


def test_the_checker_is_told_the_entries_of_the_matrix(case):
    A, _ = case
    inspection = product.plan(A, np.ones(A.shape[1]))._log.entries[0].inspection
    (storage,), order = (
        inspection.storages.values(),
        inspection.blocking.numberings[A.shape[0]].order,
    )
    found, stored = order[np.array(storage.entries())], np.array(A.tocoo().coords)
    np.testing.assert_array_equal(found[:, np.lexsort(found)], stored[:, np.lexsort(stored)])


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_padding_carries_no_poison(case, poison):
    A, _ = case
    x = np.ones(A.shape[1])
    x[::37] = poison
    with np.errstate(invalid="ignore"):
        expected = row_by_row(A, x)
    assert np.isfinite(expected).any()
    np.testing.assert_array_equal(product(A, x), expected)


@pytest.mark.parametrize("executor", ["serial", "doall", "tiled"])
@pytest.mark.parametrize("sweep", ["forward", "backward", "symmetric"])
def test_ordered_sweeps_match_pyamg(case, executor, sweep):
    A, _ = case
    A = sp.csr_array((A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)))
    b, (ours, theirs) = np.cos(np.arange(A.shape[0])), np.ones((2, A.shape[0]))
    solvers.gauss_seidel(A, ours, b, 2, sweep, executor=executor, threads=3, tile_bytes=20_000)
    relaxation.gauss_seidel(A, theirs, b, 2, sweep)
    np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-14)


@sparse_tile
def textbook_sweep(A, b, x):
    for i in range(len(b)):
        total = b[i]
        for k in range(A.indptr[i], A.indptr[i + 1]):
            if A.indices[k] != i:
                total -= A.data[k] * x[A.indices[k]]
        x[i] = total / 50


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_rows_of_a_node_see_each_other_but_not_themselves(dtype):
    A = patterns.nodes(60, 3, dropped=0.1).astype(dtype)
    b, (ours, plain) = np.ones(A.shape[0], dtype), np.ones((2, A.shape[0]), dtype)
    ours[0] = plain[0] = np.nan  # only the first row is spared by reading it before it is replaced
    assert textbook_sweep.plan(A, b, ours).check()
    textbook_sweep(A, b, ours)
    textbook_sweep.py_func(A, b, plain)
    assert np.isfinite(plain).all()
    np.testing.assert_allclose(ours, plain, rtol=1e-13)


@pytest.mark.parametrize(
    ("values", "vector"), [("f4", "f4"), ("f8", "f4"), ("i4", "f8"), ("i8", "i8"), ("c16", "f8")]
)
@pytest.mark.parametrize("name", ["stencil", "3 a node"])
def test_other_types(name, values, vector):
    A = (10 * CASES[name][0]()).astype(values)
    x = np.random.default_rng(2).integers(-9, 9, A.shape[1]).astype(vector)
    result, expected = product(A, x), A @ x
    assert result.dtype == expected.dtype
    np.testing.assert_allclose(result, expected, rtol=1e-4, atol=1e-3)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.integers(1, 6), st.integers(1, 6), st.integers(0, 2**32))
def test_random_blocks_in_any_order(count, height, width, seed):
    rng = np.random.default_rng(seed)
    blocks = rng.random((count, count)) < rng.uniform(0.02, 0.5)
    A = sp.csr_array(np.kron(blocks, np.ones((height, width))))
    A.data = rng.normal(size=A.nnz)
    if seed % 3 == 0:  # unsorted, with duplicates
        A.indices = (A.indices * 5 % A.shape[1]).astype(A.indices.dtype)
    x = rng.normal(size=A.shape[1])
    tiny = product.with_options(tile_bytes=int(rng.choice([500, 5000, 1 << 20])))
    np.testing.assert_array_equal(tiny(A, x), row_by_row(A, x))
