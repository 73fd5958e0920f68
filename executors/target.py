"""The interface between the engine and the place where a chain runs: one process, or MPI ranks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sparsetile.executors.buffers import Buffer
from sparsetile.executors.inspections import Entry, InspectionCache, PlanInspections, Settings
from sparsetile.executors.interrupts import Interrupts
from sparsetile.executors.journal import Journal
from sparsetile.executors.linker import Stored
from sparsetile.executors.log import Log
from sparsetile.inspectors.inspection import Needs
from sparsetile.inspectors.tiling.scheduler import Tiling
from sparsetile.inspectors.tiling.steps import Arrangement
from sparsetile.kernels.chain import Call, Value
from sparsetile.kernels.formulas import Formulas

Output = tuple[Value, Any]
"""A value, and the array to write it to."""


@dataclass(eq=False, slots=True, weakref_slot=True)
class Environment:
    """The options and caches of one call of a decorated function, or of a plan."""

    inspections: InspectionCache
    tiling: Tiling
    settings: Settings
    arguments: tuple[Any, ...]
    snapshot: PlanInspections | None
    log: Log | None
    journal: Journal = field(init=False)

    @property
    def is_dry(self) -> bool:
        """Whether loops are only inspected and linked, for a plan, and not run."""
        return self.log is not None and self.log.dry


class Work(NamedTuple):
    calls: list[Call]
    live: set[Value]
    """The values that are needed afterwards."""
    outputs: Sequence[Output] = ()
    undoable: bool = False
    """Whether the buffers that it starts from must stay as they are."""
    new_arrays: Container[int] = ()
    """The identities of those output arrays that the user has not seen yet."""
    formulas: Formulas | None = None
    """Work that has them has no outputs."""
    is_long: bool = False
    """Whether Ctrl-C must be able to end its job between tasks. It is then undoable."""
    streamed: Container[Value] = ()
    """The outputs that are written from inside the tiles, and then kept in no buffer."""

    @property
    def is_supervised(self) -> bool:
        """Whether Ctrl-C may end its job. Only its last pass may then write the user's arrays."""
        return self.is_long or any(call.kernel.may_not_end for call in self.calls)


class Job(NamedTuple):
    """Work that is linked, and only lacks its memory."""

    slot_bytes: list[int]
    slot_of: dict[Value, int]
    code: Any
    """Whatever the target needs to launch it."""


class Target(ABC):
    """`Engine.run` calls these stages in the order in which they stand here."""

    has_rows = True
    """A rank without rows takes part in all messages, but inspects and stores nothing."""
    evaluates_formulas = False
    """Whether its jobs can compute scalars from their own reductions."""

    def __init__(self, environment: Environment, interrupts: Interrupts) -> None:
        self.environment, self.interrupts = environment, interrupts
        self.anchors: list[Any] = []
        """The matrices and index arrays in use. An inspection is kept while they live."""
        self.launches = 0
        self.is_spoiled = False
        """Whether a job has overwritten what it started from, and is not committed yet."""

    def localize(self, work: Work, start_over: Callable[[], None]) -> Work:
        """This process's share. `start_over` moves all values out of the engine's buffers."""
        return work

    def preparing(self) -> AbstractContextManager[None]:
        """Round the long stages, up to `link`. Ctrl-C may end them, if nothing has run yet."""
        return self.interrupts.abandonable()

    def add_needs(self, needs: Needs, call: Call) -> None:
        needs.add(call)

    @abstractmethod
    def inspect(self, needs: Needs, calls: list[Call], previous: Entry | None) -> Entry:
        """An inspection that covers these needs, from a cache if possible."""

    def protect(self, work: Work) -> Work:
        """The work, with all that its job must leave as it is marked as live or undoable."""
        return work

    def cached_job(self, work: Work, entry: Any, stored: Stored) -> Job | None:
        """If there is one, the next two stages are skipped."""
        return None

    @abstractmethod
    def schedule(self, work: Work, chain: Arrangement, entry: Any) -> Any:
        """The task graphs of the chain's steps."""

    @abstractmethod
    def link(self, work: Work, chain: Arrangement, graphs: Any, entry: Any, stored: Stored) -> Job:
        """Nothing that follows may fail, other than in a kernel."""

    def share_failure(self, error: Exception) -> None:  # noqa: B027
        """One of the stages so far has raised."""

    @abstractmethod
    def launch(self, job: Job, work: Work, entry: Any, buffers: list[Buffer]) -> None:
        """Load the inputs, run the tasks, store the outputs, and give each call its partials."""

    def assemble(self) -> None:  # noqa: B027
        """Join the shares of the outputs, which are all written."""

    def commit(self, live: set[Value]) -> set[Value]:
        """The last job stands. Returns this process's share of the values that are still needed."""
        self.is_spoiled = False
        return live

    def forget(self) -> None:  # noqa: B027
        """The user's code is about to run, and may change anything."""

    @abstractmethod
    def known_maps(self, key: Hashable) -> tuple[int, bool] | None:
        """A loop's iterations, and whether their order matters, if its indices need no listing."""

    def may_rerun(self, call: Call) -> bool:
        """Whether plain Python can run the statement of a call that has failed."""
        return True
