"""Runs of fixed-width numbers, read as a Fortran format such as (16I5) or (1P,5D16.9) says."""

import re
from dataclasses import dataclass

import numpy as np

from sparsetile.readers import tables
from sparsetile.readers.errors import ContentError, quote
from sparsetile.readers.text import Text

_FORMAT = re.compile(
    rb"\(+(?:(?P<scale>[-+]?\d{1,2})P,?)?\(?(?P<repeat>\d{1,4})?"
    rb"(?:\((?:(?P<gap>\d{1,2})X,)?(?:(?P<inner_scale>[-+]?\d{1,2})P,?)?)?"
    rb"(?P<letter>E[SN]?|[IDFG])(?P<width>\d{1,2})(?:\.(?P<decimals>\d{1,2})(?:E\d)?)?\)+"
)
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


@dataclass(frozen=True)
class Format:
    text: str
    repeat: int
    width: int
    decimals: int
    scale: int
    integer: bool


def split_formats(line: bytes) -> list[bytes]:
    return re.findall(rb"\((?:[^()]|\([^()]*\))*\)", line)


def parse_format(text: bytes, line: int) -> Format:
    match = _FORMAT.fullmatch(b"".join(text.upper().split()))
    if match is None or int(match["width"]) == 0 or int(match["repeat"] or 1) == 0:
        raise ContentError(f"the Fortran format {quote(text)} is not understood", line)
    return Format(
        text=text.decode(),
        repeat=int(match["repeat"] or 1),
        width=int(match["width"]) + int(match["gap"] or 0),
        decimals=int(match["decimals"] or 0),
        scale=int(match["scale"] or match["inner_scale"] or 0),
        integer=match["letter"] == b"I",
    )


def read_numbers(
    text: Text, form: Format, count: int, what: str, largest: int | None = None
) -> np.ndarray:
    """Read `count` numbers from a new line on. With `largest`, they are indices from 1 to it."""
    numbers = np.empty(count)
    done = 0
    while done < count:
        first_line = text.line + 1
        block = text.take(-((done - count) // form.repeat))
        if not block:
            raise ContentError(f"the file ends after {done:,} of {count:,} {what}", text.line)
        lines = [line for line in block.expandtabs().split(b"\n") if line.strip()]
        wanted = min(count - done, len(lines) * form.repeat)
        values = _convert_all(lines, form, wanted)
        if values is None:
            cut_short = text.lacks_last_newline and not text.peek()
            values = _convert_each(block, first_line, form, wanted, what, cut_short)
        if largest is not None and (bad := tables.first_bad_index(values, largest)) is not None:
            raise ContentError(
                tables.describe_bad_index(f"among the {what},", values[bad], largest),
                tables.line_of_row(block, first_line, bad // form.repeat),
            )
        numbers[done : done + wanted] = values
        done += wanted
    return numbers


def _convert_all(lines: list[bytes], form: Format, count: int) -> np.ndarray | None:
    """The quick way, for fields that are in their columns and mean what they would in C."""
    span = form.repeat * form.width
    if len(lines) * span > 4 * sum(map(len, lines)) + span:
        return None  # far too short: padding them could take any amount of memory
    cards = np.array(lines, f"S{span + 1}").view(np.uint8).reshape(-1, span + 1)
    if span != _CARD_COLUMNS and np.any(cards[:, span] > ord(" ")):
        return None
    fields = np.full((count, form.width + 1), ord("\n"), np.uint8)
    fields[:, :-1] = cards[:, :span].reshape(-1, form.width)[:count]
    column = fields.tobytes()
    plain = _INTEGER if form.integer else _WITH_EXPONENT if form.scale else _WITH_POINT
    if not all(map(plain.fullmatch, tables.shapes(column) - {b""})):
        return None
    return tables.convert(column.translate(None, b" "))


def _convert_each(
    block: bytes, first_line: int, form: Format, count: int, what: str, cut_short: bool
) -> np.ndarray:
    values: list[float] = []
    lines = block.split(b"\n")[:-1]
    for offset, line in enumerate(lines):
        if not line.strip():
            continue
        wanted = min(form.repeat, count - len(values))
        found = _by_columns(line.expandtabs(), form, wanted)
        if found is None and cut_short and offset == len(lines) - 1:
            raise ContentError(f"the file ends in the middle of the {what}", first_line + offset)
        found = found or _by_spaces(line, form, wanted)
        if found is None:
            raise ContentError(
                f"expected {wanted} {what} in the format {form.text}, found {quote(line)}",
                first_line + offset,
            )
        values += found
    return np.array(values)


def _by_columns(line: bytes, form: Format, count: int) -> list[float] | None:
    span = count * form.width
    if len(line) < span or (span != _CARD_COLUMNS and line[span : span + 1].strip()):
        return None
    fields = [line[start : start + form.width] for start in range(0, span, form.width)]
    return _values(fields, form, form.decimals)


def _by_spaces(line: bytes, form: Format, count: int) -> list[float] | None:
    """Some writers, SciPy among them, do not keep to the widths that they declare."""
    words = re.sub(rb"(?<=[EeDd]) (?=\d)", b"+", line).split()
    return _values(words, form, 0) if len(words) == count else None


def _values(fields: list[bytes], form: Format, implied_decimals: int) -> list[float] | None:
    values = []
    for field in fields:
        if (_INTEGER if form.integer else _NOT_FINITE).fullmatch(field):
            values.append(float(field))
        elif not form.integer and (match := _REAL.fullmatch(field)):
            # A scale factor applies only to a field that has no exponent of its own.
            exponent = int(match["exponent"] or -form.scale)
            if b"." not in match["mantissa"]:
                exponent -= implied_decimals
            values.append(float(b"%se%d" % (match["mantissa"], exponent)))
        else:
            return None
    return values
