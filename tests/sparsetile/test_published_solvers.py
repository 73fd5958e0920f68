"""SciPy's and pyamg's solvers, unchanged, against their decorated selves."""

import numpy as np
import pytest
import scipy.sparse as sp
from language import TILED, assert_same, never_left_to_numpy, outcome, standard
from pyamg import krylov
from pyamg.relaxation.relaxation import polynomial
from pyamg.util.linalg import approximate_spectral_radius
from scipy.sparse import linalg

from sparsetile import sparse_tile

DIAGONAL = sp.diags_array(1 / standard("S").diagonal())
SOLVERS = {
    "cg": (linalg.cg, {"rtol": 1e-4}),
    "preconditioned cg": (linalg.cg, {"M": DIAGONAL, "maxiter": 8}),
    "bicgstab": (linalg.bicgstab, {"rtol": 1e-4}),
    "bicg": (linalg.bicg, {"maxiter": 6}),
    "cgs": (linalg.cgs, {"maxiter": 4}),
    "minres": (linalg.minres, {"rtol": 1e-4}),
    "gmres": (linalg.gmres, {"restart": 4, "maxiter": 2}),
    "lsqr": (linalg.lsqr, {"iter_lim": 8}),
    "lsmr": (linalg.lsmr, {"maxiter": 8}),
    "pyamg's cg": (krylov.cg, {"tol": 1e-4, "residuals": []}),
    "steepest descent": (krylov.steepest_descent, {"maxiter": 8}),
}


@pytest.mark.parametrize("options", [TILED, {}], ids=["packed", "in place"])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_krylov_solver_has_no_graph_break(name, options):
    (solver, keywords), args = SOLVERS[name], (standard("S"), standard("b"))
    tiled = sparse_tile(solver, strict=True, **options)
    assert_same(tiled(*args, **keywords), solver(*args, **keywords))
    assert tiled.report().tier == ("packed" if options else "in place")


def test_a_callback_sees_each_iterate():
    seen, args = ([], []), (standard("S"), standard("b"))
    with never_left_to_numpy():
        for solver, log in zip((linalg.cg, sparse_tile(linalg.cg)), seen, strict=True):
            solver(*args, maxiter=6, callback=lambda x, log=log: log.insert(0, np.sort(x)))
    assert_same(*seen)


def test_a_polynomial_smoother():
    args = standard("S"), standard("x"), standard("b"), [0.01, -0.1, 0.3], 3
    assert_same(outcome(sparse_tile(polynomial, **TILED), args), outcome(polynomial, args))


@pytest.mark.parametrize("symmetric", [False, True])
def test_lanczos_and_arnoldi_in_a_callee(symmetric):
    tiled, found = sparse_tile(approximate_spectral_radius, **TILED), []
    for function in (tiled, approximate_spectral_radius):
        start = standard("x").reshape(-1, 1)
        found.append(function(standard("S"), maxiter=6, symmetric=symmetric, initial_guess=start))
    assert_same(*found)
    assert tiled.report().tier == "packed"


def test_the_exponential_behind_its_public_function():
    tiled, args = sparse_tile(linalg.expm_multiply, **TILED), (-0.3 * standard("A"), standard("b"))
    assert_same(tiled(*args), linalg.expm_multiply(*args))
    assert tiled.report().depth > 2
