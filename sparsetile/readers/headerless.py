"""Text of bare numbers, which does not name its format. It is read only if one reading fits."""

import contextlib
import re
from collections import Counter
from pathlib import Path

import numpy as np

from sparsetile import progress
from sparsetile.readers import attributed, delimited, listings, metis
from sparsetile.readers.assembly import Matrix
from sparsetile.readers.delimited import Table
from sparsetile.readers.errors import KNOWN_FORMATS, ContentError, quote
from sparsetile.readers.text import Text

FORMATS = {
    "edges": "an edge list",
    "sized-edges": "an edge list under a line with its size",
    "triplets": "triplets of row, column and value",
    "sized-triplets": "triplets under a line with their size",
    "dense": "a dense matrix",
    "metis-graph": "a METIS graph",
    "metis-mesh": "a METIS mesh",
}
_METIS = {"metis-graph": metis.read_graph, "metis-mesh": metis.read_mesh}
_METIS_SUFFIXES = {".graph": "metis-graph", ".mgraph": "metis-graph", ".mesh": "metis-mesh"}
_LISTINGS = {"edges": listings.edges, "triplets": listings.triplets, "dense": listings.dense}
_IMAGINARY = re.compile(r"(?<![a-z])im(ag|aginary)?(?![a-z])")
_DIAGONAL_ENTRY = re.compile(rb"^[ \t]*(\d+)[ \t]+\1[ \t]+\d+[ \t]*$", re.MULTILINE)
_FEWEST_TELLING_TRIANGLES = 8


def read(text: Text, name: str, file_format: str | None) -> Matrix:
    if text.copy().next_filled(comment=b"%") is None:
        raise ContentError("it holds only comments" if text.peek().strip() else "the file is empty")
    if file_format in _METIS:
        return _METIS[file_format](text)
    if file_format:
        table = _table(text)
        _remark_on_first_row(table, file_format)
        return _as(file_format, table)[0]

    suffix, kind = Path(name).suffix.lower(), metis.kind_of(text.copy())
    graph = complaint = None
    if kind:
        try:
            graph = _METIS[kind](text.copy())
        except ContentError as error:
            complaint = error
        # A graph must list each edge from both ends: nothing else does that by chance.
        if graph is not None and (kind == "metis-graph" or _METIS_SUFFIXES.get(suffix) == kind):
            return graph
    try:
        table = _table(text.copy())
        formats = _readings(table)
    except ContentError as error:
        if graph is not None and not _DIAGONAL_ENTRY.search(text.peek()):
            return _said(graph, FORMATS["metis-mesh"], name)
        if graph is not None:
            raise ContentError(
                f"{error}; or else it is {_offer(['metis-mesh'])}", error.line
            ) from None
        raise _neither(text, error, complaint) from None
    if graph is not None:
        # Elements may be collapsed, but the diagonal of triplets repeats a node far more often.
        repeats = (np.diff(np.sort(table.values, axis=1), axis=1) == 0).any(axis=1)
        is_narrow = table.values.shape[1] <= 3
        if not (repeats.any() if is_narrow else repeats.all()):
            if _is_surely_a_mesh(table.values):
                return _said(graph, FORMATS["metis-mesh"], name)
            formats.append("metis-mesh")
        elif repeats.mean() <= 0.1 and _is_surely_a_mesh(table.values[~repeats]):
            formats.append("metis-mesh")
    if complaint and _METIS_SUFFIXES.get(suffix) == kind:
        raise ContentError(f"{complaint}; or else it is {_offer(formats)}", complaint.line)
    if suffix == ".mtx":
        raise ContentError(
            "it lacks the Matrix Market banner, which says whether one triangle is left out; "
            f"add that, or read it as {_offer(formats)}",
            table.line,
        )
    if table.may_be_headed and not _settles_first_row(table, formats):
        raise ContentError(
            "the first line may number the columns, as pandas does, or hold data. If it is a "
            f"heading, put a # before it; if not, read the file as {_offer(formats)}",
            table.line,
        )
    if len(formats) > 1:
        raise ContentError(
            f"the numbers have no header that names a format, and could be {_offer(formats)}",
            table.line,
        )
    _remark_on_first_row(table, formats[0])
    return _said(*_as(formats[0], table), name)


def _settles_first_row(table: Table, formats: list[str]) -> bool:
    """A dense matrix is likely to be square, and very many graphs start with the edge 0 1."""
    rows, width = table.values.shape
    if formats == ["dense"]:
        return rows == width or listings.has_numbered_columns(table)
    return formats == ["edges"]


def _remark_on_first_row(table: Table, file_format: str) -> None:
    if table.may_be_headed and not (
        file_format == "dense" and listings.has_numbered_columns(table)
    ):
        progress.remark(f"line {table.line} is taken for data; if it is a heading, put # before it")


def _said(matrix: Matrix, conclusion: str, name: str) -> Matrix:
    progress.remark(f"{name} is read as {conclusion}")
    return matrix


def _table(text: Text) -> Table:
    if attributed.recognises(text):
        return attributed.read(text)
    return delimited.read(text, is_matrix=True)


def _as(file_format: str, table: Table) -> listings.Reading:
    if file_format != "dense":
        table = listings.in_usual_order(table)
    if file_format.startswith("sized-"):
        table = listings.with_size_line(table)
    return _LISTINGS[file_format.removeprefix("sized-")](table)


def _offer(formats: list[str]) -> str:
    return " or ".join(f"{FORMATS[name]} (--format {name})" for name in formats)


def _readings(table: Table) -> list[str]:
    """The formats that the table may be in: at least one."""
    rows, width = table.values.shape
    if width == 1:
        raise ContentError(f"one column is a vector, unless it is {_offer(['dense'])}", table.line)
    if declared := _declared_readings(table):
        return declared
    if rows == 1 and table.sizes is None:  # more likely a vector, or a header and nothing else
        offer = _offer([*_list_formats(width), "dense"])
        raise ContentError(f"there is only one line of numbers; it could be {offer}", table.line)
    indexed = listings.are_indices(table)
    if table.sizes is not None:
        return _fitting(table, ["dense", *_list_formats(width)][::-1])
    is_square = rows == width or listings.has_numbered_columns(table)
    if width > 4 or (is_square and width == 4) or 2 * indexed.sum() < rows:
        return ["dense"]
    if not indexed.all():
        if is_square or rows < width:
            return ["dense"]
        try:
            return _fitting(table, _list_formats(width))
        except ContentError as error:
            raise ContentError(f"{error}; or else it is {_offer(['dense'])}", error.line) from None
    # Whole numbers that would leave most rows of a sparse matrix empty may well be values.
    is_thin = width == 3 and table.values[:, :2].real.max() > 2 * rows
    may_be_dense = is_square or rows < width or width == 4 or is_thin
    return _with_or_without_size(table, _list_formats(width)) + ["dense"] * bool(may_be_dense)


def _declared_readings(table: Table) -> list[str]:
    """What the headings or the comments say, if anything."""
    rows, width = table.values.shape
    kind, is_graph = listings.headed_kind(table), listings.is_called_a_graph(table)
    if not (kind or is_graph) or rows == width > 4:
        return []
    if not kind and (width > 4 or (width > 2 and "matrix" in table.preamble.lower())):
        # The comment may describe the graph of a dense matrix.
        return ["edges", "dense"] if rows != width and listings.are_indices(table).all() else []
    table = listings.in_usual_order(table)
    width, further = table.values.shape[1], table.headings[3:]
    formats = ["edges" if is_graph or kind == "edges" or width == 2 else "triplets"]
    if formats == ["triplets"] and len(further) == 1 and not _IMAGINARY.search(further[0]):
        return _list_formats(width)
    counts_the_rest = rows - 1 in (table.values[0, -1], 2 * table.values[0, -1])
    if table.sizes is None and table.is_headed_by_comment and counts_the_rest and width <= 3:
        return _with_or_without_size(table, formats)
    return formats


def _list_formats(width: int) -> list[str]:
    return {2: ["edges"], 3: ["triplets"], 4: ["triplets", "edges"]}.get(width, [])


def _fitting(table: Table, formats: list[str]) -> list[str]:
    """Those that can be carried out. If none can, the first one's error."""
    errors = {}
    for name in formats:
        try:
            _as(name, table)
        except ContentError as error:
            errors[name] = ContentError(f"read as {FORMATS[name]}, {error}", error.line)
    if len(errors) == len(formats):
        raise errors[formats[0]]
    return [name for name in formats if name not in errors]


def _with_or_without_size(table: Table, plain: list[str]) -> list[str]:
    """The first line may be an entry, or the size: of this file, or of one that was cut short."""
    first, rest = table.values[0].real, table.values[1:, :2].real
    if len(first) == 4 or not len(rest) or first[-1] != np.floor(first[-1]):
        return plain
    bounds = first[:2] if len(first) == 3 else first[0]
    repeated = bool((rest == first[:2]).all(axis=1).any())
    is_count = first[-1] >= len(rest) or (len(first) == 2 and 2 * first[-1] == len(rest))
    if np.any(rest > bounds) or not (is_count or repeated):
        return plain
    sized = [f"sized-{plain[0]}"]
    if repeated and len(first) == 3:
        with contextlib.suppress(ContentError):
            return _fitting(table, sized)
    return sized + plain


def _is_surely_a_mesh(elements: np.ndarray) -> bool:
    """Triangles look like triplets, but they use every node, and meet in pairs at their sides."""
    cells = elements.astype(np.int64)
    if len(np.unique(cells)) < cells.max():
        return False
    if cells.shape[1] != 3:
        return cells.shape[1] > 3 and not np.any(cells[:, 0] == cells[:, 1])
    sides = np.sort(cells, axis=1)[:, [[0, 1], [0, 2], [1, 2]]] @ [cells.max() + 1, 1]
    _, side, uses = np.unique(sides.ravel(), return_inverse=True, return_counts=True)
    fit_together = uses.max() == 2 and (uses[side].reshape(-1, 3).max(axis=1) == 2).all()
    too_few_for_triplets = len(cells) < cells[:, :2].max()
    return fit_together and (len(cells) >= _FEWEST_TELLING_TRIANGLES or too_few_for_triplets)


def _neither(text: Text, as_table: ContentError, as_metis: ContentError | None) -> ContentError:
    """The likelier complaint comes first. Only METIS has lines of many lengths."""
    lines = [line for line in text.peek()[: 2**16].splitlines() if line.strip()[:1] not in b"%#"]
    if as_metis is None:
        numeric = sum(line.lstrip(b' \t"(+-.')[:1].isdigit() for line in lines)
        if 2 * numeric >= len(lines):
            return as_table
        cause = f"{quote(lines[0])} starts none of the known formats ({KNOWN_FORMATS})"
        return ContentError(cause, 1 + text.peek().count(b"\n", 0, text.peek().index(lines[0])))
    if not str(as_table).startswith("read as"):
        cause = f"read as an edge list, triplets or a dense matrix, {as_table}"
        as_table = ContentError(cause, as_table.line)
    widths = Counter(len(line.split()) for line in lines)
    is_even = max(widths.values(), default=0) >= 0.8 * len(lines)
    first, second = (as_table, as_metis) if is_even else (as_metis, as_table)
    place = f" (line {second.line})" if second.line else ""
    return ContentError(f"{first}; {second}{place}", first.line)
