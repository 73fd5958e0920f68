"""The progress of a command or a download, on standard error."""

import contextlib
import sys
import threading
import time
from contextvars import ContextVar
from typing import Any, Self

_SECONDS_BETWEEN_LINES = 2.0
_SECONDS_BETWEEN_TICKS = 0.5
_LONGEST_SILENCE = 15.0  # in a log, during one long stage

_current: ContextVar["Progress | None"] = ContextVar("progress", default=None)


def report(text: str) -> None:
    """Show how far some work is, if a command is showing progress."""
    if progress := _current.get():
        progress.show(text)


def remark(text: str) -> None:
    """Print a line that stays, if a command is showing progress."""
    if progress := _current.get():
        progress.remark(text)


class Progress:
    """On a terminal, one line that is rewritten; in a log, a line now and then.

    A stage that lasts shows its seconds, and whether it is compiling. At the end the terminal's
    line is erased, unless `keep` is set. Within another `Progress`, this one takes over the line.
    """

    def __init__(self, quiet: bool = False, keep: bool = False) -> None:
        self._quiet, self._keep = quiet or sys.stderr is None, keep
        self._stage = self._shown = ""
        self._began = self._last_line = time.monotonic()
        self._compilations = 0  # under way: they nest
        self._listening = self._entered = False
        self._lock = threading.RLock()
        self._cleanup = contextlib.ExitStack()

    def show(self, text: str) -> None:
        if self._quiet or text == self._stage:
            return
        if self._entered and not self._listening and "numba" in sys.modules:
            self._listen_to_compiler()
        with self._lock:
            self._stage, self._began = text, time.monotonic()
            self._draw(_SECONDS_BETWEEN_LINES)

    def remark(self, text: str) -> None:
        if not self._quiet:
            with self._lock:
                self._clear()
                print(f"sparsetile: {text}", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        if outer := _current.get():
            self._quiet |= outer._quiet
            outer._clear()
        self._entered = True
        self._cleanup.callback(_current.reset, _current.set(self))
        if not self._quiet:
            finished = threading.Event()
            threading.Thread(target=self._tick, args=(finished,), daemon=True).start()
            self._cleanup.callback(finished.set)
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()
        with self._lock:
            if self._keep and self._shown:
                print(file=sys.stderr, flush=True)
                self._shown = ""
            self._clear()

    def _tick(self, finished: threading.Event) -> None:
        while not finished.wait(_SECONDS_BETWEEN_TICKS):
            with self._lock, contextlib.suppress(OSError):
                self._draw(_LONGEST_SILENCE)

    def _draw(self, silence: float) -> None:
        """A log gets the line only after so many seconds without one."""
        if not self._stage:
            return
        now = time.monotonic()
        text = self._stage + ": compiling, for the first run only" * bool(self._compilations)
        if now - self._began >= 1:
            text += f" ({now - self._began:.0f} s)"
        if sys.stderr.isatty():
            if text != self._shown:
                print(f"\r{text:<{len(self._shown)}}", end="", file=sys.stderr, flush=True)
                self._shown = text
        elif now - self._last_line >= silence:
            print(text, file=sys.stderr, flush=True)
            self._last_line = now

    def _clear(self) -> None:
        with self._lock:
            if self._shown:
                print(f"\r{' ' * len(self._shown)}\r", end="", file=sys.stderr, flush=True)
            self._stage = self._shown = ""

    def _listen_to_compiler(self) -> None:
        """Only once numba is loaded: a command that merely reads must not wait for it."""
        from numba.core import event

        progress = self

        class Listener(event.Listener):
            def on_start(self, _: Any) -> None:
                progress._compilations += 1

            def on_end(self, _: Any) -> None:
                progress._compilations -= 1

        self._cleanup.enter_context(event.install_listener("numba:compile", Listener()))
        self._listening = True
