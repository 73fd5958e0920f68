"""The scalar format: renumbered CSR. It takes any type, any block of vectors, any row lengths."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.kernels.formats.base import MatrixFormat, ProductType
from sparsetile.kernels.formats.numbering import Numbering, Touches
from sparsetile.kernels.formats.own_group import kept_entries
from sparsetile.kernels.formats.patterns import Pattern

_ROWS = """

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
"""
_BODY = """\
    first = pointer(starts, np.int64)
    csr = pointer(indptr, np.int64), pointer(columns, np.int32), pointer(values, np.{value_type})
    vectors = pointer(x, np.{x_type}), pointer(sums, np.{value_type})
    rows(first[batch], first[batch + 1], *csr, *vectors)
"""


@dataclass(frozen=True, eq=False)
class Rowwise(MatrixFormat):
    rows: Numbering
    indptr: np.ndarray
    columns: np.ndarray
    skipped: int
    touches: Touches

    @staticmethod
    def build(
        pattern: Pattern, rows: Numbering, columns: Numbering, skipped: int, threads: int
    ) -> "Rowwise":
        indptr, entries = kept_entries(pattern, rows, skipped)
        positions = columns.position[pattern.indices[entries]]
        touches = Touches.of(indptr[rows.batch_starts], positions, pattern.columns)
        return Rowwise(rows, indptr, positions, skipped, touches)

    def pack(
        self, pattern: Pattern, data: np.ndarray, dtype: Any, threads: int, spare: Any
    ) -> np.ndarray:
        _, entries = kept_entries(pattern, self.rows, self.skipped)
        return data[entries].astype(dtype, copy=False)

    def bytes_before(self, value_bytes: float) -> np.ndarray:
        return self.touches.starts * (value_bytes + 4) + self.rows.batch_starts * 8

    def arrays(self) -> dict[str, np.ndarray]:
        return {"starts": self.rows.batch_starts, "indptr": self.indptr, "columns": self.columns}

    def source(self, kind: ProductType) -> tuple[str, str]:
        x_name = kind.x.name.replace("bool", "uint8")
        names = {"value_type": kind.value.name, "x_type": x_name, "width": kind.width}
        return _ROWS.format(**names), _BODY.format(**names)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))
        return rows, self.columns[self.indptr[0] : self.indptr[-1]]

    def describe(self) -> str:
        return "scalar rows"
