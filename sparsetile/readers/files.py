"""Telling a file's format from its content, and handing it to the right parser."""

import contextlib
import io
import os
import re
import stat
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TypeVar

from sparsetile import progress
from sparsetile.readers import (
    archives,
    harwell_boeing,
    headerless,
    matlab,
    matrix_market,
    meshes,
    numpy_files,
    petsc,
)
from sparsetile.readers.assembly import Matrix
from sparsetile.readers.errors import KNOWN_FORMATS, ContentError, UncleanError, decoding, in_file
from sparsetile.readers.problem import Contents, Variable, choose
from sparsetile.readers.streams import Stream, decompressed, plain_name
from sparsetile.readers.text import Text

T = TypeVar("T")

NPY_MAGIC = b"\x93NUMPY"
_ZIP_MAGIC = b"PK\x03\x04"

_LOOKALIKES = {
    rb"(?i)\s*<(!doctype html|html)": "it is a web page; the download probably failed",
    rb"version https://git-lfs": "it is a Git LFS pointer; run `git lfs pull` to get the data",
    rb"\x28\xb5\x2f\xfd": "it is compressed with Zstandard; decompress it first",
    rb"\x89HDF": "it is an HDF5 file, but not a MAT v7.3 file",
    rb"(?i)\*vertices\s+\d": "it is a Pajek network; save it as an edge list",
    rb"PAR1": "it is a Parquet file; save it as CSV",
    rb"\xd0\xcf\x11\xe0": "it is an Excel workbook or another Office file; save it as CSV",
    rb"\x80[\x02-\x05]": "it is a pickle, which is never loaded; save it as .npy or .npz",
    rb"MATLAB \d": "the MAT file is truncated or damaged in its header",
}
_OCTAVE = "it is in Octave's text format; save it with `save -v7`"


@dataclass(frozen=True)
class Request:
    name: str | None = None
    """Chooses among the matrices of a file that holds several."""
    format: str | None = None
    """One of `headerless.FORMATS`."""
    companions: tuple[str, ...] = ("b", "coord")
    """What is needed besides the matrix."""
    read_market: Callable[[Text], Matrix] = matrix_market.read


class _Watched(io.BufferedReader):
    """Reports how much of it has been read."""

    def read(self, size: int | None = -1) -> bytes:
        if self.seekable() and (total := os.fstat(self.fileno()).st_size):
            progress.report(f"reading {os.path.basename(self.name)}: {self.tell() / total:.0%}")
        else:
            progress.report(f"reading {self.name}")
        return super().read(size)


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """FILE:NAME as its two parts, unless a file has that whole name."""
    path = Path(os.path.expanduser(source))
    container, _, name = str(path).rpartition(":")
    if name and not path.exists() and os.path.isfile(container):
        return Path(container), name
    return path, None


@contextlib.contextmanager
def open_stream(path: Path) -> Iterator[Stream]:
    with _Watched(io.FileIO(os.fspath(path))) as file, in_file(str(path)):
        stream = decompressed(file, on_disk=stat.S_ISREG(os.fstat(file.fileno()).st_mode))
        yield stream
        stream.finish()


def read_file(path: Path, request: Request) -> Contents:
    is_descriptor = path.is_relative_to("/dev/fd") or path == Path("/dev/stdin")
    if is_descriptor or not (path.is_file() or path.is_dir()):
        return _read_once(path, request)
    # Reading an odd file twice is better than keeping the text of every file in memory.
    with contextlib.suppress(UncleanError):
        return _read_once(path, replace(request, read_market=matrix_market.read_clean))
    return _read_once(path, replace(request, read_market=matrix_market.read_carefully))


def _read_once(path: Path, request: Request) -> Contents:
    def read_member(name: str, file: IO[bytes]) -> Contents:
        with in_file(f"{path} ({name})"):
            stream = decompressed(file)
            contents = _read_single(stream, Path(name), replace(request, name=None))
            stream.finish()
            return contents

    def read_archive(members: Iterator[archives.Member]) -> Contents:
        return archives.read(members, read_member, request.name, request.companions)

    if path.is_dir():
        with in_file(str(path)):
            return read_archive(archives.folder_members(path))
    with open_stream(path) as stream:
        if stream.head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in stream.head[:257]:
            return read_archive(archives.tar_members(stream))
        if stream.head.startswith(_ZIP_MAGIC) and not _is_npz(archive := _open_zip(stream)):
            return read_archive(archives.zip_members(archive))
        return _read_single(stream, path, request)


def read_variables(
    stream: Stream, wanted: str | None, use: Callable[[dict[str, Variable]], T]
) -> T | None:
    """What `use` makes of a file's named arrays, or None if its format has none."""
    if petsc.recognises(stream.head):
        return use(petsc.variables(stream.random_access(), wanted))
    if stream.head.startswith(_ZIP_MAGIC):
        if not _is_npz(archive := _open_zip(stream)):
            raise ContentError("it is a zip archive, but not NumPy's; unpack it first")
        return use(numpy_files.npz_variables(archive, stream.random_access()))
    if matlab.recognises(stream.head):
        with matlab.variables(stream) as variables:
            return use(variables)
    return None


def refuse_lookalikes(head: bytes, start: bytes) -> None:
    """`head` is the first bytes as they are, and `start` the first lines as text."""
    for signature, cause in _LOOKALIKES.items():
        if re.match(signature, head):
            raise ContentError(cause)
    if start.startswith(b"# Created by Octave") and (
        start.count(b"# name:") > 1 or re.search(rb"# type: (?!(float |complex )*matrix)", start)
    ):
        raise ContentError(_OCTAVE)  # only a single dense array is a plain table
    start = start[: 2**16]
    if banner := re.search(rb"(?im)^[ \t\"]*%+ ?MatrixMarket\W+(matrix|vector)", start):
        line = 1 + start.count(b"\n", 0, banner.start())
        raise ContentError("the Matrix Market banner must be the first line, without quotes", line)
    if re.match(rb"(?i).*\b(matrix|vector)\s+(coordinate|array)\s+(real|int|comp|patt)", start):
        raise ContentError("a Matrix Market banner starts with '%%MatrixMarket'", 1)


def _open_zip(stream: Stream) -> zipfile.ZipFile:
    file = stream.random_access()
    with decoding("zip archive"):
        archive = zipfile.ZipFile(file)
    if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
        raise ContentError("it is a spreadsheet or another Office file; save it as CSV")
    return archive


def _is_npz(archive: zipfile.ZipFile) -> bool:
    return all(name.endswith(".npy") for name in archive.namelist())


def _read_single(stream: Stream, path: Path, request: Request) -> Contents:
    contents = _read_described(stream, path, request)
    if isinstance(contents, Text):
        return Contents(headerless.read(contents, plain_name(path), request.format))
    if request.format:
        raise ContentError(f"it says what its format is, so leave out --format {request.format}")
    return contents


def _read_described(stream: Stream, path: Path, request: Request) -> Contents | Text:
    """A file that says what it is; or else its text, still unread."""
    rhs = "b" in request.companions
    if contents := read_variables(
        stream, request.name, lambda found: choose(found, request.name, rhs)
    ):
        return contents
    if request.name:
        raise ContentError(f"it holds no named matrices, so leave out ':{request.name}'")
    if stream.head.startswith(NPY_MAGIC):
        return Contents(numpy_files.read_npy(stream.random_access()))

    # A binary mesh needs its bytes as they are, and the signature is all that is known so far.
    mesh_format = meshes.format_of(stream.head, "" if request.format else plain_name(path))
    if mesh_format and not meshes.is_text(stream.head, mesh_format) and not _is_matrix(stream.head):
        blocks = iter(lambda: stream.read(2**20), b"")
        return meshes.read(path if stream.on_disk else blocks, mesh_format)

    text = Text(stream)
    start = text.peek()
    if matrix_market.recognises(start):
        return Contents(request.read_market(text))
    if harwell_boeing.recognises(start):
        return harwell_boeing.read(text)
    if mesh_format := meshes.format_of(start, ""):
        return meshes.read((meshes.tidy(b, mesh_format) for _, b in text.blocks()), mesh_format)
    refuse_lookalikes(stream.head, start)
    if not request.format:
        meshes.refuse_unread(plain_name(path))
    if b"\0" in start[:1024]:
        raise ContentError(f"it is binary, and in none of the known formats ({KNOWN_FORMATS})")
    return text


def _is_matrix(start: bytes) -> bool:
    return matrix_market.recognises(start) or harwell_boeing.recognises(start)
