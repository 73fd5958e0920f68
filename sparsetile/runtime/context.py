"""What one call of a decorated function, or of a plan, carries along."""

import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from types import FunctionType, MemberDescriptorType
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.executors.inspections import Entry, InspectionCache, Settings
from sparsetile.executors.program import Program
from sparsetile.inspectors.distributed.phases import Split
from sparsetile.inspectors.tiling.schedule import Schedule
from sparsetile.inspectors.tiling.scheduler import Scheduler, Tiling
from sparsetile.inspectors.tiling.steps import Step
from sparsetile.kernels.formats import patterns
from sparsetile.kernels.formats.fingerprint import fingerprint
from sparsetile.kernels.ir.scalar_types import NAME_OF_CLASS, NAME_OF_DTYPE
from sparsetile.runtime.arrays import overlap
from sparsetile.runtime.inert import is_inert
from sparsetile.runtime.snapshot import Snapshot

# A long plain loop runs as equal segments, so that all but the first are replayed.
_SEGMENT = range(256)
# A timed run spans a whole number of the deepest tiles.
_TRIAL_ITERATIONS = 64


@dataclass(frozen=True, eq=False)
class Launch:
    """One run of the workers."""

    scheduler: Scheduler
    steps: list[Step]
    program: Program
    trace: np.ndarray | None
    """The start, end and thread of each task, if it really ran."""
    split: Split | None = None
    """Under MPI: what runs in place of the program's passes."""

    @property
    def seconds(self) -> float:
        assert self.trace is not None
        return float(self.trace[:, 1].max() - self.trace[:, 0].min()) / 1e9

    def traces(self) -> Iterator[tuple[Schedule, np.ndarray]]:
        """The schedule of each pass, with its rows of the trace."""
        assert self.trace is not None
        first = self.program.first_task
        for schedule, _, _ in self.program.passes:
            yield schedule, self.trace[first : (first := first + len(schedule.task_step))]

    def task_seconds(self) -> Iterator[tuple[Schedule, np.ndarray]]:
        return ((schedule, (rows[:, 1] - rows[:, 0]) / 1e9) for schedule, rows in self.traces())


@dataclass(eq=False)
class Limit:
    """Ends timed runs: the first by the clock, and the others at the same iteration."""

    seconds: float
    iterations: int | None = None
    _done: int = 0
    _deadline: float | None = None

    def restart(self) -> None:
        self._done, self._deadline = 0, None

    def is_reached(self) -> bool:
        self._done += 1
        if self.iterations is None and self._done % _TRIAL_ITERATIONS == 0:
            self._deadline = self._deadline or time.monotonic() + self.seconds
            if time.monotonic() > self._deadline:
                self.iterations = self._done
        return self.iterations is not None and self._done >= self.iterations


@dataclass(eq=False)
class Log:
    """What a plan learns from a call that it makes on copies."""

    dry: bool
    launches: list[Launch] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    notes: dict[tuple[str, str], str] = field(default_factory=dict)
    """By place and source line: why a statement is not simply part of the tiles."""
    fingerprints: set[Hashable] = field(default_factory=set)
    masks: set[Hashable] = field(default_factory=set)
    """Those of `fingerprints` whose arrays only decide between indices. A plan does not hold them."""
    diagonal_kinds: set[bool] = field(default_factory=set)
    synced: bool = False
    met_read_only: bool = False
    stopped: str | None = None
    """Why the call was given up before its end, if it was."""
    limit: Limit | None = None


class Context:
    __slots__ = (
        *("arguments", "log", "fingerprints", "regions", "runs_code"),
        *("settings", "snapshot", "store", "tiling"),
    )
    engine_type: Any = None
    """What runs the queued calls, if not the ordinary `Engine`."""
    session_type: Any = None
    """What queues them, if not the ordinary `Session`."""

    def __init__(
        self,
        regions: Sequence[Any],
        store: InspectionCache,
        tiling: Tiling,
        settings: Settings,
        arguments: tuple[Any, ...] = (),
        snapshot: Snapshot | None = None,
        log: Log | None = None,
    ) -> None:
        self.regions, self.store, self.tiling, self.settings = regions, store, tiling, settings
        self.arguments, self.snapshot, self.log = arguments, snapshot, log
        self.fingerprints: dict[int, tuple[np.ndarray, Hashable]] = {}
        """Fingerprints of arrays that have not been written since. See `will_write`."""
        self.runs_code = False
        """Whether a statement that looks harmless has an operand that runs the user's code."""

    # The rewritten function calls the next six methods.

    def run(self, region: int, names: Callable[[], Any]) -> tuple[Any] | None:
        """Run a region on the variables that `names` closes over. A tuple is a return value."""
        try:
            return self.regions[region].run(self, names)
        finally:
            self.fingerprints.clear()

    def will_write(self, array: Any = None) -> None:
        """Forget what is known of an array's contents; without one, of every array's."""
        if type(array) in NAME_OF_CLASS:
            return
        array = array if type(array) is np.ndarray else None
        for key, (known, _) in [*self.fingerprints.items()]:
            if array is None or overlap(array, known):
                del self.fingerprints[key]
        if self.snapshot:
            self.snapshot.will_write(array)

    def will_use(self, value: Any, attributes: tuple[str, ...]) -> None:
        if not is_inert(value, attributes):
            self.runs_code = True
            self.will_write()

    def will_set(self, base: Any, name: str) -> None:
        """Setting an attribute changes no array's contents, unless it runs code."""
        member = getattr(type(base), name, None)
        is_stored = type(member) is MemberDescriptorType or not hasattr(member, "__set__")
        if not is_stored or isinstance(type(base).__setattr__, FunctionType):
            self.will_write()

    def segments(self, iterations: Any) -> Iterable[Any]:
        if type(iterations) is not range or len(iterations) <= 2 * len(_SEGMENT) or self.log:
            return (iterations,)
        whole = (len(iterations) - 1) // len(_SEGMENT)
        return (
            _SEGMENT if k < whole else iterations[k * len(_SEGMENT) :] for k in range(whole + 1)
        )

    def diagonal(self, matrix: Any, is_quiet: bool = False) -> Any:
        """`matrix.diagonal()`, which SciPy finds on one thread in the time of several sweeps.

        `is_quiet` if nothing that could change the matrix stands between here and the next region.
        """
        if type(matrix) in (sp.csr_array, sp.csr_matrix):
            shape, data = matrix.shape, matrix.data
            if len(shape) == 2 and shape[0] <= shape[1] and data.dtype in NAME_OF_DTYPE:
                if len(matrix.indptr) != shape[0] + 1:
                    raise ValueError(f"indptr must have {shape[0] + 1} entries")
                if is_quiet and not (self.snapshot or self.log or self.runs_code):
                    return self._known_diagonal(matrix).copy()
                values, _ = self.diagonal_of(matrix.indptr, matrix.indices, data, True)
                return values.copy() if self.snapshot else values
        return matrix.diagonal()

    def _known_diagonal(self, matrix: Any) -> np.ndarray:
        """The region needs the fingerprints anyway, and they tell if the last diagonal holds."""
        arrays = matrix.indptr, matrix.indices, matrix.data
        key = [*map(self.fingerprint, arrays)]
        return self.store.diagonal(matrix, key, lambda: self.diagonal_of(*arrays, True)[0])

    def diagonal_of(self, indptr: Any, indices: Any, data: Any, summed: bool) -> Any:
        if self.log:
            self.log.diagonal_kinds.add(summed)
        key = id(indptr), id(indices), id(data), summed
        if self.snapshot and not self.snapshot.is_doubted and key in self.snapshot.diagonals:
            return self.snapshot.diagonals[key]
        if indices.dtype.kind not in "iu" or indices.ndim != 1 or data.ndim != 1:
            raise ValueError("a matrix's indices and data must have one axis, and integer indices")
        return patterns.diagonal(indptr, indices, data, summed, self.tiling.threads)

    def fingerprint(self, array: np.ndarray) -> Hashable:
        held = self.snapshot.trusted(self.tiling.threads) if self.snapshot else self.fingerprints
        if (known := held.get(id(array)) or self.fingerprints.get(id(array))) is None:
            known = self.fingerprints[id(array)] = array, fingerprint(array, self.tiling.threads)
            if self.log:
                self.log.fingerprints.add(known[1])
        return known[1]

    def check_unchanged(self, arrays: Iterable[np.ndarray]) -> None:
        """Before a plan inspects anything more, the arrays must still be what it took them for."""
        for array in arrays:
            held = self.snapshot and self.snapshot.fingerprints.get(id(array))
            if held and held[1] != fingerprint(array, self.tiling.threads):
                raise ValueError(
                    "this call needs more than the plan holds, and a matrix or index array has "
                    "changed since the plan was made: make a new plan"
                )

    def snapshot_is_current(self) -> bool:
        """Whether plain Python would see the matrices that a plan holds."""
        return self.snapshot is None or self.snapshot.is_current(self.tiling.threads)

    def stores(self) -> list[InspectionCache]:
        snapshot = self.snapshot
        return [snapshot.store, snapshot.widened, self.store] if snapshot else [self.store]
