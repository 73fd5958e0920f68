"""Matrix Market: matrices and vectors, as coordinates or as dense arrays."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from sparsetile.readers import assembly, memory, tables
from sparsetile.readers.errors import ContentError, quote
from sparsetile.readers.text import Text

_BANNER = re.compile(rb"%+[ \t]*matrixmarket\b", re.IGNORECASE)
_NUMBERS_A_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1}
_NUMBERS_A_VALUE |= {"complex": 2, "pattern": 0}
_BANNER_WORDS = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": tuple(_NUMBERS_A_VALUE),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    entries: int
    indices: int  # how many numbers of a line are indices: none in a dense array
    numbers: int  # how many make up the value
    symmetry: str


def recognises(start: bytes) -> bool:
    return _BANNER.match(start.lstrip()) is not None


def read(text: Text) -> assembly.Matrix:
    header = _read_header(text)
    indices, values = _read_entries(text, header)
    if not header.indices:
        return _dense(values, header)
    stored = coo_array((values, tuple(indices)), shape=header.shape).tocsr()
    del indices, values
    return assembly.add_other_triangle(stored, header.symmetry, "write 'general' in the banner")


def _read_banner(text: Text) -> list[str]:
    banner = _BANNER.sub(b"", text.next_filled() or b"")
    words = banner.decode(errors="replace").lower().split()[: len(_BANNER_WORDS)]
    if len(words) != len(_BANNER_WORDS):
        raise ContentError(
            "the banner needs four words, as in '%%MatrixMarket matrix coordinate real general'",
            text.line,
        )
    for word, (role, known) in zip(words, _BANNER_WORDS.items(), strict=True):
        if word not in known:
            raise ContentError(
                f"the {role} {quote(word.encode())} is not one of {', '.join(known)}", text.line
            )
    if words[1:3] == ["array", "pattern"]:
        raise ContentError("a dense array cannot be a pattern", text.line)
    return words


def _read_header(text: Text) -> _Header:
    kind, layout, field, symmetry = _read_banner(text)
    line = text.next_filled(comment=b"%")
    if line is None:
        raise ContentError("the file ends before the size of the matrix", text.line)
    names = ["rows", "columns"] if kind == "matrix" else ["length"]
    indices = len(names) if layout == "coordinate" else 0
    names += ["entries"] * bool(indices)
    words = tables.without_comments(line).split()
    if len(words) != len(names) or not all(re.fullmatch(rb"\+?\d{1,30}", w) for w in words):
        raise ContentError(f"expected the size ({', '.join(names)}), not {quote(line)}", text.line)
    sizes = dict(zip(names, map(int, words), strict=True))
    rows, columns = int(words[0]), sizes.get("columns", 1)
    if symmetry != "general" and rows != columns:
        raise ContentError(f"a {symmetry} matrix cannot be {rows} x {columns}", text.line)
    if indices:
        entries = sizes["entries"]
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    memory.check_matrix((rows, columns), entries * (1 if symmetry == "general" else 2), text.line)
    return _Header((rows, columns), entries, indices, _NUMBERS_A_VALUE[field], symmetry)


def _entries(text: Text, header: _Header) -> Iterator[tuple[slice, np.ndarray]]:
    """Checked blocks of entries, each with its place among all of them."""
    count = 0
    for first_line, block in text.blocks():
        block = tables.without_comments(block)
        table = tables.parse_table(block, first_line, header.indices + header.numbers)
        if count + len(table) > header.entries:
            raise ContentError(
                f"there are more entries than the {header.entries:,} that the header announces",
                tables.line_of_row(block, first_line, header.entries - count),
            )
        for axis, what in enumerate(("row", "column")[: header.indices]):
            if (bad := tables.first_bad_index(table[:, axis], header.shape[axis])) is not None:
                raise ContentError(
                    tables.describe_bad_index(what, table[bad, axis], header.shape[axis]),
                    tables.line_of_row(block, first_line, bad),
                )
        yield slice(count, count + len(table)), table
        count += len(table)
    if count < header.entries:
        raise ContentError(
            f"the file ends after {count:,} of {header.entries:,} entries", text.line
        )


def _read_entries(text: Text, header: _Header) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns, counted from zero, and the values."""
    indices = np.zeros((2, header.entries), assembly.index_type(*header.shape))
    numbers = np.empty((header.entries, header.numbers))
    for place, table in _entries(text, header):
        indices[: header.indices, place] = table[:, : header.indices].T - 1
        numbers[place] = table[:, header.indices :]
    if header.numbers == 0:
        return indices, np.ones(header.entries)
    return indices, numbers.view(complex if header.numbers == 2 else float).reshape(-1)


def _dense(values: np.ndarray, header: _Header) -> np.ndarray:
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    columns, rows = np.triu_indices(header.shape[0], k=header.symmetry == "skew-symmetric")
    dense = np.zeros(header.shape, values.dtype)
    dense[columns, rows] = assembly.mirror(values, header.symmetry)
    dense[rows, columns] = values
    return dense
