"""A problem spread over the files of a tar or zip archive, or of a folder.

The collection ships NAME/NAME.mtx or NAME/NAME.rb, with NAME_b and NAME_coord beside it.
"""

import re
import tarfile
import zipfile
from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from sparsetile.readers.errors import ContentError, decoding
from sparsetile.readers.problem import Contents
from sparsetile.readers.streams import Stream

# A path, and a way to open it that lasts until the next member is taken.
Member = tuple[str, Callable[[], Any]]

_MATRIX_FILE = re.compile(
    r"(?P<stem>[^.].*)\.(mtx|mm|rb|hb|mat|graph|[rcip][surhz][ae])(\.(gz|bz2|xz))?", re.IGNORECASE
)


def tar_members(stream: Stream) -> Iterator[Member]:
    file: Any = stream
    with decoding("tar archive"), tarfile.open(fileobj=file, mode="r|", bufsize=2**16) as archive:
        for member in archive:
            if member.isfile():
                yield member.name, partial(archive.extractfile, member)
        # tarfile takes a missing or damaged header for the end, where a second blank block is due.
        rest: Any = archive.fileobj
        if rest.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise ContentError("the tar archive is truncated or damaged (it has no end mark)")


def zip_members(archive: zipfile.ZipFile) -> Iterator[Member]:
    def open_member(name: str) -> IO[bytes]:
        with decoding("zip archive"):
            return archive.open(name)

    return ((name, partial(open_member, name)) for name in archive.namelist())


def folder_files(folder: Path) -> list[Path]:
    """Those that belong to the problem which the folder is named after."""
    name = folder.resolve().name
    stems = name, f"{name}_b", f"{name}_coord"
    paths = [path for path in sorted(folder.iterdir()) if path.name.startswith(name)]
    return [path for path in paths if _stem(path.name) in stems and path.exists()]


def folder_members(folder: Path) -> Iterator[Member]:
    """A folder is taken for a problem only if it is laid out as an unpacked archive."""
    name = folder.resolve().name
    files = folder_files(folder)
    if not any(_stem(path.name) == name for path in files):
        raise ContentError(f"it is a folder, and has no {name}.mtx or {name}.rb; name a file")
    return ((f"{name}/{path.name}", partial(open, path, "rb")) for path in files)


def read(
    members: Iterator[Member],
    read_member: Callable[[str, IO[bytes]], Contents],
    wanted: str | None,
    companions: Collection[str],
) -> Contents:
    """One pass, since going back in a compressed stream means decompressing it again.

    `companions` says which of "b" and "coord" to read as well.
    """
    stems: list[str] = []
    found: dict[str, Contents] = {}
    main, ambiguous = wanted, False
    for name, open_member in members:
        if (stem := _stem(name)) is None:
            continue
        stems.append(stem)
        folders = PurePosixPath(name).parent.parts
        main = main or _owner(stem, folders)
        if main not in folders and stem != main and not stem.startswith(f"{main}_"):
            ambiguous = not wanted
        if stem == main or stem in (f"{main}_{companion}" for companion in companions):
            if stem in found:
                raise ContentError(f"it holds two files for {stem!r}; name one of them instead")
            with open_member() as file:
                found[stem] = read_member(name, file)
    if not stems:
        raise ContentError("the archive holds no matrix file, such as NAME.mtx or NAME.rb")
    if main not in found or ambiguous:
        listed = ", ".join(map(repr, stems[:20]))
        raise ContentError(f"choose a matrix with FILE:NAME; it holds {listed}")
    b, coords = found.get(f"{main}_b"), found.get(f"{main}_coord")
    return Contents(
        found[main].A, b.A if b else found[main].b, coords.A if coords else found[main].coords
    )


def _stem(name: str) -> str | None:
    match = _MATRIX_FILE.fullmatch(PurePosixPath(name).name)
    return match["stem"] if match else None


def _owner(stem: str, folders: tuple[str, ...]) -> str:
    """The name of the matrix that a file belongs to. Its own name may end in _b."""
    for folder in folders:
        if stem == folder or stem.startswith(f"{folder}_"):
            return folder
    return re.sub(r"(?<=.)_(b|x|coord)$", "", stem)
