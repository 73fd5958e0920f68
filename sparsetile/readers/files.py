"""Telling a file's format from its content, and handing it to the right parser."""

import contextlib
import os
import re
import stat
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from sparsetile.readers import (
    archives,
    harwell_boeing,
    matlab,
    matrix_market,
    meshes,
    metis,
    numpy_files,
    tables,
)
from sparsetile.readers.errors import ContentError, decoding, in_file, quote
from sparsetile.readers.problem import Contents
from sparsetile.readers.streams import COMPRESSIONS, Stream, decompressed
from sparsetile.readers.text import Text

NPY_MAGIC = b"\x93NUMPY"

_LOOKALIKES = {
    rb"(?i)\s*<(!doctype html|html)": "it is a web page; the download probably failed",
    rb"version https://git-lfs": "it is a Git LFS pointer; run `git lfs pull` to get the data",
    rb"\x28\xb5\x2f\xfd": "it is compressed with Zstandard; decompress it first",
    rb"\x89HDF": "it is an HDF5 file, but not a MAT v7.3 file",
    rb"# Created by Octave": "it is in Octave's text format; save it with `save -v7`",
    rb"MATLAB \d": "the MAT file is truncated or damaged in its header",
}
_KNOWN = "Matrix Market, Rutherford- or Harwell-Boeing, MAT, NumPy, METIS, or a mesh"


@contextlib.contextmanager
def open_stream(path: Path) -> Iterator[Stream]:
    with open(path, "rb") as file, in_file(str(path)):
        stream = decompressed(file, on_disk=stat.S_ISREG(os.fstat(file.fileno()).st_mode))
        yield stream
        stream.finish()


def read_file(path: Path, wanted: str | None = None, matrix_only: bool = False) -> Contents:
    """`wanted` chooses among the matrices of a file that holds several."""

    def read_member(name: str, file: IO[bytes]) -> Contents:
        with in_file(f"{path} ({name})"):
            stream = decompressed(file)
            contents = _read_single(stream, Path(name), None)
            stream.finish()
            return contents

    if path.is_dir():
        with in_file(str(path)):
            return archives.read(archives.folder_members(path), read_member, wanted, matrix_only)
    with open_stream(path) as stream:
        if stream.head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in stream.head[:257]:
            return archives.read(archives.tar_members(stream), read_member, wanted, matrix_only)
        if not stream.head.startswith(b"PK\x03\x04"):
            return _read_single(stream, path, wanted)
        file = stream.random_access()
        with decoding("zip archive"):
            archive = zipfile.ZipFile(file)
        if all(name.endswith(".npy") for name in archive.namelist()):
            return numpy_files.read_npz(archive, file, wanted)
        return archives.read(archives.zip_members(archive), read_member, wanted, matrix_only)


def plain_name(path: Path) -> str:
    """The file's name, without the suffix of its compression."""
    return path.stem if path.suffix.lower() in COMPRESSIONS else path.name


def _read_single(stream: Stream, path: Path, wanted: str | None) -> Contents:
    if contents := matlab.read(stream, wanted):
        return contents
    if wanted:
        raise ContentError(f"it holds no named matrices, so leave out ':{wanted}'")
    if stream.head.startswith(NPY_MAGIC):
        return Contents(numpy_files.read_npy(stream.random_access()))

    # A binary mesh needs its bytes as they are, and the signature is all that is known so far.
    mesh_format = meshes.format_of(stream.head, plain_name(path))
    if mesh_format and not meshes.is_text(stream.head, mesh_format) and not _is_matrix(stream.head):
        blocks = iter(lambda: stream.read(2**20), b"")
        return meshes.read(path if stream.on_disk else blocks, mesh_format)
    return _read_text(Text(stream), stream.head)


def _is_matrix(start: bytes) -> bool:
    return matrix_market.recognises(start) or harwell_boeing.recognises(start)


def _read_text(text: Text, head: bytes) -> Contents:
    start = text.peek()
    if matrix_market.recognises(start):
        return Contents(matrix_market.read(text))
    if harwell_boeing.recognises(start):
        return harwell_boeing.read(text)
    if mesh_format := meshes.format_of(start, ""):
        return meshes.read((meshes.tidy(b, mesh_format) for _, b in text.blocks()), mesh_format)
    for signature, cause in _LOOKALIKES.items():
        if re.match(signature, head):
            raise ContentError(cause)
    if b"\0" in start[:1024]:
        raise ContentError(f"it is binary, and in none of the known formats ({_KNOWN})")
    if banner := re.search(rb"(?im)^[ \t]*%%MatrixMarket", start):
        line = 1 + start.count(b"\n", 0, banner.start())
        raise ContentError("the Matrix Market banner must be the first line", line)

    first = text.next_filled(comment=b"%")
    if first is None:
        raise ContentError("it holds only comments" if start.strip() else "the file is empty")
    if (graph := metis.read(text, first)) is not None:
        return Contents(graph)
    if all(map(tables.is_number, first.replace(b",", b" ").split())):
        raise ContentError(
            "the numbers have no header, so the size, and whether indices start at 0 or 1, are "
            "unknown; count from 1, and put '%%MatrixMarket matrix coordinate real general' and "
            "a line 'ROWS COLUMNS ENTRIES' first",
            text.line,
        )
    raise ContentError(f"{quote(first)} starts none of the known formats ({_KNOWN})", text.line)
