"""The Krylov methods against SciPy's, and against the true residual."""

import inspect
import warnings
from dataclasses import replace

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sparsetile import solvers
from sparsetile.solvers import krylov_loops, krylov_runs, loops, parameters, spectrum

METHODS = "cg", "bicgstab", "gmres"


def laplacian(side=24, drift=0.0):
    """Its rows and columns are scaled unevenly. With a drift, it is not symmetric."""
    line = sp.diags_array([-1 - drift, 2.0, -1 + drift], offsets=[-1, 0, 1], shape=(side, side))
    scale = sp.diags_array(np.random.default_rng(0).uniform(1, 2, side**2))
    return sp.csr_array(scale @ sp.kronsum(line, line) @ scale)


def problem(name):
    A = laplacian(drift=0.0 if name == "cg" else 0.1)
    return A, np.random.default_rng(1).standard_normal(A.shape[0])


def residual(A, b, x):
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)


@pytest.fixture
def uncompiled(monkeypatch):
    """The loops as plain Python, for tests of the numerics on many types."""
    for module, names in ((krylov_loops, METHODS), (spectrum, ("_lanczos", "_arnoldi"))):
        for name in names:
            monkeypatch.setattr(module, name, getattr(module, name).py_func)


@pytest.mark.parametrize("name", METHODS)
def test_the_signature_is_scipys(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (solvers, sla))
    described = [[(p.name, p.kind, p.default) for p in each.values()] for each in (ours, theirs)]
    assert described[0][:-1] == described[1]


@pytest.mark.parametrize("name", METHODS)
def test_tiles_have_no_graph_break_and_give_scipys_solution(name):
    A, b = problem(name)
    M = solvers.polynomial_preconditioner(A, 4)
    options = {"executor": "tiled", "tile_bytes": 8000, "strict": True}
    x, info = getattr(solvers, name)(A, b, rtol=1e-9, M=M, **options)
    assert info == 0 and residual(A, b, x) <= 1e-9
    assert_allclose(x, getattr(sla, name)(A, b, rtol=1e-9, M=M)[0], atol=1e-10)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
@pytest.mark.parametrize("form", [sp.coo_array, sla.aslinearoperator, sp.csr_array.toarray])
def test_the_iterates_are_scipys(name, dtype, form):
    A, b = problem(name)
    if dtype is np.complex128:
        A = A + 0.05j * (sp.triu(A, 1) - sp.triu(A, 1).T)
    M = sp.diags_array(1 / A.diagonal()).astype(dtype)
    A, b = form(A.astype(dtype)), b.astype(dtype)
    keywords = {"x0": b[::-1], "maxiter": 3, "M": M, "rtol": 1e-12}
    keywords |= {"restart": 4, "callback_type": "x"} if name == "gmres" else {}
    ours, theirs = [], []
    x, info = getattr(solvers, name)(A, b[:, None], callback=ours.append, **keywords)
    y, _ = getattr(sla, name)(A, b, callback=lambda x: theirs.append(x.copy()), **keywords)
    assert (info, x.dtype, x.shape) == (3, y.dtype, y.shape)
    assert_allclose([*ours, x], [*theirs, y], atol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("kind", ["legacy", "pr_norm"])
@pytest.mark.usefixtures("uncompiled")
def test_gmres_reports_scipys_norms(kind):
    (A, b), ours, theirs = problem("gmres"), [], []
    keywords = {"restart": 5, "maxiter": 7, "callback_type": kind, "M": 3 * sp.eye_array(len(b))}
    x, info = solvers.gmres(A, b, callback=ours.append, **keywords)
    y, expected = sla.gmres(A, b, callback=theirs.append, **keywords)
    assert info == expected
    assert_allclose([*ours, *x], [*theirs, *y], atol=1e-10)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("name", METHODS)
def test_extremes(name):
    solve, (A, b) = getattr(solvers, name), problem(name)
    for scale in (1e-300, 1e300):
        x, info = solve(A, scale * b, rtol=1e-8)
        assert info == 0 and residual(A, b, x / scale) < 1.01e-8
    x, info = solve(A, 0 * b, x0=b)
    assert info == 0 and not x.any()
    assert solve(A, b, maxiter=0)[1] > 0
    assert solve(sp.csr_array((0, 0)), [])[1] == 0
    assert solve(2 * sp.eye_array(3, dtype=int), [2, 4, 6], x0="Mb")[0] == pytest.approx([1, 2, 3])
    x, info = solve(A, b, rtol=1e-20)  # SciPy's cg and bicgstab claim to reach it
    assert info != 0 and residual(A, b, x) < 1e-13
    A.data[5] = np.nan
    assert solve(A, b)[1] < 0


def test_success_is_claimed_only_for_a_small_true_residual(uncompiled):
    @settings(max_examples=100, deadline=None, derandomize=True, database=None)
    @given(st.integers(0, 2**32), st.integers(1, 12), st.sampled_from(METHODS), st.booleans())
    @example(130, 8, "bicgstab", True)  # x overflows where A has an empty column
    def check(seed, rows, name, is_preconditioned):
        rng = np.random.default_rng(seed)
        dense = rng.integers(-2, 3, (rows, rows)) * (rng.random((rows, rows)) < rng.random())
        dense = [dense, dense + dense.T, dense - dense.T, dense @ dense.T][seed % 4]
        A, b = sp.csr_array(dense), rng.integers(-1, 2, rows)
        M = solvers.polynomial_preconditioner(A, 0) if is_preconditioned else None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A or M is indefinite")
            x, info = getattr(solvers, name)(A, b, rtol=1e-9, M=M)
        assert np.isfinite(x).all()
        assert (info == 0) == (np.linalg.norm(b - A @ x) <= 1e-9 * np.linalg.norm(b))
        if name == "gmres" and np.linalg.cond(dense) < 1e4:
            assert info == 0

    check()


def test_an_indefinite_matrix_is_noticed():
    A, b = problem("cg")
    A = sp.csr_array(A - 0.2 * sp.eye_array(len(b)))
    for M in (None, solvers.polynomial_preconditioner(A)):
        with pytest.warns(RuntimeWarning, match="indefinite"):
            x, info = solvers.cg(A, b, rtol=1e-8, M=M)
        assert info == 0 and residual(A, b, x) <= 1e-8


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("degree", [7, 8])
def test_a_bad_estimate_is_noticed_and_overcome(name, degree):
    A, b = problem(name)
    M = solvers.polynomial_preconditioner(A, degree)
    M.polynomial = replace(M.polynomial, upper=M.polynomial.upper / 5)
    x, info = getattr(solvers, name)(A, b, rtol=1e-8, M=M, maxiter=400)
    assert info == 0 and residual(A, b, x) <= 1e-8


@pytest.mark.parametrize("sign", [1, -1])
def test_the_polynomial_is_chebyshevs_and_saves_iterations(sign):
    A = sign * laplacian(10)
    M = solvers.polynomial_preconditioner(A, 6)
    lower, upper = M.polynomial.lower, M.polynomial.upper
    values = np.linalg.eigvals(A.toarray() / A.diagonal()[:, None]).real
    assert values.max() < upper < 1.1 * values.max()
    T = np.polynomial.Chebyshev.basis(7, [lower, upper])
    found = np.linalg.eigvals(M @ A.toarray()).real
    assert_allclose(np.sort(found), np.sort(1 - T(values) / T(0)), atol=1e-9)
    A, counts = sign * pyamg.gallery.poisson((40, 40), format="csr"), ([], [])
    for M, count in zip((None, solvers.polynomial_preconditioner(A)), counts, strict=True):
        assert solvers.cg(A, np.arange(1600), M=M, callback=count.append)[1] == 0
    assert 10 * len(counts[1]) < len(counts[0])


@pytest.mark.parametrize(("scale", "is_rounded"), [(1.0, True), (1e-40, False), (1e40, False)])
def test_long_rows_round_the_polynomial_but_not_the_solution(scale, is_rounded, monkeypatch):
    A = sp.csr_array(scale * sp.kron(laplacian(), 1 + np.eye(8)))
    b, M = np.random.default_rng(0).random(A.shape[0]), solvers.polynomial_preconditioner(A)
    ours, theirs, rounded, original = [], [], [], loops.in_single_precision
    monkeypatch.setattr(krylov_runs, "_ENTRIES_TO_PACK", 0)
    monkeypatch.setattr(krylov_runs.smoothers, "loop_for", lambda A, loop, _: loop.py_func)
    monkeypatch.setattr(loops, "in_single_precision", lambda *a: rounded.append(1) or original(*a))
    x, info = solvers.cg(A, b, rtol=1e-11, M=M, callback=ours.append)
    sla.cg(A, b, rtol=1e-11, M=M, callback=theirs.append)
    assert (info, x.dtype, bool(rounded)) == (0, np.float64, is_rounded)
    assert residual(A, b, x) <= 1e-11 and len(ours) <= len(theirs) + 1


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("step", 10.0 ** -np.arange(1, 8))
def test_symmetry_is_told_near_the_identity(step):
    for drift in (0.0, 0.1):
        A = sp.csr_array(sp.eye_array(576) + step * laplacian(drift=drift))
        assert spectrum.estimate(A, 1 / A.diagonal(), {}).is_hermitian == (not drift)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("name", METHODS)
def test_a_far_guess_and_a_wider_preconditioner(name):
    solve, (A, b) = getattr(solvers, name), problem(name)
    x, info = solve(A, b, x0=1e14 * b)
    assert info == 0 and residual(A, b, x) <= 1e-5
    x, info = solve(A.astype("f"), b.astype("f"), rtol=1e-3, M=sp.eye_array(len(b)))
    assert (info, x.dtype) == (0, np.float32)


def test_where_no_polynomial_fits():
    A = sp.csr_array(laplacian(10) - 6 * sp.eye_array(100))
    assert solvers.polynomial_preconditioner(A).degree == 0
    with pytest.raises(ValueError, match="no polynomial of degree 4 fits"):
        solvers.polynomial_preconditioner(A, 4)
    A.data[0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        solvers.polynomial_preconditioner(A)


def test_a_slow_polynomial_gives_away_the_lowest_eigenvalue():
    T = np.polynomial.Chebyshev.basis(16, [0.1, 2])
    assert 0.015 < parameters.lowered_bound(0.1, 2, 16, T(0.02) / T(0)) <= 0.02
    assert parameters.lowered_bound(0.1, 2, 16, abs(T(0.5) / T(0))) == 0.1


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"A": sp.eye_array(3, 4)}, ValueError, "A must be square"),
        ({"A": "A.mtx"}, TypeError, "A must be a matrix"),
        ({"b": np.ones(4)}, ValueError, "b must have shape"),
        ({"b": np.ones((3, 2))}, ValueError, "one vector"),
        ({"b": [1, np.nan, 1]}, ValueError, "b holds a NaN"),
        ({"x0": [1j, 0, 0]}, TypeError, "x0 is complex"),
        ({"M": np.eye(2)}, ValueError, "differ in shape"),
        ({"atol": -1}, ValueError, "atol must be"),
        ({"maxiter": 1.5}, TypeError, "whole number"),
        ({"restart": 0}, ValueError, "at least 1"),
        ({"callback": 3}, TypeError, "callable"),
        ({"callback_type": "y"}, ValueError, "unknown callback_type"),
        ({"tol": 1e-3}, TypeError, "unknown option 'tol'"),
    ],
)
def test_bad_arguments(keywords, error, message):
    with pytest.raises(error, match=message):
        solvers.gmres(**{"A": sp.eye_array(3), "b": np.ones(3)} | keywords)


def test_a_multigrid_preconditioner_beside_a_callback():
    A, b, ours, theirs = pyamg.gallery.poisson((30, 30), format="csr"), np.ones(900), [], []
    M = pyamg.smoothed_aggregation_solver(A).aspreconditioner()
    x, info = solvers.cg(A, b, M=M, callback=ours.append)
    assert_allclose(x, sla.cg(A, b, M=M, callback=theirs.append)[0])
    assert (info, len(ours)) == (0, len(theirs))


@pytest.mark.parametrize("name", ["cg", "bicgstab", "gmres"])
@pytest.mark.parametrize("tolerance", ["atol", "rtol"])
@pytest.mark.parametrize("b", [np.ones(3), np.zeros(3)])
def test_an_infinite_tolerance_accepts_the_first_guess(name, tolerance, b):
    given = 2 * sp.eye_array(3, format="csr"), b, np.arange(3.0)
    x, info = getattr(solvers, name)(*given, **{tolerance: np.inf})
    expected, expected_info = getattr(sla, name)(*given, **{tolerance: np.inf})
    assert (x.tolist(), info) == (expected.tolist(), expected_info)
    with pytest.raises(ValueError, match=f"{tolerance} must be"):
        getattr(solvers, name)(*given, **{tolerance: np.nan})
