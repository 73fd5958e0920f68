"""Fill the arrays of the SELL-C-sigma format, batch by batch, on threads.

In `source`, `widths` has the number of runs in each slice, and `spans` the columns in a run.
"""

from typing import Any

import numpy as np

from sparsetile.kernels.backend.intrinsics import prefetch
from sparsetile.kernels.backend.jit import compiled, inlined
from sparsetile.kernels.backend.vector import LANES, SHIFTED
from sparsetile.kernels.formats.own_group import SKIP_DIAGONAL, SKIP_GROUP

COLUMNS = {"BASE": 0, "SLICE": 1, "VALUE": 2, "OFFSET": 3, "MASK": 4, "LINE": 5}
"""Of `starts`, which has a row for each batch and one more: the position in x that the batch's
offsets count from, and its first slice, value, offset, mask and line to prefetch."""
BASE, SLICE, VALUE, OFFSET, MASK, LINE = COLUMNS.values()
LINE_ELEMENTS = 8

_MOST_PADDING = 1.2
_RECENT_BATCHES = 2


@inlined
def _longest_row(indptr: np.ndarray, first: int, rows: int) -> Any:
    """The entries of the row whose columns hold those of all the others in its lane."""
    start, length = 0, -1
    for row in range(first, first + rows):
        if indptr[row + 1] - indptr[row] > length:
            start, length = indptr[row], indptr[row + 1] - indptr[row]
    return start, length


@inlined
def _extends(indices: np.ndarray, continues: np.ndarray, entry: int) -> bool:
    """Whether an entry's column comes straight after the one before, in the same group."""
    column = indices[np.uint64(entry)]
    return (column == indices[np.uint64(entry - 1)] + 1) & continues[column]


@inlined
def _is_shifted(source: Any, position: np.ndarray, at: int) -> bool:
    """Whether each of eight rows has its columns one position further on than the row before."""
    indptr, indices, order = source[:3]
    first, length = _longest_row(indptr, order[at], 1)
    for lane in range(1, LANES):
        start, other = _longest_row(indptr, order[at + lane], 1)
        if other != length:
            return False
        for k in range(length):
            expected = position[indices[np.uint64(first + k)]] + lane
            if position[indices[np.uint64(start + k)]] != expected:
                return False
    return True


@inlined
def _skipped_columns(skipped: int, user: int, row: int, rows: int) -> tuple[int, int]:
    """For the user's row that is number `row` of a group of `rows`."""
    if skipped == SKIP_GROUP:
        return user - row, user - row + rows
    return user, user + (skipped == SKIP_DIAGONAL)


@inlined
def _fetch_rows(indptr: np.ndarray, order: np.ndarray, at: int, entries: np.ndarray) -> None:
    """Rows are scattered in the user's arrays, so ask for those of the coming slices early."""
    if at + 32 < len(order):
        prefetch(indptr, order[at + 32])
        prefetch(entries, indptr[np.uint32(order[at + 16])])


@compiled
def measure(
    thread: int, threads: int, source: Any, position: np.ndarray, continues: np.ndarray
) -> None:
    """Choose the span of each slice, and count its runs and what each batch stores."""
    indptr, indices, order, batch_starts, slice_lanes, slice_rows, widths, spans, starts = source
    batches = len(starts) - 1
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        at, sizes = batch_starts[batch], starts[batch + 1]
        for s in range(starts[batch, SLICE], starts[batch + 1, SLICE]):
            lanes, rows = np.int64(slice_lanes[s]), np.int64(slice_rows[s])
            is_shifted = rows == 1 and lanes == LANES and _is_shifted(source, position, at)
            longest = most_runs = 0
            for _ in range(lanes):
                first, length = _longest_row(indptr, order[at], rows)
                runs, filled = 0, int(rows)
                for entry in range(first, first + length * (rows > 1)):
                    extends = filled < rows and _extends(indices, continues, entry)
                    runs, filled = runs + (not extends), filled + 1 if extends else 1
                longest, most_runs = max(longest, length), max(most_runs, runs)
                at += rows
            has_runs = rows > 1 and most_runs * rows <= _MOST_PADDING * longest
            runs, span = (most_runs, rows) if has_runs else (longest, 1)
            widths[s], spans[s] = runs, SHIFTED if is_shifted else span
            sizes[VALUE] += runs * span * rows * lanes
            sizes[OFFSET] += runs * (2 if is_shifted else lanes)
            sizes[MASK] += runs * span * rows
        sizes[VALUE] += -sizes[VALUE] % LANES  # so that full slices start on a cache line
        sizes[OFFSET] += LANES  # idle lanes read on, and must find offsets from this batch's base


@compiled
def pack_columns(
    thread: int,
    threads: int,
    source: Any,
    position: np.ndarray,
    continues: np.ndarray,
    skipped: int,
    offsets: np.ndarray,
    masks: np.ndarray,
) -> bool:
    """Fill in offsets and masks, or return False at an offset that does not fit."""
    indptr, indices, order, batch_starts, slice_lanes, slice_rows, widths, spans, starts = source
    batches, most = len(starts) - 1, np.iinfo(offsets.dtype).max
    slots = np.empty(0, np.int64)
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        at, base = batch_starts[batch], starts[batch, BASE]
        offset, mask = starts[batch, OFFSET], starts[batch, MASK]
        for s in range(starts[batch, SLICE], starts[batch + 1, SLICE]):
            lanes, rows, span = np.int64(slice_lanes[s]), np.int64(slice_rows[s]), max(spans[s], 1)
            # A shifted slice keeps its first and last lane's offsets, which bound what it reads.
            stride = 2 if spans[s] == SHIFTED else lanes
            if len(slots) < widths[s] * span:
                slots = np.empty(2 * widths[s] * span, np.int64)
            for lane in range(lanes):
                _fetch_rows(indptr, order, at, indices)
                first, length = _longest_row(indptr, order[at], rows)
                run, filled = -1, span
                for k in range(length):
                    if filled < span and _extends(indices, continues, first + k):
                        filled += 1
                    else:
                        run, filled = run + 1, 1
                        relative = position[indices[np.uint64(first + k)]] - base
                        if abs(relative) > most:
                            return False
                        offsets[np.uint64(offset + run * stride + min(lane, stride - 1))] = relative
                    slots[np.uint64(k)] = mask + (run * span + filled - 1) * rows
                for row in range(rows):
                    user = order[at] + row
                    low, high = _skipped_columns(skipped, user, row, rows)
                    entry, end = indptr[user], indptr[user + 1]
                    is_whole = end - entry == length and not skipped
                    for k in range(length):
                        if not is_whole:
                            column = indices[np.uint64(first + k)]
                            if entry == end or indices[np.uint64(entry)] != column:
                                continue
                            entry += 1
                            if low <= column < high:
                                continue
                        masks[np.uint64(slots[np.uint64(k)] + row)] |= 1 << lane
                at += rows
            offset += widths[s] * stride
            mask += widths[s] * span * rows
    return True


@compiled
def pack_values(
    thread: int,
    threads: int,
    source: Any,
    masks: np.ndarray,
    skipped: int,
    data: np.ndarray,
    values: np.ndarray,
) -> None:
    indptr, indices, order, batch_starts, slice_lanes, slice_rows, widths, spans, starts = source
    batches = len(starts) - 1
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        at, value, mask = batch_starts[batch], starts[batch, VALUE], starts[batch, MASK]
        for s in range(starts[batch, SLICE], starts[batch + 1, SLICE]):
            lanes, rows = np.int64(slice_lanes[s]), np.int64(slice_rows[s])
            columns = widths[s] * max(spans[s], 1)
            for lane in range(lanes):
                for row in range(rows):
                    _fetch_rows(indptr, order, at, data)
                    entry = indptr[np.uint32(order[at])]
                    low, high = _skipped_columns(skipped, order[at], row, rows)
                    for slot in range(row, columns * rows, rows):
                        if masks[np.uint64(mask + slot)] >> lane & 1:
                            while skipped and low <= indices[entry] < high:
                                entry += 1
                            values[np.uint64(value + slot * lanes + lane)] = data[np.uint64(entry)]
                            entry += 1
                    at += 1
            value += columns * rows * lanes
            mask += columns * rows


@compiled
def list_lines(
    thread: int, threads: int, starts: np.ndarray, offsets: np.ndarray, columns: int
) -> np.ndarray:
    """For each batch, the cache lines of x that the next one needs and the last few did not."""
    following = len(starts) - 2
    first, last = 1 + following * thread // threads, 1 + following * (thread + 1) // threads
    last_use = np.zeros(columns // LINE_ELEMENTS + 1, np.int32)
    lines = np.empty(starts[last, OFFSET] - starts[first, OFFSET] + 1, np.int32)
    at = 0
    for batch in range(first, last):
        before, base = at, starts[batch, BASE]
        for k in range(np.uint64(starts[batch, OFFSET]), np.uint64(starts[batch + 1, OFFSET])):
            line = np.uint64(base + offsets[k]) // np.uint64(LINE_ELEMENTS)
            lines[np.uint64(at)] = line
            at += last_use[line] < batch
            last_use[line] = batch + _RECENT_BATCHES
        if 3 * (at - before) > starts[batch + 1, OFFSET] - starts[batch, OFFSET]:
            at = before  # with so little reuse, to fetch ahead would only double the loads
        starts[batch, LINE] = at - before
    return lines[:at]
