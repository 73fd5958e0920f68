"""Right-hand sides and solutions: Matrix Market, `.npy` or plain text."""

import contextlib
import os
import re
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from sparsetile.readers import assembly, files, matrix_market, numpy_files, tables
from sparsetile.readers.atomic import write_atomically
from sparsetile.readers.errors import ContentError, quote
from sparsetile.readers.streams import COMPRESSIONS
from sparsetile.readers.text import Text

_ONE_NUMBER_WITH_COMMAS = re.compile(
    rb"[-+]?(\d+(\.\d{3})*,\d+([eE][-+]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?)"
)
_ROWS_A_WRITE = 2**16
_NOT_WRITTEN = {".npz", ".mat", ".h5", ".hdf5", ".rb", ".xlsx", ".zip", ".tar", ".json", ".vtk"}


def read_vector(path: str | os.PathLike[str]) -> np.ndarray:
    """A single row or column comes back one-dimensional; several columns stay two-dimensional."""
    with files.open_stream(Path(path).expanduser()) as stream:
        if stream.head.startswith(files.NPY_MAGIC):
            stored = numpy_files.read_npy(stream.random_access())
        else:
            text = Text(stream)
            is_market = matrix_market.recognises(text.peek())
            stored = matrix_market.read(text) if is_market else _read_plain(text)
        array = assembly.to_dense(stored)
    return array.reshape(-1) if 1 in array.shape else array


def _read_plain(text: Text) -> np.ndarray:
    if b"\0" in text.peek()[:1024]:
        raise ContentError("it is binary; a vector must be in Matrix Market, .npy or plain text")
    parts: list[np.ndarray] = []
    commas_separate = False
    for first_line, block in text.blocks():
        block = tables.without_comments(block, b"%#")
        if b"," in block or b";" in block or b'"' in block:
            block = _without_spreadsheet_marks(block)
        if not block.strip():
            continue
        if not parts:
            commas_separate = _commas_separate(block)
        block = _with_spaces(block, first_line, b",;" if commas_separate else b";")
        width = parts[0].shape[1] if parts else len(block.lstrip().partition(b"\n")[0].split())
        parse = _parse_complex if b"j" in block else tables.parse_table
        parts.append(parse(block, first_line, width))
    if not parts:
        raise ContentError("it holds no numbers")
    return np.concatenate(parts)


def _without_spreadsheet_marks(block: bytes) -> bytes:
    """Remove empty rows, and the quotes round cells. A cell with a comma in it keeps them."""
    return re.sub(rb'(?m)^[,;]+$|"([^\s",;]+)"', rb"\1", block)


def _commas_separate(block: bytes) -> bool:
    """1,5 and 1,234.5 might each be one number or two. If every word might be one, we refuse."""
    words = (word.rstrip(b",") for word in block[: 2**16].replace(b";", b" ").split())
    with_commas = [word for word in words if b"," in word]
    if not with_commas:
        return b"," in block[: 2**16]
    return not all(map(_ONE_NUMBER_WITH_COMMAS.fullmatch, with_commas))


def _with_spaces(block: bytes, first_line: int, separators: bytes) -> bytes:
    if not any(separator in block for separator in separators):
        return block
    if gap := re.search(rb"(?m)(^|[%s])[ \t]*[%s]" % (separators, separators), block):
        raise ContentError("a value is missing", first_line + block.count(b"\n", 0, gap.start()))
    return block.translate(bytes.maketrans(separators, b" " * len(separators)))


def _parse_complex(block: bytes, first_line: int, width: int) -> np.ndarray:
    values: list[complex] = []
    for number, line in enumerate(block.split(b"\n"), first_line):
        try:
            row = [complex(word.decode()) for word in line.split()]
        except ValueError:
            raise ContentError(f"{quote(line)} is not a row of numbers", number) from None
        if row and len(row) != width:
            raise ContentError(f"expected a row of {width}, found {quote(line)}", number)
        values += row
    return np.reshape(values, (-1, width))


def write_vector(path: str | os.PathLike[str], x: ArrayLike) -> None:
    """Write every digit, in the format that the suffix names: `.mtx`, `.npy`, or else text."""
    array = np.asarray(x)
    if array.ndim not in (1, 2) or array.dtype.kind not in "biufc":
        raise ValueError(f"{path}: cannot write {array.dtype} of shape {array.shape} as a vector")
    suffix = Path(files.plain_name(Path(path))).suffix.lower()
    if suffix in _NOT_WRITTEN:
        raise ValueError(f"{path}: a vector is written as .mtx, .npy or text, not as {suffix}")
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(write_atomically(path))
        if compression := COMPRESSIONS.get(Path(path).suffix.lower()):
            file = stack.enter_context(compression[1].open(_Nameless(file), "wb"))
        if suffix == ".npy":
            np.save(_Nameless(file), array, allow_pickle=False)
            return
        table = array[:, None] if array.ndim == 1 else array
        table = assembly.as_floats(table) if table.dtype.kind in "fc" else table * 1
        if suffix == ".mtx":
            _write_market(file, table)
        else:
            _write_rows(file, table, ", " if suffix == ".csv" else " ")


class _Nameless:
    """Hides all but `write`: gzip would record the draft's name, and NumPy would seek in a pipe."""

    def __init__(self, file: IO[bytes]) -> None:
        self.write = file.write


def _write_market(file: IO[bytes], table: np.ndarray) -> None:
    field = {"c": "complex", "f": "real"}.get(table.dtype.kind, "integer")
    rows, columns = table.shape
    file.write(f"%%MatrixMarket matrix array {field} general\n{rows} {columns}\n".encode())
    values = table.reshape(-1, 1, order="F")
    _write_rows(file, np.hstack([values.real, values.imag]) if field == "complex" else values, " ")


def _write_rows(file: IO[bytes], table: np.ndarray, separator: str) -> None:
    for start in range(0, len(table), _ROWS_A_WRITE):
        rows = table[start : start + _ROWS_A_WRITE].tolist()
        file.write("".join(separator.join(map(repr, row)) + "\n" for row in rows).encode())
