"""The vector format, a variant of SELL-C-sigma (sliced ELLPACK) with C = 8.

A slice holds eight rows side by side, one in each vector lane, or eight groups of rows that share
their columns. The inspector has sorted the rows of each block by length, so a block is sigma.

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
from sparsetile.kernels.formats.base import MatrixFormat, ProductType
from sparsetile.kernels.formats.numbering import Numbering, Touches, aligned_zeros
from sparsetile.kernels.formats.patterns import Pattern, concatenated_ranges, frozen
from sparsetile.kernels.formats.slice_packing import BASE, LINE, MASK, OFFSET, SLICE, VALUE
from sparsetile.kernels.support.threads import on_threads

MOST_ROWS = 6
_LEAST_FILL = 0.3
_BATCHES_AT_ONCE = 64
# In bytes. A backward sweep still goes up through each batch, so it must look past a whole one.
_PREFETCH_AHEAD, _PREFETCH_BEHIND = 12 << 10, 96 << 10

_IMPORTS = "from sparsetile.kernels.backend.vector import slice_sums\n"
_BODY = """\
    ahead = -{behind} if backward else {ahead}
    start = pointer(starts + 8 * {NEXT} * batch, np.int64)
    near_x = pointer(x + start[{BASE}] * {x_bytes}, np.{x_type})
    values += start[{VALUE}] * {value_bytes}
    offsets += start[{OFFSET}] * {offset_bytes}
    masks += start[{MASK}]
    line = start[{NEXT} + {LINE} if backward else {LINE}]
    pace = (start[{NEXT} + {LINE}] - line) // max(1, start[{NEXT} + {SLICE}] - start[{SLICE}]) + 1
    for s in range(start[{SLICE}], start[{NEXT} + {SLICE}]):
        for k in range(line, min(line + pace, start[{NEXT} + {LINE}])):
            prefetch(pointer(x, np.{x_type}), {line_elements} * pointer(lines, np.int32)[k])
        line += pace
        runs = np.int64(pointer(slice_runs, np.int32)[s])
        lanes = np.int64(pointer(slice_lanes, np.uint8)[s])
        rows, span = {rows}, np.int64(pointer(slice_spans, np.uint8)[s])
        arrays = (
            pointer(sums, np.{value_type}),
            near_x,
            pointer(values, np.{value_type}),
            pointer(offsets, np.{offset_type}),
            pointer(masks, np.uint8),
        )
{branches}
        sums += lanes * rows * {value_bytes}
        values += runs * max(span, 1) * rows * lanes * {value_bytes}
        offsets += runs * (lanes if span else 2) * {offset_bytes}
        masks += runs * max(span, 1) * rows
"""
_BRANCH = """\
        {keyword} rows == {rows} and span == {span} and lanes == {lanes}:
            slice_sums(arrays, (runs, {lanes}, ahead), {rows}, {span})"""


@dataclass(frozen=True, eq=False)
class Sliced(MatrixFormat):
    rows: Numbering
    starts: np.ndarray
    """For each batch, where it starts in the other arrays: see `slice_packing.COLUMNS`."""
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
    def takes(kind: ProductType) -> bool:
        return kind.width == 1 and kind.value.kind in "iuf" and kind.x.kind in "iuf"

    @staticmethod
    def build(
        pattern: Pattern, rows: Numbering, columns: Numbering, skipped: int, threads: int
    ) -> "Sliced | None":
        """None if the lanes would be mostly idle."""
        runs, spans = np.empty(len(rows.slice_rows), np.int32), np.empty_like(rows.slice_rows)
        starts = np.zeros((len(rows.batch_starts), len(packing.COLUMNS)), np.int64)
        source = _to_pack(pattern, rows, runs, spans, starts)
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
        firsts, bases = starts[:, OFFSET].copy(), starts[:, BASE].copy()
        touches = Touches(firsts, offsets, bases, pattern.columns)
        arrays = starts, offsets, masks, runs, spans, np.concatenate(shares)
        return Sliced(rows, *arrays, touches, skipped, len(pattern.indices))

    def pack(
        self, pattern: Pattern, data: np.ndarray, dtype: Any, threads: int, spare: Any
    ) -> np.ndarray:
        values = aligned_zeros(self.starts[-1, VALUE] + LANES, dtype) if spare is None else spare
        source = _to_pack(pattern, self.rows, self.slice_runs, self.slice_spans, self.starts)
        given = self.masks, self.skipped, frozen(np.ascontiguousarray(data))
        on_threads(threads, packing.pack_values, source, *given, values)
        return values

    def bytes_before(self, value_bytes: int) -> np.ndarray:
        return self.starts[:, VALUE:] @ np.array([value_bytes, self.offsets.itemsize, 1, 4])

    def arrays(self) -> dict[str, np.ndarray]:
        own = "starts", "offsets", "masks", "slice_runs", "slice_spans", "lines"
        shapes = {"slice_lanes": self.rows.slice_lanes, "slice_rows": self.rows.slice_rows}
        return {name: getattr(self, name) for name in own} | shapes

    def source(self, kind: ProductType) -> tuple[str, str]:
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
        types = {"value": kind.value, "x": kind.x, "offset": self.offsets.dtype}
        return _IMPORTS, _BODY.format(
            branches="\n".join(branches),
            ahead=_PREFETCH_AHEAD,
            behind=_PREFETCH_BEHIND,
            line_elements=packing.LINE_ELEMENTS,
            rows="np.int64(pointer(slice_rows, np.uint8)[s])" if most > 1 else "1",
            NEXT=len(packing.COLUMNS),  # from a batch's row of `starts` to that of the next
            **packing.COLUMNS,
            **{f"{role}_type": dtype.name for role, dtype in types.items()},
            **{f"{role}_bytes": dtype.itemsize for role, dtype in types.items()},
        )

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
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


def _to_pack(pattern: Pattern, rows: Numbering, *shapes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The `source` that the functions of `slice_packing` take."""
    numbering = rows.order, rows.batch_starts, rows.slice_lanes, rows.slice_rows
    return pattern.indptr, pattern.indices, *numbering, *shapes
