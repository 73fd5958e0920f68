"""The scalar layout: renumbered CSR. It takes any type, any block of vectors, any row lengths."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.kernels.formats.numbering import Numbering, Touches
from sparsetile.kernels.formats.own_group import SKIP_GROUP
from sparsetile.kernels.formats.patterns import Pattern, concatenated_ranges

_SOURCE = """\
import numpy as np

from sparsetile.kernels.backend.intrinsics import pointer
from sparsetile.kernels.backend.jit import kernel, unaliased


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
def run(matrix, x, out, turn):
    batch = max(turn, ~turn)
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
    skipped: int
    touches: Touches

    @staticmethod
    def takes(value_type: np.dtype[Any], x_type: np.dtype[Any], width: int) -> bool:
        return True

    @staticmethod
    def build(
        pattern: Pattern, rows: Numbering, columns: Numbering, skipped: int, threads: int
    ) -> "Rowwise":
        indptr, entries = _reordered(pattern, rows, skipped)
        positions = columns.position[pattern.indices[entries]]
        bases = np.zeros_like(rows.batch_starts)
        touches = Touches(indptr[rows.batch_starts], positions, bases, pattern.columns)
        return Rowwise(rows, indptr, positions, skipped, touches)

    def pack(
        self, pattern: Pattern, data: np.ndarray, dtype: Any, threads: int, spare: Any
    ) -> np.ndarray:
        _, entries = _reordered(pattern, self.rows, self.skipped)
        return data[entries].astype(dtype, copy=False)

    def bytes_before(self, value_bytes: int) -> np.ndarray:
        return self.touches.starts * (value_bytes + 4) + self.rows.batch_starts * 8

    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.rows.batch_starts, self.indptr, self.columns

    def source(self, value_type: np.dtype[Any], x_type: np.dtype[Any], width: int) -> str:
        x_name = x_type.name.replace("bool", "uint8")
        return _SOURCE.format(value_type=value_type.name, x_type=x_name, width=width)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column position of every entry, from the arrays that the kernel is given."""
        _, indptr, columns = self.arrays()
        rows = np.repeat(np.arange(len(indptr) - 1, dtype=np.int32), np.diff(indptr))
        return rows, columns[indptr[0] : indptr[-1]]

    def describe(self) -> str:
        return "scalar rows"


def _reordered(pattern: Pattern, rows: Numbering, skipped: int) -> tuple[np.ndarray, np.ndarray]:
    counts = np.diff(pattern.indptr)[rows.order]
    indptr, entries = concatenated_ranges(pattern.indptr[rows.order], counts)
    if not skipped:
        return indptr, entries
    columns, owners = pattern.indices[entries], np.repeat(rows.order, counts)
    if skipped == SKIP_GROUP:
        group = np.cumsum(~rows.continues)
        columns, owners = group[columns], group[owners]
    kept = columns != owners
    return np.concatenate([[0], np.cumsum(kept)])[indptr], entries[kept]
