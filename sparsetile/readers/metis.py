"""The graph and mesh files of METIS and Chaco."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sparsetile.readers import assembly, memory, tables
from sparsetile.readers.errors import ContentError, quote
from sparsetile.readers.text import Text

_GRAPH_HEADER = re.compile(rb"(\d{1,30})\s+(\d{1,30})(?:\s+([01]{1,3})(?:\s+(\d{1,6}))?)?")
_MESH_HEADER = re.compile(rb"0*[1-9]\d{0,29}")


@dataclass(frozen=True)
class _Rows:
    numbers: np.ndarray
    sizes: np.ndarray
    lines: np.ndarray

    def where(self, chosen: np.ndarray | slice) -> "_Rows":
        """Only empty rows may be left out."""
        return _Rows(self.numbers, self.sizes[chosen], self.lines[chosen])


def kind_of(text: Text) -> str | None:
    """The format whose header the first line could be, if any."""
    header = _header(text)
    if _GRAPH_HEADER.fullmatch(header):
        return "metis-graph"
    # A vector also starts with a lone number, but its other lines are no longer.
    is_mesh = _MESH_HEADER.fullmatch(header) and re.match(rb"\d+[ \t]+\d", _header(text))
    return "metis-mesh" if is_mesh else None


def read_graph(text: Text) -> csr_array:
    """The adjacency matrix."""
    with _read_as("graph"):
        if not (header := _GRAPH_HEADER.fullmatch(line := _header(text))):
            raise ContentError(f"{quote(line)} is not 'VERTICES EDGES'", text.line)
        return _read_graph(text, header)


def read_mesh(text: Text) -> csr_array:
    """Ones between the nodes that share an element."""
    with _read_as("mesh"):
        if not _MESH_HEADER.fullmatch(line := _header(text)):
            raise ContentError(f"{quote(line)} is not the number of elements", text.line)
        return _read_mesh(text, int(line))


def _header(text: Text) -> bytes:
    return tables.without_comments(text.next_filled(comment=b"%") or b"").strip()


@contextlib.contextmanager
def _read_as(kind: str) -> Iterator[None]:
    try:
        yield
    except ContentError as error:
        raise ContentError(f"read as a METIS {kind}, {error}", error.line) from error.__cause__


def _read_rows(text: Text, count: int, what: str) -> _Rows:
    numbers, sizes, lines = [np.empty(0)], [np.empty(0, int)], [np.empty(0, int)]
    for first_line, block in text.blocks():
        block_numbers, block_sizes = tables.parse_ragged(tables.without_comments(block), first_line)
        kept = np.arange(len(block_sizes))
        if b"%" in block:
            kept = kept[[not line.lstrip().startswith(b"%") for line in block.split(b"\n")[:-1]]]
        numbers.append(block_numbers)
        sizes.append(block_sizes[kept])
        lines.append(first_line + kept)
        if sum(map(np.count_nonzero, sizes)) > count:
            break  # it may be a long file of another kind
    rows = _Rows(*map(np.concatenate, (numbers, sizes, lines)))
    if len(rows.sizes) < count:
        raise ContentError(
            f"the file ends after {len(rows.sizes):,} of {count:,} {what}", text.line
        )
    # A blank line is a vertex without neighbours, unless the file has enough lines without it.
    filled = np.flatnonzero(rows.sizes)
    if len(filled) == count:
        return rows.where(filled)
    if len(extra := filled[filled >= count]):
        raise ContentError(
            f"there are more than the {count:,} {what} that the header announces",
            int(rows.lines[extra[0]]),
        )
    return rows.where(slice(count))


def _check_indices(indices: np.ndarray, size: int, pointers: np.ndarray, rows: _Rows) -> None:
    if (bad := tables.first_bad_index(indices, size)) is not None:
        line = rows.lines[np.searchsorted(pointers, bad, side="right") - 1]
        raise ContentError(tables.describe_bad_index("vertex", indices[bad], size), int(line))


def _read_graph(text: Text, header: re.Match[bytes]) -> csr_array:
    vertices, edges, header_line = int(header[1]), int(header[2]), text.line
    has_sizes, has_weights, has_edge_weights = map(int, (header[3] or b"").decode().zfill(3))
    leading = has_sizes + has_weights * (int(header[4] or 1) or 1)
    stride = 1 + has_edge_weights
    memory.check_matrix((vertices, vertices), 4 * edges, header_line)
    rows = _read_rows(text, vertices, "vertices")

    degrees, left_over = np.divmod(rows.sizes - leading, stride)
    if np.any(uneven := (degrees < 0) | (left_over != 0)):
        line = int(rows.lines[uneven.argmax()])
        raise ContentError("the line lacks a weight that the header announces", line)
    starts = np.cumsum(rows.sizes) - rows.sizes
    listed = np.delete(rows.numbers, (starts[:, None] + np.arange(leading)).ravel())
    neighbours = listed[::stride]
    pointers = np.concatenate([[0], np.cumsum(degrees)])
    _check_indices(neighbours, vertices, pointers, rows)
    if len(neighbours) != 2 * edges:
        raise ContentError(
            f"{edges:,} edges need {2 * edges:,} neighbours, but {len(neighbours):,} are listed",
            header_line,
        )

    indices = neighbours.astype(assembly.index_type(vertices)) - 1
    shape = vertices, vertices
    pattern = csr_array((np.ones(len(indices)), indices, pointers), shape=shape, copy=True)
    pattern.sum_duplicates()
    _refuse(pattern > 1, "vertex {0} lists {1} twice", rows)
    _refuse(pattern > pattern.T, "vertex {0} lists {1}, but {1} does not list {0}", rows)
    if pattern.diagonal().any():
        vertex = pattern.diagonal().argmax()
        raise ContentError(f"vertex {vertex + 1} lists itself", int(rows.lines[vertex]))
    if not has_edge_weights:
        return pattern
    A = csr_array((listed[1::2].copy(), indices, pointers), shape=shape)
    _refuse(A != A.T, "vertices {0} and {1} give their edge different weights", rows)
    return A


def _refuse(faults: csr_array, cause: str, rows: _Rows) -> None:
    if faults.nnz:
        vertex, neighbour = (int(indices[0]) for indices in faults.nonzero())
        raise ContentError(cause.format(vertex + 1, neighbour + 1), int(rows.lines[vertex]))


def _read_mesh(text: Text, cells: int) -> csr_array:
    rows = _read_rows(text, cells, "elements")
    if not rows.sizes.all():
        raise ContentError("an element has no nodes", int(rows.lines[rows.sizes.argmin()]))
    pointers = np.concatenate([[0], np.cumsum(rows.sizes)])
    # No header gives the number of nodes, but each should be in some element.
    _check_indices(rows.numbers, len(rows.numbers), pointers, rows)
    members = rows.numbers.astype(np.int64) - 1
    return assembly.from_cells(int(members.max()) + 1, pointers, members, diagonal=False)
