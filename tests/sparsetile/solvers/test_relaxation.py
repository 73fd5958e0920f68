"""The solvers against pyamg, and against dense algebra where pyamg has nothing to say."""

import gc
import inspect
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.polynomial.chebyshev import Chebyshev
from numpy.testing import assert_allclose, assert_array_equal
from pyamg.relaxation import relaxation

from sparsetile import solvers
from sparsetile.solvers import arguments, loops

TILED = {"executor": "tiled", "tile_bytes": 2000, "threads": 2}
AS_IN_PYAMG = [
    ("jacobi", {"omega": 0.7}),
    ("gauss_seidel", {}),
    ("gauss_seidel", {"sweep": "backward"}),
    ("gauss_seidel", {"sweep": "symmetric"}),
    ("sor", {"omega": 1.3}),
    ("sor", {"omega": 0.8, "sweep": "backward"}),
    ("block_jacobi", {}),
    ("block_jacobi", {"blocksize": 3, "omega": 0.9}),
    ("polynomial", {"coefficients": [0.2]}),
    ("polynomial", {"coefficients": np.array([0.01, -0.1, 0.4])}),
]
EACH_LOOP = [
    ("jacobi", {}),
    ("gauss_seidel", {"sweep": "symmetric"}),
    ("block_jacobi", {"blocksize": 3}),
    ("polynomial", {"coefficients": [-0.02, 0.3]}),
    ("chebyshev", {"bounds": (0.1, 2), "scaled": True}),
]
each_loop = pytest.mark.parametrize(("name", "given"), EACH_LOOP, ids=[n for n, _ in EACH_LOOP])


def after(function, A, x, b, *args, **keywords):
    x = x.copy()
    assert function(A, x, b, *args, **keywords) is None
    return x


@pytest.mark.parametrize("name", sorted({name for name, _ in AS_IN_PYAMG}))
def test_signatures_are_pyamgs_plus_the_options(name):
    ours, theirs = (
        [(p.name, p.default) for p in inspect.signature(getattr(m, name)).parameters.values()]
        for m in (solvers, relaxation)
    )
    assert ours[:-1] == theirs


@pytest.mark.parametrize("options", [{}, TILED], ids=["default", "tiled"])
@pytest.mark.parametrize(("name", "given"), AS_IN_PYAMG)
def test_results_are_pyamgs(system, name, given, options):
    for iterations in (0, 1, 5, 5):  # the last is a replay
        expected = after(getattr(relaxation, name), *system, iterations=iterations, **given)
        found = after(getattr(solvers, name), *system, iterations=iterations, **given, **options)
        assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(("name", "given"), EACH_LOOP[:4])
def test_other_types(system, name, given, dtype):
    turn = np.exp(0.3j) if dtype is np.complex128 else 1
    system = [(turn * each).astype(dtype) for each in system]
    found, expected = (after(getattr(m, name), *system, **given) for m in (solvers, relaxation))
    assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", ["jacobi", "gauss_seidel"])
def test_an_integer_matrix_and_a_list_as_right_hand_side(system, name):
    A, x, b = (10 * system[0]).astype(np.int32), system[1], np.arange(360)
    expected = after(getattr(relaxation, name), A.astype(float), x, b.astype(float), 2)
    assert_allclose(after(getattr(solvers, name), A, x, b.tolist(), 2), expected)


def test_symmetric_sor_uses_omega_in_both_directions(system):
    A, x, b = system
    dense, expected = A.toarray(), x.copy()
    shift = np.diag(dense.diagonal() * (1 / 1.4 - 1))
    for triangle in (np.tril, np.triu) * 2:
        expected += np.linalg.solve(triangle(dense) + shift, b - dense @ expected)
    assert_allclose(after(solvers.sor, A, x, b, 1.4, 2, "symmetric", **TILED), expected)


def test_reordered_sweeps_follow_one_order_on_any_number_of_threads(system):
    A, x, b = system
    options = {**TILED, "reorder": True}
    plan = loops.gauss_seidel.with_options(**options).plan(A, x, b, 3, True, False, 1.0)
    expected = after(relaxation.gauss_seidel_indexed, A, x, b, plan.order.astype(np.int32), 3)
    one, three = (
        after(solvers.gauss_seidel, *system, 3, **options | {"threads": n}) for n in (1, 3)
    )
    assert_allclose(one, expected)
    assert_array_equal(one, three)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("degree", [1, 2, 40])
def test_chebyshev_multiplies_the_error_by_the_chebyshev_polynomial(system, degree, scaled):
    A, x, exact = sp.csr_array(system[0] + system[0].T), *system[1:]
    root = np.sqrt(A.diagonal()) if scaled else np.ones(360)
    values, vectors = np.linalg.eigh(A.toarray() / np.outer(root, root))
    bounds = values[-1] / 300, 1.1 * values[-1]
    polynomial = Chebyshev.basis(degree, domain=bounds)
    damping = (polynomial(values) / polynomial(0)) ** 2
    error = vectors @ (damping * (vectors.T @ (root * (x - exact)))) / root
    found = after(solvers.chebyshev, A, x, A @ exact, bounds, degree, 2, scaled, **TILED)
    assert_allclose(found - exact, error, atol=1e-11)


@pytest.mark.parametrize("k", [0, 1, 6])
def test_matrix_powers(system, k):
    A, x, _ = system
    expected = [np.linalg.matrix_power(A.toarray(), power) @ x for power in range(k + 1)]
    assert_allclose(solvers.matrix_powers(A, x, k, **TILED), expected)
    out = np.empty((k + 1, 360))
    for row in (0, -1):  # a restart begins with the last vector of the old basis
        out[row] = x
        assert solvers.matrix_powers(A, out[row], k, out) is out
        assert_allclose(out, expected)


def test_matrix_powers_of_a_block(system):
    A, block = system[0], np.column_stack(system[1:])
    assert_allclose(solvers.matrix_powers(A, block, 2), [block, A @ block, A @ (A @ block)])


@each_loop
def test_columns_are_separate_systems(system, name, given):
    (A, x, b), solver = system, getattr(solvers, name)
    first, second = after(solver, A, x, b, **given), after(solver, A, b, x, **given)
    both = after(solver, A, np.column_stack([x, b]), np.column_stack([b, x]), **given)
    assert_allclose(both, np.column_stack([first, second]), atol=1e-13)
    assert_array_equal(after(solver, A, x[:, None], b, **given), first[:, None])


@each_loop
def test_a_strided_x_that_is_also_b(system, name, given):
    (A, x, _), solver = system, getattr(solvers, name)
    spaced = x.repeat(2)
    solver(A, spaced[::2], spaced[::2], iterations=2, **given)
    assert_array_equal(spaced[::2], after(solver, A, x, x, iterations=2, **given))
    assert_array_equal(spaced[1::2], x)


@each_loop
def test_every_loop_is_tiled_whole(system, name, given):
    smoother = getattr(solvers.smoothers, name)(system[0], iterations=4, **given)
    plan = smoother.loop.with_options(**TILED).plan(smoother.A, *system[1:], *smoother.parameters)
    report = plan.report()
    assert (report.executor, report.notes, plan.check()) == ("tiled", [], True)
    assert report.blocks > 16


@pytest.mark.parametrize("kind", ["csr", "csc", "bsr", "coo", "dia", "lil", "dense"])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_any_format_and_changes_in_place(system, kind):
    A, x, b = system
    other = A.toarray() if kind == "dense" else sp.csr_matrix(A, copy=True).asformat(kind)
    for factor in (1, 1, 2):
        other *= factor
        expected = after(relaxation.gauss_seidel, factor * A, x, b, 2)
        assert_allclose(after(solvers.gauss_seidel, other, x, b, 2), expected)


def test_a_csr_copy_lives_as_long_as_its_original_and_its_pattern(system):
    A = system[0].tocsc()
    copy = weakref.ref(arguments.square_csr(A))
    A.data *= 2
    assert arguments.square_csr(A) is copy()
    A.indices[0] = 200
    assert_array_equal(arguments.square_csr(A).toarray(), A.toarray())
    copy = weakref.ref(arguments.square_csr(A))
    del A
    gc.collect()
    assert copy() is None


@each_loop
def test_an_empty_system(name, given):
    assert after(getattr(solvers, name), sp.csr_array((0, 0)), np.zeros(0), [], **given).size == 0


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize(
    ("name", "given"), [*EACH_LOOP[:2], EACH_LOOP[4], ("sor", {"omega": 1.2}), ("block_jacobi", {})]
)
def test_the_first_row_without_a_diagonal_is_named(system, name, given, stored):
    A, x, b = system
    A[[17, 300], [17, 300]] = 0
    if not stored:
        A.eliminate_zeros()
    start = x.copy()
    with pytest.raises(ValueError, match=r"row 17 .* zero or missing diagonal"):
        getattr(solvers, name)(A, x, b, **given)
    assert_array_equal(x, start)


def test_the_first_singular_block_is_named(system):
    A, x, b = system
    A.data[A.indptr[7] : A.indptr[8]] = A.data[A.indptr[90] : A.indptr[91]] = 0
    with pytest.raises(ValueError, match=r"rows 6 to 8 .* singular"):
        solvers.block_jacobi(A, x, b, blocksize=3)


@each_loop
@pytest.mark.parametrize("kind", ["csr", "csc"])
@pytest.mark.parametrize("array", ["indices", "indptr"])
def test_a_damaged_matrix_raises_before_anything_is_written(system, name, given, kind, array):
    A, x, b = system[0].asformat(kind), *system[1:]
    getattr(A, array)[1] = 10**8
    start = x.copy()
    with pytest.raises((IndexError, ValueError), match=r"outside|decreases"):
        getattr(solvers, name)(A, x, b, **given)
    assert_array_equal(x, start)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("jacobi", {"A": "matrix.mtx"}, "A must be a SciPy sparse matrix"),
        ("jacobi", {"A": sp.eye_array(360, 361)}, "must be square"),
        ("jacobi", {"A": 1j * sp.eye_array(360)}, "x must be complex, as A is"),
        ("jacobi", {"x": [0.0] * 360}, "updated in place"),
        ("jacobi", {"x": np.broadcast_to(0.0, 360)}, "read-only"),
        ("jacobi", {"x": np.zeros(360, int)}, "x must be of float32"),
        ("jacobi", {"x": np.zeros((360, 2))}, "differ in shape"),
        ("jacobi", {"b": np.zeros(359)}, r"b must have shape \(360,\)"),
        ("jacobi", {"b": None}, "b must be an array of numbers"),
        ("jacobi", {"iterations": -1}, "iterations must be at least 0"),
        ("jacobi", {"iterations": 2.5}, "iterations must be a whole number"),
        ("jacobi", {"omega": np.nan}, "omega must be finite"),
        ("jacobi", {"omega": "1"}, "omega must be a number"),
        ("jacobi", {"omega": 1j}, "x must be complex"),
        ("jacobi", {"tiles": 4}, "unknown option 'tiles'"),
        ("jacobi", {"executor": ["tiled"]}, "unknown executor"),
        ("gauss_seidel", {"sweep": "both"}, "unknown sweep 'both'"),
        ("block_jacobi", {"blocksize": 7}, "does not divide"),
        ("block_jacobi", {"Dinv": np.ones((120, 3, 3))}, r"shape \(360, 1, 1\)"),
        ("polynomial", {"coefficients": []}, "sequence of numbers"),
        ("chebyshev", {"bounds": 2.0}, "a lower and an upper"),
        ("chebyshev", {"bounds": (2, 1)}, "rising order"),
        ("chebyshev", {"bounds": (-1, 1)}, "one sign"),
        ("chebyshev", {"bounds": (1, 2), "degree": 0}, "degree must be at least 1"),
    ],
)
def test_bad_arguments_are_named(system, name, changes, message):
    given, start = dict(zip("Axb", system, strict=True)), system[1].copy()
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(solvers, name)(**given | changes)
    assert_array_equal(system[1], start)


def test_a_damaged_matrix_leaves_out_untouched(system):
    (A, x, _), out = system, np.zeros((3, 360))
    A.indices[1] = 360
    with pytest.raises(IndexError, match="outside"):
        solvers.matrix_powers(A, x, 2, out)
    assert not out.any()


def test_a_bad_out_is_named(system):
    A, x, _ = system
    with pytest.raises(ValueError, match=r"shape \(3, 360\)"):
        solvers.matrix_powers(A, x, 2, np.empty((2, 360)))
    with pytest.raises(TypeError, match="cannot hold"):
        solvers.matrix_powers(A, x, 2, np.empty((3, 360), int))
