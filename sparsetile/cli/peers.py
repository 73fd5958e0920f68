"""The threaded loops that a user could write in our place: numba's `prange`, and MKL's product."""

import ctypes
import sys
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp

from sparsetile.cli.output import complain
from sparsetile.kernels.backend.jit import parallel

COOL_DOWN = 0.25
"""Seconds. OpenMP's threads spin for 0.2 after their work, which would slow the next contestant."""


def peers_of(
    A: sp.csr_array, x: np.ndarray, b: np.ndarray, dinv: np.ndarray, sweeps: int, threads: int
) -> dict[str, Callable[[], Any]]:
    """Each does the work of so many Jacobi sweeps on `x`. MKL does the products alone."""
    arrays, spare = (*unsigned_csr(A), dinv, b, x), np.empty_like(x)
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    found = {"prange": lambda: prange_jacobi(*arrays, spare, sweeps)}
    if MklMatrix.library is not None and A.dtype.char in _MKL_TYPES:
        try:
            matrix = MklMatrix(A, threads=threads)
        except (OSError, RuntimeError) as error:
            complain(f"mkl is left out: {error}")
            return found

        def products() -> None:
            for _ in range(sweeps):
                matrix.multiply(b, spare)

        found["mkl"] = products
    return found


def unsigned_csr(A: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unsigned indices spare numba a test for negative ones, which would halve its speed."""
    return A.indptr.astype(np.uint32), A.indices.astype(np.uint32), A.data


@parallel
def prange_jacobi(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    dinv: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    spare: np.ndarray,
    sweeps: int,
) -> np.ndarray:
    """Returns `x` or `spare`, whichever holds the last iterate."""
    for _ in range(sweeps):
        for row in numba.prange(len(b)):
            rest = b[row]
            for entry in range(indptr[row], indptr[row + 1]):
                rest -= data[entry] * x[indices[entry]]
            spare[row] = x[row] + dinv[row] * rest
        x, spare = spare, x
    return x


class _MatrixKind(ctypes.Structure):
    _fields_ = (("type", ctypes.c_int), ("fill", ctypes.c_int), ("diagonal", ctypes.c_int))


class _Complex(ctypes.Structure):
    _fields_ = (("real", ctypes.c_double), ("imag", ctypes.c_double))


_MKL_TYPES = {"f": ("s", ctypes.c_float), "d": ("d", ctypes.c_double), "D": ("z", _Complex)}
_GENERAL, _UPPER, _AS_IT_IS, _BY_ROWS = _MatrixKind(20, 42, 50), _MatrixKind(21, 41, 50), 10, 101
_EXPECTED_CALLS = 10_000


class MklMatrix:
    """MKL's inspector-executor product, told to expect many calls, and optimized.

    It is for `width` vectors at a time. If `symmetric`, it stores the upper triangle only.
    """

    library = next(Path(sys.prefix, "lib").glob("libmkl_rt.so*"), None)
    """Where `pip install mkl` puts it, or None."""

    def __init__(
        self, A: sp.csr_array, width: int = 1, symmetric: bool = False, threads: int | None = None
    ) -> None:
        self._mkl, self._handle = ctypes.CDLL(str(self.library)), ctypes.c_void_p()
        (self._letter, self._number), self._width = _MKL_TYPES[A.dtype.char], width
        A, self._kind = (sp.triu(A, format="csr"), _UPPER) if symmetric else (A, _GENERAL)
        if threads:
            self._mkl.MKL_Set_Num_Threads(threads)
        indptr = A.indptr.astype(np.int32)
        self._arrays = indptr[:-1], indptr[1:], A.indices.astype(np.int32), A.data
        pointers = (array.ctypes for array in self._arrays)
        self._call(f"{self._letter}_create_csr", ctypes.byref(self._handle), 0, *A.shape, *pointers)
        weakref.finalize(self, self._mkl.mkl_sparse_destroy, self._handle)
        hint, block = ("set_mv_hint", ()) if width == 1 else ("set_mm_hint", (_BY_ROWS, width))
        self._call(hint, self._handle, _AS_IT_IS, self._kind, *block, _EXPECTED_CALLS)
        self._call("optimize", self._handle)

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        head, zero = (_AS_IT_IS, self._number(1), self._handle, self._kind), self._number(0)
        if (width := self._width) == 1:
            self._call(f"{self._letter}_mv", *head, x.ctypes, zero, out.ctypes)
        else:
            block = _BY_ROWS, x.ctypes, width, width, zero, out.ctypes, width
            self._call(f"{self._letter}_mm", *head, *block)

    def _call(self, name: str, *args: Any) -> None:
        if status := getattr(self._mkl, f"mkl_sparse_{name}")(*args):
            raise RuntimeError(f"MKL's mkl_sparse_{name} returned the status {status}")
