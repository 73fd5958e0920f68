"""A table of numbers as people and spreadsheets save it: under titles and headings, with commas,
semicolons, tabs or spaces between its cells."""

import csv
import re
from dataclasses import dataclass, replace

import numpy as np

from sparsetile import progress
from sparsetile.readers import memory, tables
from sparsetile.readers.errors import ContentError, quote
from sparsetile.readers.text import Text

_MOST_TITLES = 30
_SAMPLE_BYTES = 2**16
_COMMENT_MARKS = b"%#"
_ONE_NUMBER_WITH_COMMAS = re.compile(
    rb"[-+]?(\d+(\.\d{3})*,\d+([eE][-+]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?)"
)
_THOUSANDS = re.compile(rb"[-+]?[1-9]\d{0,2}(,\d{3})+")
# What stands in a cell of data, even if it is no good: its line must not pass for a title.
_VALUE = re.compile(
    r"[-+(\[$€£<>~'\u2212]*\.?\d.*|#.*|[-?.]|"
    r"[-+(]*(inf(inity)?|nan[qs]?)([ij]|[-+(].*)?|"
    r"<?n[/.]?a[>.]?|null|none|missing|true|false|err(or)?(:\d+)?",
    re.IGNORECASE,
)
_NUMBERING = re.compile(
    r"(node|vertex|row|point|dof)?[ _]?(id|idx|index|no\.?|nr\.?|number)?|[in#]|unnamed: 0"
)
_PLACES = re.compile(r"(coord|position|location)\w*:?")
_LABEL = rb'(?m)^(?![#%])("[^"\n]*"[,;\t ]|[^,;\t\n]*[,;\t])'
# R's write.table quotes headings and labels, and gives the labels no heading at all.
_R_TABLE = re.compile(rb'"[^"\n]+"(?:[,;\t ]"[^"\n]+")*\n"[^"\n]+"([,;\t ])[^"\n]+\n')
_IMAGINARY_PART = rb"[\d.]+(?:[eE][-+]?\d+)?[ij]\b"
_WHOLE_AS_REAL = re.compile(rb"[-+]?\d+\.0*(e\+0+)?")


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    """Two-dimensional."""
    line: int
    """The number of the first line of numbers."""
    preamble: str
    """The comments, titles and headings above that line."""
    headings: list[str]
    """In lower case: one for each column, or none."""
    sizes: np.ndarray | None = None
    """A first line of whole numbers that is shorter or longer than the rows."""
    may_be_headed: bool = False
    """Whether the first row is 0, 1, 2 and so on, and nothing shows if it numbers the columns."""

    @property
    def is_headed_by_comment(self) -> bool:
        """Then the headings may be mere prose, or describe a line of sizes."""
        return self.preamble.rstrip().rpartition("\n")[2].lstrip().startswith(("#", "%"))

    def without_numbering(self) -> np.ndarray:
        """The values, less a column that is headed as the numbers of the rows."""
        column = numbering_column(self.headings)
        if column is None or len(self.headings) < 2:
            return self.values
        numbers = self.values[:, column].real
        is_title = len(self.headings) == 2 and _PLACES.fullmatch(self.headings[1])
        is_prose = self.is_headed_by_comment or column > 0
        if is_title or (is_prose and not _may_be_labels(numbers)):
            return self.values  # as under "node coordinates" or "# row major"
        order = np.argsort(numbers)
        if numbers[order[0]] not in (0, 1) or np.any(np.diff(numbers[order]) != 1):
            raise ContentError(
                f"the column {self.headings[column]!r} does not number the rows one by one from 0 "
                "or 1; remove it, or give it another heading if it holds values",
                self.line,
            )
        return np.delete(self.values[order], column, axis=1)


@dataclass(frozen=True)
class _Dialect:
    separators: bytes
    decimal_comma: bool = False


def numbering_column(headings: list[str]) -> int | None:
    """A single letter, or no heading at all, counts only in the first column."""
    names = ((k, name) for k, name in enumerate(headings) if k == 0 or len(name) > 1)
    return next((k for k, name in names if _NUMBERING.fullmatch(name)), None)


def read(text: Text, is_matrix: bool = False) -> Table:
    """A matrix has several columns, so that `1,5` is two numbers, and it may have a size line."""
    above, labelled = _read_preamble(text)
    line, heading = text.line + 1, above[-1] if above else b""
    dialect, sizes, parts = None, None, list[np.ndarray]()
    start = b""
    for first_line, block in text.blocks():
        if labelled:
            block = re.sub(_LABEL, b"", block)
        block = _without_decoration(block)
        if not block.strip():
            continue
        dialect = dialect or _dialect_of(block, heading, is_matrix or labelled)
        _check_tabs(block, first_line)
        is_complex = b"j" in block or (b"i" in block and re.search(rb"[\d.]i\b", block))
        if is_complex:
            block = _with_parts_joined(block, first_line, dialect)
        block = _with_spaces(block, first_line, dialect)
        if is_matrix and not parts and sizes is None:
            sizes, block = _split_sizes(block)
        width = parts[0].shape[1] if parts else len(block.lstrip().partition(b"\n")[0].split())
        start = start or block
        parse = _parse_complex if is_complex else tables.parse_table
        parts.append(parse(block, first_line, width))
        memory.check_bytes(2 * sum(part.nbytes for part in parts), "the table", first_line)
    if not parts:
        raise ContentError("it holds no numbers")
    headings = [cell.lower() for cell in _cells(heading.lstrip(b"#% "))][labelled:]
    preamble = b"".join(above).decode(errors="replace")
    values = np.concatenate(parts)
    table = Table(values, line, preamble, headings * (len(headings) == values.shape[1]), sizes)
    return _without_column_numbers(table, start, is_matrix)


def _without_column_numbers(table: Table, start: bytes, is_matrix: bool) -> Table:
    """pandas heads columns 0, 1, 2 and so on. That shows above a column that is written as reals.

    `start` is the first block of the table's text, with spaces between the cells.
    """
    count, width = table.values.shape
    numbers = [b"%d" % column for column in range(width)]
    first, _, rest = start.lstrip().partition(b"\n")
    if first.split() != numbers or min(count, width) < 2:
        return table
    if table.sizes is not None or (table.headings and not table.is_headed_by_comment):
        return table
    rows = filter(None, map(bytes.split, tables.shapes(rest)))
    are_bare = [
        {cell.lstrip(b"+-").isdigit() for cell in cells} for cells in zip(*rows, strict=True)
    ]
    # A writer that drops the point of a whole number may have written the first line as data.
    is_likely = {False} in are_bare and {False, True} not in are_bare
    is_plain = is_matrix and not table.preamble
    if is_likely and (
        (is_plain and count != width) or any(map(_WHOLE_AS_REAL.fullmatch, rest.split()))
    ):
        progress.remark(f"line {table.line} is taken for the numbers of the columns")
        return replace(table, values=table.values[1:], headings=list(map(bytes.decode, numbers)))
    return replace(table, may_be_headed=is_plain)


def _may_be_labels(numbers: np.ndarray) -> bool:
    return bool(np.all(numbers == np.floor(numbers))) and len(np.unique(numbers)) == len(numbers)


def _read_preamble(text: Text) -> tuple[list[bytes], bool]:
    """The lines above the numbers, and whether the last one says that each row has a label."""
    above: list[bytes] = []
    titles: list[tuple[int, bytes]] = []
    while line := text.next_line():
        bare = tables.without_comments(line, _COMMENT_MARKS)
        if not any(cells := _cells(bare)) or not line.strip(b"#\n"):
            above += [line] * (b"#" in line or b"%" in line)
            continue
        following = _cells(text.peek_line())
        if len(following) == len(cells) + 1 and (r := _R_TABLE.match(line + text.peek_line())):
            return [*above, b'""' + r[1] + line], True
        if _heads_labelled_rows(cells, following):
            return [*above, line], True
        if not _is_title(cells, len(following)):
            if titles and _lacks_a_headed_cell(bare, _cells(titles[-1][1])):
                raise ContentError("a value is missing", text.line)
            text.unread(line)
            return above, False
        above.append(line)
        titles.append((text.line, line))
        if len(titles) > _MOST_TITLES:
            break
    if titles:
        raise ContentError(f"{quote(titles[0][1])} has no numbers under it", titles[0][0])
    return above, False


def _cells(line: bytes) -> list[str]:
    """Only for telling titles and headings from data."""
    words = line[:_SAMPLE_BYTES].decode(errors="replace").replace("\0", "?").rstrip()
    separator = next((mark for mark in "\t;," if mark in words), " ")
    cells = next(csv.reader([words.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _heads_labelled_rows(cells: list[str], following: list[str]) -> bool:
    """pandas and R leave the heading of the labels empty. pandas numbers the columns from 0."""
    if cells[0] or len(cells) != len(following) or not following[0]:
        return False
    numbered = cells[1:] == list(map(str, range(len(cells) - 1)))
    named = not any(map(_VALUE.fullmatch, cells[1:]))
    return (numbered or named) and all(map(_VALUE.fullmatch, following[1:]))


def _lacks_a_headed_cell(line: bytes, headings: list[str]) -> bool:
    """Empty cells at the end of a line are padding, unless they have headings."""
    places = 1 + max(map(line.count, b",;\t"))
    is_short = sum(map(bool, _cells(line))) < sum(map(bool, headings))
    return is_short and len(headings) == places and not any(map(_VALUE.fullmatch, headings))


def _is_title(cells: list[str], next_width: int) -> bool:
    words = [word for cell in cells for word in cell.split()]
    values = [_VALUE.fullmatch(word) is not None for word in words]
    if values[0]:  # as in "2024 test run"
        return len(cells) != next_width and sum(map(str.isalpha, words)) > sum(values)
    return not (len(cells) == next_width > 1 and all(map(_VALUE.fullmatch, cells[1:])))


def _without_decoration(block: bytes) -> bytes:
    """Remove comments, padding, and the quotes round cells. One with a comma in it keeps them."""
    block = tables.without_comments(block, _COMMENT_MARKS)
    if not block.isascii():
        block = block.replace("\u2212".encode(), b"-")
        block = re.sub(rb"(?<!\d)\xc2\xa0|\xc2\xa0(?!\d)", b" ", block)
    if b'"' in block:
        block = re.sub(rb'" *([^\s",;]+) *"', rb"\1", block)
    if any(mark + end in block for mark in (b",", b";") for end in (b"\n", b" ", b"\t")):
        block = re.sub(rb"(?m)(?<![,; \t])[,; \t]++$", b"", block)
    return block


def _dialect_of(block: bytes, heading: bytes, several_columns: bool) -> _Dialect:
    """1,5 and 1,234.5 might each be one number or two. Unless something tells, we refuse."""
    sample = block[:_SAMPLE_BYTES]
    words = [word.rstrip(b",") for word in sample.replace(b";", b" ").split()]
    with_commas = [word for word in words if b"," in word]
    whole = with_commas[:-1] if len(block) > len(sample) and len(words) > 1 else with_commas
    if not with_commas or not all(map(_ONE_NUMBER_WITH_COMMAS.fullmatch, whole)):
        return _Dialect(b",;" if b"," in sample else b";")
    if re.search(rb"\d *[;\t] *[-+\d]", sample):
        doubtful = b"." in sample or all(map(_THOUSANDS.fullmatch, with_commas))
        return _Dialect(b";" if b";" in sample else b"\t", decimal_comma=not doubtful)
    headed = re.search(rb"\S,\S", heading) and heading.count(b",") == with_commas[0].count(b",")
    return _Dialect(b",;" if several_columns or headed else b";")


def _check_tabs(block: bytes, first_line: int) -> None:
    """Extra tabs only align, unless all lines have as many, with the gaps in different places."""
    if b"\t" not in block or not (b"\t\t" in block or b"\t\n" in block):
        return
    lines = filter(bytes.strip, tables.shapes(block))
    rows = {tuple(len(cell.split()) for cell in line.split(b"\t")) for line in lines}
    if len(rows) > 1 and len(set(map(len, rows))) == 1 and max(map(max, rows)) == 1:
        for number, line in enumerate(block.split(b"\n"), first_line):
            if line.strip() and not all(map(bytes.strip, line.split(b"\t"))):
                raise ContentError("a value is missing", number)


def _with_parts_joined(block: bytes, first_line: int, dialect: _Dialect) -> bytes:
    """`1 + 2i` is one number. So is `1 +2i`, if more than spaces set the cells apart."""
    has_cells = any(mark in block for mark in dialect.separators)
    gap = b" *" if has_cells else b" +"
    block = re.sub(rb"(?<=[\d.]) *([-+])%s(?=%s)" % (gap, _IMAGINARY_PART), rb"\1", block)
    if at := re.search(rb"(?<!\S)\S*[\d.] +[-+]%s" % _IMAGINARY_PART, block):
        raise ContentError(
            f"{quote(at[0])} may be one complex number or two numbers: remove the space if it is "
            "one, or put commas between the cells",
            first_line + block.count(b"\n", 0, at.start()),
        )
    return block


def _with_spaces(block: bytes, first_line: int, dialect: _Dialect) -> bytes:
    marks = dialect.separators
    faults = (
        {rb"\.": "decimal points are mixed with decimal commas"} if dialect.decimal_comma else {}
    )
    if any(mark in block for mark in marks):
        faults[rb"(^|[%s]) *[%s]" % (marks, marks)] = "a value is missing"
        # Else 1 234;2 345 would be four numbers.
        faults[rb"^(?=.*[%s]).*\d +[-+]?\d" % marks] = (
            "a cell holds two numbers, or one with a space"
        )
    lines = b"\n".join(tables.shapes(block)) if faults else b""
    for pattern, cause in faults.items():
        if re.search(pattern, lines, re.MULTILINE) and (at := re.search(pattern, block, re.M)):
            raise ContentError(cause, first_line + block.count(b"\n", 0, at.start()))
    block = block.translate(bytes.maketrans(marks, b" " * len(marks)))
    return block.replace(b",", b".") if dialect.decimal_comma else block


def _split_sizes(block: bytes) -> tuple[np.ndarray | None, bytes]:
    found = re.match(rb"\s*(\d+(?:[ \t]+\d+){0,2})[ \t]*\n\s*(\S.*)", block)
    if found is None or len(found[1].split()) == len(found[2].split()):
        return None, block
    return np.array(found[1].split(), float), block[: found.start(1)] + block[found.end(1) :]


def _parse_complex(block: bytes, first_line: int, width: int) -> np.ndarray:
    values: list[complex] = []
    for number, line in enumerate(block.split(b"\n"), first_line):
        try:
            row = [complex(word.decode()) for word in re.sub(rb"i\b", b"j", line).split()]
        except ValueError:
            raise ContentError(f"{quote(line)} is not a row of numbers", number) from None
        if row and len(row) != width:
            raise ContentError(f"expected a row of {width}, found {quote(line)}", number)
        values += row
    return np.reshape(values, (-1, width))
