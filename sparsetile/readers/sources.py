"""Deciding whether a source is a path or a name, and reading it."""

import difflib
import errno
import os
from dataclasses import dataclass, replace
from pathlib import Path

from scipy.sparse import csr_array

from sparsetile.readers import assembly, collection, files, headerless
from sparsetile.readers.errors import FormatError, in_file
from sparsetile.readers.problem import Contents, Problem
from sparsetile.readers.streams import plain_name


@dataclass(frozen=True)
class _Location:
    path: Path
    name: str
    wanted: str | None = None
    downloaded: bool = False


def read_matrix(source: str | os.PathLike[str], *, format: str | None = None) -> csr_array:
    """Read the matrix of a file, or of the SuiteSparse collection.

    Parameters
    ----------
    source : str or path-like
        A file or folder in a format of docs/formats.md; "FILE:NAME" for one matrix of several; or
        a SuiteSparse name such as "Boeing/pwtk" or "pwtk", which is downloaded once.
    format : str, optional
        How to read a text file of bare numbers that can be read in several ways: "edges",
        "sized-edges", "triplets", "sized-triplets", "dense", "metis-graph" or "metis-mesh".

    Returns
    -------
    csr_array
        Of float64 or complex128, with both triangles, sorted indices and no stored zeros.

    Raises
    ------
    FormatError
        A `ValueError`: the file is damaged, ambiguous, or in no known format.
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
    location, contents = _read(source, format, companions=())
    with in_file(str(location.path)):
        return assembly.to_sparse(contents.A)


def read_problem(source: str | os.PathLike[str], *, format: str | None = None) -> Problem:
    """Read a matrix, with the right-hand sides and coordinates that come with it.

    Parameters
    ----------
    source : str or path-like
        A file or folder in a format of docs/formats.md; "FILE:NAME" for one matrix of several; or
        a SuiteSparse name such as "Boeing/pwtk" or "pwtk", which is downloaded once.
    format : str, optional
        How to read a text file of bare numbers that can be read in several ways: "edges",
        "sized-edges", "triplets", "sized-triplets", "dense", "metis-graph" or "metis-mesh".

    Returns
    -------
    Problem
        `A` as `read_matrix` gives it, `b`, `coords` and `name`.

    Raises
    ------
    FormatError
        A `ValueError`: the file is damaged, ambiguous, or in no known format.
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
    return read_source(source, format, rhs=True)


def read_source(source: str | os.PathLike[str], format: str | None, rhs: bool) -> Problem:
    """As `read_problem`, but the right-hand sides are passed over unless `rhs` is set."""
    location, contents = _read(source, format, ("b", "coord") if rhs else ("coord",))
    with in_file(str(location.path)):
        return (contents if rhs else replace(contents, b=None)).to_problem(location.name)


def _read(
    source: str | os.PathLike[str], format: str | None, companions: tuple[str, ...]
) -> tuple[_Location, Contents]:
    if format not in (None, *headerless.FORMATS):
        raise ValueError(
            f"unknown format {format!r}: choose from {', '.join(headerless.FORMATS)}; "
            "all others are told from the file's content"
        )
    location = _locate(source)
    try:
        request = files.Request(location.wanted, format, companions)
        return location, files.read_file(location.path, request)
    except FormatError as error:
        if not location.downloaded or format:
            raise
        raise FormatError(f"{error}; to download it again, delete that file") from error.__cause__


def _locate(source: str | os.PathLike[str]) -> _Location:
    given = os.fsdecode(source)
    if not given.strip():
        raise ValueError("the name of the matrix is empty")
    path, wanted = files.split_source(given)
    if path.exists():
        name = path.resolve().name if path.is_dir() else Path(plain_name(path)).stem
        return _Location(path, wanted or name, wanted)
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
