"""What one call of a decorated function, or of a plan, carries along."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import CellType
from typing import Any

from sparsetile.executors.inspections import InspectionCache, Settings
from sparsetile.executors.interrupts import Interrupts
from sparsetile.executors.log import Log
from sparsetile.executors.shared_memory import SharedMemory
from sparsetile.executors.target import Environment
from sparsetile.inspectors.tiling.scheduler import Tiling
from sparsetile.runtime.changes import ChangeDetector
from sparsetile.runtime.session import Session
from sparsetile.runtime.snapshot import Snapshot

# A long plain loop runs as equal segments, so that all but the first are replayed.
_SEGMENT = range(256)


class Context(Environment):
    """The rewritten function gets one as an argument, and calls `run` and `segments`."""

    __slots__ = ("changes", "regions")
    snapshot: Snapshot | None

    def __init__(
        self,
        regions: Sequence[Any],
        inspections: InspectionCache,
        tiling: Tiling,
        settings: Settings,
        arguments: tuple[Any, ...] = (),
        snapshot: Snapshot | None = None,
        log: Log | None = None,
    ) -> None:
        Environment.__init__(self, inspections, tiling, settings, arguments, snapshot, log)
        self.regions = regions
        self.changes = ChangeDetector(inspections, tiling.threads, snapshot, log)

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
