"""What sparsetile is timed against, each as fast as its users could make it, and how."""

import ctypes
import math
import platform
import sys
import time
from pathlib import Path
from statistics import geometric_mean as geometric_mean
from statistics import median

import numba
import numpy as np
import scipy.sparse as sp

# OpenMP threads spin for 0.2 s after their work, which would slow the next contestant.
COOL_DOWN = 0.25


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


def unsigned_csr(A):
    """Unsigned indices spare numba a test for negative ones, which would halve its speed."""
    return A.indptr.astype(np.uint32), A.indices.astype(np.uint32), A.data


@numba.njit(parallel=True)
def prange_jacobi(indptr, indices, data, dinv, b, x, spare, sweeps):
    for _ in range(sweeps):
        for row in numba.prange(len(b)):
            rest = b[row]
            for entry in range(indptr[row], indptr[row + 1]):
                rest -= data[entry] * x[indices[entry]]
            spare[row] = x[row] + dinv[row] * rest
        x, spare = spare, x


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


class _MatrixKind(ctypes.Structure):
    _fields_ = (("type", ctypes.c_int), ("fill", ctypes.c_int), ("diagonal", ctypes.c_int))


class _Complex(ctypes.Structure):
    _fields_ = (("real", ctypes.c_double), ("imag", ctypes.c_double))


class MklMatrix:
    """MKL's inspector-executor product, told to expect many calls, and optimized.

    It is for `width` vectors at a time. If `symmetric`, it stores the upper triangle only.
    """

    library = next(Path(sys.prefix, "lib").glob("libmkl_rt.so*"), None)
    GENERAL, UPPER, AS_IT_IS, BY_ROWS = _MatrixKind(20, 42, 50), _MatrixKind(21, 41, 50), 10, 101

    def __init__(self, A, width=1, symmetric=False):
        self.mkl, self.handle = ctypes.CDLL(str(self.library)), ctypes.c_void_p()
        types = {"f": ("s", ctypes.c_float), "d": ("d", ctypes.c_double), "D": ("z", _Complex)}
        (self.letter, self.number), self.width = types[A.dtype.char], width
        A, self.kind = (sp.triu(A, format="csr"), self.UPPER) if symmetric else (A, self.GENERAL)
        indptr = A.indptr.astype(np.int32)
        self.arrays = indptr[:-1], indptr[1:], A.indices.astype(np.int32), A.data
        pointers, use = (array.ctypes for array in self.arrays), (self.AS_IT_IS, self.kind)
        statuses = [
            self._typed("create_csr")(ctypes.byref(self.handle), 0, *A.shape, *pointers),
            self.mkl.mkl_sparse_set_mv_hint(self.handle, *use, 10_000)
            if width == 1
            else self.mkl.mkl_sparse_set_mm_hint(self.handle, *use, self.BY_ROWS, width, 10_000),
            self.mkl.mkl_sparse_optimize(self.handle),
        ]
        if any(statuses):
            raise RuntimeError(f"MKL returned {statuses}")

    def _typed(self, name):
        return getattr(self.mkl, f"mkl_sparse_{self.letter}_{name}")

    def multiply(self, x, out):
        head, zero = (self.AS_IT_IS, self.number(1), self.handle, self.kind), self.number(0)
        if (width := self.width) == 1:
            self._typed("mv")(*head, x.ctypes, zero, out.ctypes)
        else:
            self._typed("mm")(*head, self.BY_ROWS, x.ctypes, width, width, zero, out.ctypes, width)

    def __del__(self):
        self.mkl.mkl_sparse_destroy(self.handle)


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
