"""Decorated functions and small problems for the tests of the runtime and of plans."""

import copy
import os
import subprocess
import sys
import textwrap

import numpy as np
import scipy.sparse as sp
from support import ROOT

from sparsetile import sparse_tile

TINY_TILES = {"executor": "tiled", "tile_bytes": 2000, "threads": 3}


@sparse_tile
def jacobi(A, b, x, sweeps, omega=1.0):
    dinv = omega / A.diagonal()
    for _ in range(sweeps):
        x += dinv * (b - A @ x)
    return x


@sparse_tile
def richardson(A, b, x, sweeps, omega=0.1):
    for _ in range(sweeps):
        x += omega * (b - A @ x)
    return x


@sparse_tile
def textbook_jacobi(A, b, x, sweeps):
    new = np.empty_like(x)
    for _ in range(sweeps):
        for i in range(A.shape[0]):
            total = 0.0
            for k in range(A.indptr[i], A.indptr[i + 1]):
                j = A.indices[k]
                if j != i:
                    total += A.data[k] * x[j]
                else:
                    diagonal = A.data[k]
            new[i] = (b[i] - total) / diagonal
        x[:] = new
    return x


@sparse_tile
def gauss_seidel(A, b, x, sweeps):
    for _ in range(sweeps):
        for i in range(A.shape[0]):
            rest = b[i]
            for k in range(A.indptr[i], A.indptr[i + 1]):
                rest -= A.data[k] * x[A.indices[k]]
            x[i] += rest / 8
    return x


@sparse_tile
def diffuse(edges, w, u, flux, steps):
    for _ in range(steps):
        for e in range(len(edges)):
            a, b = edges[e, 0], edges[e, 1]
            q = w[e] * (u[b] - u[a])
            flux[a] += q
            flux[b] -= q
        u += 0.1 * flux
        flux[:] = 0.0
    return u


@sparse_tile
def converge(A, b, x, tolerance, most=1000):
    norms = []
    for step in range(most):  # noqa: B007
        r = b - A @ x
        norm = np.linalg.norm(r)
        norms.append(norm)
        if norm < tolerance:
            break
        x += 0.1 * r
    return step, norms, r


@sparse_tile
def conjugate_gradients(A, b, x, steps):
    r = b - A @ x
    p, rho = r.copy(), r @ r
    for _ in range(steps):
        q = A @ p
        alpha = rho / (p @ q)
        x += alpha * p
        r -= alpha * q
        rho, previous = r @ r, rho
        p = r + (rho / previous) * p
    return rho


def grid(side=20, seed=0):
    """Symmetric and diagonally dominant, with random values. Shuffled, so that it is renumbered."""
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    order = np.random.default_rng(side).permutation(side**2)
    links = sp.kronsum(line, line, format="csr")[order][:, order].sorted_indices()
    links.data = -np.random.default_rng(seed).uniform(0.2, 0.5, links.nnz)
    return sp.csr_array(links + links.T + 5 * sp.eye_array(side**2))


def system(side=20, seed=0):
    b, x = np.random.default_rng(seed).random((2, side**2))
    return grid(side, seed), b.copy(), x.copy()


def mesh(side=20, seed=0):
    edges = np.column_stack(sp.triu(grid(side), 1).nonzero())
    random = np.random.default_rng(seed).random
    return edges, random(len(edges)), random(side**2), np.zeros(side**2)


def fresh(function, **options):
    """The function with no inspection or replay left from another test."""
    return sparse_tile(function.py_func, **options)


def assert_close(actual, expected):
    if isinstance(expected, tuple | list):
        assert len(actual) == len(expected)
        for pair in zip(actual, expected, strict=True):
            assert_close(*pair)
    elif sp.issparse(expected):
        assert_close(actual.toarray(), expected.toarray())
    elif isinstance(expected, np.ndarray | np.number | float | int):
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-12)
    elif expected is None:
        assert actual is None


def assert_as_plain(function, *args, through=None):
    """Call it, or the plan `through`, on these very arguments, and the plain function on copies."""
    twins = copy.deepcopy(args)
    expected = function.py_func(*twins)
    assert_close((through or function)(*args), expected)
    assert_close(args, twins)


def start_script(folder, text, name="script.py", **environment):
    """A new Python process, which can import this module."""
    (path := folder / name).write_text(textwrap.dedent(text))
    paths = os.pathsep.join(map(str, (ROOT, ROOT / "tests")))
    environment = os.environ | {"PYTHONPATH": paths} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, path], env=environment, **pipes)


def output_of(process):
    """What it printed. It must end well, and say nothing on stderr."""
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert (process.returncode, errors) == (0, "")
    return output
