"""The inverse of a matrix's diagonal, or of its diagonal blocks."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels import patterns
from sparsetile.kernels.jit import compiled
from sparsetile.kernels.threads import available_cpus


def diagonal(A: Any) -> np.ndarray:
    """Of a CSR matrix. Unlike SciPy's, it checks the offsets that it follows."""
    patterns.check_offsets(A.indptr, A.shape[0], min(len(A.indices), len(A.data)))
    return patterns.diagonal(A.indptr, A.indices, A.data, True, available_cpus())[0]


def row_weights(diagonal: np.ndarray, omega: Any, dtype: np.dtype[Any]) -> np.ndarray:
    """`omega / diagonal`, in no less than the precision of the unknowns."""
    if not diagonal.all():
        zeros = np.flatnonzero(diagonal == 0)
        others = f", and so do {len(zeros) - 1:,} more" if len(zeros) > 1 else ""
        raise ValueError(
            f"row {zeros[0]} (counting from 0) has a zero or missing diagonal entry{others}: "
            "this method divides by the diagonal"
        )
    kind = np.result_type(diagonal, np.finfo(dtype).dtype, omega)
    return np.divide(omega, diagonal, dtype=kind)


def inverse_blocks(A: Any, blocksize: int) -> np.ndarray:
    """The inverses of the diagonal blocks of a CSR matrix, as pyamg's `Dinv` has them."""
    rows = A.shape[0]
    patterns.check_offsets(A.indptr, rows, min(len(A.indices), len(A.data)))
    blocks = np.zeros((rows // blocksize, blocksize, blocksize), np.result_type(A.dtype, 1.0))
    _gather_blocks(A.indptr, A.indices, A.data, blocks.reshape(rows, blocksize))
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


@compiled
def _gather_blocks(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, block_rows: np.ndarray
) -> None:
    rows, size = block_rows.shape
    for row in range(rows):
        first = row - row % size
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            if first <= indices[k] < first + size:
                block_rows[row, np.int64(indices[k]) - first] += data[k]
