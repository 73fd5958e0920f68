"""Decorated loops against plain ones, on every public matrix on which Jacobi is defined."""

import functools

import numba
import numpy as np
import pytest
from support import DATA, needs_data

from sparsetile import read_matrix, sparse_tile

pytestmark = needs_data

# The square, real ones with a full diagonal. The last test keeps this list complete.
MATRICES = [
    *("1138_bus.tar.gz", "Chem97ZtZ.tar.gz", "FEM_3D_thermal1.mat", "Journals.tar.gz"),
    *("add32.rua", "arc130.rua", "bcsstk02.rsa", "bcsstk16.mtx.gz", "bcsstk18.mtx.gz"),
    *("cage11.mat", "commanche_dual.rb", "ex15.mat", "mesh3e1.mtx", "nasa1824.mat"),
    *("raefsky1.mat", "shallow_water1.mat", "sherman3.mat", "wang4.mat"),
]
SCHEDULES = [
    ("serial", "levels"),
    ("doall", "levels"),
    ("tiled", "levels"),
    ("tiled", "parcubed"),
    ("tiled", "rectilinear"),
    ("serial", "parcubed"),
    ("serial", "rectilinear"),
    ("doall", "parcubed"),
    ("doall", "rectilinear"),
]
SWEEPS, TILES = 5, 256


@sparse_tile
def array_jacobi(A, b, x, sweeps):
    dinv = 0.9 / A.diagonal()
    for _ in range(sweeps):
        x += dinv * (b - A @ x)


@sparse_tile
def two_sweeps(indptr, indices, data, d, f, u, v):
    for i in range(len(f)):
        s = f[i]
        for k in range(indptr[i], indptr[i + 1]):
            s -= data[k] * u[indices[k]]
        v[i] = u[i] + s / d[i]
    for i in range(len(f)):
        s = f[i]
        for k in range(indptr[i], indptr[i + 1]):
            s -= data[k] * v[indices[k]]
        u[i] = v[i] + s / d[i]


@sparse_tile
def textbook_jacobi(indptr, indices, data, b, x, new, sweeps):
    for _ in range(sweeps):
        for i in range(len(b)):
            total, diagonal = 0.0, 0.0
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if j != i:
                    total += data[k] * x[j]
                else:
                    diagonal = data[k]
            new[i] = (b[i] - total) / diagonal
        x[:] = new


@sparse_tile
def gauss_seidel(indptr, indices, data, d, b, x, sweeps):
    for _ in range(sweeps):
        for i in range(len(b)):
            s = b[i]
            for k in range(indptr[i], indptr[i + 1]):
                s -= data[k] * x[indices[k]]
            x[i] += s / d[i]


# Each loop's arguments, given the matrix, the right-hand side, and a vector that it may change.
LOOPS = {
    array_jacobi: lambda A, b, x: (A, b, x, SWEEPS),
    two_sweeps: lambda A, b, x: (A.indptr, A.indices, A.data, A.diagonal(), b, x, 0 * x),
    textbook_jacobi: lambda A, b, x: (A.indptr, A.indices, A.data, b, x, 0 * x, SWEEPS),
    gauss_seidel: lambda A, b, x: (A.indptr, A.indices, A.data, A.diagonal(), b, x, SWEEPS),
}


@functools.cache
def plain(loop):
    """Python would take minutes over the explicit loops, so numba runs them as written."""
    return loop.py_func if loop is array_jacobi else numba.njit(loop.py_func)


@pytest.fixture(scope="module", params=MATRICES)
def A(request):
    return read_matrix(DATA / "matrices" / request.param)


@pytest.mark.parametrize("loop", LOOPS, ids=lambda loop: loop.__name__)
def test_every_executor_and_seed_gives_the_plain_result(A, loop):
    b, start = np.random.default_rng(0).standard_normal((2, A.shape[0]))
    expected, results = start.copy(), []
    plain(loop)(*LOOPS[loop](A, b, expected))
    tile_bytes = (12 * A.nnz + 24 * len(b)) // TILES
    for executor, seed in SCHEDULES:
        tiled = loop.with_options(
            executor=executor, partitioner=seed, tile_bytes=tile_bytes, threads=2
        )
        results.append(x := start.copy())
        arguments = LOOPS[loop](A, b, x)
        if executor == "tiled":
            plan = tiled.plan(*arguments)
            assert plan.check()
            assert plan.report().notes == []
            assert plan.report().tiles >= min(10, len(b) // 100), seed
        tiled(*arguments)
        np.testing.assert_array_equal(x, results[0], f"{executor}, seeded by {seed}")
    # Row by row, for the solutions of badly scaled matrices span many orders of magnitude.
    terms = abs(expected) + (abs(b) + abs(A) @ abs(expected)) / abs(A.diagonal())
    assert (abs(results[0] - expected) / terms).max() < 1e-9


def test_no_other_matrix_is_square_and_real_with_a_full_diagonal():
    paths = (path for path in (DATA / "matrices").iterdir() if path.suffix != ".csv")
    for path in (path for path in paths if path.name not in MATRICES):
        A = read_matrix(path)
        assert A.shape[0] != A.shape[1] or A.dtype.kind == "c" or not A.diagonal().all(), path.name
