"""What a plan learns from the runs of a call."""

import time
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np

from sparsetile.executors.inspections import Entry
from sparsetile.executors.journal import Journal
from sparsetile.executors.program import Program
from sparsetile.inspectors.distributed.phases import Split
from sparsetile.inspectors.tiling.schedule import Schedule
from sparsetile.inspectors.tiling.scheduler import Scheduler
from sparsetile.inspectors.tiling.steps import Step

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


class TrialOver(BaseException):
    """A plan's timed run on copies has gone on for long enough."""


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
class Log(Journal):
    """What a plan learns from a call that it makes on copies."""

    dry: bool = True
    launches: list[Launch] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    fingerprints: set[Hashable] = field(default_factory=set)
    masks: set[Hashable] = field(default_factory=set)
    """The fingerprints of arrays that only decide between indices. A plan does not hold those."""
    diagonal_kinds: set[bool] = field(default_factory=set)
    synced: bool = False
    met_read_only: bool = False
    is_partial: bool = False
    """Whether a dry run has lacked something that only plain Python could compute."""
    limit: Limit | None = None

    @property
    def is_planning(self) -> bool:
        """If so, it stops after the loops, and skips the plain Python that yields them no value."""
        return self.limit is None or not self.limit.seconds
