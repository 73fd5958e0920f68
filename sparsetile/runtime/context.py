"""What one call of a decorated function, or of a plan, carries along."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from types import CellType
from typing import Any

from sparsetile.executors.interrupts import Interrupts
from sparsetile.executors.shared_memory import SharedMemory
from sparsetile.executors.target import Environment
from sparsetile.runtime.changes import ChangeDetector
from sparsetile.runtime.session import Session
from sparsetile.runtime.snapshot import Snapshot

# A long plain loop runs as equal segments, so that all but the first are replayed.
_SEGMENT = range(256)


@dataclass(eq=False, slots=True)
class Context(Environment):
    """The rewritten function gets one as an argument, and calls `run` and `segments`."""

    snapshot: Snapshot | None
    regions: Sequence[Any]
    changes: ChangeDetector = field(init=False)

    def __post_init__(self) -> None:
        threads = self.tiling.threads
        self.changes = ChangeDetector(self.inspections, threads, self.snapshot, self.log)

    def anew(self) -> "Context":
        """For another call of a plan."""
        options = self.inspections, self.tiling, self.settings
        return type(self)(*options, self.arguments, self.snapshot, None, self.regions)

    def run(self, region: int, names: Callable[[], Any]) -> tuple[Any] | None:
        """Run a region on the variables that `names` closes over. A tuple is a return value."""
        try:
            return self.regions[region].run(self, names)
        finally:
            self.changes.known.clear()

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
        return Session(SharedMemory(self, interrupts), self.changes, cells)

    def checking(self) -> AbstractContextManager[Any]:
        """Round a plan's check of its schedules."""
        return nullcontext()
