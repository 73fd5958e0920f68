"""A user's sparse matrix, known by its fingerprints and converted to CSR only when needed."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.formats.base import ProductType
from sparsetile.kernels.formats.patterns import Pattern
from sparsetile.kernels.formats.symmetry import GENERAL, SHORTEST_ROWS, symmetry_of
from sparsetile.kernels.formats.validation import check_indices, check_offsets, checked_arrays
from sparsetile.kernels.support.bounded import BoundedCache

# Which entries of a row take part, by their column against the row.
LOWER, DIAGONAL, UPPER = 1, 2, 4
WHOLE = LOWER | DIAGONAL | UPPER

# The attributes that hold each of SciPy's formats, values last.
ARRAY_NAMES = {
    **dict.fromkeys(("csr", "csc", "bsr"), ("indptr", "indices", "data")),
    "coo": ("row", "col", "data"),
    "dia": ("offsets", "data"),
}
TRANSPOSED = {"csr": "csc", "csc": "csr", "coo": "coo"}

Csr = tuple[Pattern, np.ndarray]
_symmetries = BoundedCache[Hashable, int](1024)


class Source(NamedTuple):
    """The user's own arrays. The format is one of SciPy's, or "rows" for those of a loop."""

    format: str
    arrays: tuple[np.ndarray, ...]
    kept: int = WHOLE


@dataclass(frozen=True, eq=False)
class Matrix:
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    entries: int
    keys: Callable[[], tuple[Hashable, Hashable]]
    """Those of the pattern and of the values. To run in place needs neither, and so no hash."""
    owner: Any
    """The object whose values these are. New values of one owner replace its old ones."""
    csr: Callable[[], Csr]
    """Checks every index. Duplicates, explicit zeros and the order within rows are kept."""
    skips_diagonal: bool = False
    source: Source | None = None
    fastmath: bool = False
    """Whether the terms of its rows may be fused and reordered."""
    threads: int = 1
    """To look for its symmetry."""

    @functools.cached_property
    def pattern_key(self) -> Hashable:
        return self.keys()[0]

    @functools.cached_property
    def values_key(self) -> Hashable:
        return self.keys()[1]

    def packed_type(self, kind: ProductType) -> ProductType:
        """With what `fastmath` allows."""
        return kind._replace(fastmath=True, symmetry=self._symmetry) if self.fastmath else kind

    @functools.cached_property
    def _symmetry(self) -> int:
        if self.shape[0] != self.shape[1] or self.entries < SHORTEST_ROWS * self.shape[0]:
            return GENERAL
        if (found := _symmetries.get(key := self.keys())) is None:
            found = _symmetries[key] = symmetry_of(*self.csr(), self.threads)
        return found

    @property
    def scatters(self) -> bool:
        """Whether its own arrays list the entries by column, or in any order."""
        return self.source is not None and self.source.format in ("csc", "coo")

    def part(self, kept: int) -> "Matrix":
        def csr() -> Csr:
            pattern, data = self.csr()
            rows, columns = pattern.row_of_entries(), pattern.indices.view(np.int32)
            keep = np.array([LOWER, DIAGONAL, UPPER])[np.sign(columns - rows) + 1] & kept > 0
            return _from_coordinates(rows[keep], columns[keep], data[keep], self.shape)

        def keys() -> tuple[Hashable, Hashable]:
            return (self.pattern_key, kept), self.values_key

        source = self.source and self.source._replace(kept=kept)
        if kept & LOWER and kept & UPPER:
            # The diagonal stays in the pattern, so that the rows of a node still look alike.
            return replace(self, skips_diagonal=not kept & DIAGONAL, source=source)
        return replace(self, keys=keys, csr=csr, source=source)


def transposed(source: Source) -> Source:
    """The same arrays, as SciPy reads them for `.T`. The format must be in `TRANSPOSED`."""
    first, second, data = source.arrays
    arrays = (second, first, data) if source.format == "coo" else source.arrays
    return Source(TRANSPOSED[source.format], arrays)


def matrix_of(
    source: Source, shape: Any, fingerprint: Callable[[np.ndarray], Hashable], owner: Any
) -> Matrix:
    kind, arrays, data = source.format, source.arrays, source.arrays[-1]

    def keys() -> tuple[Hashable, Hashable]:
        return (kind, shape, data.shape, *map(fingerprint, arrays[:-1])), fingerprint(data)

    csr = functools.partial(_CONVERSIONS[kind], *arrays, shape)
    return Matrix(shape, data.dtype, data.size, keys, owner, csr, source=source)


def _from_rows(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, shape: Any) -> Csr:
    indptr, indices, data = checked_arrays(indptr, indices, data, shape)
    return Pattern.trusted(indptr, indices, shape[1]), data


def _from_first_rows(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, shape: Any) -> Csr:
    return _from_rows(indptr[: shape[0] + 1], indices, data, shape)


def _from_columns(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, shape: Any) -> Csr:
    return _converted(sp.csc_array, *_from_rows(indptr, indices, data, shape[::-1]), shape)


def _from_blocks(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, shape: Any) -> Csr:
    blocks = shape[0] // data.shape[1], shape[1] // data.shape[2]
    return _converted(sp.bsr_array, *_from_rows(indptr, indices, data, blocks), shape)


def _converted(kind: Any, pattern: Pattern, data: np.ndarray, shape: Any) -> Csr:
    converted = kind((data, pattern.indices.view(np.int32), pattern.indptr), shape=shape).tocsr()
    return Pattern.of(converted), converted.data


def _from_coordinates(rows: np.ndarray, columns: np.ndarray, data: np.ndarray, shape: Any) -> Csr:
    if not len(rows) == len(columns) == len(data):
        raise ValueError("the matrix's rows, columns and values differ in number")
    check_offsets(np.array([0, len(data)]), 1, len(data))
    check_indices(rows, shape[0])
    check_indices(columns, shape[1])
    # Each entry gets a column of its own, so SciPy sorts by row and merges no duplicates.
    one_each = data, rows.astype(np.int32), np.arange(len(data) + 1)
    by_row = sp.csc_array(one_each, shape=(shape[0], len(data))).tocsr()
    return Pattern.trusted(by_row.indptr, columns[by_row.indices], shape[1]), by_row.data


def _from_diagonals(offsets: np.ndarray, data: np.ndarray, shape: Any) -> Csr:
    columns = np.broadcast_to(np.arange(data.shape[1]), data.shape)
    rows = columns - offsets[:, None]
    inside = (rows >= 0) & (rows < shape[0]) & (columns < shape[1])
    return _from_coordinates(rows[inside], columns[inside], data[inside], shape)


_CONVERSIONS: dict[str, Callable[..., Csr]] = {
    "csr": _from_rows,
    "rows": _from_first_rows,
    "csc": _from_columns,
    "bsr": _from_blocks,
    "coo": _from_coordinates,
    "dia": _from_diagonals,
}
