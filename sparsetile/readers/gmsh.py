"""Gmsh's own format, versions 1 to 4.1, as text or binary. Only nodes and elements are read.

meshio fails on much that Gmsh writes, such as Mesh.SaveAll, partitions and parametric nodes.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparsetile.readers import assembly, tables
from sparsetile.readers.errors import ContentError
from sparsetile.readers.problem import Contents

# The nodes of each type of element, ten types a line from type 0. Zero if it is not fixed.
_NODE_COUNTS = np.array(
    [
        *(0, 2, 3, 4, 4, 8, 6, 5, 3, 6),
        *(9, 10, 27, 18, 14, 1, 8, 20, 15, 13),
        *(9, 10, 12, 15, 15, 21, 4, 5, 6, 20),
        *(35, 56, 22, 28, 0, 0, 16, 25, 36, 12),
        *(16, 20, 28, 36, 45, 55, 66, 49, 64, 81),
        *(100, 121, 18, 21, 24, 27, 30, 24, 28, 32),
        *(36, 40, 7, 8, 9, 10, 11, 2, 3, 0),
        *(2, 84, 120, 165, 220, 286, 0, 0, 0, 34),
        *(40, 46, 52, 58, 1, 1, 1, 1, 1, 1),
        *(40, 75, 64, 125, 216, 343, 512, 729, 1000, 32),
        *(44, 56, 68, 80, 92, 104, 126, 196, 288, 405),
        *(550, 24, 33, 42, 51, 60, 69, 78, 30, 55),
        *(91, 140, 204, 285, 385, 21, 29, 37, 45, 53),
        *(61, 69, 1, 0, 0, 0, 0, 16),
    ]
)
_SECTION = re.compile(rb"\s*\$(\w(?:[ -~]{0,99}[!-~])?)[ \t\r]*\n")
_VERSION = re.compile(rb"\s*([1-4](?:\.\d*)?)\s+([01])\s+([48])[ \t\r]*\n")
_NODES, _ELEMENTS = (b"nod", b"nodes", b"parametricnodes"), (b"elm", b"elements")
_TRUNCATED = "the Gmsh mesh is truncated or damaged"

# The tags and points of some nodes; or the sizes of some elements, and their nodes in a row.
Block = tuple[np.ndarray, np.ndarray]


def read(data: bytes) -> Contents:
    nodes: list[Block] = []
    elements: list[Block] = []
    version, layout, at = 1.0, None, 0
    while section := _SECTION.match(data, at):
        name, at = section[1].lower(), section.end()
        if name == b"meshformat":
            version, layout = _read_format(data, at)
        elif name in (*_NODES, *_ELEMENTS):
            numbers = _Binary(data, at, *layout) if layout else _Words(data, at, section[1])
            if name in _NODES:
                nodes += _nodes(numbers, version, parametric=name == b"parametricnodes")
            else:
                elements += _elements(numbers, version)
            at = numbers.end()
        at = _closing(data, at, section[1]).end()
    if data[at:].strip():
        raise ContentError(f"{_TRUNCATED}: something that is no section follows the last one")
    if not all(any(len(block[0]) for block in blocks) for blocks in (nodes, elements)):
        raise ContentError("the Gmsh file has no nodes or no elements")
    return _contents(
        *map(np.concatenate, (*zip(*nodes, strict=True), *zip(*elements, strict=True)))
    )


def _read_format(data: bytes, at: int) -> tuple[float, tuple[str, int] | None]:
    """The version; and for a binary file, its byte order and the bytes of a size."""
    if not (found := _VERSION.match(data, at)) or float(found[1]) > 4.1:
        raise ContentError("$MeshFormat names none of Gmsh's versions 1 to 4.1")
    byte_order = "<" if data[found.end() : found.end() + 1] == b"\1" else ">"
    return float(found[1]), (byte_order, int(found[3])) if found[2] == b"1" else None


def _closing(data: bytes, at: int, name: bytes) -> re.Match[bytes]:
    if found := re.compile(rb"\$(?i:End%s)(?!\w)" % re.escape(name)).search(data, at):
        return found
    raise ContentError(f"{_TRUNCATED}: ${name.decode()} is not closed")


class _Words:
    """The numbers of a section of text."""

    def __init__(self, data: bytes, at: int, name: bytes) -> None:
        self._end, self._at = _closing(data, at, name).start(), 0
        self._numbers, self._widths = tables.parse_long(
            data[at : self._end].replace(b"\r", b""), 1 + data.count(b"\n", 0, at)
        )

    def take(self, kind: str, count: int) -> np.ndarray:
        """`kind` is "int", "size" or "real"."""
        taken = self._numbers[self._at : self._at + count]
        if len(taken) != count:
            raise ContentError(f"{_TRUNCATED}: a section holds less than it announces")
        self._at += count
        return taken if kind == "real" else _whole(taken)

    def tagged(self, count: int, reals: int) -> Block:
        table = self.take("real", count * (1 + reals)).reshape(count, 1 + reals)
        return _whole(table[:, 0]), table[:, 1:4]

    def lines(self, shortest: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """After a line with their count: all numbers, and where each line starts and ends."""
        ends = np.cumsum(self._widths[self._widths > 0])
        if self.take("size", 1)[0] != len(ends) - 1 or np.any(np.diff(ends) < shortest):
            raise ContentError(f"{_TRUNCATED}: a section does not hold what it announces")
        self._at = len(self._numbers)
        return self._numbers, ends[:-1], ends[1:]

    def end(self) -> int:
        if self._at != len(self._numbers):
            raise ContentError(f"{_TRUNCATED}: a section holds more than it announces")
        return self._end


class _Binary:
    """The numbers of a binary section."""

    def __init__(self, data: bytes, at: int, byte_order: str, size_bytes: int) -> None:
        self._data, self._at = data, at
        codes = {"int": "i4", "size": f"i{size_bytes}", "real": "f8"}
        self._types = {kind: np.dtype(byte_order + code) for kind, code in codes.items()}

    def take(self, kind: str, count: int) -> np.ndarray:
        return self._array(self._types[kind], count)

    def tagged(self, count: int, reals: int) -> Block:
        fields: Any = [("tag", self._types["int"]), ("point", self._types["real"], reals)]
        table = self._array(np.dtype(fields), count)
        return table["tag"], table["point"][:, :3]

    def count_line(self) -> int:
        if not (found := re.compile(rb" *(\d{1,18})\s*?\n").match(self._data, self._at)):
            raise ContentError(f"{_TRUNCATED}: a section lacks its count")
        self._at = found.end()
        return int(found[1])

    def repeats(self, header: list[int], length: int) -> int:
        """How many runs of `length` integers in a row start with `header`, up to some thousands."""
        rows = min(2**12, (len(self._data) - self._at) // (4 * length))
        table = np.frombuffer(self._data, self._types["int"], rows * length, self._at)
        same = (table.reshape(rows, length)[:, : len(header)] == header).all(axis=1)
        return int(np.append(same, False).argmin())

    def peek_header(self) -> list[int]:
        header = self.take("int", 3).tolist()
        self._at -= 3 * self._types["int"].itemsize
        return header

    def end(self) -> int:
        if not re.compile(rb"\s*\$End").match(self._data, self._at):
            raise ContentError(f"{_TRUNCATED}: a section is not closed where it should be")
        return self._at

    def _array(self, dtype: np.dtype, count: int) -> np.ndarray:
        if not 0 <= count * dtype.itemsize <= len(self._data) - self._at:
            raise ContentError(f"{_TRUNCATED}: a section holds less than it announces")
        self._at += count * dtype.itemsize
        return np.frombuffer(self._data, dtype, count, self._at - count * dtype.itemsize)


def _nodes(numbers: _Words | _Binary, version: float, parametric: bool) -> Iterator[Block]:
    if version >= 4:
        for dimension, has_parameters, count in _entities(numbers, version):
            reals = 3 + dimension * bool(has_parameters)
            if version == 4:
                yield numbers.tagged(count, reals)
            else:
                tags = numbers.take("size", count)
                yield tags, numbers.take("real", count * reals).reshape(count, reals)[:, :3]
    elif isinstance(numbers, _Words):
        values, starts, _ = numbers.lines(shortest=4)
        yield _whole(values[starts]), values[starts[:, None] + [1, 2, 3]]
    elif version >= 3:
        raise ContentError("Gmsh's binary version 3 is not read; save the mesh as version 4.1")
    elif not parametric:
        yield numbers.tagged(numbers.count_line(), 3)
    else:
        for _ in range(numbers.count_line()):
            yield numbers.tagged(1, 3)
            numbers.take("real", int(numbers.take("int", 2)[0]) % 3)  # none within a volume


def _elements(numbers: _Words | _Binary, version: float) -> Iterator[Block]:
    if version >= 4:
        for _, kind, count in _entities(numbers, version):
            size = int(_sizes(np.array(kind)))
            table = numbers.take("int" if version == 4 else "size", count * (1 + size))
            yield np.full(count, size), table.reshape(count, 1 + size)[:, 1:].ravel()
    elif isinstance(numbers, _Words):
        values, starts, ends = numbers.lines(shortest=4)
        values = _whole(values)
        sizes = _sizes(values[starts + 1])
        firsts = starts + (5 if version < 2 else 4 if version >= 3 else 3 + values[starts + 2])
        spare = ends - firsts - sizes  # version 3 has partitions there
        if np.any(firsts < starts + 3) or np.any(spare < 0 if version >= 3 else spare != 0):
            raise ContentError(f"{_TRUNCATED}: an element has the wrong number of nodes")
        offsets = np.cumsum(sizes) - sizes
        yield sizes, values[np.repeat(firsts - offsets, sizes) + np.arange(sizes.sum())]
    else:
        yield from _binary_elements_v2(numbers)


def _binary_elements_v2(numbers: _Binary) -> Iterator[Block]:
    """Each group has a header. Gmsh makes every element a group, so like groups go together."""
    left = numbers.count_line()
    while left > 0:
        kind, count, tags = header = numbers.peek_header()
        if count < 1 or tags < 0:
            raise ContentError(f"{_TRUNCATED}: a group of elements has no valid size")
        size = int(_sizes(np.array(kind)))
        length = 3 + count * (1 + tags + size)
        groups = max(1, min(left // count, numbers.repeats(header, length)))
        table = numbers.take("int", groups * length).reshape(groups, length)[:, 3:]
        yield np.full(groups * count, size), table.reshape(groups * count, -1)[:, -size:].ravel()
        left -= groups * count


def _entities(numbers: _Words | _Binary, version: float) -> Iterator[tuple[int, int, int]]:
    """The dimension, the kind and the length of each block of version 4. The caller reads it."""
    for _ in range(numbers.take("size", 2 if version == 4 else 4)[0]):
        first, second, kind = numbers.take("int", 3).tolist()
        dimension, count = second if version == 4 else first, int(numbers.take("size", 1)[0])
        if not 0 <= dimension <= 3 or count < 0:
            raise ContentError(f"{_TRUNCATED}: a block has no valid header")
        yield dimension, kind, count


def _sizes(kinds: np.ndarray) -> np.ndarray:
    sizes = _NODE_COUNTS[np.where((kinds >= 0) & (kinds < len(_NODE_COUNTS)), kinds, 0)]
    if not sizes.all():
        raise ContentError(f"Gmsh's elements of type {kinds.flat[sizes.argmin()]} are not read")
    return sizes


def _whole(numbers: np.ndarray) -> np.ndarray:
    if not np.all((np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))):
        raise ContentError(f"{_TRUNCATED}: a tag or a count is not a whole number")
    return numbers.astype(np.int64)


def _contents(
    tags: np.ndarray, points: np.ndarray, sizes: np.ndarray, members: np.ndarray
) -> Contents:
    """Rows are in the order of the file's nodes, whatever their tags."""
    known, firsts = np.unique(tags, return_index=True)  # each view may repeat the mesh
    places = np.searchsorted(known, members).clip(max=len(known) - 1)
    if np.any(missing := known[places] != members):
        raise ContentError(
            f"an element names the node {members[missing.argmax()]}, which is absent"
        )
    rows, pointers = np.argsort(np.argsort(firsts)), np.concatenate([[0], np.cumsum(sizes)])
    A = assembly.from_cells(len(known), pointers, rows[places], diagonal=False)
    return Contents(A, coords=points[np.sort(firsts)])
