"""Products that read the user's own arrays, in any of SciPy's array formats.

Nothing has inspected these arrays, so the code checks each offset and index as it follows it. A row
adds its terms in stored order, as in the packed formats, and so gets the same bits.
"""

import functools
from typing import NamedTuple

from sparsetile.kernels.backend import modules
from sparsetile.kernels.formats.base import ProductType
from sparsetile.kernels.formats.matrices import DIAGONAL, LOWER, UPPER, WHOLE, Matrix
from sparsetile.kernels.formats.validation import LARGEST_SET, MOST_ENTRIES

_INDEX_TYPES = "int32", "int64", "uint32", "uint64"
_WIDEST_IN_REGISTERS = 16
_KEPT = {
    LOWER: "column < row",
    UPPER: "column > row",
    DIAGONAL: "column == row",
    LOWER | UPPER: "column != row",
    LOWER | DIAGONAL: "column <= row",
    UPPER | DIAGONAL: "column >= row",
    WHOLE: "True",
}

_HEADER = """\
import numpy as np

from sparsetile.kernels.backend.convention import DAMAGED, FAULT, InPlaceRecord, ScatterRecord
from sparsetile.kernels.backend.convention import record_at
from sparsetile.kernels.backend.intrinsics import pointer, prefetch
from sparsetile.kernels.backend.jit import inlined, kernel, unaliased

WIDTH, AHEAD = {width}, 512


@inlined
def is_outside(index, limit):
    return np.uint64(np.int64(index)) >= np.uint64(limit)


@inlined
def add_term(sums, row, value, x, column):
    for c in range(WIDTH):
        sums[row * WIDTH + c] += np.{value}(value) * np.{value}(x[column * WIDTH + c])


@inlined
def extremes(indices, start, stop):
    least = most = indices[start]
    for k in range(start, stop):
        least, most = min(least, indices[k]), max(most, indices[k])
    return np.int64(least), np.int64(most)


@unaliased
def multiply(matrix, low, high, first, second, values, x, sums):
{body}

@inlined
def multiply_checked(address, low, high, x, sums):
    matrix = record_at(address, 0, InPlaceRecord)
    first, second = pointer(matrix.first, np.{first}), pointer(matrix.second, np.{second})
    vectors = pointer(x, np.{x}), pointer(sums, np.{value})
    if not multiply(matrix, low, high, first, second, pointer(matrix.values, np.{data}), *vectors):
        pointer(matrix.job, np.int64)[FAULT] = DAMAGED


@kernel
"""
_PRODUCT = """\
def run(matrix, x, sums, turn):
    starts = pointer(record_at(matrix, 0, InPlaceRecord).batch_starts, np.int64)
    batch = max(turn, ~turn)
    multiply_checked(matrix, starts[batch], starts[batch + 1], x, sums)
"""
_SCATTER = """\
def run(words, first, last, scratch):
    given = record_at(words, 0, ScatterRecord)
    starts = pointer(record_at(given.matrix, 0, InPlaceRecord).batch_starts, np.int64)
    sums = given.sums + starts[first] * WIDTH * {value_bytes}
    multiply_checked(given.matrix, starts[first], starts[last], given.x, sums)
"""

# Each body sets the sums of rows `low` to `high`, and returns whether the arrays were sound.
_CLEAR = """\
    for at in range((high - low) * WIDTH):
        sums[at] = 0
"""
_ROWS = """\
    start = np.int64(first[low])
    if is_outside(start, matrix.entries + 1):
        return False
    for row in range(low, high):
        stop = np.int64(first[row + 1])
        if is_outside(stop - start, matrix.entries + 1 - start):
            return False
        prefetch(values, start + AHEAD)
        prefetch(second, start + AHEAD)
        prefetch(x, (row + 4 * AHEAD) * WIDTH)  # on a mesh, columns advance with the rows
        {clear_row}
        if matrix.is_checked:
            for k in range(start, stop):
                column = np.int64(second[k])
                if {is_kept}:
                    {add_to_row}
        else:
            for k in range(start, stop):
                column = np.int64(second[k])
                if is_outside(column, matrix.columns):
                    return False
                if {is_kept}:
                    {add_to_row}
        {store_row}
        start = stop
    return True
"""
_BLOCKS = f"""\
{_CLEAR}    height, width = matrix.height, matrix.width
    for row in range(low, high):
        start, stop = np.int64(first[row // height]), np.int64(first[row // height + 1])
        if start < 0 or stop < start or stop > matrix.entries:
            return False
        for k in range(start, stop):
            if is_outside(second[k], matrix.columns // width):
                return False
            at, column = (k * height + row % height) * width, np.int64(second[k]) * width
            for c in range(width):
                add_term(sums, row - low, values[at + c], x, column + c)
    return True
"""
_DIAGONALS = f"""\
{_CLEAR}    for number in range(matrix.entries):
        offset, at = np.int64(first[number]), number * matrix.width
        if -high < offset < matrix.columns:
            stop = min(high, min(matrix.columns, matrix.width) - offset)
            for row in range(max(low, -offset), stop):
                add_term(sums, row - low, values[at + row + offset], x, row + offset)
    return True
"""
# A thread looks at every index, for only so do its rows get their terms in order. On a mesh it can
# pass over most runs of entries, and take the rest without a test.
_COLUMNS = f"""\
{_CLEAR}    for left in range(0, matrix.columns, 128):
        right, falls = min(left + 128, matrix.columns), False
        for column in range(left, right):
            falls |= first[column + 1] < first[column]
        start, stop = np.int64(first[left]), np.int64(first[right])
        if falls or start < 0 or is_outside(stop, matrix.entries + 1):
            return False
        if start == stop:
            continue
        least, most = extremes(second, start, stop)
        if least < 0 or is_outside(most, matrix.rows):
            return False
        if least >= low and most < high:
            for column in range(left, right):
                for k in range(np.int64(first[column]), np.int64(first[column + 1])):
                    add_term(sums, np.int64(second[k]) - low, values[k], x, column)
        elif most >= low and least < high:
            for column in range(left, right):
                for k in range(np.int64(first[column]), np.int64(first[column + 1])):
                    if not is_outside(np.int64(second[k]) - low, high - low):
                        add_term(sums, np.int64(second[k]) - low, values[k], x, column)
    return True
"""
_COORDINATES = f"""\
{_CLEAR}    for start in range(0, matrix.entries, 1024):
        stop = min(start + 1024, matrix.entries)
        least, most = extremes(first, start, stop)
        if least < 0 or is_outside(most, matrix.rows):
            return False
        for k in range(start, stop if most >= low and least < high else start):
            if is_outside(second[k], matrix.columns):
                return False
            if not is_outside(np.int64(first[k]) - low, high - low):
                add_term(sums, np.int64(first[k]) - low, values[k], x, np.int64(second[k]))
    return True
"""
_BODIES = {"csr": _ROWS, "rows": _ROWS, "bsr": _BLOCKS, "dia": _DIAGONALS}
_BODIES |= {"csc": _COLUMNS, "coo": _COORDINATES}


class Extent(NamedTuple):
    """The sizes in an `InPlaceRecord`."""

    rows: int
    columns: int
    entries: int
    height: int = 1
    width: int = 1


def extent_of(matrix: Matrix) -> Extent | None:
    """None if its arrays are strided, of unusual types, or of lengths that do not fit together."""
    if matrix.source is None or max(matrix.shape) > LARGEST_SET or matrix.entries > MOST_ENTRIES:
        return None
    kind, (*indices, data), _ = matrix.source
    if (
        data.ndim != {"bsr": 3, "dia": 2}.get(kind, 1)
        or any(a.ndim != 1 or a.dtype not in _INDEX_TYPES for a in indices)
        or not all(a.size and a.flags.c_contiguous and a.flags.aligned for a in (*indices, data))
    ):
        return None
    (rows, columns), offsets = matrix.shape, len(indices[0]) - 1
    entries = min(len(indices[-1]), len(data))
    if kind == "bsr":
        fits = offsets * data.shape[1] == rows and columns % data.shape[2] == 0
        return Extent(rows, columns, entries, *data.shape[1:]) if fits else None
    if kind in ("coo", "dia"):
        fits = len(indices[0]) == len(indices[-1]) == len(data)
    else:
        fits = offsets >= rows if kind == "rows" else offsets == matrix.shape[kind == "csc"]
    return Extent(rows, columns, entries, 1, data.shape[-1]) if fits else None


def code_of(matrix: Matrix, kind: ProductType) -> int:
    """The address of a product; or, if the matrix scatters, of a kernel with a `ScatterRecord`."""
    assert matrix.source is not None
    name, arrays, kept = matrix.source
    types = arrays[0].dtype, arrays[-2].dtype, matrix.dtype, kind.x, kind.value
    return _compiled(name, kept, matrix.scatters, kind.width, *types)


@functools.cache
def _compiled(name: str, kept: int, scatters: bool, width: int, *types: object) -> int:
    names = (str(dtype).replace("bool", "uint8") for dtype in types)
    given = dict(zip(("first", "second", "data", "x", "value"), names, strict=True))
    body = _BODIES[name].format(is_kept=_KEPT[kept], **_row_sums(width, given["value"]))
    run = _SCATTER.format(value_bytes=types[-1].itemsize) if scatters else _PRODUCT  # type: ignore[attr-defined]
    return modules.compile_source(_HEADER.format(width=width, body=body, **given) + run)


def _row_sums(width: int, value: str) -> dict[str, str]:
    """The statements of `_ROWS` that clear, add to and store the sums of one row."""
    if width > _WIDEST_IN_REGISTERS:
        return {
            "clear_row": "for c in range(WIDTH): sums[(row - low) * WIDTH + c] = 0",
            "add_to_row": "add_term(sums, row - low, values[k], x, column)",
            "store_row": "",
        }
    term = f"np.{value}(values[k]) * np.{value}(x[column * WIDTH + {{c}}])"
    each = {
        "clear_row": f"sum{{c}} = np.{value}(0)",
        "add_to_row": f"sum{{c}} = np.{value}(sum{{c}} + {term})",
        "store_row": "sums[(row - low) * WIDTH + {c}] = sum{c}",
    }
    return {key: "; ".join(line.format(c=c) for c in range(width)) for key, line in each.items()}
