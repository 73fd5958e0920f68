import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from pyamg.relaxation import relaxation
from scipy.sparse.linalg import cg, gmres

from sparsetile import solvers, sparse_tile


@sparse_tile
def richardson(A, x, b, iterations, omega):
    for _ in range(iterations):
        x += omega * (b - A @ x)


@pytest.mark.parametrize(
    ("smoother", "args", "keywords"),
    [
        (solvers.jacobi, (3,), {"omega": 0.8, "executor": "tiled", "tile_bytes": 2000}),
        (solvers.gauss_seidel, (), {"sweep": "symmetric"}),
        (solvers.sor, (1.2, 2), {}),
        (solvers.block_jacobi, (), {"blocksize": 3, "iterations": 2}),
        (solvers.polynomial, ([-0.02, 0.3],), {}),
        (solvers.chebyshev, ((0.1, 2),), {"scaled": True}),
        (solvers.chebyshev, ((0.5, 8),), {}),
        (richardson, (2,), {"omega": 0.2}),
        (relaxation.gauss_seidel, (2,), {}),
    ],
)
def test_it_is_the_smoother_started_from_zero(system, smoother, args, keywords):
    A, *sources = system
    operator, expected = solvers.as_operator(smoother, A, *args, **keywords), np.zeros((2, 360))
    for x, b in zip(expected, sources, strict=True):
        smoother(A, x, b, *args, **keywords)
    assert_allclose([operator @ b for b in sources], expected, atol=1e-14)
    assert_allclose(operator @ np.column_stack(sources), expected.T, atol=1e-14)


@pytest.mark.parametrize("reorder", [False, True])
@pytest.mark.parametrize("method", [cg, gmres])
def test_it_preconditions_krylov_methods(system, method, reorder):
    A, exact = sp.csr_array(system[0] + system[0].T), system[1]
    M = solvers.as_operator(
        solvers.gauss_seidel, A, sweep="symmetric", reorder=reorder, tile_bytes=2000
    )
    assert system[2] @ (M @ exact) == pytest.approx(exact @ (M @ system[2]))
    plain, preconditioned = [], []
    extra = {"callback_type": "pr_norm"} if method is gmres else {}
    method(A, A @ exact, rtol=1e-10, callback=plain.append, **extra)
    x, status = method(A, A @ exact, rtol=1e-10, M=M, callback=preconditioned.append, **extra)
    assert status == 0
    assert_allclose(x, exact, atol=1e-8)
    assert len(preconditioned) < len(plain) / 2


def test_a_real_operator_takes_complex_and_integer_vectors(system):
    A, u, v = system
    M = solvers.as_operator(solvers.jacobi, A, 2)
    assert_allclose(M @ (u + 1j * v), M @ u + 1j * (M @ v))
    assert_array_equal(M @ np.arange(360), M @ np.arange(360.0))


@pytest.mark.parametrize("smoother", [solvers.jacobi, solvers.gauss_seidel])
def test_it_holds_a_snapshot(system, smoother):
    A, b, _ = system
    M = solvers.as_operator(smoother, A, 3)
    before = M @ b
    A.data *= 2
    assert_array_equal(M @ b, before)
    A.data = 2 * A.data
    assert_array_equal(M @ b, before)
    assert_allclose(solvers.as_operator(smoother, A, 3) @ b, before / 4)


def test_errors_come_when_it_is_made(system):
    A = system[0]
    with pytest.raises(TypeError, match="must be a smoother"):
        solvers.as_operator(A, solvers.jacobi)
    with pytest.raises(TypeError, match="sweeps"):
        solvers.as_operator(solvers.jacobi, A, sweeps=2)
    A[5, 5] = 0
    with pytest.raises(ValueError, match="row 5 "):
        solvers.as_operator(solvers.jacobi, A)
