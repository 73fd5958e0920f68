"""From stored arrays to the one form that every reader returns."""

from typing import TypeAlias

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array, issparse, sparray

from sparsetile.kernels.formats.validation import first_decrease, first_outside
from sparsetile.readers import memory
from sparsetile.readers.errors import ContentError

Matrix: TypeAlias = np.ndarray | sparray  # always two-dimensional

_FEW_COLUMNS, _FEW_VALUES = 16, 2**21


def index_type(*sizes: int) -> type[np.signedinteger]:
    return np.int32 if max(sizes) < 2**31 - 1 else np.int64


def as_floats(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biufc":
        raise ContentError(f"the array holds {values.dtype}, not numbers")
    with np.errstate(all="ignore"):
        return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)


def to_sparse(matrix: Matrix) -> csr_array:
    """Sorted CSR in double precision, without duplicates or stored zeros."""
    memory.check_matrix(matrix.shape, 0)
    A = csr_array(matrix if issparse(matrix) else as_floats(matrix))
    A.data = as_floats(A.data)
    A.sum_duplicates()
    if not A.data.all():
        A.eliminate_zeros()
    index = index_type(A.nnz, *A.shape)
    A.indptr, A.indices = A.indptr.astype(index, copy=False), A.indices.astype(index, copy=False)
    return A


def is_wide_and_sparse(matrix: Matrix) -> bool:
    """Whether making it dense would take much memory, most of it for zeros."""
    rows, columns = matrix.shape
    if isinstance(matrix, np.ndarray) or columns <= _FEW_COLUMNS:
        return False
    return rows * columns > max(_FEW_VALUES, 4 * matrix.nnz)


def to_dense(matrix: Matrix) -> np.ndarray:
    rows, columns = matrix.shape
    memory.check_bytes(16 * rows * columns, f"a dense {rows:,} x {columns:,} array")
    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return np.require(as_floats(dense), requirements=["C", "W", "A"])


def check_pointers(pointers: np.ndarray, entries: int, line: int | None = None) -> None:
    """SciPy's compiled code trusts these, so a bad one would crash the process."""
    if pointers[0] != 0 or first_decrease(pointers) is not None:
        raise ContentError("the pointers do not rise from the first entry", line)
    if pointers[-1] != entries:
        raise ContentError(f"the pointers cover {pointers[-1]:,} entries, not {entries:,}", line)


def from_columns(
    shape: tuple[int, int], pointers: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> csr_array:
    """Check compressed columns, counted from zero, and turn them into rows."""
    memory.check_matrix(shape, len(rows))
    if pointers.dtype.kind not in "iu" or rows.dtype.kind not in "iu":
        raise ContentError("the indices of the matrix are not integers")
    if pointers.shape != (shape[1] + 1,) or rows.ndim != 1 or rows.shape != values.shape:
        raise ContentError("the arrays of the matrix do not match its size")
    check_pointers(pointers, len(rows))
    if first_outside(rows, shape[0]) is not None:
        raise ContentError(f"a row index is outside the matrix's {shape[0]:,} rows")
    index = index_type(len(rows), *shape)
    arrays = as_floats(values), rows.astype(index, copy=False), pointers.astype(index, copy=False)
    return csc_array(arrays, shape=shape).tocsr()


def from_entries(
    shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> csr_array | csc_array:
    """From indices that are known to be in range. Most files are in order, and need no sorting."""
    orders = (csr_array, rows, columns, shape[0]), (csc_array, columns, rows, shape[1])
    for compressed, major, minor, size in orders:
        if len(major) and not np.any(major[1:] < major[:-1]):
            ends = np.append(np.flatnonzero(major[1:] != major[:-1]), len(major) - 1)
            pointers = np.zeros(size + 1, index_type(len(major), *shape))
            pointers[major[ends] + 1] = ends + 1
            A = compressed((values, minor, np.maximum.accumulate(pointers)), shape=shape)
            A.sum_duplicates()
            return A
    return coo_array((values, (rows, columns)), shape=shape).tocsr()


def mirror(values: np.ndarray, symmetry: str) -> np.ndarray:
    """The values that a symmetry implies on the other side of the diagonal."""
    if symmetry == "skew-symmetric":
        return -values
    return values.conj() if symmetry == "hermitian" else values


def add_other_triangle(stored: csr_array | csc_array, symmetry: str, remedy: str) -> Matrix:
    """Each pair of entries may be stored in either triangle, but in only one."""
    if symmetry == "general":
        return stored
    if symmetry == "skew-symmetric" and stored.diagonal().any():
        raise ContentError(f"the matrix is labelled {symmetry}, but its diagonal is not zero")
    stored.sum_duplicates()
    stored, other = stored.tocsr(), stored.T.tocsr()
    rows = np.flatnonzero(np.diff(other.indptr))
    firsts, lasts = other.indptr[rows], other.indptr[rows + 1] - 1
    if np.all(other.indices[firsts] >= rows):
        other.data[firsts[other.indices[firsts] == rows]] = 0
    elif np.all(other.indices[lasts] <= rows):
        other.data[lasts[other.indices[lasts] == rows]] = 0
    else:
        other.data[other.tocoo(copy=False).row == other.indices] = 0
        twice = (stored != 0).multiply(other != 0).tocoo()
        if twice.nnz:
            i, j = twice.row[0] + 1, twice.col[0] + 1
            raise ContentError(
                f"the matrix is labelled {symmetry}, but stores both ({i}, {j}) and ({j}, {i}); "
                f"if it is stored in full, {remedy}"
            )
    other.data = mirror(other.data, symmetry)
    return stored + other


def from_cells(nodes: int, pointers: np.ndarray, members: np.ndarray, diagonal: bool) -> csr_array:
    """Ones between the nodes that share a cell. Cell c has members[pointers[c]:pointers[c + 1]]."""
    sizes = np.diff(pointers).astype(float)
    memory.check_bytes(int(sizes @ sizes) * 4, "joining the nodes of each cell")
    incidence = from_columns((nodes, len(sizes)), pointers, members, np.ones(len(members)))
    joined = incidence @ incidence.T
    joined.data[:] = 1
    if not diagonal:
        joined.data[joined.tocoo(copy=False).row == joined.indices] = 0
    return joined
