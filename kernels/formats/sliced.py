"""The vector layout: eight rows side by side, or eight groups of rows that share their columns.

A slice is a list of runs of consecutive columns. Each run has one offset a lane and, for each of
its columns and each of a lane's rows, a vector of values and a byte that says which lanes really
have that entry. So padding never joins a sum.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from sparsetile.kernels.backend.vector import LANES, SHIFTED
from sparsetile.kernels.formats import slice_packing as packing
from sparsetile.kernels.formats.numbering import Numbering, Touches, aligned_zeros
from sparsetile.kernels.formats.patterns import Pattern, concatenated_ranges, frozen
from sparsetile.kernels.formats.slice_packing import BASE, LINE, MASK, OFFSET, SLICE, VALUE
from sparsetile.kernels.support.threads import on_threads

MOST_ROWS = 6
_LEAST_FILL = 0.3
_BATCHES_AT_ONCE = 64
# In bytes. A backward sweep still goes up through each batch, so it must look past a whole one.
_PREFETCH_AHEAD, _PREFETCH_BEHIND = 12 << 10, 96 << 10

_SOURCE = """\
import numpy as np

from sparsetile.kernels.backend.intrinsics import pointer, prefetch
from sparsetile.kernels.backend.jit import kernel
from sparsetile.kernels.backend.vector import slice_sums


@kernel
def run(matrix, x_address, out, turn):
    word, batch = pointer(matrix, np.int64), max(turn, ~turn)
    ahead = {ahead} if turn >= 0 else -{behind}
    starts = pointer(word[2] + 48 * batch, np.int64)
    x = pointer(x_address + starts[0] * {x_bytes}, np.{x_type})
    values = word[1] + starts[2] * {value_bytes}
    offsets = word[3] + starts[3] * {offset_bytes}
    masks = word[4] + starts[4]
    slice_runs, slice_spans = pointer(word[5], np.int32), pointer(word[6], np.uint8)
    slice_lanes, slice_rows = pointer(word[7], np.uint8), pointer(word[8], np.uint8)
    lines, line = pointer(word[9], np.int32), starts[5 if turn >= 0 else 11]
    pace = (starts[11] - line) // max(1, starts[7] - starts[1]) + 1
    for s in range(starts[1], starts[7]):
        for k in range(line, min(line + pace, starts[11])):
            prefetch(pointer(x_address, np.{x_type}), {line_elements} * lines[k])
        line += pace
        runs, lanes = np.int64(slice_runs[s]), np.int64(slice_lanes[s])
        rows, span = {rows}, np.int64(slice_spans[s])
        arrays = (
            pointer(out, np.{value_type}),
            x,
            pointer(values, np.{value_type}),
            pointer(offsets, np.{offset_type}),
            pointer(masks, np.uint8),
        )
{branches}
        out += lanes * rows * {value_bytes}
        values += runs * max(span, 1) * rows * lanes * {value_bytes}
        offsets += runs * (lanes if span else 2) * {offset_bytes}
        masks += runs * max(span, 1) * rows
"""
_BRANCH = """\
        {keyword} rows == {rows} and span == {span} and lanes == {lanes}:
            slice_sums(arrays, (runs, {lanes}, ahead), {rows}, {span})"""


@dataclass(frozen=True, eq=False)
class Sliced:
    rows: Numbering
    starts: np.ndarray
    offsets: np.ndarray
    masks: np.ndarray
    slice_runs: np.ndarray
    slice_spans: np.ndarray
    lines: np.ndarray
    """The parts of x that each batch fetches for the next: no hardware predicts a gather."""
    touches: Touches
    skipped: int
    stored_entries: int

    @staticmethod
    def takes(value_type: np.dtype[Any], x_type: np.dtype[Any], width: int) -> bool:
        return width == 1 and value_type.kind in "iuf" and x_type.kind in "iuf"

    @staticmethod
    def build(
        pattern: Pattern, rows: Numbering, columns: Numbering, skipped: int, threads: int
    ) -> "Sliced | None":
        """The layout, unless its lanes would be mostly idle."""
        runs, spans = np.empty(len(rows.slice_rows), np.int32), np.empty_like(rows.slice_rows)
        starts = np.zeros((len(rows.batch_starts), 6), np.int64)
        source = _source(pattern, rows, runs, spans, starts)
        starts[:, SLICE] = rows.batch_slices
        on_threads(threads, packing.measure, source, columns.position, columns.continues)
        np.cumsum(starts[:, VALUE:], axis=0, out=starts[:, VALUE:])
        if len(pattern.indices) < _LEAST_FILL * LANES * starts[-1, MASK]:
            return None
        starts[:, BASE] = np.minimum(columns.batch_starts, pattern.columns - 1)
        for offset_type in (np.int16, np.int32):
            offsets: np.ndarray = np.zeros(starts[-1, OFFSET], offset_type)
            masks = np.zeros(starts[-1, MASK], np.uint8)
            target = columns.position, columns.continues, skipped, offsets, masks
            if all(on_threads(threads, packing.pack_columns, source, *target)):
                break
        shares = on_threads(threads, packing.list_lines, starts, offsets, pattern.columns)
        np.cumsum(starts[:, LINE], out=starts[:, LINE])
        touches = Touches(
            starts[:, OFFSET].copy(), offsets, starts[:, BASE].copy(), pattern.columns
        )
        arrays = starts, offsets, masks, runs, spans, np.concatenate(shares)
        return Sliced(rows, *arrays, touches, skipped, len(pattern.indices))

    def pack(
        self, pattern: Pattern, data: np.ndarray, dtype: Any, threads: int, spare: Any
    ) -> np.ndarray:
        values = aligned_zeros(self.starts[-1, VALUE] + LANES, dtype) if spare is None else spare
        source = _source(pattern, self.rows, self.slice_runs, self.slice_spans, self.starts)
        given = self.masks, self.skipped, frozen(np.ascontiguousarray(data))
        on_threads(threads, packing.pack_values, source, *given, values)
        return values

    def bytes_before(self, value_bytes: int) -> np.ndarray:
        """The size of all batches before each."""
        return self.starts[:, VALUE:] @ np.array([value_bytes, self.offsets.itemsize, 1, 4])

    def arrays(self) -> tuple[np.ndarray, ...]:
        shapes = self.slice_runs, self.slice_spans, self.rows.slice_lanes, self.rows.slice_rows
        return self.starts, self.offsets, self.masks, *shapes, self.lines

    def source(self, value_type: np.dtype[Any], x_type: np.dtype[Any], width: int) -> str:
        most = int(self.rows.slice_rows.max(initial=1))
        # Only three variants for all matrices, so that a new one seldom needs compiling.
        most = next(limit for limit in (1, 3, MOST_ROWS) if limit >= most)
        # Full slices get code of their own, in which every stride is a constant.
        shapes = [(rows, rows, str(LANES)) for rows in range(most, 0, -1)]
        shapes += [(1, SHIFTED, str(LANES))]
        shapes += [(rows, span, "lanes") for rows in range(most, 0, -1) for span in {1, rows}]
        branches = (
            _BRANCH.format(keyword="elif" if number else "if", rows=rows, span=span, lanes=lanes)
            for number, (rows, span, lanes) in enumerate(shapes)
        )
        types = {"value": value_type, "x": x_type, "offset": self.offsets.dtype}
        return _SOURCE.format(
            branches="\n".join(branches),
            ahead=_PREFETCH_AHEAD,
            behind=_PREFETCH_BEHIND,
            line_elements=packing.LINE_ELEMENTS,
            rows="np.int64(slice_rows[s])" if most > 1 else "1",
            **{f"{role}_type": dtype.name for role, dtype in types.items()},
            **{f"{role}_bytes": dtype.itemsize for role, dtype in types.items()},
        )

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column position of every entry that joins a sum, as the kernel finds them."""
        cuts = [*range(0, len(self.starts) - 1, _BATCHES_AT_ONCE), len(self.starts) - 1]
        rows, columns = np.concatenate([self._entries(*ends) for ends in pairwise(cuts)], axis=1)
        return rows, columns

    def _entries(self, first: int, last: int) -> np.ndarray:
        starts = self.starts[first : last + 1]
        shapes = self.rows.slice_lanes, self.rows.slice_rows, self.slice_runs, self.slice_spans
        lanes, rows, runs, spans = (a[slice(*starts[[0, -1], SLICE])].astype(int) for a in shapes)
        is_shifted, spans = spans == SHIFTED, np.maximum(spans, 1)
        strides = np.where(is_shifted, 2, lanes)
        batch = np.repeat(np.arange(last - first), np.diff(starts[:, SLICE]))

        def firsts(of_batches: np.ndarray, sizes: np.ndarray) -> np.ndarray:
            before = np.cumsum(sizes) - sizes
            return of_batches[batch] + before - before[starts[batch, SLICE] - starts[0, SLICE]]

        counts = runs * spans * rows
        before, places = concatenated_ranges(firsts(starts[:, MASK], counts), counts)
        mask, lane = np.nonzero(np.unpackbits(self.masks[places, None], axis=1, bitorder="little"))
        s = np.repeat(np.arange(len(counts)), counts)[mask]
        column, row = np.divmod(mask - before[s], rows[s])
        run, within = np.divmod(column, spans[s])
        shift = lane * is_shifted[s]
        at = firsts(starts[:, OFFSET], runs * strides)[s] + run * strides[s] + lane - shift
        row += firsts(self.rows.batch_starts[first:], lanes * rows)[s] + lane * rows[s]
        return np.array([row, starts[batch[s], BASE] + self.offsets[at] + shift + within], np.int32)

    def describe(self) -> str:
        rows = self.rows.slice_rows.astype(int)
        shared = len(self.rows.order) / max(1, self.rows.slice_lanes.sum(dtype=int))
        kind = f"shared columns, {shared:.1f} rows a lane" if rows.max(initial=1) > 1 else "sliced"
        if (shifted := np.mean(self.slice_spans == SHIFTED)) >= 0.1:
            kind += f", {shifted:.0%} without gathers"
        fill = self.stored_entries / max(1, LANES * len(self.masks))
        return f"{kind}, {8 * self.offsets.itemsize}-bit offsets, {fill:.0%} of lanes in use"


def _source(pattern: Pattern, rows: Numbering, *shapes: np.ndarray) -> tuple[np.ndarray, ...]:
    numbering = rows.order, rows.batch_starts, rows.slice_lanes, rows.slice_rows
    return pattern.indptr, pattern.indices, *numbering, *shapes
