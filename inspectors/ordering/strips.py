"""Strips of consecutive rows that repeat one stencil. Kept whole, they need no gathers."""

import numpy as np

from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.backend.vector import LANES
from sparsetile.kernels.formats.patterns import Pattern, concatenated_ranges
from sparsetile.kernels.support.threads import on_threads, threads_for

_SAMPLES = 200
_LEAST_SHIFTED = 0.8
_SHORTEST, _LONGEST = 24, 512


def strip_starts(pattern: Pattern, block_rows: int, threads: int) -> np.ndarray | None:
    """The first row of each strip, then the row count. None unless the matrix is a stencil."""
    if pattern.rows != pattern.columns or pattern.rows < 2 * _SHORTEST:
        return None
    rows = np.random.default_rng(0).integers(1, pattern.rows, _SAMPLES)
    if _count_shifted(pattern.indptr, pattern.indices, rows) < _LEAST_SHIFTED * _SAMPLES:
        return None
    is_first = np.empty(pattern.rows, bool)
    count = threads_for(len(pattern.indices), threads)
    on_threads(count, _mark_line_starts, pattern.indptr, pattern.indices, is_first)
    lines = np.flatnonzero(is_first)
    if len(lines) * _SHORTEST > pattern.rows:
        lines = lines[:1]  # the stencil does not join a row to the next, so any cut will do
    lengths = np.diff(lines, append=pattern.rows)
    longest = min(max(block_rows // LANES, 2) * LANES, _LONGEST)
    shares = -(-lengths // longest)
    _, within = concatenated_ranges(np.zeros_like(shares), shares)
    return np.append(np.repeat(lines, shares) + longest * within, pattern.rows).astype(np.int32)


@compiled
def _count_shifted(indptr: np.ndarray, indices: np.ndarray, rows: np.ndarray) -> int:
    count = 0
    for row in rows:
        length = indptr[row + 1] - indptr[row]
        is_shifted = length > 0 and length == indptr[row] - indptr[row - 1]
        for k in range(indptr[row], indptr[row] + length * is_shifted):
            is_shifted &= indices[k] == indices[k - length] + 1
        count += is_shifted
    return count


@compiled
def _mark_line_starts(
    thread: int, threads: int, indptr: np.ndarray, indices: np.ndarray, is_first: np.ndarray
) -> None:
    rows = len(is_first)
    for row in range(rows * thread // threads, rows * (thread + 1) // threads):
        is_first[row] = True
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            if indices[k] == row - 1:
                is_first[row] = False
                break
