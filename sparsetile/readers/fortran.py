"""Runs of fixed-width numbers, read as a Fortran format such as (1X,8I9) or (1P,5D16.9) says."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsetile.readers import tables
from sparsetile.readers.errors import ContentError, quote
from sparsetile.readers.text import Text

_DESCRIPTOR = re.compile(
    rb"(?P<scale>[-+]?\d{1,2})P|(?P<skip>\d{0,3})X|T(?P<side>[LR]?)(?P<tab>\d{1,3})"
    rb"|(?P<repeat>[1-9]\d{0,3})?(?:(?P<open>\()|(?P<letter>E[SN]?|[IDFG])(?P<width>0?[1-9]\d?)"
    rb"(?:\.(?P<decimals>\d{1,2})(?:E\d(?![\d.]))?)?)|(?P<close>\))|,|:|BN|S[PS]?"
)
# What a writer printed between the fields, a reader has to skip.
_LITERAL = re.compile(rb"'([ -&(-~]+)'|(?<=[(, ])1H([ -~])")
_MOST_DESCRIPTORS, _LONGEST_FORMAT = 50_000, 200
_INTEGER = re.compile(rb" *[-+]?\d+")
# Old compilers wrote a blank for the plus of an exponent, and all drop the letter above 99.
_REAL = re.compile(
    rb" *(?P<mantissa>[-+]?(?:\d+(?:\.\d*)?|\.\d+))"
    rb"(?:(?:[EDQ] ?|(?=[-+]))(?P<exponent>[-+]?\d{1,9}))?",
    re.IGNORECASE,
)
_NOT_FINITE = re.compile(rb" *[-+]?(inf(inity)?|nan)", re.IGNORECASE)
_WITH_EXPONENT = re.compile(rb" *[-+]?(0+\.0*|\.0+)[EeDd][-+ ]?0+")
_WITH_POINT = re.compile(rb" *[-+]?(0+\.0*|\.0+)([EeDd][-+ ]?0+)?")
_CARD_COLUMNS = 72  # beyond them, punched cards had serial numbers


class _Field(NamedTuple):
    start: int
    end: int
    decimals: int
    scale: int
    integer: bool


@dataclass(frozen=True)
class _Layout:
    """The fields of one line."""

    fields: list[_Field]
    skipped: set[int]

    def may_hold_more(self, column: int) -> bool:
        """Whether anything in this column, after the last field, is no sign of misalignment."""
        return column == _CARD_COLUMNS or column in self.skipped


@dataclass(frozen=True)
class Format:
    text: str
    first: _Layout
    later: _Layout
    """For each further line, Fortran goes back only to the last group in parentheses."""


def split_formats(line: bytes) -> list[bytes]:
    formats, depth, start = [], 0, 0
    for bracket in re.finditer(rb"[()]", line):
        if bracket[0] == b"(":
            start, depth = start if depth else bracket.start(), depth + 1
        elif depth and not (depth := depth - 1):
            formats.append(line[start : bracket.end()])
    return formats


def parse_format(text: bytes, line: int) -> Format:
    skipping = _LITERAL.sub(lambda found: b",%dX," % len(found[1] or found[2]), text.upper())
    packed = b"".join(skipping.split())[1:-1]
    tokens = list(_DESCRIPTOR.finditer(packed))
    if sum(len(token[0]) for token in tokens) == len(packed) <= _LONGEST_FORMAT:
        items = _expand(iter(tokens))
        last_group = max((k for k, item in enumerate(items) if item[1]), default=0)
        first, scale = _lay_out([token for item in items for token in item[0]], 0)
        later, _ = _lay_out([token for item in items[last_group:] for token in item[0]], scale)
        if first.fields and later.fields:
            return Format(text.decode(), first, later)
    raise ContentError(f"the Fortran format {quote(text)} is not understood", line)


def _expand(tokens: Iterator[re.Match[bytes]]) -> list[tuple[list[re.Match[bytes]], bool]]:
    """Each item up to the closing parenthesis, with repeats written out, and if it is a group."""
    items = []
    for token in tokens:
        if token["close"]:
            break
        once = (
            [inner for item in _expand(tokens) for inner in item[0]] if token["open"] else [token]
        )
        repeat = int(token["repeat"] or 1)
        if len(once) * repeat > _MOST_DESCRIPTORS:
            raise ContentError("a Fortran format has too many fields for one line")
        items.append((once * repeat, bool(token["open"])))
    return items


def _lay_out(descriptors: list[re.Match[bytes]], scale: int) -> tuple[_Layout, int]:
    """A scale factor lasts until the next, also into further lines."""
    fields, skipped, column = [], set[int](), 0
    for token in descriptors:
        before = column
        if token["scale"]:
            scale = int(token["scale"])
        elif token["letter"]:
            column += int(token["width"])
            decimals, integer = int(token["decimals"] or 0), token["letter"] == b"I"
            fields.append(_Field(before, column, decimals, scale, integer))
            continue
        elif token["skip"] is not None:
            column += int(token["skip"] or 1)
        elif token["tab"]:
            tab = int(token["tab"])
            column = max(0, {b"": tab - 1, b"L": column - tab, b"R": column + tab}[token["side"]])
        skipped |= {before, column - 1} if column > before else set()  # the ends are enough
    return _Layout(fields, skipped), scale


def read_numbers(
    text: Text, form: Format, count: int, what: str, largest: int | None = None
) -> np.ndarray:
    """Read `count` numbers from a new line on. With `largest`, they are indices from 1 to it."""
    numbers = np.empty(count)
    done = 0
    while done < count:
        layout, first_line = form.later if done else form.first, text.line + 1
        repeat = len(layout.fields)
        block = text.take(-((done - count) // repeat) if layout == form.later else 1)
        if not block:
            raise ContentError(f"the file ends after {done:,} of {count:,} {what}", text.line)
        lines = [line for line in block.expandtabs().split(b"\n") if line.strip()]
        wanted = min(count - done, len(lines) * repeat)
        values = _convert_all(lines, layout, wanted)
        if values is None:
            cut_short = text.lacks_last_newline and not text.peek()
            described = f"{what} in the format {form.text}"
            values = _convert_each(block, first_line, layout, wanted, described, cut_short)
        if largest is not None and (bad := tables.first_bad_index(values, largest)) is not None:
            raise ContentError(
                tables.describe_bad_index(f"among the {what},", values[bad], largest),
                tables.line_of_row(block, first_line, bad // repeat),
            )
        numbers[done : done + wanted] = values
        done += wanted
    return numbers


def _convert_all(lines: list[bytes], layout: _Layout, count: int) -> np.ndarray | None:
    """The quick way, for fields that are in their columns and mean what they would in C."""
    fields = layout.fields
    span, width = max(field.end for field in fields), max(f.end - f.start for f in fields)
    if len(lines) * max(span, width * len(fields)) > 4 * sum(map(len, lines)) + span:
        return None  # far too short: padding them could take any amount of memory
    cards = np.array(lines, f"S{span + 1}").view(np.uint8).reshape(-1, span + 1)
    if not layout.may_hold_more(span) and np.any(cards[:, span] > ord(" ")):
        return None
    if np.any(cards[:, [column for column in layout.skipped if column < span]] == ord("-")):
        return None
    cells = np.full((len(cards), len(fields), width + 1), ord(" "), np.uint8)
    cells[..., -1] = ord("\n")
    for k, field in enumerate(fields):
        cells[:, k, field.start - field.end - 1 : -1] = cards[:, field.start : field.end]
    column = cells.reshape(-1, width + 1)[:count].tobytes()
    shapes = tables.shapes(column) - {b""}
    plain = {_INTEGER if f.integer else _WITH_EXPONENT if f.scale else _WITH_POINT for f in fields}
    if not all(pattern.fullmatch(shape) for pattern in plain for shape in shapes):
        return None
    return tables.convert(column.translate(None, b" "))


def _convert_each(
    block: bytes, first_line: int, layout: _Layout, count: int, what: str, cut_short: bool
) -> np.ndarray:
    values: list[float] = []
    lines = block.split(b"\n")[:-1]
    for offset, line in enumerate(lines):
        if not line.strip():
            continue
        fields = layout.fields[: count - len(values)]
        found = _by_columns(line.expandtabs(), layout, fields)
        if found is None and cut_short and offset == len(lines) - 1:
            raise ContentError(f"the file ends in the middle of the {what}", first_line + offset)
        found = found or _by_spaces(line, fields)
        if found is None:
            cause = f"expected {len(fields)} {what}, found {quote(line)}"
            raise ContentError(cause, first_line + offset)
        values += found
    return np.array(values)


def _by_columns(line: bytes, layout: _Layout, fields: list[_Field]) -> list[float] | None:
    span = max(field.end for field in fields)
    if len(line) < span or (not layout.may_hold_more(span) and line[span : span + 1].strip()):
        return None
    # A minus sign in a skipped column belongs to the number that it touches.
    signs = {column + 1 for column in layout.skipped if line[column : column + 1] == b"-"}
    return _values([line[f.start - (f.start in signs) : f.end] for f in fields], fields)


def _by_spaces(line: bytes, fields: list[_Field]) -> list[float] | None:
    """Some writers, SciPy among them, do not keep to the widths that they declare."""
    words = re.sub(rb"(?<=[EeDd]) (?=\d)", b"+", line).split()
    return _values(words, fields, implied_point=False) if len(words) == len(fields) else None


def _values(
    words: list[bytes], fields: list[_Field], implied_point: bool = True
) -> list[float] | None:
    values = []
    for word, field in zip(words, fields, strict=True):
        if (_INTEGER if field.integer else _NOT_FINITE).fullmatch(word):
            values.append(float(word))
        elif not field.integer and (match := _REAL.fullmatch(word)):
            # A scale factor applies only to a field that has no exponent of its own.
            exponent = int(match["exponent"] or -field.scale)
            if implied_point and b"." not in match["mantissa"]:
                exponent -= field.decimals
            values.append(float(b"%se%d" % (match["mantissa"], exponent)))
        else:
            return None
    return values
