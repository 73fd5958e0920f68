"""The checks of a sparse matrix's index arrays.

Compiled code, ours and SciPy's, trusts these arrays, so a bad one would crash the process. The
readers use this module too, so it must not import numba.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.support.threads import on_threads, threads_for

LARGEST_SET = 2**31 - 64
MOST_ENTRIES = 2**31 - 1


def first_decrease(indptr: np.ndarray) -> int | None:
    """The first position whose offset is below the one before, if there is any."""
    falls = indptr[1:] < indptr[:-1]
    return int(falls.argmax()) + 1 if falls.any() else None


def first_outside(indices: np.ndarray, limit: int, threads: int | None = 1) -> int | None:
    """The position of the first index that is negative or not below `limit`, if there is any."""
    if indices.itemsize >= 4 and limit <= LARGEST_SET:
        # Negative indices look huge as unsigned ones, so one pass rules out both faults.
        unsigned = indices.view(indices.dtype.str.replace("i", "u"))
        shares = np.array_split(unsigned, threads_for(len(indices), threads))
        if max(on_threads(len(shares), lambda i, _: shares[i].max(initial=0))) < limit:
            return None
    outside = (indices < 0) | (indices >= limit)
    return int(outside.argmax()) if outside.any() else None


def check_offsets(indptr: np.ndarray, rows: int, entries: int) -> None:
    if indptr.dtype.kind not in "iu" or indptr.shape != (rows + 1,):
        raise ValueError(f"indptr must be {rows + 1} integers, not {indptr.size} of {indptr.dtype}")
    if (position := first_decrease(indptr)) is not None:
        raise ValueError(f"indptr decreases at position {position}")
    if indptr[0] < 0 or indptr[-1] > entries:
        raise ValueError(
            f"indptr runs from {indptr[0]} to {indptr[-1]}, but there are {entries} stored entries"
        )
    if indptr[-1] > MOST_ENTRIES:
        raise ValueError(f"{indptr[-1]:,} entries are more than the {MOST_ENTRIES:,} supported")


def check_indices(indices: np.ndarray, limit: int, threads: int | None = 1) -> None:
    if indices.dtype.kind not in "iu" or indices.ndim != 1:
        raise ValueError(f"indices must be a 1-D array of integers, not of {indices.dtype}")
    if limit > LARGEST_SET:
        raise ValueError(f"{limit} rows or columns are more than the {LARGEST_SET} supported")
    if (entry := first_outside(indices, limit, threads)) is not None:
        raise IndexError(f"index {indices[entry]} of entry {entry} is outside 0 to {limit - 1}")


def checked_arrays(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, shape: Any, threads: int | None = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSR arrays, checked and trimmed to the entries in use. They may share the given memory."""
    check_offsets(indptr, shape[0], min(len(indices), len(data)))
    used = slice(int(indptr[0]), int(indptr[-1]))
    check_indices(indices[used], shape[1], threads)
    return indptr - indptr[0] if indptr[0] else indptr, indices[used], data[used]


def checked_matrix(matrix: Any, threads: int | None = None) -> Any:
    """A SciPy matrix in its own format, which is safe to convert. Any fault is a ValueError."""
    if matrix.format in ("csr", "csc", "bsr", "coo"):
        # This copies nothing. It checks the lengths of the arrays, and all the indices of COO.
        matrix = getattr(sp, f"{matrix.format}_array")(matrix)
    if matrix.format in ("csr", "csc", "bsr"):
        height, width = getattr(matrix, "blocksize", (1, 1))
        shape = matrix.shape[0] // height, matrix.shape[1] // width
        shape = shape[::-1] if matrix.format == "csc" else shape
        try:
            checked_arrays(matrix.indptr, matrix.indices, matrix.data, shape, threads)
        except IndexError as error:
            raise ValueError(f"the matrix is damaged: {error}") from None
    return matrix
