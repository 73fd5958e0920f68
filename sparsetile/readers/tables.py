"""Blocks of numbers in text, checked strictly and converted quickly.

SciPy's Matrix Market parser converts several times faster than anything else at hand, but it
forgives too much: it reads both `1,5` and `1D3` as 1. So it sees only text that was checked here.
The check is cheap because, once every digit is made 0, a large block has few different lines.
"""

import io
import re

import numpy as np
import scipy.io

from sparsetile.readers.errors import ContentError, quote

_PIECE_BYTES = 2**21
_SHAPES = bytes.maketrans(b"123456789", b"000000000")
_NUMBER = re.compile(rb"[-+]?((0+(\.0*)?|\.0+)([ed][-+]?0+)?|inf(inity)?|nan)", re.IGNORECASE)
_ONE_A_LINE = bytes.maketrans(b" \t\v\fdD", b"\n\n\n\nee")
# What a spreadsheet shows for a failed cell, in any language: #N/A, #DIV/0!, #NAME?, #NV.
_ERROR_CELL = (
    rb"#(?:[^\s,;#]+[!?]|(?i:n/?[avd])|[A-Z\x80-\xff]+/[A-Z\x80-\xff]+|YOK|BRAK|[A-Z]+_DATA)"
)
_CELL_END = rb'(?=[ \t]*(?:$|[,;"])|[ \t]+[-+.\d#])'
# One that is not known by name, such as #Error, shows by the numbers in the cells after it.
_WORD_CELL = rb"#[A-Z\x80-\xff][^\d,;\t\n]*+[,;][-+.]?\d[-+.,;\deE]*+$"
_NARROW_CELL = rb"#{3,16}(?:$|[,;\t ]+[-+.\d])"
_NO_CELL = rb"(?!%s%s|%s|%s)" % (_ERROR_CELL, _CELL_END, _WORD_CELL, _NARROW_CELL)
_PERCENT_END = rb'[ "]*(?:$|[,;\t])|[-+.,;%\d \t"]*%[ \t"]*$'
# A mark starts a comment at the start of a line or after a space, but not in 50%, 50 % or 1.#INF.
_PERCENT_COMMENT = rb"^[ \t]*%%.*|(?<=[ \t])%%(?!%s).*" % _PERCENT_END
_HASH_COMMENT = rb'(?:(?<!\S)|(?<=\d)(?!#[A-Z]))%s#.*|^"# .*' % _NO_CELL
_COMMENTS = {
    # In a format that defines its mark, words after it make a comment even next to a number.
    b"%": _PERCENT_COMMENT + rb"|%[ \t%]*+[^-+.,;\d\s].*",
    b"#": rb"#.*",
    b"%#": _PERCENT_COMMENT + b"|" + _HASH_COMMENT,
}


def shapes(block: bytes) -> set[bytes]:
    """The different lines of a block, once every digit is made 0."""
    return set(block.translate(_SHAPES).split(b"\n"))


def is_number(word: bytes) -> bool:
    return _NUMBER.fullmatch(word.translate(_SHAPES)) is not None


def convert(checked: bytes) -> np.ndarray:
    """All the numbers of a block that holds nothing else, and that ends in a line feed."""
    column = checked.translate(_ONE_A_LINE, b"+")
    filled = np.frombuffer(column, np.uint8) != ord("\n")
    count = np.count_nonzero(filled[:-1] > filled[1:])
    if count == 0:
        return np.empty(0)
    header = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % count
    return scipy.io.mmread(io.BytesIO(header + column))[:, 0]


def without_comments(block: bytes, marks: bytes = b"%") -> bytes:
    """Comments are emptied, not removed, so that lines keep their numbers."""
    if not any(mark in block for mark in marks):
        return block
    # Comments are mostly at the top, and the search is slow.
    end = block.find(b"\n", max(map(block.rfind, marks))) + 1 or len(block)
    return re.sub(_COMMENTS[marks], b"", block[:end], flags=re.MULTILINE) + block[end:]


def parse_table(block: bytes, first_line: int, width: int) -> np.ndarray:
    """One row of `width` numbers for each line that is not blank."""
    rows = [shape.split() for shape in shapes(block)]
    words = {word for row in rows for word in row}
    if any(len(row) not in (0, width) for row in rows) or not all(map(is_number, words)):
        _blame_line(block, first_line, width)
    return convert(block).reshape(-1, width)


def parse_ragged(block: bytes, first_line: int) -> tuple[np.ndarray, np.ndarray]:
    """All the numbers, and how many of them each line has."""
    if not all(map(is_number, set(block.translate(_SHAPES).split()))):
        _blame_line(block, first_line, None)
    characters = np.frombuffer(block, np.uint8)
    filled = characters > ord(" ")
    word_ends = np.flatnonzero(filled[:-1] > filled[1:])
    words_so_far = np.searchsorted(word_ends, np.flatnonzero(characters == ord("\n")))
    return convert(block), np.diff(words_so_far, prepend=0)


def parse_long(data: bytes, first_line: int) -> tuple[np.ndarray, np.ndarray]:
    """As `parse_ragged`, but a piece at a time, since that takes many times the text's memory."""
    numbers, widths, start = [np.empty(0)], [np.empty(0, int)], 0
    while start < len(data):
        end = data.find(b"\n", start + _PIECE_BYTES) + 1 or len(data)
        found, counts = parse_ragged(data[start:end].removesuffix(b"\n") + b"\n", first_line)
        numbers.append(found)
        widths.append(counts)
        start, first_line = end, first_line + len(counts)
    return np.concatenate(numbers), np.concatenate(widths)


def line_of_row(block: bytes, first_line: int, row: int) -> int:
    """The number of the line that holds a row of `parse_table`."""
    return [n for n, line in enumerate(block.split(b"\n"), first_line) if line.strip()][row]


def first_bad_index(indices: np.ndarray, size: int) -> int | None:
    """The position of the first value that is not a whole number from 1 to `size`."""
    bad = (indices < 1) | (indices > size) | (indices != np.floor(indices))
    return int(bad.argmax()) if bad.any() else None


def describe_bad_index(what: str, index: float, size: int) -> str:
    hint = "; this format counts from 1" if index == 0 else ""
    return f"{what} {index:.15g} is not one of 1 to {size}{hint}"


def _hint(word: bytes) -> str:
    if b"%" in word:
        return "; write a percentage as a fraction, such as 0.5"
    if b"#" in word:
        return "; the program that wrote it had no value there"
    return "; use a point for decimals, and spaces between numbers" * (b"," in word)


def _blame_line(block: bytes, first_line: int, width: int | None) -> None:
    for number, line in enumerate(block.split(b"\n"), first_line):
        words = line.split()
        for word in words:
            if not is_number(word):
                raise ContentError(f"{quote(word)} is not a number{_hint(word)}", number)
        if words and width is not None and len(words) != width:
            expected = "1 number" if width == 1 else f"{width} numbers"
            raise ContentError(f"expected {expected}, found {quote(line)}", number)
