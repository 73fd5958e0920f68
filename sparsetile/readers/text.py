"""Text as numbered lines, whatever its encoding and line ends."""

import codecs
import copy
import itertools
import re
from collections.abc import Iterator

import numpy as np

from sparsetile.readers.errors import ContentError
from sparsetile.readers.streams import Stream

BLOCK_BYTES = 2**20
_LONGEST_LINE = 2**28

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = {
    rb"\xff\xfe\x00\x00|\x00\x00\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"([\t-~]\x00){2}": "utf-16-le",
    rb"(\x00[\t-~]){2}": "utf-16-be",
}


class Text:
    """Lines come as UTF-8 or legacy bytes that end in a line feed: only ASCII carries meaning."""

    def __init__(self, stream: Stream) -> None:
        self.line = 0  # the number of the last line handed out
        self.lacks_last_newline = False  # known once the last line has been handed out
        self._blocks = self._whole_lines(_narrow_blocks(stream))
        self._block, self._at = b"", 0

    def copy(self) -> "Text":
        """Another reader of the same lines. They are kept in memory until both have had them."""
        other = copy.copy(self)
        self._blocks, other._blocks = itertools.tee(self._blocks)
        return other

    def peek(self) -> bytes:
        """The next block of lines, left unread."""
        self._fill()
        return self._block[self._at :]

    def take(self, limit: int | None = None) -> bytes:
        """The next block of lines, at most `limit` of them; empty at the end."""
        block = self.peek()
        is_end = np.frombuffer(block, np.uint8) == ord("\n")
        count = int(np.count_nonzero(is_end))  # several times as fast as bytes.count
        if limit is not None and count > limit:
            ends = np.flatnonzero(is_end)
            block, count = block[: ends[limit - 1] + 1], limit
        self._at += len(block)
        self.line += count
        return block

    def blocks(self) -> Iterator[tuple[int, bytes]]:
        """All that is left: the number of each block's first line, and the block."""
        while self._fill():
            yield self.line + 1, self.take()

    def uncounted_blocks(self) -> Iterator[bytes]:
        """All that is left, for a reader that has no use for the numbers of lines."""
        yield self.peek()
        yield from self._blocks

    def peek_line(self) -> bytes:
        """The next line, left unread; empty at the end."""
        self._fill()
        return self._block[self._at : self._block.find(b"\n", self._at) + 1]

    def next_line(self) -> bytes:
        line = self.peek_line()
        self._at += len(line)
        self.line += bool(line)
        return line

    def unread(self, line: bytes) -> None:
        """Put back the last line that was handed out."""
        self._block, self._at = line + self._block[self._at :], 0
        self.line -= 1

    def next_filled(self, comment: bytes | None = None) -> bytes | None:
        """The next line that is neither blank nor a comment, without its outer spaces."""
        while line := self.next_line():
            if (line := line.strip()) and not (comment and line.startswith(comment)):
                return line
        return None

    def _fill(self) -> bool:
        if self._at == len(self._block):
            self._block, self._at = next(self._blocks, b""), 0
        return bool(self._block)

    def _whole_lines(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        pending = bytearray()
        for block in blocks:
            # A carriage return at the very end may be the first half of a pair.
            end = block.rfind(b"\n") + 1
            end = block.rfind(b"\r", end, -1) + 1 or end
            if end:
                yield _with_line_feeds(b"".join((pending, memoryview(block)[:end])))
                pending.clear()
            pending += block[end:]
            if len(pending) > _LONGEST_LINE:
                raise ContentError("the line does not end: this is not text", self.line + 1)
        if last := _with_line_feeds(bytes(pending).removesuffix(b"\x1a")):  # the end mark of DOS
            self.lacks_last_newline = not last.endswith(b"\n")
            yield last.removesuffix(b"\n") + b"\n"


def _with_line_feeds(block: bytes) -> bytes:
    if b"\r" not in block:
        return block
    characters = np.frombuffer(block, np.uint8)
    if block[-1:] == b"\n" and (characters[1:][characters[:-1] == ord("\r")] == ord("\n")).all():
        return block.replace(b"\r", b"")  # much faster than replacing pairs
    return block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _narrow_blocks(stream: Stream) -> Iterator[bytes]:
    blocks = iter(lambda: stream.read(BLOCK_BYTES), b"")
    for mark, encoding in _WIDE_ENCODINGS.items():
        if re.match(mark, stream.head):
            return (text.encode() for text in codecs.iterdecode(blocks, encoding, "replace"))
    if stream.head.startswith(codecs.BOM_UTF8):
        stream.read(len(codecs.BOM_UTF8))
    return blocks
