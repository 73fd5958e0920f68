"""Reading right-hand sides, guesses, weights and coordinates."""

import os
import re
from collections.abc import Iterable

import numpy as np

from sparsetile import progress
from sparsetile.readers import assembly, delimited, files, matrix_market, numpy_files
from sparsetile.readers.assembly import Matrix
from sparsetile.readers.errors import ContentError, in_file
from sparsetile.readers.problem import Variable
from sparsetile.readers.text import Text

# What each is usually called in a file of several arrays, best first.
_NAMES = {
    "rhs": ("b", "rhs", "f"),
    "x0": ("x0", "x"),
    "weights": ("weights?", "w|vwgt"),
    "coords": (r"\w*(coords?|coordinates|xyz?)", "points|nodes"),
}


def read_vector(path: str | os.PathLike[str]) -> np.ndarray:
    """A single row or column comes back one-dimensional; several columns stay two-dimensional."""
    stored = read_columns(path)
    with in_file(str(path)):
        array = assembly.to_dense(stored)
    return array.reshape(-1) if 1 in array.shape else array


def read_columns(
    source: str | os.PathLike[str], role: str | None = None, rows: int | None = None
) -> Matrix:
    """Two-dimensional, and as sparse as it was stored.

    Among named arrays, FILE:NAME chooses; or else the `role`, a key of `_NAMES`, and the `rows`.
    """
    path, wanted = files.split_source(source)
    with files.open_stream(path) as stream:
        found = files.read_variables(stream, wanted, lambda v: _choose(v, wanted, role, rows))
        if found is None:
            if wanted:
                raise ContentError(f"it holds no named arrays, so leave out ':{wanted}'")
            if stream.head.startswith(files.NPY_MAGIC):
                return numpy_files.read_npy(stream.random_access())
            return _read_text(Text(stream), stream.head)
        return found


def _read_text(text: Text, head: bytes) -> Matrix:
    start = text.peek()
    if matrix_market.recognises(start):
        return matrix_market.read(text)
    files.refuse_lookalikes(head, start)
    if b"\0" in start[:1024]:
        raise ContentError(
            "it is binary; a vector must be in Matrix Market, NumPy, MAT, PETSc or plain text"
        )
    return delimited.read(text).without_numbering()


def _choose(
    variables: dict[str, Variable], wanted: str | None, role: str | None, rows: int | None
) -> Matrix:
    listed = ", ".join(map(repr, list(variables)[:20])) or "no numbers"
    if wanted:
        names = [wanted] if wanted in variables else _called(re.escape(wanted), variables)
        if len(names) != 1:
            raise ContentError(f"it holds no one array named {wanted!r}; it holds {listed}")
        return variables[names[0]].load()
    if len(variables) == 1:
        return next(iter(variables.values())).load()
    # B and F are usually matrices, and a lone x or y is no set of points.
    vectors = {
        name: variable
        for name, variable in variables.items()
        if (variable.shape[0] != variable.shape[1] or name.rpartition(".")[2].islower())
        and (role != "coords" or min(variable.shape) > 1 or _called(r"\w*coord\w*", [name]))
    }
    for pattern in _NAMES[role or "rhs"]:
        if len(names := _called(pattern, vectors)) == 1:
            return variables[names[0]].load()
    others = [pattern for key in _NAMES if role not in (None, key) for pattern in _NAMES[key]]
    names = [
        name
        for name, variable in vectors.items()
        if variable.shape[0] != variable.shape[1]
        and rows in (None, *variable.shape)
        and not any(_called(pattern, [name]) for pattern in others)
    ]
    if len(names) != 1:
        raise ContentError(
            f"it holds {listed}" + "; choose an array with FILE:NAME" * bool(variables)
        )
    progress.remark(f"of {listed}, the array {names[0]!r} is taken; FILE:NAME chooses another")
    return variables[names[0]].load()


def _called(pattern: str, names: Iterable[str]) -> list[str]:
    """The struct that holds an array is left out of its name."""
    return [name for name in names if re.fullmatch(pattern, name.rpartition(".")[2], re.I)]
