"""A matrix's diagonal, or its diagonal blocks, and the rest of it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.backend.jit import portable
from sparsetile.kernels.formats import patterns
from sparsetile.kernels.formats.validation import check_offsets, checked_arrays
from sparsetile.kernels.support.limits import default_threads


def diagonal(A: Any, summed: bool = True) -> np.ndarray:
    """`patterns.diagonal` of a CSR matrix, which must have as many offsets as its shape says."""
    check_offsets(A.indptr, A.shape[0], min(len(A.indices), len(A.data)))
    return patterns.diagonal(A.indptr, A.indices, A.data, summed, default_threads())[0]


def without_zeros(diagonal: np.ndarray, explain: Callable[..., str] | None = None) -> np.ndarray:
    """The diagonal itself, if a method can divide by it.

    `explain` words the error in place of the solvers, given the rows that have a zero.
    """
    if not diagonal.all():
        zeros = np.flatnonzero(diagonal == 0)
        others = f", and so do {len(zeros) - 1:,} more" if len(zeros) > 1 else ""
        message = (
            f"row {zeros[0]} (counting from 0) has a zero or missing diagonal entry{others}: "
            "this method divides by the diagonal"
        )
        raise ValueError(explain(zeros) if explain else message)
    return diagonal


def blocks_of(A: Any, blocksize: int) -> np.ndarray:
    """The diagonal blocks of a CSR matrix, in the shape of pyamg's `Dinv`."""
    rows = A.shape[0]
    check_offsets(A.indptr, rows, min(len(A.indices), len(A.data)))
    blocks = np.zeros((rows // blocksize, blocksize, blocksize), np.result_type(A.dtype, 1.0))
    _gather_blocks(A.indptr, A.indices, A.data, blocks.reshape(rows, blocksize))
    return blocks


def outside_blocks(A: Any, blocksize: int) -> sp.csr_array:
    """A CSR matrix without its diagonal blocks. Zeros in their place would turn inf into NaN."""
    indptr, columns, data = checked_arrays(A.indptr, A.indices, A.data, A.shape)
    block_rows = (np.arange(A.shape[0], dtype=np.int32) // blocksize).repeat(np.diff(indptr))
    kept = np.flatnonzero(columns // blocksize != block_rows)
    indptr = np.searchsorted(kept, indptr).astype(np.int32)
    return sp.csr_array((data[kept], columns[kept], indptr), shape=A.shape)


def are_inverses(inverses: np.ndarray, blocks: np.ndarray) -> bool:
    """Up to the rounding of their product."""
    size = blocks.shape[1]
    errors = abs(inverses @ blocks - np.eye(size, dtype=blocks.dtype))
    scales = (abs(inverses) @ abs(blocks)).max(axis=(1, 2), keepdims=True)
    return bool((errors <= 16 * size * np.finfo(blocks.dtype).eps * scales).all())


def inverted(blocks: np.ndarray) -> np.ndarray:
    blocksize = blocks.shape[1]
    try:
        return np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        first = int(np.argmax(np.linalg.slogdet(blocks).sign == 0)) * blocksize
        raise ValueError(
            f"the diagonal block of rows {first} to {first + blocksize - 1} (counting from 0) is "
            "singular: choose another blocksize, or pass its pseudo-inverse in Dinv"
        ) from None


def block_diagonal(blocks: np.ndarray) -> sp.csr_array:
    """Zeros stay, so that the pattern depends only on the shape."""
    count, size, _ = blocks.shape
    columns = np.arange(count * size).reshape(count, size).repeat(size, axis=0).ravel()
    arrays = blocks.flatten(), columns, np.arange(0, blocks.size + 1, size)
    return sp.csr_array(arrays, shape=(count * size, count * size))


@portable
def _gather_blocks(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, block_rows: np.ndarray
) -> None:
    rows, size = block_rows.shape
    for row in range(rows):
        first = row - row % size
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            if first <= indices[k] < first + size:
                block_rows[row, np.int64(indices[k]) - first] += data[k]
