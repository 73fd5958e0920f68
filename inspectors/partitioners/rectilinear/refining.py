"""Cuts by refinement: hold the cuts of one direction, and find the best cuts of the other."""

import numpy as np

from sparsetile.inspectors.graph import weight_of
from sparsetile.inspectors.partitioners.rectilinear.cuts import completed, lightest
from sparsetile.inspectors.partitioners.rectilinear.loads import Arrays, Entries, interval_of
from sparsetile.kernels.backend.jit import compiled

_ROUNDS = 20
_ENTRIES_PER_SAVED_SUM = 16


def nicol(entries: Entries, row_parts: int, col_parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Nicol's method: refine rows and columns in turn. The better of its two possible starts."""
    rows_first = _alternate(entries, entries.transposed, row_parts, col_parts)
    cols_first = _alternate(entries.transposed, entries, col_parts, row_parts)[::-1]
    return min(rows_first, cols_first, key=lambda cuts: entries.heaviest_block(*cuts))


def rac(entries: Entries, parts: int) -> np.ndarray:
    """Refine a cut: one vector serves both directions. It need not converge, so keep the best."""
    whole = np.array([0, entries.shape[0]])
    starts = [(best_rows(side, whole, parts), side) for side in (entries, entries.transposed)]
    cuts, side = min(starts, key=lambda start: entries.heaviest_block(start[0], start[0]))
    seen = [cuts]
    for _ in range(_ROUNDS):
        cuts = best_rows(side, cuts, parts)
        if any(np.array_equal(cuts, earlier) for earlier in seen):
            break
        seen.append(cuts)
    return min(seen, key=lambda cuts: entries.heaviest_block(cuts, cuts))


def best_rows(entries: Entries, cols: np.ndarray, parts: int) -> np.ndarray:
    """The row cuts that make the heaviest block lightest, given the column cuts."""
    size, width = entries.shape[0], len(cols) - 1
    block_of = interval_of(cols)
    # Sums are saved for every few rows only: for all, they would outweigh the matrix.
    stride = 1 + size * width * _ENTRIES_PER_SAVED_SUM // (len(entries.indices) + 1)
    saved = np.zeros((-(-size // stride) + 1, width), np.int64)
    _sum_strides(entries.arrays, block_of, stride, saved)
    saved = saved.cumsum(axis=0)

    def probe(bound: int) -> np.ndarray | None:
        cuts, (sums, owners) = np.zeros(parts + 1, np.int64), np.zeros((2, width), np.int64)
        count = _probe_rows(entries.arrays, block_of, stride, saved, bound, cuts, sums, owners)
        return cuts[: count + 1] if count else None

    widest = int(saved[-1].max())
    return completed(lightest(probe, widest // parts, widest, np.array([0, size])), parts, entries)


def _alternate(
    entries: Entries, transposed: Entries, row_parts: int, col_parts: int
) -> tuple[np.ndarray, np.ndarray]:
    cols = np.array([0, entries.shape[1]])
    for _ in range(_ROUNDS):
        rows = best_rows(entries, cols, row_parts)
        previous, cols = cols, best_rows(transposed, rows, col_parts)
        if np.array_equal(cols, previous):
            break
    return rows, cols


@compiled
def _sum_strides(arrays: Arrays, block_of: np.ndarray, stride: int, saved: np.ndarray) -> None:
    indptr, indices, loads = arrays
    size = len(indptr) - 1
    for mark in range(1, len(saved)):
        end = mark * stride if mark * stride < size else size
        for k in range(indptr[(mark - 1) * stride], indptr[end]):
            saved[mark, block_of[indices[k]]] += weight_of(loads, k)


@compiled
def _probe_rows(
    arrays: Arrays,
    block_of: np.ndarray,
    stride: int,
    saved: np.ndarray,
    bound: int,
    cuts: np.ndarray,
    sums: np.ndarray,
    owners: np.ndarray,
) -> int:
    """Make each band as tall as `bound` allows. Returns how many that took, or 0 if too many."""
    indptr, indices, loads = arrays
    size, row = len(indptr) - 1, 0
    for count in range(1, len(cuts)):
        leapt, fits = False, True
        while row < size and fits:
            if row % stride == 0 and not leapt:
                for block in range(len(sums)):
                    sums[block] = sums[block] if owners[block] == count else 0
                    owners[block] = count
                row, leapt = _leap(saved, row // stride, bound, sums) * stride, True
                continue
            for k in range(indptr[row], indptr[row + 1]):
                block = block_of[indices[k]]
                load = (sums[block] if owners[block] == count else 0) + weight_of(loads, k)
                sums[block], owners[block] = load, count
                fits &= load <= bound
            row += fits
        if row == cuts[count - 1]:
            break
        cuts[count] = row if row < size else size
        if row >= size:
            return count
    return 0


@compiled
def _leap(saved: np.ndarray, start: int, bound: int, sums: np.ndarray) -> int:
    """Add to `sums` as many whole strides as fit. Returns the mark where they end."""
    low, high = start, len(saved) - 1
    while low < high:
        middle, fits = (low + high + 1) >> 1, True
        for block in range(len(sums)):
            fits &= sums[block] + saved[middle, block] - saved[start, block] <= bound
        low, high = (middle, high) if fits else (low, middle - 1)
    for block in range(len(sums)):
        sums[block] += saved[low, block] - saved[start, block]
    return low
