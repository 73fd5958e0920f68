"""Matrix Market: matrices and vectors, as coordinates or as dense arrays.

SciPy's parser reads the entries of a clean file. Ours reads the others, to forgive or explain them.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.io

from sparsetile.readers import assembly, memory, tables
from sparsetile.readers.errors import ContentError, UncleanError, quote
from sparsetile.readers.text import Text

_BANNER = re.compile(rb"%+[ \t]*matrixmarket\b", re.IGNORECASE)
_FEWEST_FOR_SCIPY = 100_000  # entries: below it, ours is done before the check is compiled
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
    """For text that cannot be had a second time: it is kept in memory until it has proved clean."""
    try:
        return read_clean(text.copy())
    except UncleanError:
        return read_carefully(text)


def read_clean(text: Text) -> assembly.Matrix:
    header = _read_header(text)
    if header.indices == 1 or header.entries < _FEWEST_FOR_SCIPY:  # SciPy reads no sparse vector
        return _assemble(header, *_read_entries(text, header))
    feed = _Feed(text, header)
    try:
        stored = scipy.io.mmread(feed, spmatrix=False)
    except (ValueError, OverflowError, RuntimeError):
        raise feed.error or UncleanError from None
    if feed.error or feed.entries != header.entries:
        raise feed.error or UncleanError
    if header.indices:
        return _assemble(header, stored.coords, stored.data)
    return _assemble(header, (), stored[:, 0])


def read_carefully(text: Text) -> assembly.Matrix:
    header = _read_header(text)
    return _assemble(header, *_read_entries(text, header))


class _Feed:
    """The file that SciPy sees: a plain header, and then blocks for as long as they are clean."""

    def __init__(self, text: Text, header: _Header) -> None:
        self.entries = 0
        self.error: BaseException | None = None
        self._blocks = self._checked(text, header)

    def read(self, _: int) -> bytes:
        """SciPy takes a block of any size, and its threads parse one while we check the next."""
        try:
            return next(self._blocks, b"")
        except BaseException as error:  # Ctrl-C too: none should pass through SciPy's C++
            self.error = error
            return b""

    def _checked(self, text: Text, header: _Header) -> Iterator[bytes]:
        from sparsetile.readers import cleanliness  # which loads LLVM

        layout, sizes = "array", [header.entries, 1]
        if header.indices:
            layout, sizes = "coordinate", [*header.shape, header.entries]
        field = ("pattern", "real", "complex")[header.numbers]
        banner = f"%%MatrixMarket matrix {layout} {field} general"
        yield f"{banner}\n{' '.join(map(str, sizes))}\n".encode()
        for block in filter(None, text.uncounted_blocks()):
            block = tables.without_comments(block)
            count = cleanliness.count_clean_lines(block, header.indices, header.numbers)
            if count is None or self.entries + count > header.entries:
                raise UncleanError
            self.entries += count
            yield block


def _assemble(
    header: _Header, indices: Sequence[np.ndarray], values: np.ndarray
) -> assembly.Matrix:
    if not header.indices:
        return _dense(values, header)
    stored = assembly.from_entries(header.shape, indices[0], indices[1], values)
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


def _read_entries(text: Text, header: _Header) -> tuple[list[np.ndarray], np.ndarray]:
    """The rows and columns, counted from zero, and the values."""
    indices = [np.zeros(header.entries, assembly.index_type(*header.shape)) for _ in range(2)]
    numbers = np.empty((header.entries, header.numbers))
    for place, table in _entries(text, header):
        for axis in range(header.indices):
            indices[axis][place] = table[:, axis] - 1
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
