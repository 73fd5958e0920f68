"""How the parts of a call tell each other that the fast path ends here."""

import contextlib
import signal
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


class Interrupts:
    """Holds Ctrl-C back until the arrays are at the end of an iteration."""

    def __init__(self) -> None:
        self.pending = False
        self._passing = False
        self._handler: Any = None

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
        """For work that may be long, during which the user's arrays are whole."""
        self._passing = True
        try:
            yield
        finally:
            self._passing = False

    def _receive(self, *_: object) -> None:
        self.pending = True
        if self._passing:
            self.deliver()
