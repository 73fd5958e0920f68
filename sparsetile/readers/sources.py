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
    """Read the matrix of a file, or of the SuiteSparse collection.

    Parameters
    ----------
    source : str or path-like
        A file or folder in a format of docs/formats.md; "FILE:NAME" for one matrix of several; or
        a SuiteSparse name such as "Boeing/pwtk" or "pwtk", which is downloaded once.

    Returns
    -------
    csr_array
        Of float64 or complex128, with both triangles, sorted indices and no stored zeros.

    Raises
    ------
    FormatError
        A `ValueError`: the file is damaged, or in no known format.
    OSError
        There is no such file or name, or the download failed.

    Examples
    --------
    >>> import tempfile
    >>> import scipy.io
    >>> import scipy.sparse as sp
    >>> from sparsetile import read_matrix
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scipy.io.mmwrite(f"{folder}/A.mtx", sp.coo_array([[2, -1], [-1, 2]]))
    ...     A = read_matrix(f"{folder}/A.mtx")
    >>> A.toarray().tolist()
    [[2.0, -1.0], [-1.0, 2.0]]
    """
    location = _locate(source)
    contents = _read(location, matrix_only=True)
    with in_file(str(location.path)):
        return assembly.to_sparse(contents.A)


def read_problem(source: str | os.PathLike[str]) -> Problem:
    """Read a matrix, with the right-hand sides and coordinates that come with it.

    Parameters
    ----------
    source : str or path-like
        A file or folder in a format of docs/formats.md; "FILE:NAME" for one matrix of several; or
        a SuiteSparse name such as "Boeing/pwtk" or "pwtk", which is downloaded once.

    Returns
    -------
    Problem
        `A` as `read_matrix` gives it, `b`, `coords` and `name`.

    Raises
    ------
    FormatError
        A `ValueError`: the file is damaged, or in no known format.
    OSError
        There is no such file or name, or the download failed.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from sparsetile import read_problem
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/heat.npz", A=np.eye(2), b=[1, 2])
    ...     problem = read_problem(f"{folder}/heat.npz")
    >>> problem.name, problem.A.shape, problem.b.tolist(), problem.coords
    ('heat', (2, 2), [1.0, 2.0], None)
    """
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
