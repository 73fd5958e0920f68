"""The matrix that a table of numbers stands for, as an edge list, as triplets or as itself."""

import re
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from sparsetile.readers import assembly, memory
from sparsetile.readers.delimited import Table, numbering_column
from sparsetile.readers.errors import ContentError

Reading = tuple[assembly.Matrix, str]
"""A matrix, and what had to be concluded to get it."""

_ROW = re.compile(r"i|r|ia|rows?([ _]?(id|idx|ind|index))?")
_COLUMN = re.compile(r"j|c|ja|col(umn)?s?([ _]?(id|idx|ind|index))?")
_TAIL = re.compile(r"u|(from|source|src)\w*|(node|id|numeric_id|vertex)[ _]?1")
_HEAD = re.compile(r"v|(to|target|dst|dest)\w*|(node|id|numeric_id|vertex)[ _]?2")
# With one of these, the headings are those of a size line, or of the columns of a wider table.
_NO_LISTING = re.compile(r"nnz|nz|entries|non-?zeros|(node|id|vertex)[ _]?3")
_VALUES = re.compile(r"weights?|w|val(ue)?s?|data|re(al)?")
# As SNAP and KONECT describe their files.
_GRAPH = re.compile(r"\b(un)?directed\b|\bnodes:\s*\d|^%\s*a?sym\b", re.IGNORECASE | re.MULTILINE)
_UNDIRECTED = re.compile(r"^\W*(undirected|sym)\b", re.IGNORECASE | re.MULTILINE)
_NODES = re.compile(r"\bnodes:\s*(\d{1,18})", re.IGNORECASE)
# Beyond both, the numbers of the vertices are labels, such as those of a site's users.
_LARGEST_PLAIN_ID, _IDS_A_VERTEX = 2**20, 100


def headed_kind(table: Table) -> str | None:
    """The format, if the headings tell it."""
    if _headed(table, _TAIL, _HEAD):
        return "edges"
    return "triplets" if _headed(table, _ROW, _COLUMN) else None


def is_called_a_graph(table: Table) -> bool:
    return _GRAPH.search(table.preamble) is not None


def in_usual_order(table: Table) -> Table:
    """With the row, the column and the value first, wherever their headings put them."""
    if not (found := _headed(table, _ROW, _COLUMN) or _headed(table, _TAIL, _HEAD)):
        return table
    names = table.headings
    others = [k for k in range(len(names)) if k not in found]
    others = [k for k in others if names[k] != "id" and (k or numbering_column(names) != 0)]
    order = [*found, *sorted(others, key=lambda k: not _VALUES.fullmatch(names[k]))]
    return replace(table, values=table.values[:, order], headings=[names[k] for k in order])


def are_indices(table: Table) -> np.ndarray:
    """For each row, whether it starts with two numbers that could be indices."""
    ends = table.values[:, :2]
    whole = (ends == np.floor(ends.real)) & (ends.real >= 0) & (ends.real < 2**53)
    return whole.all(axis=1) & (ends.shape[1] == 2)


def with_size_line(table: Table) -> Table:
    """The first row taken for the size, unless a size line has been found already."""
    if table.sizes is not None:
        return table
    sizes = table.values[0].real
    if len(sizes) > 3 or not np.all((sizes >= 0) & (sizes < 2**53) & (sizes == np.floor(sizes))):
        raise ContentError("the first line is not a size", table.line)
    return replace(table, values=table.values[1:], sizes=sizes)


def dense(table: Table) -> Reading:
    values = table.without_numbering()
    if table.sizes is None and has_numbered_columns(table):
        return values[1:], "a dense matrix under a line that numbers its columns"
    if table.sizes is not None and (len(table.sizes) > 2 or np.any(table.sizes != values.shape)):
        raise ContentError(
            f"the first line announces {_sizes(table)}, but {values.shape[0]:,} rows of "
            f"{values.shape[1]:,} follow",
            table.line,
        )
    return values, "a dense matrix"


def has_numbered_columns(table: Table) -> bool:
    """pandas heads the columns 0, 1, 2 and so on. Above a square, that is no row."""
    rows, width = table.values.shape
    return (
        rows == width + 1 > 3 and not table.headings and (table.values[0] == np.arange(width)).all()
    )


def triplets(table: Table) -> Reading:
    values = table.values
    if values.shape[1] not in (3, 4):
        raise ContentError(
            f"a triplet has 3 numbers, or 4 if it is complex, not {values.shape[1]}", table.line
        )
    ends, base = _indices(table)
    entries = values[:, 2] if values.shape[1] == 3 else values[:, 2] + 1j * values[:, 3]
    # Without a diagonal it is a graph, whose last vertex may occur on one side only.
    shape = _shape(table, ends, square=not np.any(ends[0] == ends[1]))
    A = _assemble(entries, ends, shape)
    one_triangle = np.any(ends[0] < ends[1]) != np.any(ends[0] > ends[1])
    return A, f"triplets counted from {base}" + (", in one triangle only" if one_triangle else "")


def edges(table: Table) -> Reading:
    """A third column holds the weights, and any others are passed over."""
    ends, base = _indices(table)
    numbering = f"counted from {base}"
    announced = int(found[1]) if (found := _NODES.search(table.preamble)) else 0
    shape = _shape(table, ends, square=True)
    if table.sizes is None and shape[0] > (announced or _LARGEST_PLAIN_ID):
        ids, ranks = np.unique(ends, return_inverse=True)
        if len(ids) == announced or shape[0] > max(_LARGEST_PLAIN_ID, _IDS_A_VERTEX * len(ids)):
            ends, shape = ranks.reshape(ends.shape), (len(ids), len(ids))
            numbering = "with a row for each vertex that occurs, in rising order"
    elif table.sizes is None:
        shape = (max(announced, shape[0]),) * 2
    weighted = table.values.shape[1] > 2 and not re.search(
        "time|unix", "".join(table.headings[2:3])
    )
    A = _assemble(table.values[:, 2] if weighted else np.ones(ends.shape[1]), ends, shape)
    if not weighted:
        A.data[:] = 1
    if not _UNDIRECTED.search(table.preamble) or shape[0] != shape[1]:
        return A, f"an edge list, {numbering}"
    return A + (A.T - A.T.multiply(A != 0)), f"an undirected edge list, {numbering}"


def _headed(table: Table, first: re.Pattern[str], second: re.Pattern[str]) -> list[int]:
    if any(map(_NO_LISTING.fullmatch, table.headings)):
        return []
    found = [
        [k for k, name in enumerate(table.headings) if p.fullmatch(name)] for p in (first, second)
    ]
    return [places[0] for places in found] if all(len(places) == 1 for places in found) else []


def _indices(table: Table) -> tuple[np.ndarray, int]:
    """The rows and the columns, counted from zero; and what the file counts from."""
    if not (good := are_indices(table)).all():
        row = int(good.argmin())
        shown = " ".join(f"{number:.15g}" for number in table.values[row, :4])
        raise ContentError(f"entry {row + 1:,} ({shown}) does not start with two indices")
    ends = table.values[:, :2].real.T.astype(np.int64, order="C")
    base = int(ends.min(initial=1))
    return ends - base, base


def _shape(table: Table, ends: np.ndarray, square: bool) -> tuple[int, int]:
    rows, columns = (ends.max(axis=1, initial=-1) + 1).tolist()
    order, count = max(rows, columns), ends.shape[1]
    own = (order, order) if square else (rows, columns)
    match None if table.sizes is None else [int(size) for size in table.sizes]:
        case None:
            return own
        case [n] if n == order:
            return n, n
        case [entries] if entries == count:
            return own
        case [m, n] if (m, n) == (rows, columns):
            return m, n
        case [n, entries] if count in (entries, 2 * entries) and n >= order:
            return n, n
        case [m, n] if m == n >= order:
            return m, n
        case [m, n, entries] if entries == count and m >= rows and n >= columns:
            return m, n
    raise ContentError(
        f"the first line announces {_sizes(table)}, but {count:,} entries follow, "
        f"which need {rows:,} rows and {columns:,} columns",
        table.line,
    )


def _sizes(table: Table) -> str:
    return repr(" ".join(f"{size:.0f}" for size in (() if table.sizes is None else table.sizes)))


def _assemble(values: np.ndarray, ends: np.ndarray, shape: tuple[int, int]) -> csr_array:
    memory.check_matrix(shape, len(values))
    rows, columns = ends.astype(assembly.index_type(*shape))
    return assembly.from_entries(shape, rows, columns, values.copy()).tocsr()
