"""The scalar layout: renumbered CSR. It takes any type, any block of vectors, any row lengths."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.kernels.numbering import Numbering, Touches
from sparsetile.kernels.patterns import Pattern

_SOURCE = """\
import numpy as np

from sparsetile.kernels.intrinsics import pointer
from sparsetile.kernels.jit import kernel, unaliased


@unaliased
def rows(low, high, indptr, columns, values, x, sums):
    for row in range(low, high):
        at = (row - low) * {width}
        for c in range({width}):
            sums[at + c] = 0
        for k in range(indptr[row], indptr[row + 1]):
            first = np.int64(columns[k]) * {width}
            for c in range({width}):
                sums[at + c] += values[k] * np.{value_type}(x[first + c])


@kernel
def run(matrix, x, out, batch):
    word = pointer(matrix, np.int64)
    starts, values = pointer(word[2], np.int64), pointer(word[1], np.{value_type})
    indptr, columns = pointer(word[3], np.int64), pointer(word[4], np.int32)
    vectors = pointer(x, np.{x_type}), pointer(out, np.{value_type})
    rows(starts[batch], starts[batch + 1], indptr, columns, values, *vectors)
"""


@dataclass(frozen=True, eq=False)
class Rowwise:
    rows: Numbering
    indptr: np.ndarray
    columns: np.ndarray
    skips_diagonal: bool
    touches: Touches

    @staticmethod
    def takes(value_type: np.dtype[Any], x_type: np.dtype[Any], width: int) -> bool:
        return True

    @staticmethod
    def build(
        pattern: Pattern, rows: Numbering, columns: Numbering, skips_diagonal: bool, threads: int
    ) -> "Rowwise":
        indptr, entries = _reordered(pattern, rows.order, skips_diagonal)
        positions = columns.position[pattern.indices[entries]]
        bases = np.zeros_like(rows.batch_starts)
        touches = Touches(indptr[rows.batch_starts], positions, bases, pattern.columns)
        return Rowwise(rows, indptr, positions, skips_diagonal, touches)

    def pack(
        self, pattern: Pattern, data: np.ndarray, dtype: Any, threads: int, spare: Any
    ) -> np.ndarray:
        _, entries = _reordered(pattern, self.rows.order, self.skips_diagonal)
        return data[entries].astype(dtype, copy=False)

    def bytes_before(self, value_bytes: int) -> np.ndarray:
        return self.touches.starts * (value_bytes + 4) + self.rows.batch_starts * 8

    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.rows.batch_starts, self.indptr, self.columns

    def source(self, value_type: np.dtype[Any], x_type: np.dtype[Any], width: int) -> str:
        x_name = x_type.name.replace("bool", "uint8")
        return _SOURCE.format(value_type=value_type.name, x_type=x_name, width=width)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr)), self.columns

    def describe(self) -> str:
        return "scalar rows"


def concatenated_ranges(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each range begins in the list of all, and that list."""
    offsets = np.concatenate([[0], np.cumsum(counts)])
    return offsets, np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def _reordered(
    pattern: Pattern, order: np.ndarray, skips_diagonal: bool
) -> tuple[np.ndarray, np.ndarray]:
    counts = np.diff(pattern.indptr)[order]
    indptr, entries = concatenated_ranges(pattern.indptr[order], counts)
    if not skips_diagonal:
        return indptr, entries
    kept = pattern.indices[entries] != np.repeat(order, counts)
    return np.concatenate([[0], np.cumsum(kept)])[indptr], entries[kept]
