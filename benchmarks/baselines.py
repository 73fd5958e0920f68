"""What sparsetile is timed against, each as fast as its users could make it, and how."""

import math
import platform
import sys
import time
from pathlib import Path
from statistics import geometric_mean as geometric_mean
from statistics import median

import numba
import numpy as np

from sparsetile.cli.peers import COOL_DOWN, MklMatrix, prange_jacobi, unsigned_csr


def in_turns(contestants, rounds, cool_down=COOL_DOWN):
    """The median seconds of each callable. All take turns, after a round to warm up."""
    seconds = {name: [] for name in contestants}
    for _ in range(1 + rounds):
        for name, run in contestants.items():
            start = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - start)
            time.sleep(cool_down)
    return {name: median(taken[1:]) for name, taken in seconds.items()}


def hardware():
    names = [
        line.partition(":")[2].strip()
        for line in (
            Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
        ).splitlines()
        if line.startswith("model name")
    ]
    target = numba.config.CPU_NAME or "host"
    return f"{names[0] if names else platform.machine()}, code for the {target} CPU"


def print_table(header, rows):
    """As Markdown."""
    print("| " + " | ".join(header) + " |")
    print("|---|" + "--:|" * (len(header) - 1))
    for row in rows:
        print_row(row)


def print_row(cells):
    shown = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(shown) + " |", flush=True)


@numba.njit(parallel=True)
def prange_block_jacobi(indptr, indices, data, dinv, b, x, spare, sweeps):
    for _ in range(sweeps):
        for row in numba.prange(len(b)):
            rest = spare[row]
            for column in range(len(rest)):
                rest[column] = b[row, column]
            for entry in range(indptr[row], indptr[row + 1]):
                value, other = data[entry], x[indices[entry]]
                for column in range(len(rest)):
                    rest[column] -= value * other[column]
            for column in range(len(rest)):
                rest[column] = x[row, column] + dinv[row] * rest[column]
        x, spare = spare, x


def mkl_products(A, count, row=(), symmetric=False):
    """Only the products, with no vector update: a floor under anything built on MKL."""
    if MklMatrix.library is None:
        return {}
    matrix = MklMatrix(A, math.prod(row), symmetric)
    x = np.random.default_rng(0).random((A.shape[1], *row)).astype(A.dtype)
    matrix.multiply(x, out := np.zeros((A.shape[0], *row), A.dtype))
    np.testing.assert_allclose(out, A @ x, atol=1e-3 * abs(out).max())
    name = "MKL, symmetric" if symmetric else "MKL"
    return {name: lambda: [matrix.multiply(x, out) for _ in range(count)]}


def parallel_jacobi(A, b, sweeps):
    """The prange loop and MKL, for a vector or a block. Their set-up is not timed."""
    arrays = *unsigned_csr(A), 1 / A.diagonal(), b, np.zeros_like(b), np.zeros_like(b)
    loop = prange_jacobi if b.ndim == 1 else prange_block_jacobi
    return {"prange": lambda: loop(*arrays, sweeps), **mkl_products(A, sweeps, b.shape[1:])}
