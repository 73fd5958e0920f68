"""A file's bytes, decompressed as they are read. It may be a pipe or a member of an archive."""

import bz2
import gzip
import io
import lzma
import re
from pathlib import Path
from typing import IO, Any

from sparsetile.readers import memory
from sparsetile.readers.errors import ContentError, decoding

_HEAD_BYTES = 1024
_BLOCK_BYTES = 2**20

COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    ".gz": (rb"\x1f\x8b", gzip),
    ".bz2": (rb"BZh\d(1AY&SY|\x17rE8P)", bz2),
    ".xz": (rb"\xfd7zXZ\x00", lzma),
}


def plain_name(path: Path) -> str:
    """The file's name, without the suffix of its compression."""
    return path.stem if path.suffix.lower() in COMPRESSIONS else path.name


class Stream:
    """`head` is the first bytes, for telling the format; `read` still starts at the beginning."""

    def __init__(self, file: IO[bytes], kind: str = "file", on_disk: bool = False) -> None:
        self._file, self._kind, self.on_disk = file, kind, on_disk
        self._unread = b""
        self._copy: io.BytesIO | None = None
        self.head = self._unread = self.read(_HEAD_BYTES)

    def read(self, size: int) -> bytes:
        taken, self._unread = self._unread[:size], self._unread[size:]
        with decoding(self._kind):
            return taken + self._file.read(size - len(taken))

    def random_access(self) -> IO[bytes]:
        """For formats that need to seek. Call it in place of `read`."""
        if self.on_disk:
            self._file.seek(0)
            return self._file
        if self._copy is None:
            self._copy = io.BytesIO()
            while block := self.read(_BLOCK_BYTES):
                memory.check_bytes(2 * self._copy.tell(), "unpacking it")
                self._copy.write(block)
        self._copy.seek(0)
        return self._copy

    def finish(self) -> None:
        """Read to the end, where compressed formats keep their checksum."""
        while not self.on_disk and self.read(_BLOCK_BYTES):
            pass


def decompressed(file: IO[bytes], on_disk: bool = False) -> Stream:
    stream = Stream(file, on_disk=on_disk)
    for _ in range(4):  # browsers and servers sometimes compress twice
        for magic, codec in COMPRESSIONS.values():
            if re.match(magic, stream.head):
                stream = Stream(codec.open(stream), f"{codec.__name__} stream")
                break
        else:
            return stream
    raise ContentError("it is compressed too many times over")
