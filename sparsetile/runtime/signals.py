"""How the parts of a call tell each other that the fast path ends here."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any


class NotTileable(Exception):
    """This statement must run as plain Python. Nothing of it has taken effect."""


class OutOfDate(NotTileable):
    """This statement needs the user's arrays brought up to date first."""


class Abort(BaseException):
    """Give up what has not been written back, and raise the cause to the caller."""

    def __init__(self, cause: BaseException) -> None:
        self.cause = cause


class Rollback(BaseException):
    """A test that the loop ran ahead of came out true. All state is back at that test."""

    def __init__(self, test: Any) -> None:
        self.test = test


class TrialOver(BaseException):
    """A plan's timed run on copies has gone on for long enough."""


class Interrupts:
    """Holds Ctrl-C back until the arrays are at the end of an iteration. A second one passes."""

    def __init__(self) -> None:
        self.pending = False
        self.has_begun = False
        """Whether anything has run, which giving up would lose, or leave half done."""
        self._passing = False
        self._handler: Any = None
        self._raised: type[BaseException] | None = None

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            handler = signal.getsignal(signal.SIGINT)
            if callable(handler):
                self._handler = handler
                signal.signal(signal.SIGINT, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        if self._handler is not None:
            replaced = signal.signal(signal.SIGINT, self._handler)
            if replaced != self._receive:  # the user's code set a handler of its own
                signal.signal(signal.SIGINT, replaced)
            self.deliver()

    def deliver(self) -> None:
        if self.pending:
            self.pending = False
            self._handler(signal.SIGINT, None)

    @contextlib.contextmanager
    def allowed(self) -> Iterator[None]:
        """For the user's own code, which Ctrl-C interrupts as it always does."""
        self._passing = True
        try:
            yield
        finally:
            self._passing = False

    @contextlib.contextmanager
    def abandonable(self) -> Iterator[None]:
        """For inspection and compilation, which are long, and change nothing of the user's."""
        if self.has_begun:
            yield
            return
        self._raised = None
        try:
            with self.allowed():
                self.deliver()
                yield
        finally:
            # LLVM calls back into Python, where an exception is lost or turns into another.
            if self._raised is not None and not isinstance(sys.exception(), self._raised):
                raise self._raised

    def _receive(self, *_: object) -> None:
        is_second, self.pending = self.pending, True
        if self._passing or is_second:
            try:
                self.deliver()
            except BaseException as error:
                self._raised = type(error)
                raise
