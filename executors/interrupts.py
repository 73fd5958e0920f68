"""Ctrl-C during a run, and errors that end a call at once."""

import concurrent.futures
import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from sparsetile.kernels.support import threads

# After Ctrl-C, a loop that might never end has between one and two such times to finish.
_PATIENCE_SECONDS = 0.5


class Abort(BaseException):
    """Give up what is in the queue, and raise the cause to the caller."""

    def __init__(self, cause: BaseException) -> None:
        self.cause = cause


class Interrupts:
    """Holds Ctrl-C back until the arrays are at the end of an iteration. A second one passes."""

    def __init__(self) -> None:
        self.pending = False
        self.has_begun = False
        """Whether anything has run, which giving up would lose, or leave half done."""
        self._passing = False
        self._handler: Any = None
        self._raised: type[BaseException] | None = None
        self._postponed: BaseException | None = None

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
            if (error := self.postponed()) is not None:
                raise error
            self.pending = False
            self._handler(signal.SIGINT, None)

    def postponed(self) -> BaseException | None:
        """Hand over what a signal's handler raised while the workers ran."""
        error, self._postponed = self._postponed, None
        self.pending &= error is None
        return error

    def supervise(self, run: Callable[[], None], stop: Callable[[], None]) -> None:
        """Run machine code on another thread, so that this one can take signals and stop it."""
        if threading.current_thread() is not threading.main_thread():
            return run()
        try:
            future = threads.start(run)
        except RuntimeError:  # the system has no more threads
            return run()
        while not future.done():
            try:
                was_pending = self.pending and self._postponed is None
                if not concurrent.futures.wait([future], _PATIENCE_SECONDS).done and was_pending:
                    self.deliver()
            except BaseException as error:
                self._postponed, self.pending = error, True
                stop()
        return future.result()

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
