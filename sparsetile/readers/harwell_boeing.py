"""Harwell-Boeing and Rutherford-Boeing, which differ only in what their headers leave out."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sparsetile.readers import assembly, fortran, memory
from sparsetile.readers.errors import ContentError, quote
from sparsetile.readers.problem import Contents
from sparsetile.readers.text import Text

_TYPE_LINE = re.compile(rb"([rcipq][surhz][ae])((?:\s+\d{1,30}){3,4})(?:\s.*)?", re.IGNORECASE)
_COUNTS_LINE = re.compile(rb"\d{1,30}(\s+\d{1,30}){3,4}")
_SIDES_LINE = re.compile(rb"([FM])[A-Z ]{0,2}\s*(\d{1,30})(?:\s+(\d{1,30}))?", re.IGNORECASE)
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}


@dataclass(frozen=True)
class _Sides:
    """The right-hand sides."""

    count: int
    entries: int | None  # None when they are dense
    form: fortran.Format


@dataclass(frozen=True)
class _Header:
    kind: str  # three letters: the values, the symmetry, and assembled or elemental
    shape: tuple[int, int]
    entries: int
    pointers: fortran.Format
    indices: fortran.Format
    values: fortran.Format | None
    sides: _Sides | None


def recognises(start: bytes) -> bool:
    """The type comes third, or second when the title is blank."""
    lines = re.findall(rb"\S[^\n]*", start[:4096])
    return any(_TYPE_LINE.fullmatch(line) for line in lines[1:3])


def read(text: Text) -> Contents:
    header = _read_header(text)
    rows, columns = header.shape
    pointers, indices = _read_structure(text, header, columns, header.entries)
    if header.kind[2] == "E":
        return Contents(assembly.from_cells(rows, pointers, indices, diagonal=True))
    if header.values is None:
        values = np.ones(header.entries)
    else:
        values = _read_values(text, header, header.values, header.entries, "values")
    stored = assembly.from_columns(header.shape, pointers, indices, values)
    del indices, values
    b = _read_sides(text, header, header.sides) if header.sides else None
    # Starting guesses and solutions may follow the right-hand sides; nothing else may follow.
    if b is None and (extra := text.next_filled()):
        raise ContentError(f"{quote(extra)} follows the end of the matrix", text.line)
    symmetry = _SYMMETRIES.get(header.kind[1], "general")
    remedy = f"change its type from {header.kind} to {header.kind[0]}UA"
    return Contents(assembly.add_other_triangle(stored, symmetry, remedy), b)


def _header_line(text: Text) -> bytes:
    line = text.next_filled()
    if line is None:
        raise ContentError("the file ends within its header", text.line)
    return line


def _read_header(text: Text) -> _Header:
    counts, counts_line = _header_line(text), text.line
    while not (match := _TYPE_LINE.fullmatch(line := _header_line(text))):
        counts, counts_line = line, text.line
    if not _COUNTS_LINE.fullmatch(counts):
        raise ContentError(f"expected 4 or 5 counts of lines, not {quote(counts)}", counts_line)
    kind = match[1].decode().upper()
    rows, columns, entries = map(int, match[2].split()[:3])
    has_values = kind[0] not in "PQ"
    if kind[2] == "E" and (has_values or kind[1] == "R"):
        raise ContentError(
            f"type {kind} is elemental (unassembled), and of those only square patterns are read",
            text.line,
        )
    if kind[2] == "A" and kind[1] in _SYMMETRIES and rows != columns:
        raise ContentError(f"a matrix of type {kind} cannot be {rows} x {columns}", text.line)
    memory.check_matrix((rows, columns), entries * (2 if kind[1] in _SYMMETRIES else 1), text.line)

    has_sides = kind[2] == "A" and any(map(int, counts.split()[4:]))
    formats = fortran.split_formats(_header_line(text))
    if len(formats) < (needed := 2 + has_values + has_sides):
        raise ContentError(f"expected {needed} Fortran formats, such as (16I5)", text.line)
    pointers, indices = (fortran.parse_format(form, text.line) for form in formats[:2])
    values = fortran.parse_format(formats[2], text.line) if has_values else None
    sides = _read_sides_line(text, formats[-1], rows) if has_sides else None
    return _Header(kind, (rows, columns), entries, pointers, indices, values, sides)


def _read_sides_line(text: Text, format_text: bytes, rows: int) -> _Sides:
    form = fortran.parse_format(format_text, text.line)
    match = _SIDES_LINE.fullmatch(line := _header_line(text))
    if match is None:
        raise ContentError(
            f"expected the type and number of right-hand sides, not {quote(line)}", text.line
        )
    count = int(match[2])
    entries = int(match[3] or 0) if match[1].upper() == b"M" else None
    memory.check_matrix((rows, count), rows * count if entries is None else entries, text.line)
    return _Sides(count, entries, form)


def _read_structure(
    text: Text, header: _Header, columns: int, entries: int
) -> tuple[np.ndarray, np.ndarray]:
    """Column pointers and row indices, counted from zero."""
    rows = header.shape[0]
    index = assembly.index_type(rows, entries)
    pointers = fortran.read_numbers(text, header.pointers, columns + 1, "pointers", entries + 1)
    pointers = pointers.astype(index) - 1
    assembly.check_pointers(pointers, entries, text.line)
    indices = fortran.read_numbers(text, header.indices, entries, "row indices", rows).astype(index)
    indices -= 1
    return pointers, indices


def _read_values(
    text: Text, header: _Header, form: fortran.Format, count: int, what: str
) -> np.ndarray:
    if header.kind[0] == "C":
        return fortran.read_numbers(text, form, 2 * count, what).view(complex)
    return fortran.read_numbers(text, form, count, what)


def _read_sides(text: Text, header: _Header, sides: _Sides) -> np.ndarray | csr_array:
    shape, what = (header.shape[0], sides.count), "right-hand side values"
    if sides.entries is None:
        values = _read_values(text, header, sides.form, shape[0] * shape[1], what)
        return values.reshape(shape, order="F")
    pointers, indices = _read_structure(text, header, sides.count, sides.entries)
    values = _read_values(text, header, sides.form, sides.entries, what)
    return assembly.from_columns(shape, pointers, indices, values)
