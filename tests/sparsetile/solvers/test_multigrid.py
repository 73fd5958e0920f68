"""An accelerated solver must do what it did before, cycle by cycle."""

import copy

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pyamg.relaxation import relaxation
from pyamg.relaxation.smoothing import change_smoothers
from pyamg.util.utils import get_block_diag

from sparsetile import solvers

pytestmark = pytest.mark.filterwarnings("error:accelerate")


def poisson(smoother=None, build=pyamg.smoothed_aggregation_solver, dtype=float):
    given = {"presmoother": smoother, "postsmoother": smoother} if smoother else {}
    return build(pyamg.gallery.poisson((24, 24), format="csr", dtype=dtype), **given)


def elasticity(smoother=None):
    """Blocks of 2 on the finest level, and of 3 below."""
    A, modes = pyamg.gallery.linear_elasticity((14, 14))
    given = {"presmoother": smoother, "postsmoother": smoother} if smoother else {}
    return pyamg.smoothed_aggregation_solver(A, modes, max_coarse=5, **given)


def history(ml, **keywords):
    A, residuals = ml.levels[0].A, []
    b = np.random.default_rng(0).random(A.shape[0]).astype(A.dtype)
    x = ml.solve(b, tol=1e-6, maxiter=12, residuals=residuals, **keywords)
    return np.concatenate([x / abs(x).max(), residuals])


def forbid_pyamgs_kernels(monkeypatch):
    monkeypatch.setattr(relaxation, "amg_core", None)
    monkeypatch.setattr(relaxation, "polynomial", None)


@pytest.mark.parametrize(
    ("problem", "smoother"),
    [
        (poisson, None),
        (poisson, ("gauss_seidel", {"sweep": "backward", "iterations": 2})),
        (poisson, ("jacobi", {"omega": 4 / 3})),
        (poisson, "block_jacobi"),
        (poisson, "richardson"),
        (poisson, ("chebyshev", {"degree": 4})),
        (elasticity, None),
        (elasticity, ("gauss_seidel", {"sweep": "symmetric"})),
        (elasticity, "jacobi"),
        (elasticity, ("block_jacobi", {"iterations": 2})),
    ],
)
def test_the_same_iterations_without_pyamgs_smoothers(problem, smoother, monkeypatch):
    ml = problem(smoother)
    assert len(ml.levels) > 2
    expected = history(ml)
    assert solvers.accelerate(ml) is ml
    forbid_pyamgs_kernels(monkeypatch)
    assert_allclose(history(ml), expected, atol=1e-9)


@pytest.mark.parametrize("smoother", [None, ("sor", {"omega": 1.2})])
def test_classical_multigrid_with_many_tiles_and_a_w_cycle(smoother, monkeypatch):
    ml = poisson(smoother, pyamg.ruge_stuben_solver)
    expected = history(ml, cycle="W", accel="gmres")
    solvers.accelerate(ml, executor="tiled", tile_bytes=2000)
    forbid_pyamgs_kernels(monkeypatch)
    assert_allclose(history(ml, cycle="W", accel="gmres"), expected, atol=1e-9)


@pytest.mark.parametrize("name", ["block_jacobi", "block_gauss_seidel"])
def test_inexact_inverse_blocks_mean_what_they_do_in_pyamg(name):
    ml = elasticity()
    inverses = 0.9 * get_block_diag(ml.levels[0].A, 2)
    change_smoothers(ml, [(name, {"Dinv": inverses}), name], None)
    expected = history(ml)
    assert_allclose(history(solvers.accelerate(ml)), expected, atol=1e-9)


def test_a_complex_problem():
    ml = poisson(dtype=complex)
    expected = history(ml, accel="cg")
    assert_allclose(history(solvers.accelerate(ml), accel="cg"), expected, atol=1e-9)


def test_reordered_block_sweeps_stay_symmetric():
    M = solvers.accelerate(elasticity(), reorder=True, tile_bytes=2000).aspreconditioner()
    u, v = np.random.default_rng(0).standard_normal((2, M.shape[0]))
    assert u @ (M @ v) == pytest.approx(v @ (M @ u), rel=1e-9)


@pytest.mark.parametrize("problem", [poisson, elasticity])
def test_empty_rows_are_passed_over_as_in_pyamg(problem):
    level = (ml := problem("gauss_seidel")).levels[1]
    level.A.data[level.A.indptr[2] : level.A.indptr[3]] = 0
    expected = history(ml)
    assert_allclose(history(solvers.accelerate(ml)), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("smoother", "message"),
    [
        ("schwarz", r"schwarz \(sparsetile has no such smoother\) on level 0, 1"),
        (("sor", {"omega": 1.2, "sweep": "symmetric"}), "pyamg ignores omega"),
    ],
)
def test_what_has_no_equal_stays_and_is_named(smoother, message):
    ml = poisson(smoother)
    before = [level.presmoother for level in ml.levels[:-1]]
    with pytest.warns(UserWarning, match=message):
        solvers.accelerate(ml)
    assert [level.presmoother for level in ml.levels[:-1]] == before


def test_the_sor_of_an_old_pyamg_stays(monkeypatch):
    ml = poisson(("sor", {"omega": 1.2}))
    monkeypatch.setattr(relaxation, "gauss_seidel", lambda A, x, b, iterations, sweep: None)
    with pytest.warns(UserWarning, match="damped Gauss-Seidel"):
        solvers.accelerate(ml)


def test_a_users_own_smoother_is_not_taken_for_pyamgs_of_that_name():
    def chebyshev(A, x, b):
        relaxation.gauss_seidel(A, x, b)

    ml = poisson()
    ml.levels[1].postsmoother = chebyshev
    with pytest.warns(UserWarning, match=r"chebyshev .* on level 1$"):
        solvers.accelerate(ml)
    assert ml.levels[1].postsmoother is chebyshev


def test_new_matrices_and_new_values():
    ours, theirs = solvers.accelerate(poisson("gauss_seidel")), poisson("gauss_seidel")
    for mine, other in zip(ours.levels[:-1], theirs.levels, strict=False):
        other.P, other.R = mine.P, mine.R  # the set-up draws random numbers
    for mine, other in zip(ours.levels, theirs.levels, strict=True):
        other.A = mine.A
    ours.levels[0].A.data *= 1.1
    assert_allclose(history(solvers.accelerate(ours)), history(theirs), atol=1e-9)
    ours.levels[0].A = theirs.levels[0].A = 1.1 * ours.levels[0].A
    assert_allclose(history(ours), history(theirs), atol=1e-9)
    for ml in (ours, theirs):
        ml.change_solve_matrix(1.1 * ml.levels[0].A)
    assert_allclose(history(ours), history(theirs), atol=1e-9)


def test_bad_arguments_change_nothing():
    ml = poisson()
    before = ml.levels[0].presmoother
    with pytest.raises(TypeError, match="MultilevelSolver, not csr_array"):
        solvers.accelerate(ml.levels[0].A)
    with pytest.raises(ValueError, match="unknown executor"):
        solvers.accelerate(ml, executor="fast")
    del ml.levels[1].presmoother
    with pytest.raises(ValueError, match="level 1 has no presmoother"):
        solvers.accelerate(ml)
    assert ml.levels[0].presmoother is before


def twin(ml):
    """It shares the matrices and the coarse solver."""
    other = copy.copy(ml)
    other.levels = [copy.copy(level) for level in ml.levels]
    return other


@pytest.mark.parametrize(
    "keywords",
    [{}, {"cycle": "W"}, {"cycle": "f", "cycles_per_level": 2}, {"accel": "cg"}],
    ids=str,
)
def test_whole_cycles_leave_no_product_to_pyamg(keywords, monkeypatch):
    ml = pyamg.smoothed_aggregation_solver(poisson().levels[0].A, max_coarse=2)
    assert len(ml.levels) > 3
    expected = history(ml, **keywords)
    solvers.accelerate(ml, strict=True)
    forbid_pyamgs_kernels(monkeypatch)
    monkeypatch.setattr(sp.bsr_array, "_matmul_vector", None)
    assert_allclose(history(ml, **keywords), expected, atol=1e-9)


def test_guesses_callbacks_and_results_are_pyamgs():
    ours = solvers.accelerate(twin(theirs := poisson()))
    b, guess = np.random.default_rng(0).random((2, 576, 1))
    for maxiter in (2, 50):
        found = []
        for ml in (ours, theirs):
            seen, residuals = [], [0.0]
            keywords = {"callback": lambda x, seen=seen: seen.append(x[0]), "residuals": residuals}
            x, info = ml.solve(b, guess, maxiter=maxiter, return_info=True, **keywords)
            found.append([*x, info, *seen, *residuals])
        assert_allclose(*found, atol=1e-9)


def test_changes_to_transfers_and_to_the_coarse_solver_are_seen():
    ours = solvers.accelerate(twin(theirs := poisson()))
    history(ours)
    ours.levels[0].P.data *= 0.9
    assert_allclose(history(ours), history(theirs), atol=1e-9)
    ours.levels[1].R = theirs.levels[1].R = 0.5 * ours.levels[1].R
    assert_allclose(history(ours), history(theirs), atol=1e-9)
    for name in (None, "splu", ("gauss_seidel", {"iterations": 1}), lambda A, b: abs(b)):
        ours.coarse_solver = theirs.coarse_solver = pyamg.coarse_grid_solver(name)
        assert_allclose(history(ours), history(theirs), atol=1e-9)


def test_a_callback_may_change_the_hierarchy():
    def solved(ml):
        def change(_):
            ml.levels[1].presmoother = relaxation.jacobi

        return history(ml, callback=change)

    ours = solvers.accelerate(twin(theirs := poisson()))
    assert_allclose(solved(ours), solved(theirs), atol=1e-9)
