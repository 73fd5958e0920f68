"""Fill the arrays of the SELL-C-sigma format, batch by batch, on threads.

`source` is the user's `indptr` and `indices`, then the `order` and `batch_starts` of the rows.
"""

from typing import Any

import numpy as np

from sparsetile.kernels.backend.intrinsics import prefetch
from sparsetile.kernels.backend.jit import compiled, inlined
from sparsetile.kernels.backend.vector import LANES
from sparsetile.kernels.formats.own_group import skipped_columns

COLUMNS = {"BASE": 0, "RUN": 1, "VALUE": 2, "OFFSET": 3, "MASK": 4, "LINE": 5}
"""Of `starts`, which has a row for each batch and one more: the position in x that the batch's
offsets count from, and its first run, value, offset, mask and line to prefetch."""
BASE, RUN, VALUE, OFFSET, MASK, LINE = COLUMNS.values()
FIELDS = {"ROWS": 0, "SPAN": 1, "USED": 2, "WIDTH": 3, "SLICES": 4}
"""Of `runs`. A lane has so many rows, an offset stands for so many columns, and so many lanes are
in use. The width is the offsets of a lane. The run has so many slices."""
ROWS, SPAN, USED, WIDTH, SLICES = FIELDS.values()
SHIFTED = 0
"""In place of a span: each lane's columns follow those of the lane before, as in a stencil. One
offset then serves all lanes, and the run's first slice holds the offsets and masks of all."""
LINE_ELEMENTS = 8

_MOST_PADDING = 1.2
_WIDEST_STENCIL = 256
_RECENT_BATCHES = 2
_NO_ENTRY = 1 << 62


@inlined
def longest_row(indptr: np.ndarray, first: int, rows: int) -> Any:
    """The entries of the row whose columns hold those of all the others in its group."""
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
def _fetch_rows(indptr: np.ndarray, order: np.ndarray, at: int, entries: np.ndarray) -> None:
    """Rows are scattered in the user's arrays, so ask for those of the coming slices early."""
    if at + 32 < len(order):
        prefetch(indptr, order[at + 32])
        prefetch(entries, indptr[np.uint32(order[at + 16])])


@inlined
def _looks_shifted(source: Any, position: np.ndarray, at: int) -> bool:
    """A quick test of two rows, which few of an unstructured mesh pass."""
    indptr, indices, order, _ = source
    if order[at + 1] == order[at] + 1:
        return True
    first, length = longest_row(indptr, order[at], 1)
    second, other = longest_row(indptr, order[at + 1], 1)
    for k in range(length if length == other else 0):
        if position[indices[np.uint64(second + k)]] != position[indices[np.uint64(first + k)]] + 1:
            return False
    return length == other


@compiled
def _stencil(
    source: Any, position: np.ndarray, skipped: int, rows: Any, most: int, found: np.ndarray
) -> int:
    """Merge the `rows` of a slice into at most `most` shifted columns. Returns how many, or -1.

    `found` gets each column's first position in x, then its mask. Its last row is scratch.
    """
    (indptr, indices, order, _), (at, lanes), heads = source, rows, found[2]
    for lane in range(lanes):
        heads[lane] = indptr[order[at + lane]]
    for width in range(most + 1):
        nearest, start = _NO_ENTRY, 0
        for lane in range(lanes):
            user, head = np.int64(order[at + lane]), heads[lane]
            while skipped and head < indptr[user + 1] and indices[head] == user:
                head += 1
            heads[lane], heads[LANES + lane] = head, _NO_ENTRY
            if head < indptr[user + 1]:
                column = indices[np.uint64(head)]
                heads[LANES + lane] = position[column] - lane
                if column - user < nearest:
                    nearest, start = column - user, heads[LANES + lane]
        if nearest == _NO_ENTRY:
            return width
        if start < 0 or start + LANES > len(position):
            break
        found[0, width], found[1, width] = start, 0
        for lane in range(lanes):
            found[1, width] |= (heads[LANES + lane] == start) << lane
            heads[lane] += heads[LANES + lane] == start
    return -1


@compiled
def measure(
    thread: int,
    threads: int,
    source: Any,
    slices: Any,
    columns: Any,
    skipped: int,
    shapes: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Give the first slice of each run its row of `shapes`, and count what each batch stores."""
    (indptr, indices, order, batch_starts), (position, continues) = source, columns
    (batch_slices, slice_lanes, slice_rows), batches = slices, len(starts) - 1
    now = np.empty((3, _WIDEST_STENCIL + 1), np.int64)
    before = np.empty(2 * _WIDEST_STENCIL, np.int64)
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        at, sizes, run = batch_starts[batch], starts[batch + 1], shapes[batch_slices[batch] - 1]
        for s in range(batch_slices[batch], batch_slices[batch + 1]):
            lanes, rows = np.int64(slice_lanes[s]), np.int64(slice_rows[s])
            longest = most_spans = 0
            for lane in range(lanes):
                first, length = longest_row(indptr, order[at + lane * rows], rows)
                spans, filled = 0, int(rows)
                for entry in range(first, first + length * (rows > 1)):
                    extends = filled < rows and _extends(indices, continues, entry)
                    spans, filled = spans + (not extends), filled + 1 if extends else 1
                longest, most_spans = max(longest, length), max(most_spans, spans)
            has_spans = rows > 1 and most_spans * rows <= _MOST_PADDING * longest
            width, span = (most_spans, rows) if has_spans else (longest, 1)
            joins = s > batch_slices[batch]
            if rows == 1 and lanes > 2 and _looks_shifted(source, position, at + lanes // 2):
                most = min(longest + longest // 3 + 2, _WIDEST_STENCIL)
                merged = _stencil(source, position, skipped, (at, lanes), most, now)
                if merged >= 0:
                    width, span = merged, SHIFTED
                    for k in range(width):
                        joins &= (before[2 * k] == now[0, k] - at) & (
                            before[2 * k + 1] == now[1, k]
                        )
                        before[2 * k], before[2 * k + 1] = now[0, k] - at, now[1, k]
            joins &= (run[ROWS] == rows) & (run[SPAN] == span)
            if not (joins and run[USED] == lanes and run[WIDTH] == width):
                run = shapes[s]
                run[ROWS], run[SPAN], run[USED], run[WIDTH] = rows, span, lanes, width
                sizes[RUN] += 1
            run[SLICES] += 1
            sizes[VALUE] += width * max(span, 1) * rows * lanes
            if span != SHIFTED or run[SLICES] == 1:
                sizes[OFFSET] += width * (lanes if span else 1)
                sizes[MASK] += width * max(span, 1) * rows
            at += lanes * rows
        sizes[VALUE] += -sizes[VALUE] % LANES  # so that full slices start on a cache line
        sizes[OFFSET] += LANES  # idle lanes read on, and must find offsets from this batch's base


@compiled
def pack_columns(
    thread: int, threads: int, source: Any, columns: Any, skipped: int, packed: Any
) -> bool:
    """Fill in offsets and masks, or return False at an offset that does not fit."""
    (indptr, indices, order, batch_starts), (position, continues) = source, columns
    starts, runs, offsets, masks = packed
    batches, most = len(starts) - 1, np.iinfo(offsets.dtype).max
    slots, stencil = np.empty(0, np.int64), np.empty((3, _WIDEST_STENCIL + 1), np.int64)
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        at, base = batch_starts[batch], starts[batch, BASE]
        offset, mask = starts[batch, OFFSET], starts[batch, MASK]
        for number in range(starts[batch, RUN], starts[batch + 1, RUN]):
            rows, span, lanes, width, count = shape_of(runs, number)
            if span == SHIFTED:
                _stencil(source, position, skipped, (at, lanes), width, stencil)
                for k in range(width):
                    if abs(stencil[0, k] - base) > most:
                        return False
                    offsets[offset + k], masks[mask + k] = stencil[0, k] - base, stencil[1, k]
                at, offset, mask = at + count * lanes, offset + width, mask + width
                continue
            if len(slots) < width * span:
                slots = np.empty(2 * width * span, np.int64)
            for _ in range(count):
                for lane in range(lanes):
                    _fetch_rows(indptr, order, at, indices)
                    first, length = longest_row(indptr, order[at], rows)
                    step, filled = -1, span
                    for k in range(length):
                        if filled < span and _extends(indices, continues, first + k):
                            filled += 1
                        else:
                            step, filled = step + 1, 1
                            relative = position[indices[np.uint64(first + k)]] - base
                            if abs(relative) > most:
                                return False
                            offsets[np.uint64(offset + step * lanes + lane)] = relative
                        slots[np.uint64(k)] = mask + (step * span + filled - 1) * rows
                    for row in range(rows):
                        user = order[at] + row
                        low, high = skipped_columns(skipped, user, row, rows)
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
                offset, mask = offset + width * lanes, mask + width * span * rows
    return True


@inlined
def shape_of(runs: np.ndarray, number: int) -> tuple[Any, ...]:
    run = runs[number]
    rows, span, lanes = np.int64(run[ROWS]), np.int64(run[SPAN]), np.int64(run[USED])
    return rows, span, lanes, np.int64(run[WIDTH]), np.int64(run[SLICES])


@compiled
def pack_values(
    thread: int,
    threads: int,
    source: Any,
    packed: Any,
    skipped: int,
    data: np.ndarray,
    values: np.ndarray,
) -> None:
    (indptr, indices, order, batch_starts), (starts, runs, masks) = source, packed
    batches = len(starts) - 1
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        at, value, mask = batch_starts[batch], starts[batch, VALUE], starts[batch, MASK]
        for number in range(starts[batch, RUN], starts[batch + 1, RUN]):
            rows, span, lanes, width, count = shape_of(runs, number)
            vectors = width * max(span, 1) * rows
            for left in range(count, 0, -1):
                for lane in range(lanes):
                    for row in range(rows):
                        _fetch_rows(indptr, order, at, data)
                        entry = indptr[np.uint32(order[at])]
                        low, high = skipped_columns(skipped, order[at], row, rows)
                        for slot in range(row, vectors, rows):
                            place = np.uint64(value + slot * lanes + lane)
                            if masks[np.uint64(mask + slot)] >> lane & 1:
                                while skipped and low <= indices[entry] < high:
                                    entry += 1
                                values[place] = data[np.uint64(entry)]
                                entry += 1
                        at += 1
                value += vectors * lanes
                mask += vectors * (span != SHIFTED or left == 1)


@compiled
def list_reads(
    thread: int, threads: int, packed: Any, owner: np.ndarray, counts: np.ndarray
) -> Any:
    """For each batch, a position in each batch of x that it reads, and the cache lines to fetch.

    A batch fetches the lines that the next one gathers from, unless the last few did too. `owner`
    is the batch of each position in x. The two lists' lengths go to `counts` and to `starts`.
    """
    (starts, runs, offsets, masks), batches = packed, len(counts) - 1
    first, last = batches * thread // threads, batches * (thread + 1) // threads
    seen_by = np.zeros(batches, np.int32)
    last_use = np.zeros(len(owner) // LINE_ELEMENTS + 1, np.int32)
    # Room for the worst case. Pages that are never written cost nothing.
    room = starts[last, VALUE] - starts[first, VALUE] + 1
    reads, lines, read, line = np.empty(room, np.int32), np.empty(room, np.int32), 0, 0
    for batch in range(first, last):
        base, offset, mask = starts[batch, BASE], starts[batch, OFFSET], starts[batch, MASK]
        first_read, first_line = read, line
        for number in range(starts[batch, RUN], starts[batch + 1, RUN]):
            rows, span, lanes, width, count = shape_of(runs, number)
            end = offset + width * (1 if span == SHIFTED else lanes * count)
            for k in range(offset, end if span == SHIFTED else offset):
                for row in range(lanes * count):
                    if masks[mask + k - offset] >> (row % lanes if lanes < LANES else row & 7) & 1:
                        reads[read] = at = base + offsets[k] + row
                        read += seen_by[np.uint32(owner[np.uint64(at)])] <= batch
                        seen_by[np.uint32(owner[np.uint64(at)])] = batch + 1
            for k in range(np.uint64(offset), np.uint64(offset if span == SHIFTED else end)):
                place = np.uint64(base + offsets[k])
                if seen_by[np.uint32(owner[place])] <= batch:
                    seen_by[np.uint32(owner[place])], reads[read] = batch + 1, place
                    read += 1
                lines[np.uint64(line)] = nearby = place // np.uint64(LINE_ELEMENTS)
                line += last_use[nearby] < batch
                last_use[nearby] = batch + _RECENT_BATCHES
            offset, mask = end, mask + width * (1 if span == SHIFTED else span * rows * count)
        if 3 * (line - first_line) > offset - starts[batch, OFFSET]:
            line = first_line  # with so little reuse, to fetch ahead would only double the loads
        counts[batch + 1], starts[batch, LINE] = read - first_read, line - first_line
    return reads[:read], lines[:line]
