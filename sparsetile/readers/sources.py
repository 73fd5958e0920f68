"""Deciding whether a source is a path or a name, and reading it."""

import difflib
import errno
import os
from dataclasses import dataclass
from pathlib import Path

from scipy.sparse import csr_array

from sparsetile.readers import assembly, collection, files
from sparsetile.readers.errors import FormatError, in_file
from sparsetile.readers.problem import Contents, Problem


@dataclass(frozen=True)
class _Location:
    path: Path
    name: str
    wanted: str | None = None
    downloaded: bool = False


def read_matrix(source: str | os.PathLike[str]) -> csr_array:
    """The matrix of a file, or of a SuiteSparse name such as "Boeing/pwtk" or "pwtk".

    It is float64 or complex128, with both triangles, sorted indices and no stored zeros.
    """
    location = _locate(source)
    contents = _read(location, matrix_only=True)
    with in_file(str(location.path)):
        return assembly.to_sparse(contents.A)


def read_problem(source: str | os.PathLike[str]) -> Problem:
    """Like `read_matrix`, with the right-hand sides and coordinates that come with the matrix."""
    location = _locate(source)
    contents = _read(location, matrix_only=False)
    with in_file(str(location.path)):
        return contents.to_problem(location.name)


def _read(location: _Location, matrix_only: bool) -> Contents:
    try:
        return files.read_file(location.path, location.wanted, matrix_only)
    except FormatError as error:
        if not location.downloaded:
            raise
        raise FormatError(f"{error}; to download it again, delete that file") from error.__cause__


def _locate(source: str | os.PathLike[str]) -> _Location:
    given = os.fsdecode(source)
    if not given.strip():
        raise ValueError("the name of the matrix is empty")
    path = Path(os.path.expanduser(given))
    if path.exists():
        name = path.resolve().name if path.is_dir() else Path(files.plain_name(path)).stem
        return _Location(path, name)
    container, _, wanted = str(path).rpartition(":")
    if wanted and os.path.isfile(container):
        return _Location(Path(container), wanted, wanted)
    if isinstance(source, str) and collection.NAME.fullmatch(given) and not _meant_as_file(path):
        name, path = collection.fetch(given)
        return _Location(path, name, downloaded=True)
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT) + _hint(given, path), given)


def _meant_as_file(path: Path) -> bool:
    """Without a suffix, data/pwtk looks like a name; but not if data is a folder here."""
    return len(path.parts) == 2 and path.parent.is_dir()


def _hint(given: str, path: Path) -> str:
    if "://" in given:
        return " (addresses are not read: download it, or give its name in the collection)"
    try:
        neighbours = os.listdir(path.parent)[:5000]
    except OSError:
        neighbours = []
    near = [name for name in neighbours if name.startswith(f"{path.name}.")]
    near = near or difflib.get_close_matches(path.name, neighbours, n=1, cutoff=0.8)
    if near:
        return f" (did you mean {path.parent / near[0]}?)"
    if collection.NAME.fullmatch(given) and _meant_as_file(path):
        return f" ({path.parent} is a folder here; for the collection's matrix, say {path.name})"
    return ""
