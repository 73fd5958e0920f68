"""What sparsetile is timed against, each as fast as its users could make it, and how."""

import ctypes
import platform
import sys
import time
from pathlib import Path
from statistics import geometric_mean as geometric_mean
from statistics import median

import numba
import numpy as np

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


class _MatrixKind(ctypes.Structure):
    _fields_ = (("type", ctypes.c_int), ("fill", ctypes.c_int), ("diagonal", ctypes.c_int))


class MklMatrix:
    """MKL's inspector-executor product, told to expect many calls, and optimized."""

    library = next(Path(sys.prefix, "lib").glob("libmkl_rt.so*"), None)
    GENERAL, AS_IT_IS = _MatrixKind(20, 42, 50), 10

    def __init__(self, A):
        self.mkl, self.handle = ctypes.CDLL(str(self.library)), ctypes.c_void_p()
        indptr = A.indptr.astype(np.int32)
        self.arrays = indptr[:-1], indptr[1:], A.indices.astype(np.int32), A.data
        pointers = (array.ctypes for array in self.arrays)
        statuses = [
            self.mkl.mkl_sparse_d_create_csr(ctypes.byref(self.handle), 0, *A.shape, *pointers),
            self.mkl.mkl_sparse_set_mv_hint(self.handle, self.AS_IT_IS, self.GENERAL, 10_000),
            self.mkl.mkl_sparse_optimize(self.handle),
        ]
        if any(statuses):
            raise RuntimeError(f"MKL returned {statuses}")

    def multiply(self, x, out):
        one, zero = ctypes.c_double(1), ctypes.c_double(0)
        arguments = self.AS_IT_IS, one, self.handle, self.GENERAL, x.ctypes, zero, out.ctypes
        self.mkl.mkl_sparse_d_mv(*arguments)

    def __del__(self):
        self.mkl.mkl_sparse_destroy(self.handle)


def mkl_products(A, count):
    """Only the products, with no vector update: a floor under anything built on MKL."""
    if MklMatrix.library is None:
        return {}
    matrix, x, out = MklMatrix(A), np.ones(A.shape[1]), np.zeros(A.shape[0])
    return {"MKL": lambda: [matrix.multiply(x, out) for _ in range(count)]}


def parallel_jacobi(A, b, sweeps):
    """The prange loop and MKL. Their set-up is not timed."""
    arrays = *unsigned_csr(A), 1 / A.diagonal(), b, np.zeros_like(b), np.zeros_like(b)
    return {"prange": lambda: prange_jacobi(*arrays, sweeps), **mkl_products(A, sweeps)}
