"""What one call of a decorated function, or of a plan, carries along."""

import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.executors.program import Program
from sparsetile.inspectors.schedule import Schedule
from sparsetile.inspectors.scheduler import Scheduler, Tiling
from sparsetile.inspectors.steps import Step
from sparsetile.kernels import patterns
from sparsetile.kernels.fingerprint import fingerprint
from sparsetile.kernels.scalar_types import NAME_OF_DTYPE
from sparsetile.runtime.store import Entry, Settings, Store

# A long plain loop runs as equal pieces, so that all but the first are replayed.
_PIECE = range(256)
# A timed run spans a whole number of the deepest tiles.
_TRIAL_ITERATIONS = 64


@dataclass(eq=False)
class Snapshot:
    """What a plan holds on to."""

    store: Store = field(default_factory=Store)
    prints: dict[int, tuple[np.ndarray, Hashable]] = field(default_factory=dict)
    """The arrays that it trusts to be unchanged, by identity."""
    diagonals: dict[tuple[int, ...], Any] = field(default_factory=dict)
    kept: list[Any] = field(default_factory=list)
    homes: dict[Schedule, Schedule] = field(default_factory=dict)
    """Schedules with measured home threads, to use in place of the scheduler's."""
    replays: dict[Hashable, list[Any]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Launch:
    """One run of the workers."""

    scheduler: Scheduler
    steps: list[Step]
    program: Program
    trace: np.ndarray | None
    """The start, end and thread of each task, if it really ran."""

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
    prints: set[Hashable] = field(default_factory=set)
    diagonal_kinds: set[bool] = field(default_factory=set)
    synced: bool = False
    limit: Limit | None = None


class Context:
    __slots__ = ("arguments", "early", "log", "regions", "settings", "snapshot", "store", "tiling")
    engine_type: Any = None
    """What runs the queued calls, if not the ordinary `Engine`."""
    session_type: Any = None
    """What queues them, if not the ordinary `Session`."""

    def __init__(
        self,
        regions: Sequence[Any],
        store: Store,
        tiling: Tiling,
        settings: Settings,
        arguments: tuple[Any, ...] = (),
        snapshot: Snapshot | None = None,
        log: Log | None = None,
    ) -> None:
        self.regions, self.store, self.tiling, self.settings = regions, store, tiling, settings
        self.arguments, self.snapshot, self.log = arguments, snapshot, log
        self.early: dict[int, dict[int, tuple[np.ndarray, Hashable]]] = {}
        """For a region that is about to run: fingerprints that have just been taken."""

    # The rewritten function calls the next three methods.

    def run(self, region: int, names: Callable[[], Any]) -> tuple[Any] | None:
        """Run a region on the variables that `names` closes over. A tuple is a return value."""
        return self.regions[region].run(self, names, self.early.pop(region, None) or {})

    def pieces(self, iterations: Any) -> Iterable[Any]:
        if type(iterations) is not range or len(iterations) <= 2 * len(_PIECE) or self.log:
            return (iterations,)
        whole = (len(iterations) - 1) // len(_PIECE)
        return (_PIECE if k < whole else iterations[k * len(_PIECE) :] for k in range(whole + 1))

    def diagonal(self, matrix: Any, next_region: int | None = None) -> Any:
        """`matrix.diagonal()`, which SciPy finds on one thread in the time of several sweeps.

        `next_region` is given if the matrix cannot change between now and that region.
        """
        if type(matrix) in (sp.csr_array, sp.csr_matrix):
            shape, data = matrix.shape, matrix.data
            if len(shape) == 2 and shape[0] <= shape[1] and data.dtype in NAME_OF_DTYPE:
                if len(matrix.indptr) != shape[0] + 1:
                    raise ValueError(f"indptr must have {shape[0] + 1} entries")
                if next_region is not None and not (self.snapshot or self.log):
                    return self._known_diagonal(matrix, next_region).copy()
                values, _ = self.diagonal_of(matrix.indptr, matrix.indices, data, True)
                return values.copy() if self.snapshot else values
        return matrix.diagonal()

    def _known_diagonal(self, matrix: Any, region: int) -> np.ndarray:
        """The region needs the fingerprints anyway, and they tell if the last diagonal holds."""
        arrays, prints = (
            (matrix.indptr, matrix.indices, matrix.data),
            self.early.setdefault(region, {}),
        )
        prints |= {id(a): (a, self.fingerprint(a)) for a in arrays if id(a) not in prints}
        key = [prints[id(array)][1] for array in arrays]
        return self.store.diagonal(matrix, key, lambda: self.diagonal_of(*arrays, True)[0])

    def diagonal_of(self, indptr: Any, indices: Any, data: Any, summed: bool) -> Any:
        if self.log:
            self.log.diagonal_kinds.add(summed)
        key = id(indptr), id(indices), id(data), summed
        if self.snapshot and (held := self.snapshot.diagonals.get(key)):
            return held
        if indices.dtype.kind not in "iu" or indices.ndim != 1 or data.ndim != 1:
            raise ValueError("a matrix's indices and data must have one axis, and integer indices")
        return patterns.diagonal(indptr, indices, data, summed, self.tiling.threads)

    def fingerprint(self, array: np.ndarray) -> Hashable:
        if self.snapshot and (held := self.snapshot.prints.get(id(array))):
            return held[1]
        found = fingerprint(array, self.tiling.threads)
        if self.log:
            self.log.prints.add(found)
        return found

    def verify_snapshot(self, array: np.ndarray) -> None:
        """A function that changes its own matrix is beyond a snapshot, from now on."""
        held = self.snapshot and self.snapshot.prints.get(id(array))
        if self.snapshot and held and held[1] != fingerprint(array, self.tiling.threads):
            self.snapshot.prints, self.snapshot.diagonals = {}, {}

    def check_unchanged(self, arrays: Iterable[np.ndarray]) -> None:
        """Before a plan inspects anything more, the arrays must still be what it took them for."""
        for array in arrays:
            held = self.snapshot and self.snapshot.prints.get(id(array))
            if held and held[1] != fingerprint(array, self.tiling.threads):
                raise ValueError(
                    "this call needs more than the plan holds, and a matrix or index array has "
                    "changed since the plan was made: make a new plan"
                )

    def snapshot_is_current(self) -> bool:
        """Whether plain Python would see the matrices that a plan holds."""
        held = self.snapshot.prints.values() if self.snapshot else ()
        return all(found == fingerprint(array, self.tiling.threads) for array, found in held)

    def stores(self) -> list[Store]:
        return [self.snapshot.store, self.store] if self.snapshot else [self.store]
