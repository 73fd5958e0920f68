"""The vector format, a variant of SELL-C-sigma (sliced ELLPACK) with C = 8.

A slice holds eight rows side by side, one in each vector lane, or eight groups of rows that share
their columns. The inspector has sorted the rows of each block by length, so a block is sigma, and
slices of one shape come in *runs*.

A slice has some offsets for each lane, and each stands for a span of consecutive columns. For each
column and each of a lane's rows it has a vector of values, and a byte that says which lanes really
have that entry. So padding never joins a sum.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from sparsetile.kernels.backend.vector import LANES
from sparsetile.kernels.formats import repeats, slice_source
from sparsetile.kernels.formats import slice_packing as packing
from sparsetile.kernels.formats.base import MatrixFormat, ProductType
from sparsetile.kernels.formats.numbering import Numbering, Touches, aligned_zeros
from sparsetile.kernels.formats.patterns import Pattern, concatenated_ranges, frozen
from sparsetile.kernels.formats.slice_packing import (
    BASE,
    LINE,
    MASK,
    OFFSET,
    RUN,
    SHIFTED,
    SLICES,
    SPAN,
    VALUE,
)
from sparsetile.kernels.support.threads import on_threads

MOST_ROWS = 6
_LEAST_FILL = 0.3
_BATCHES_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Sliced(MatrixFormat):
    rows: Numbering
    starts: np.ndarray
    """For each batch, where it starts in the other arrays: see `slice_packing.COLUMNS`."""
    runs: np.ndarray
    offsets: np.ndarray
    masks: np.ndarray
    lines: np.ndarray
    """The parts of x that each batch fetches for the next: no hardware predicts a gather."""
    touches: Touches
    skipped: int
    fill: float
    """The share of the lanes that hold an entry."""

    @staticmethod
    def takes(kind: ProductType) -> bool:
        return kind.width == 1 and kind.x.kind != "b"

    @staticmethod
    def build(
        pattern: Pattern, rows: Numbering, columns: Numbering, skipped: int, threads: int
    ) -> "Sliced | None":
        """None if the lanes would be mostly idle."""
        shapes = np.zeros((len(rows.slice_rows), len(packing.FIELDS)), np.int32)
        starts = np.zeros((len(rows.batch_starts), len(packing.COLUMNS)), np.int64)
        source, in_x = _to_pack(pattern, rows), (columns.position, columns.continues)
        slices = rows.batch_slices, rows.slice_lanes, rows.slice_rows
        on_threads(threads, packing.measure, source, slices, in_x, skipped, shapes, starts)
        np.cumsum(starts, axis=0, out=starts)
        runs = shapes[shapes[:, SLICES] > 0]
        each, spans, _, widths, counts = runs.T.astype(np.int64)
        fill = len(pattern.indices) / max(1, LANES * (each * spans.clip(1) * widths) @ counts)
        if fill < _LEAST_FILL:
            return None
        starts[:, BASE] = np.minimum(columns.batch_starts, pattern.columns - 1)
        for offset_type in (np.int16, np.int32):
            offsets: np.ndarray = np.zeros(starts[-1, OFFSET], offset_type)
            packed = starts, runs, offsets, np.zeros(starts[-1, MASK], np.uint8)
            if all(on_threads(threads, packing.pack_columns, source, in_x, skipped, packed)):
                break
        counts = np.zeros(len(starts), np.int64)
        shares = on_threads(threads, packing.list_reads, packed, columns.batch_of(), counts)
        reads, lines = (np.concatenate(lists) for lists in zip(*shares, strict=True))
        np.cumsum(starts[:, LINE], out=starts[:, LINE])
        touches = Touches.of(counts.cumsum(), reads, pattern.columns)
        return Sliced(rows, *packed, lines, touches, skipped, fill)

    def pack(
        self, pattern: Pattern, data: np.ndarray, dtype: Any, threads: int, spare: Any
    ) -> np.ndarray:
        values = aligned_zeros(self.starts[-1, VALUE] + LANES, dtype) if spare is None else spare
        given = (self.starts, self.runs, self.masks), self.skipped
        data = frozen(np.ascontiguousarray(data))
        on_threads(threads, packing.pack_values, _to_pack(pattern, self.rows), *given, data, values)
        return values

    def without_repeats(self, values: np.ndarray, threads: int) -> dict[str, np.ndarray] | None:
        if not repeats.may_repeat(values):
            return None
        return repeats.coded(self.starts, self.runs, values, threads)

    def bytes_before(self, value_bytes: float) -> np.ndarray:
        sizes = [0, self.runs.strides[0], value_bytes, self.offsets.itemsize, 1, 4]
        return self.starts @ np.array(sizes)

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            name: getattr(self, name) for name in ("starts", "runs", "offsets", "masks", "lines")
        }

    def source(self, kind: ProductType) -> tuple[str, str]:
        return slice_source.stored(kind, self.offsets.dtype, self._most_rows)

    def fused_source(self, kind: ProductType) -> tuple[str, str] | None:
        """Beside the long rows of groups, a second loop for the statement costs nothing."""
        return slice_source.fused(kind, self.offsets.dtype, 1) if self._most_rows == 1 else None

    @property
    def _most_rows(self) -> int:
        return variant_for(self.rows.slice_rows)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        cuts = [*range(0, len(self.starts) - 1, _BATCHES_AT_ONCE), len(self.starts) - 1]
        rows, columns = np.concatenate([self._entries(*ends) for ends in pairwise(cuts)], axis=1)
        return rows, columns

    def _entries(self, first: int, last: int) -> np.ndarray:
        starts = self.starts[first : last + 1]
        rows, spans, lanes, widths, slices = self.runs[slice(*starts[[0, -1], RUN])].T.astype(int)
        is_shifted, spans = spans == SHIFTED, np.maximum(spans, 1)
        batch = np.repeat(np.arange(last - first), np.diff(starts[:, RUN]))

        def firsts(of_batches: np.ndarray, sizes: np.ndarray) -> np.ndarray:
            before = np.cumsum(sizes) - sizes
            return of_batches[batch] + before - before[starts[batch, RUN] - starts[0, RUN]]

        vectors, stored = widths * spans * rows, np.where(is_shifted, 1, slices)
        strides = np.where(is_shifted, 1, lanes)
        run = np.repeat(np.arange(len(rows)), vectors * slices)
        _, number = concatenated_ranges(np.zeros_like(rows), vectors * slices)
        kept = number % (vectors * stored)[run]
        masks = self.masks[firsts(starts[:, MASK], vectors * stored)[run] + kept]
        vector, lane = np.nonzero(np.unpackbits(masks[:, None], axis=1, bitorder="little"))
        run, (column, row) = run[vector], np.divmod(kept[vector], rows[run[vector]])
        step, within = np.divmod(column, spans[run])
        group = number[vector] // vectors[run] * lanes[run] + lane
        at = firsts(starts[:, OFFSET], widths * strides * stored)[run] + step * strides[run]
        offsets = self.offsets[at + lane * ~is_shifted[run]] + group * is_shifted[run]
        row += (
            firsts(self.rows.batch_starts[first:], lanes * rows * slices)[run] + group * rows[run]
        )
        return np.array([row, starts[batch[run], BASE] + offsets + within], np.int32)

    def describe(self) -> str:
        shared = len(self.rows.order) / max(1, self.rows.slice_lanes.sum(dtype=int))
        kind = f"shared columns, {shared:.1f} rows a lane" if self._most_rows > 1 else "sliced"
        shifted = self.runs[self.runs[:, SPAN] == SHIFTED, SLICES].sum() / len(self.rows.slice_rows)
        if shifted >= 0.1:
            kind += f", {shifted:.0%} without gathers"
        return f"{kind}, {8 * self.offsets.itemsize}-bit offsets, {self.fill:.0%} of lanes in use"


def variant_for(rows: np.ndarray) -> int:
    """The most rows that code is made for. With three variants, a new matrix seldom compiles."""
    return next(limit for limit in (1, 3, MOST_ROWS) if limit >= rows.max(initial=1))


def _to_pack(pattern: Pattern, rows: Numbering) -> tuple[np.ndarray, ...]:
    """The `source` that the functions of `slice_packing` take."""
    return pattern.indptr, pattern.indices, rows.order, rows.batch_starts
