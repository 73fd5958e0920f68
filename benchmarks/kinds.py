"""Jacobi on other kinds of data: repeated values, complex numbers, float32, blocks of vectors.

    python benchmarks/kinds.py [CASE ...] [--rounds 3] [--baseline-sweeps 16]

It is timed as in jacobi.py. MKL and the prange loop get the same type and block.
"""

import argparse
import time

import matrices
import numba
import numpy as np
import scipy.sparse as sp
from baselines import hardware, in_turns, parallel_jacobi, print_row, print_table
from jacobi import jacobi
from pyamg.gallery import poisson

from sparsetile import sparse_tile

SIDE = 1500
SWEEPS = 64


@sparse_tile
def block_jacobi(A, B, X, sweeps):
    dinv = 1 / A.diagonal()[:, None]
    for _ in range(sweeps):
        X += dinv * (B - A @ X)
    return X


@numba.njit(parallel=True)
def matrix_free(b, x, spare, sweeps):
    """The five-point stencil, on grids with a rim of zeros."""
    for _ in range(sweeps):
        for i in numba.prange(1, len(x) - 1):
            above, here, below, f, out = x[i - 1], x[i], x[i + 1], b[i], spare[i]
            for j in range(len(here) - 2):
                around = above[j + 1] + here[j] + here[j + 2] + below[j + 1]
                out[j + 1] = 0.25 * (f[j + 1] + around)
        x, spare = spare, x


def graph_laplacian():
    links = matrices.load("thermal2_like")
    links.data[:] = 1
    return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)


def complex_like(name):
    A = matrices.load(name).astype(complex)
    A.data *= np.exp(0.1j * np.random.default_rng(0).random(A.nnz))
    return A


# name: (the matrix, the number of vectors or None)
CASES = {
    "poisson_2d": (lambda: poisson((SIDE, SIDE), format="csr"), None),
    "poisson_3d": (lambda: poisson((128,) * 3, format="csr"), None),
    "graph_laplacian": (graph_laplacian, None),
}
for name in ("pwtk_like", "thermal2_like"):
    CASES[f"{name}:complex"] = lambda name=name: complex_like(name), None
    CASES[f"{name}:float32"] = lambda name=name: matrices.load(name).astype(np.float32), None
    CASES |= {f"{name}:{k}": (lambda name=name: matrices.load(name), k) for k in (3, 4, 8, 16)}


def measure(name, args):
    make, width = CASES[name]
    A, function = sp.csr_array(make()), block_jacobi if width else jacobi
    b = np.random.default_rng(0).random((A.shape[0], *[width] * bool(width))).astype(A.dtype)
    ours, x = sparse_tile(function.py_func, threads=args.threads), np.zeros_like(b)
    for _ in range(2):  # enough work to pack the matrix
        ours(A, b, x, SWEEPS)
    found, expected = (f(A, b, np.zeros_like(b), 12) for f in (ours, function.py_func))
    np.testing.assert_allclose(found, expected, rtol=1000 * np.finfo(A.dtype).eps)
    peers = parallel_jacobi(A, b, args.baseline_sweeps)
    if name == "poisson_2d":
        grids = np.pad(b.reshape(SIDE, SIDE), 1), *np.zeros((2, SIDE + 2, SIDE + 2))
        peers["matrix-free"] = lambda: matrix_free(*grids, args.baseline_sweeps)
    seconds = in_turns(peers | {"default": lambda: ours(A, b, x, SWEEPS)}, args.rounds)
    ms = {key: 1e3 * seconds[key] / args.baseline_sweeps for key in peers}
    return ms | {"default": 1e3 * seconds["default"] / SWEEPS}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--baseline-sweeps", type=int, default=16)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    numba.set_num_threads(min(args.threads, numba.config.NUMBA_NUM_THREADS))
    print(f"{hardware()}; {args.threads} threads; {time.strftime('%F')}; milliseconds a sweep\n")
    columns = "prange", "MKL", "matrix-free", "default"
    print_table(["case", *columns, "over the faster of prange and MKL"], [])
    for name in args.names or CASES:
        ms = measure(name, args)
        ratio = min(ms["prange"], ms.get("MKL", np.inf)) / ms["default"]
        print_row([name, *(ms.get(column, "") for column in columns), ratio])


if __name__ == "__main__":
    main()
