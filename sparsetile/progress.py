"""The progress of a command or a download, on standard error."""

import sys
import time
from typing import Self

_SECONDS_BETWEEN_LINES = 2.0


class Progress:
    """On a terminal, one line that is rewritten; in a log, a line now and then.

    At the end the terminal's line is erased, unless `keep` is set.
    """

    def __init__(self, quiet: bool = False, keep: bool = False) -> None:
        self._quiet, self._keep, self._shown, self._last = quiet, keep, "", time.monotonic()

    def show(self, text: str) -> None:
        if self._quiet or text == self._shown:
            return
        if sys.stderr.isatty():
            print(f"\r{text:<{len(self._shown)}}", end="", file=sys.stderr, flush=True)
            self._shown = text
        elif time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES:
            print(text, file=sys.stderr, flush=True)
            self._last = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            ending = "\n" if self._keep else f"\r{' ' * len(self._shown)}\r"
            print(ending, end="", file=sys.stderr, flush=True)
