"""What can go wrong while reading."""

import contextlib
from collections.abc import Iterator

KNOWN_FORMATS = "Matrix Market, Harwell-Boeing, MAT, NumPy, PETSc, METIS, a table or a mesh"


class FormatError(ValueError):
    """A file is damaged, or is not what it should be. The message names the file and the cause."""


class DownloadError(OSError):
    """The collection could not be reached, or did not deliver."""


class ContentError(Exception):
    """What a parser raises. It becomes a FormatError once the file's name is added."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


class UncleanError(Exception):
    """A quick parser has given up, and the file has to be read again by a careful one."""


@contextlib.contextmanager
def in_file(label: str) -> Iterator[None]:
    try:
        yield
    except ContentError as error:
        place = label if error.line is None else f"{label}, line {error.line}"
        raise FormatError(f"{place}: {error}") from error.__cause__


@contextlib.contextmanager
def decoding(what: str) -> Iterator[None]:
    """Around a call to a library, which may raise anything when its input is damaged."""
    try:
        yield
    except (ContentError, FormatError, UncleanError, MemoryError):
        raise
    except Exception as error:
        raise ContentError(f"the {what} is truncated or damaged ({error})") from error


def quote(text: bytes) -> str:
    """An excerpt of a file, short and safe enough to show in a terminal."""
    shown = text.strip().decode(errors="replace")
    return repr(shown if len(shown) <= 60 else shown[:57] + "...")
