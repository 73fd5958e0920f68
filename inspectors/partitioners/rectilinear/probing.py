"""Symmetric cuts by probing a load: each cut goes as far as the bound on a block allows.

PAL finds each cut by bisection on prefix sums. oPAL finds the same cuts in one pass, over the
entries ordered by the larger of their row and column.
"""

from collections.abc import Callable

import numpy as np

from sparsetile.inspectors.graph import weight_of
from sparsetile.inspectors.partitioners.rectilinear.loads import Arrays, Entries
from sparsetile.inspectors.partitioners.rectilinear.prefix_sums import (
    PrefixSums,
    corner_load,
    prefix_sums,
)
from sparsetile.kernels.backend.jit import compiled

# (bound, reach, cuts) -> the number of intervals, or one of the two failures below
Sweep = Callable[[int, np.ndarray, np.ndarray], int]
_TOO_MANY, _STUCK = -1, -2


def pal(entries: Entries) -> Sweep:
    tree = prefix_sums(entries)
    return lambda bound, reach, cuts: _bisect_cuts(tree, bound, reach, cuts)


def opal(entries: Entries) -> Sweep:
    size = entries.shape[0]
    starts = np.zeros(2 * size + 3, np.uint32)
    arms = starts, np.empty_like(entries.indices), np.empty_like(entries.loads)
    _order_by_hook(entries.arrays, arms)
    interval_of = np.empty(size, np.uint32)

    def sweep(bound: int, reach: np.ndarray, cuts: np.ndarray) -> int:
        sums, owners = np.zeros(2 * len(cuts), np.int64), np.zeros(2 * len(cuts), np.int64)
        return _sweep_cuts(arms, bound, reach, cuts, interval_of, sums, owners)

    return sweep


def probe(entries: Entries, sweep: Sweep, bound: int, most: int) -> np.ndarray | None:
    """Cuts into at most `most` intervals that keep each block within `bound`, if any are found."""
    size = entries.shape[0]
    cuts = np.zeros(most + 1, np.int64)
    count = sweep(bound, np.empty(0, np.int64), cuts)
    if count == _STUCK:
        # An early interval was so wide that one later row or column overfills it. No valid
        # interval holds more than `bound` of any single line, so sweep again within that limit.
        reach = np.full(size, size)
        for lines in entries.transposed, entries.transposed.transposed:
            _limit_reach(lines.arrays, bound, reach)
        count = sweep(bound, np.minimum.accumulate(reach[::-1])[::-1].copy(), cuts)
    return cuts[: count + 1] if count > 0 else None


@compiled
def _limit_reach(arrays: Arrays, bound: int, reach: np.ndarray) -> None:
    """Lower `reach[c]` to where an interval from column c must end. The rows are sorted."""
    indptr, indices, loads = arrays
    for row in range(len(indptr) - 1):
        first, load = np.int64(indptr[row]), 0
        for k in range(indptr[row], indptr[row + 1]):
            load += weight_of(loads, k)
            while load > bound:
                if indices[k] < reach[indices[first]]:
                    reach[indices[first]] = indices[k]
                load -= weight_of(loads, first)
                first += 1


@compiled
def _bisect_cuts(tree: PrefixSums, bound: int, reach: np.ndarray, cuts: np.ndarray) -> int:
    starts, rows, sums = tree
    size = len(starts) - 2
    for count in range(1, len(cuts)):
        first = cuts[count - 1]
        low, high = first, reach[first] if len(reach) else size
        while low < high:
            end = cuts[count] = (low + high + 1) >> 1
            fits, left, above = True, 0, 0
            # The new blocks, from the outside in: `left` and `above` are the loads passed so far.
            for cut in cuts[1 : count + 1]:
                in_rows = corner_load(starts, rows, sums, end, cut)
                in_rows -= corner_load(starts, rows, sums, first, cut)
                in_columns = corner_load(starts, rows, sums, cut, end)
                in_columns -= corner_load(starts, rows, sums, cut, first)
                if in_rows - left > bound or in_columns - above > bound:
                    fits = False
                    break
                left, above = in_rows, in_columns
            low, high = (end, high) if fits else (low, end - 1)
        if low == first:
            return _STUCK
        cuts[count] = low
        if low == size:
            return count
    return _TOO_MANY


@compiled
def _order_by_hook(arrays: Arrays, arms: Arrays) -> None:
    """Arm 2i lists the columns of row i up to the diagonal; arm 2i + 1, the rows above (i, i)."""
    starts, others, ordered_loads = arms
    indptr, indices, loads = arrays
    for row in range(len(indptr) - 1):
        for k in range(indptr[row], indptr[row + 1]):
            arm = 2 * row if indices[k] <= row else 2 * indices[k] + 1
            starts[arm + 2] += 1
    for arm in range(2, len(starts)):
        starts[arm] += starts[arm - 1]
    for row in range(len(indptr) - 1):
        for k in range(indptr[row], indptr[row + 1]):
            column = np.int64(indices[k])
            arm = 2 * row if column <= row else 2 * column + 1
            others[starts[arm + 1]] = column if column <= row else row
            if len(loads):
                ordered_loads[starts[arm + 1]] = loads[k]
            starts[arm + 1] += 1


@compiled
def _sweep_cuts(
    arms: Arrays,
    bound: int,
    reach: np.ndarray,
    cuts: np.ndarray,
    interval_of: np.ndarray,
    sums: np.ndarray,
    owners: np.ndarray,
) -> int:
    """`sums[2t]` is the open block in interval t's columns, and `sums[2t + 1]` that in its rows.

    `owners` says for which open interval a sum was last used, so that none needs clearing.
    """
    starts, others, loads = arms
    size, line = len(interval_of), 0
    for count in range(1, len(cuts)):
        first, diagonal = line, 0
        end = reach[first] if len(reach) else size
        while line < end:
            interval_of[line], fits = count - 1, True
            for side in range(2):
                for k in range(starts[2 * line + side], starts[2 * line + side + 1]):
                    if others[k] >= first:
                        diagonal += weight_of(loads, k)
                        continue
                    block = np.uint64(2 * interval_of[others[k]] + side)
                    load = (sums[block] if owners[block] == count else 0) + weight_of(loads, k)
                    sums[block], owners[block] = load, count
                    fits &= load <= bound
            if not fits or diagonal > bound:
                break
            line += 1
        if line == first:
            return _STUCK
        cuts[count] = line
        if line == size:
            return count
    return _TOO_MANY
