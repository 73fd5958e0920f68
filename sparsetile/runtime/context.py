"""What one call of a decorated function, or of a plan, carries along."""

import copy
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from types import CellType
from typing import Any

from sparsetile.executors.interrupts import Interrupts
from sparsetile.executors.journal import Journal
from sparsetile.executors.shared_memory import SharedMemory
from sparsetile.executors.target import Environment
from sparsetile.executors.tiers import Tiered
from sparsetile.runtime.changes import ChangeDetector
from sparsetile.runtime.session import Session, StrictBreak
from sparsetile.runtime.snapshot import Snapshot
from sparsetile.runtime.survey import Survey

# A long plain loop runs as equal segments, so that all but the first are replayed.
_SEGMENT = range(256)
# A function that is given less is only looked into if its text has a loop with a product.
_ENTRIES_WORTH_FOLLOWING = 100_000
_TOO_SMALL = "its matrices are too small to be worth following into the functions that it calls"


@dataclass(eq=False, slots=True)
class Context(Environment):
    """The rewritten function gets one as an argument, and calls `run`, `segments` and `bound`."""

    snapshot: Snapshot | None
    regions: Sequence[Any]
    follow: Callable[["Context", Any, Any, Any], Any]
    """Given a callable and its arguments: the same call of its rewritten form, or None."""
    is_strict: bool = False
    changes: ChangeDetector = field(init=False)
    is_tiered: bool = field(init=False)
    """Whether chains start in place."""
    is_free: bool = field(init=False)
    """Whether loops may be left to plain Python, where that is faster."""
    is_followed: bool = False
    """Whether the code at hand is that of a function which the decorated one has called."""
    _entries: int | None = None
    """Of the largest matrix among the arguments."""

    def __post_init__(self) -> None:
        tiling, self.journal = self.tiling, self.log or Journal()
        self.changes = ChangeDetector(self.inspections, tiling.threads, self.snapshot, self.log)
        self.is_tiered = tiling.is_default and self.snapshot is None and self.log is None
        self.is_free = tiling.executor == "auto" and not self.is_strict

    def anew(self) -> "Context":
        """For another call of a plan."""
        options = self.inspections, self.tiling, self.settings
        code = self.regions, self.follow, self.is_strict
        return type(self)(*options, self.arguments, self.snapshot, None, *code)

    def call(self, function: Any, args: Any, keywords: Any) -> Any:
        """Call the rewritten function."""
        try:
            return function(*args, **keywords, _sparsetile_=self)
        except StrictBreak as found:
            error = found.args[0]
        try:
            raise error
        finally:
            del error  # the traceback would hold the user's arrays in a cycle

    def run(self, region: int, names: Callable[[], Any]) -> Any:
        """Run a region on the variables that `names` closes over.

        A tuple holds a value to return. False leaves the region to the caller, as plain Python.
        """
        try:
            return self.regions[region].run(self, names)
        finally:
            self.changes.known.clear()

    def bound(self, called: Any, /, *args: Any, **keywords: Any) -> Callable[[], Any]:
        """A call outside the regions, ready to be made from the caller's own frame."""
        found = self.follow(self, called, args, keywords)
        if found is None and not callable(called):
            return lambda: called()  # for Python's own error
        return found or functools.partial(called, *args, **keywords)

    def matmul(self, left: Any, right: Any) -> Callable[[], Any]:
        return self.bound(operator.matmul, left, right)

    def steps_into(self, has_product_loop: bool, values: Iterable[Any]) -> bool:
        """Whether a call with these values may lead to a loop that is worth its rewriting."""
        least = _ENTRIES_WORTH_FOLLOWING if self.is_free else 1
        if self._entries is None:
            self._entries = Survey(self.arguments).entries
        if has_product_loop:
            return True
        if 0 < self._entries < least:
            self.journal.left_plain(_TOO_SMALL, 0)
            return False
        found = Survey(values)
        return max(found.entries, found.indices) >= least

    def for_callee(self, regions: Sequence[Any]) -> "Context":
        inner = copy.copy(self)
        inner.regions, inner.is_followed = regions, True
        return inner

    def segments(self, iterations: Any) -> Iterable[Any]:
        if type(iterations) is not range or len(iterations) <= 2 * len(_SEGMENT) or self.log:
            return (iterations,)
        whole = (len(iterations) - 1) // len(_SEGMENT)
        return (
            _SEGMENT if k < whole else iterations[k * len(_SEGMENT) :] for k in range(whole + 1)
        )

    def may_replay(self) -> bool:
        return self.log is None

    def open_session(self, cells: list[CellType], interrupts: Interrupts) -> Session:
        target = Tiered if self.is_tiered else SharedMemory
        return Session(target(self, interrupts), self.changes, cells)

    def checking(self) -> AbstractContextManager[Any]:
        """Round a plan's check of its schedules."""
        return nullcontext()
