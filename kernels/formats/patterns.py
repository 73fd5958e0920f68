"""Checked CSR patterns: which elements of one set each element of another reaches."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.kernels.backend.intrinsics import prefetch
from sparsetile.kernels.backend.jit import compiled, inlined
from sparsetile.kernels.backend.simd import SEARCH_LANES, matches, trailing_zeros
from sparsetile.kernels.backend.switch import is_jit_disabled
from sparsetile.kernels.formats.validation import check_offsets
from sparsetile.kernels.support.threads import on_threads, threads_for

LAST, SUMMED, FIRST = range(3)
_ROWS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Pattern:
    """Offsets have 64 bits. Indices are unsigned, which spares compiled code the wraparound."""

    indptr: np.ndarray
    indices: np.ndarray
    columns: int

    @property
    def rows(self) -> int:
        return len(self.indptr) - 1

    @staticmethod
    def trusted(indptr: np.ndarray, indices: np.ndarray, columns: int) -> "Pattern":
        narrow = np.ascontiguousarray(indices[: indptr[-1]], np.int32).view(np.uint32)
        return Pattern(frozen(np.ascontiguousarray(indptr, np.int64)), frozen(narrow), columns)

    @staticmethod
    def of(matrix: Any) -> "Pattern":
        return Pattern.trusted(matrix.indptr, matrix.indices, matrix.shape[1])

    def row_of_entries(self) -> np.ndarray:
        return np.repeat(np.arange(self.rows, dtype=np.int32), np.diff(self.indptr))


def concatenated_ranges(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each range begins in the list of all, and that list."""
    offsets = np.concatenate([[0], np.cumsum(counts)])
    return offsets, np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view, so that writable and read-only inputs share one compiled function."""
    view = array.view()
    view.flags.writeable = False
    return view


def diagonal(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, duplicates: int, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each CSR row's diagonal entry, and whether it has one.

    Of `duplicates`, it takes the `LAST` (or False), the `SUMMED` (or True) or the `FIRST`.
    Unlike SciPy's method, it runs on threads, and checks the arrays that it follows.
    """
    if indices.dtype.kind not in "iu" or indices.ndim != 1 or data.ndim != 1:
        raise ValueError("a matrix's indices and data must have one axis, and integer indices")
    rows = len(indptr) - 1
    check_offsets(indptr, rows, min(len(indices), len(data)))
    if indices.itemsize < 4:  # a row's number must fit the type that it is compared in
        indices = indices.astype(np.int32)
    values, found = np.empty(rows, data.dtype), np.empty(rows, bool)
    arrays = (frozen(np.ascontiguousarray(array)) for array in (indptr, indices, data))
    if is_jit_disabled():
        return _diagonal_in_numpy(indptr, indices, data, duplicates)
    threads = threads_for(len(data), threads)
    on_threads(threads, _find_diagonal, *arrays, int(duplicates), values, found)
    return values, found


def _diagonal_in_numpy(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, duplicates: int
) -> tuple[np.ndarray, np.ndarray]:
    rows, used = len(indptr) - 1, slice(indptr[0], indptr[-1])
    row_of_entries = np.arange(rows).repeat(np.diff(indptr).astype(np.int64))
    is_diagonal = indices[used] == row_of_entries
    places, entries = row_of_entries[is_diagonal], data[used][is_diagonal]
    values, found = np.zeros(rows, data.dtype), np.bincount(places, minlength=rows) > 0
    if duplicates == SUMMED:
        np.add.at(values, places, entries)
    else:
        order = 1 if duplicates == LAST else -1
        values[places[::order]] = entries[::order]
    return values, found


@compiled
def _find_diagonal(
    thread: int,
    threads: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    duplicates: int,
    values: np.ndarray,
    found: np.ndarray,
) -> None:
    rows = len(values)
    first_row, last_row = rows * thread // threads, rows * (thread + 1) // threads
    places = np.empty(_ROWS_AT_ONCE, np.int64)
    for start in range(first_row, last_row, _ROWS_AT_ONCE):
        # Find a few rows' entries first and read them afterwards, so that the misses overlap.
        some_rows = range(start, min(start + _ROWS_AT_ONCE, last_row))
        for row in some_rows:
            places[row - start] = _only_match(
                indices, np.int64(indptr[row]), np.int64(indptr[row + 1]), row
            )
            prefetch(data, places[row - start])
        for row in some_rows:
            where = places[row - start]
            found[row], values[row] = where >= 0, data[where] if where >= 0 else 0
            if where < 0:
                for k in range(np.int64(indptr[row]), np.int64(indptr[row + 1])):
                    if indices[k] == row and not (duplicates == FIRST and found[row]):
                        values[row] = values[row] + data[k] if duplicates == SUMMED else data[k]
                        found[row] = True


@inlined
def _only_match(indices: np.ndarray, first: Any, last: Any, column: int) -> int:
    """The one entry with this column, or -1 if a search in vectors cannot tell."""
    count = where = 0
    while first < last and first + SEARCH_LANES <= len(indices):
        bits = matches(indices, first, column) & ((1 << min(last - first, SEARCH_LANES)) - 1)
        count += (bits != 0) + (bits & (bits - 1) != 0)
        where += first + trailing_zeros(bits) if bits else 0
        first += SEARCH_LANES
    return where if count == 1 and first >= last else -1
