"""The vector layout: eight rows side by side, or eight groups of rows that share their columns.

For each column of a slice there is one offset a lane, and for each of a lane's rows a vector of
values and a byte that says which lanes really have that entry. So padding never joins a sum.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.kernels.jit import compiled, inlined
from sparsetile.kernels.numbering import Numbering, Touches, aligned_zeros
from sparsetile.kernels.patterns import Pattern, frozen
from sparsetile.kernels.threads import on_threads
from sparsetile.kernels.vector import LANES

MOST_ROWS = 6
_LEAST_FILL = 0.3

_SOURCE = """\
import numpy as np

from sparsetile.kernels.intrinsics import pointer
from sparsetile.kernels.jit import kernel
from sparsetile.kernels.vector import slice_sums


@kernel
def run(matrix, x_address, out, batch):
    word = pointer(matrix, np.int64)
    starts = pointer(word[2] + 40 * batch, np.int64)
    x = pointer(x_address + starts[0] * {x_bytes}, np.{x_type})
    values = word[1] + starts[2] * {value_bytes}
    offsets = word[3] + starts[3] * {offset_bytes}
    masks = word[4] + starts[4]
    slice_columns = pointer(word[5], np.int32)
    slice_lanes, slice_rows = pointer(word[6], np.uint8), pointer(word[7], np.uint8)
    for s in range(starts[1], starts[6]):
        columns, lanes = np.int64(slice_columns[s]), np.int64(slice_lanes[s])
        rows = np.int64(slice_rows[s])
        sums, terms = pointer(out, np.{value_type}), pointer(values, np.{value_type})
        where, present = pointer(offsets, np.{offset_type}), pointer(masks, np.uint8)
{branches}
        out += lanes * rows * {value_bytes}
        values += columns * lanes * rows * {value_bytes}
        offsets += columns * lanes * {offset_bytes}
        masks += columns * rows
"""
_BRANCH = """\
        {keyword} rows == {rows}:
            slice_sums(sums, x, terms, where, present, (columns, lanes), {rows})"""

# The columns of `starts`, which has a row for each batch and one more.
_BASE, _SLICE, _VALUE, _OFFSET, _MASK = range(5)


@dataclass(frozen=True, eq=False)
class Sliced:
    rows: Numbering
    starts: np.ndarray
    offsets: np.ndarray
    masks: np.ndarray
    slice_columns: np.ndarray
    touches: Touches
    stored_entries: int

    @staticmethod
    def takes(value_type: np.dtype[Any], x_type: np.dtype[Any], width: int) -> bool:
        return width == 1 and value_type.kind in "iuf" and x_type.kind in "iuf"

    @staticmethod
    def build(
        pattern: Pattern, rows: Numbering, columns: Numbering, skips_diagonal: bool, threads: int
    ) -> "Sliced | None":
        """The layout, unless its lanes would be mostly idle."""
        shape = rows.order, rows.batch_starts, rows.slice_lanes, rows.slice_rows
        slice_columns, starts = _measure(pattern.indptr, rows.batch_slices, *shape)
        if len(pattern.indices) < _LEAST_FILL * LANES * starts[-1, _MASK] or not pattern.columns:
            return None
        starts[:, _BASE] = np.minimum(columns.batch_starts, pattern.columns - 1)
        for offset_type in (np.int16, np.int32):
            offsets: np.ndarray = np.zeros(starts[-1, _OFFSET], offset_type)
            masks = np.zeros(starts[-1, _MASK], np.uint8)
            source = pattern.indptr, pattern.indices, *shape, slice_columns, starts
            target = columns.position, skips_diagonal, offsets, masks
            if all(on_threads(threads, _pack_columns, source, *target)):
                break
        touches = Touches(
            starts[:, _OFFSET].copy(), offsets, starts[:, _BASE].copy(), pattern.columns
        )
        return Sliced(rows, starts, offsets, masks, slice_columns, touches, len(pattern.indices))

    def pack(self, pattern: Pattern, data: np.ndarray, dtype: Any, threads: int) -> np.ndarray:
        values = aligned_zeros(self.starts[-1, _VALUE] + LANES, dtype)
        rows = self.rows
        shape = rows.order, rows.batch_starts, rows.slice_lanes, rows.slice_rows
        source = pattern.indptr, pattern.indices, *shape, self.slice_columns, self.starts
        on_threads(threads, _pack_values, source, frozen(np.ascontiguousarray(data)), values)
        return values

    def bytes_before(self, value_bytes: int) -> np.ndarray:
        """The size of all batches before each."""
        return self.starts[:, _VALUE:] @ np.array([value_bytes, self.offsets.itemsize, 1])

    def arrays(self) -> tuple[np.ndarray, ...]:
        shapes = self.slice_columns, self.rows.slice_lanes, self.rows.slice_rows
        return self.starts, self.offsets, self.masks, *shapes

    def source(self, value_type: np.dtype[Any], x_type: np.dtype[Any], width: int) -> str:
        most = MOST_ROWS if self.rows.slice_rows.max(initial=1) > 1 else 1
        branches = (
            _BRANCH.format(keyword="if" if rows == 1 else "elif", rows=rows)
            for rows in range(1, most + 1)
        )
        types = {"value": value_type, "x": x_type, "offset": self.offsets.dtype}
        return _SOURCE.format(
            branches="\n".join(branches),
            **{f"{role}_type": dtype.name for role, dtype in types.items()},
            **{f"{role}_bytes": dtype.itemsize for role, dtype in types.items()},
        )

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column position of every entry that joins a sum."""
        lanes, rows = self.rows.slice_lanes.astype(int), self.rows.slice_rows.astype(int)
        batch = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts[:, _SLICE]))
        first_row, first_mask, first_offset = (
            np.cumsum(sizes) - sizes
            for sizes in (lanes * rows, self.slice_columns * rows, self.slice_columns * lanes)
        )
        mask, lane = np.nonzero(np.unpackbits(self.masks[:, None], axis=1, bitorder="little"))
        s = np.searchsorted(first_mask, mask, side="right") - 1
        column, row = np.divmod(mask - first_mask[s], rows[s])
        offset = self.offsets[first_offset[s] + LANES * batch[s] + column * lanes[s] + lane]
        return first_row[s] + row * lanes[s] + lane, self.starts[batch[s], _BASE] + offset

    def describe(self) -> str:
        rows = self.rows.slice_rows.astype(int)
        shared = len(self.rows.order) / max(1, self.rows.slice_lanes.sum(dtype=int))
        kind = f"shared columns, {shared:.1f} rows a lane" if rows.max(initial=1) > 1 else "sliced"
        fill = self.stored_entries / max(1, LANES * len(self.masks))
        return f"{kind}, {8 * self.offsets.itemsize}-bit offsets, {fill:.0%} of lanes in use"


@inlined
def _longest_row(indptr: np.ndarray, order: np.ndarray, first: int, lanes: int, rows: int) -> Any:
    """The entries of the row whose columns hold those of all the others in its lane."""
    start, length = 0, -1
    for row in range(rows):
        user = np.uint32(order[first + row * lanes])
        if indptr[user + 1] - indptr[user] > length:
            start, length = indptr[user], indptr[user + 1] - indptr[user]
    return start, length


@compiled
def _measure(
    indptr: np.ndarray,
    batch_slices: np.ndarray,
    order: np.ndarray,
    batch_starts: np.ndarray,
    slice_lanes: np.ndarray,
    slice_rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    slice_columns = np.empty(len(slice_lanes), np.int32)
    starts = np.zeros((len(batch_starts), 5), np.int64)
    values = offsets = masks = at = 0
    for batch in range(len(batch_starts) - 1):
        for s in range(batch_slices[batch], batch_slices[batch + 1]):
            lanes, rows, columns = np.int64(slice_lanes[s]), np.int64(slice_rows[s]), 0
            for lane in range(lanes):
                columns = max(columns, _longest_row(indptr, order, at + lane, lanes, rows)[1])
            slice_columns[s] = columns
            values += columns * lanes * rows
            offsets += columns * lanes
            masks += columns * rows
            at += lanes * rows
        offsets += LANES  # idle lanes read on, and must find offsets from this batch's base
        starts[batch + 1, _SLICE], starts[batch + 1, _VALUE] = batch_slices[batch + 1], values
        starts[batch + 1, _OFFSET], starts[batch + 1, _MASK] = offsets, masks
    return slice_columns, starts


@compiled
def _pack_columns(
    thread: int,
    threads: int,
    source: Any,
    position: np.ndarray,
    skips_diagonal: bool,
    offsets: np.ndarray,
    masks: np.ndarray,
) -> bool:
    """Fill in offsets and masks, or return False at an offset that does not fit."""
    indptr, indices, order, batch_starts, slice_lanes, slice_rows, slice_columns, starts = source
    batches = len(starts) - 1
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        at, base = batch_starts[batch], starts[batch, _BASE]
        offset, mask = starts[batch, _OFFSET], starts[batch, _MASK]
        for s in range(starts[batch, _SLICE], starts[batch + 1, _SLICE]):
            lanes, rows = np.int64(slice_lanes[s]), np.int64(slice_rows[s])
            for lane in range(lanes):
                first, length = _longest_row(indptr, order, at + lane, lanes, rows)
                for k in range(length):
                    relative = position[indices[np.uint64(first + k)]] - base
                    offsets[np.uint64(offset + k * lanes + lane)] = relative
                    if offsets[np.uint64(offset + k * lanes + lane)] != relative:
                        return False
                for row in range(rows):
                    user = order[at + row * lanes + lane]
                    entry, end = indptr[user], indptr[user + 1]
                    whole = end - entry == length and not skips_diagonal
                    for k in range(length):
                        if not whole:
                            column = indices[np.uint64(first + k)]
                            if entry == end or indices[np.uint64(entry)] != column:
                                continue
                            entry += 1
                            if skips_diagonal and column == user:
                                continue
                        masks[np.uint64(mask + k * rows + row)] |= 1 << lane
            at += lanes * rows
            offset += slice_columns[s] * lanes
            mask += slice_columns[s] * rows
    return True


@compiled
def _pack_values(
    thread: int, threads: int, source: Any, data: np.ndarray, values: np.ndarray
) -> None:
    indptr, indices, order, batch_starts, slice_lanes, slice_rows, slice_columns, starts = source
    batches = len(starts) - 1
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        at, value = batch_starts[batch], starts[batch, _VALUE]
        for s in range(starts[batch, _SLICE], starts[batch + 1, _SLICE]):
            lanes, rows = np.int64(slice_lanes[s]), np.int64(slice_rows[s])
            for lane in range(lanes):
                first, length = _longest_row(indptr, order, at + lane, lanes, rows)
                for row in range(rows):
                    user = order[at + row * lanes + lane]
                    entry, end = indptr[user], indptr[user + 1]
                    whole, to = end - entry == length, value + row * lanes + lane
                    for k in range(length):
                        if whole or (entry < end and indices[entry] == indices[first + k]):
                            values[np.uint64(to + k * rows * lanes)] = data[np.uint64(entry)]
                            entry += 1
            at += lanes * rows
            value += slice_columns[s] * lanes * rows
