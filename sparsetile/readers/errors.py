"""What can go wrong while reading."""


class FormatError(ValueError):
    """A file is damaged, or is not what it should be. The message names the file and the cause."""


class DownloadError(OSError):
    """The collection could not be reached, or did not deliver."""


class ContentError(Exception):
    """What a parser raises. It becomes a FormatError once the file's name is added."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line

    def in_file(self, label: str) -> FormatError:
        place = label if self.line is None else f"{label}, line {self.line}"
        return FormatError(f"{place}: {self}")


def quote(text: bytes) -> str:
    """A piece of a file, short and safe enough to show in a terminal."""
    shown = text.strip().decode(errors="replace")
    return repr(shown if len(shown) <= 60 else shown[:57] + "...")
