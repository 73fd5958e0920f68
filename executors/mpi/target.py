"""The target of MPI: one rank runs a chain in supersteps, each overlapping its halo exchange.

Every rank has the same queue, and so finds the same supersteps, even if it has no rows. Each value
of the chain has a local value: its part on this rank's rows and ghosts.
"""

import time
import zlib
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.buffers import Buffer
from sparsetile.executors.inspections import Entry
from sparsetile.executors.interrupts import Abort, Interrupts
from sparsetile.executors.journal import PACKED, outline_of
from sparsetile.executors.linker import Stored, link
from sparsetile.executors.log import Launch
from sparsetile.executors.mpi.calls import CheckedCall, LocalCalls, Totals
from sparsetile.executors.mpi.distribution import Distribution
from sparsetile.executors.mpi.exchange import Exchange
from sparsetile.executors.mpi.halos import Halo, halo_of
from sparsetile.executors.mpi.inspections import RankEntry, Scheduled
from sparsetile.executors.mpi.matrices import MatrixShare
from sparsetile.executors.program import Program
from sparsetile.executors.target import Environment, Job, Target, Work
from sparsetile.inspectors.distributed.supersteps import Superstep, supersteps_of
from sparsetile.inspectors.inspection import Needs
from sparsetile.inspectors.tiling.steps import Arrangement
from sparsetile.kernels.chain import Call, Value

_KEPT_ENTRIES = 4
_EVERYWHERE = 1 << 30


class _Schedule(NamedTuple):
    supersteps: list[Superstep]
    holds: list[tuple[int, ...]]
    """Before each superstep, and after the last: how deep each slot's ghosts are right."""
    scheduled: list[Scheduled]
    """Empty on a rank without rows."""


class Ranks(Target):
    """Every run is undoable, for the ranks need not agree on whether it must be."""

    def __init__(
        self, environment: Environment, interrupts: Interrupts, distribution: Distribution
    ) -> None:
        super().__init__(environment, interrupts)
        self.distribution, self.team = distribution, distribution.team
        self.has_rows = len(distribution.rows) > 0
        self.checked: dict[Call, CheckedCall] = {}
        """The session puts each call here as it queues it."""
        self.forget()

    def forget(self) -> None:
        self.halo: Halo | None = None
        self._matrices: list[MatrixShare] = []
        self._local: dict[Value, Value] = {}
        self._holds: dict[Value, int] = {}
        """For each local value that earlier runs have left: how deep its ghosts are right."""
        self._results: dict[Value, int] = {}
        """The same for those of the last run."""
        self._levels: list[Value] = []
        """Once there is a halo: each row's distance from the rank's own."""

    def localize(self, work: Work, start_over: Callable[[], None]) -> Work:
        self._whole, self._results, calls = work, {}, []
        if work.calls:
            halo = self._halo_for(work.calls, start_over)
            maker = halo.shared.get(LocalCalls) or LocalCalls(halo)
            halo.shared[LocalCalls], (levels,) = maker, self._levels
            calls = [maker.of(c, self.checked[c], self._local_value, levels) for c in work.calls]
        count = len(self.distribution.rows)
        self._outputs = [
            (
                self._local_value(v),
                np.empty((count, *v.shape[1:]), v.dtype) if _is_whole(to) else to.local,
            )
            for v, to in work.outputs
        ]
        live = {self._local[value] for value in work.live & self._local.keys()}
        live |= {*self._holds, *self._levels, *(value for value, _ in self._outputs)}
        return Work(calls, live, self._outputs if self.has_rows else (), undoable=True)

    def preparing(self) -> Any:
        return nullcontext()  # a rank that Ctrl-C took out alone would leave the others waiting

    def inspect(self, needs: Needs, calls: list[Call], previous: Entry | None) -> Entry:
        assert self.halo is not None
        entries, settings = self.halo.entries, self.environment.settings
        found = next((entry for entry in entries if entry.covers(needs.keys, settings)), None)
        if found is None:
            del entries[_KEPT_ENTRIES - 1 :]
            found = RankEntry(self.halo, needs, settings, self.environment.tiling.threads)
            entries.insert(0, found)
        return found

    def schedule(self, work: Work, chain: Arrangement, entry: RankEntry | None) -> _Schedule:
        assert self.halo is not None
        now = [0] * len(chain.buffer_shapes)
        for source, slot in chain.sources:
            now[slot] = _EVERYWHERE if source in self._levels else self._holds.get(source, 0)
        supersteps, holds, scheduled = [], [tuple(now)], []
        for superstep in supersteps_of(chain.steps, now, self.halo.depth):
            supersteps.append(superstep)
            holds.append(tuple(now))
        if entry is not None:
            sizes = self.distribution.size, self.team.ranks_on_node
            scheduler = entry.rank_scheduler(self.environment.tiling, *sizes)
            scheduled = [entry.scheduled(superstep, scheduler) for superstep in supersteps]
        return _Schedule(supersteps, holds, scheduled)

    def link(self, work: Work, chain: Arrangement, graphs: Any, entry: Any, stored: Stored) -> Job:
        """Each phase is only linked as it runs, so that its calls get partials of their own."""

        def program(each: Scheduled, passes: list[Any]) -> Program:
            steps, shapes = each.superstep.steps, chain.buffer_shapes
            return link(steps, shapes, [], [], each.scheduler, each.choice, passes, stored)

        for k, each in enumerate(graphs.scheduled):
            steps, journal = each.superstep.steps, self.environment.journal
            journal.ran(outline_of(PACKED, steps, each.scheduler, each.choice, each.whole))
            if log := self.environment.log:  # it reports the whole, and checks the two phases
                split = entry.split(each, *graphs.holds[k : k + 2])
                whole = program(each, each.whole)
                log.launches.append(Launch(each.scheduler, steps, whole, None, split))
        if not self.has_rows:
            self.environment.journal.reason = "this rank has no rows"
        sizes = [size * row_bytes for size, row_bytes in chain.buffer_shapes]
        return Job(sizes, chain.slot_of, (graphs, program))

    def share_failure(self, error: Exception) -> None:
        collectively(self.team.meet, "prepares some loops", error)

    def launch(self, job: Job, work: Work, entry: Any, buffers: list[Buffer]) -> None:
        (schedule, program), is_dry = job.code, self.environment.is_dry
        if work.calls:
            calls, totals = self._whole.calls, Totals(work.calls)
            what = f"runs {len(calls)} loops up to {calls[-1].where}"
            what += f" (their operands hash to {_digest(calls, schedule):08x})"
            collectively(self.team.meet, what)
            shares = totals.made_up()
            if not is_dry:
                with self.team.in_lockstep():
                    for value, slot in job.slot_of.items() if entry else ():
                        if value in self._levels:
                            entry.view(buffers[slot])[:, 0] = entry.levels
                        elif value.buffer is None and value.host is not None:
                            entry.load(value.host, buffers[slot])
                    failure = self._run(schedule, program, entry, buffers, totals)
                    flag = np.array([failure is not None], np.uint8)
                    messages = self.team.stacked(np.concatenate([*totals.message(), flag]))
                if messages[:, -1].any():
                    self.team.meet("reports a loop's error", failure)
                shares = totals.of_ranks(messages)
            for call, local in zip(calls, work.calls, strict=True):
                call.partials = shares[local]
            self._results = {v: schedule.holds[-1][slot] for v, slot in job.slot_of.items()}
            self.launches += 1
        for value, rows in () if is_dry else work.outputs:
            entry.store(buffers[job.slot_of[value]], rows)

    def assemble(self) -> None:
        for (_, array), (_, rows) in zip(self._whole.outputs, self._outputs, strict=True):
            if _is_whole(array):
                array[...] = self.distribution.gathered(rows)

    def commit(self, live: set[Value]) -> set[Value]:
        holds = self._holds | self._results
        self._local = {v: own for v, own in self._local.items() if v in live and own in holds}
        self._holds = {own: holds[own] for own in self._local.values()}
        for own in self._holds.keys() & self._results.keys():  # its buffer has ghosts too
            own.host = None if self.has_rows else np.empty(own.shape, own.dtype)
        self._results = {}
        self.checked.clear()
        return {*self._holds, *self._levels}

    def known_maps(self, key: Hashable) -> tuple[int, bool]:
        """So that the front end never lists the indices of the whole."""
        return self.distribution.size, False

    def may_rerun(self, call: Call) -> bool:
        return call.kernel.elementwise

    def _halo_for(self, calls: list[Call], start_over: Callable[[], None]) -> Halo:
        used = (matrix for call in calls for matrix in self.checked[call].matrices)
        matrices = list(dict.fromkeys([*self._matrices, *used]))
        if self.halo is None or len(matrices) > len(self._matrices):
            depth = self.environment.tiling.depth
            what = f"needs the halo of {len(matrices)} matrices, with depth={depth}"
            collectively(self.team.meet, what)
            with self.team.in_lockstep():
                start_over()
                halo = self.halo = halo_of(self.distribution, matrices, depth)
            self._local = {
                value: Value((halo.size, *value.shape[1:]), value.dtype, old.host[: halo.own])  # type: ignore[index]
                for value, old in self._local.items()
                if old in self._holds
            }
            self._holds, self._matrices = dict.fromkeys(self._local.values(), 0), matrices
            self._levels = [Value((halo.size,), np.dtype(np.uint8), halo.levels)]
        return self.halo

    def _local_value(self, value: Value) -> Value:
        if value not in self._local:
            host: Any = value.host
            if host is not None:
                host = host[self.distribution.rows] if _is_whole(host) else host.local
            size = self.halo.size if self.halo else len(self.distribution.rows)
            self._local[value] = Value((size, *value.shape[1:]), value.dtype, host)
        return self._local[value]

    def _run(
        self, schedule: _Schedule, program: Any, entry: Any, buffers: list[Buffer], totals: Totals
    ) -> Exception | None:
        """After an error, the rank still sends what its neighbours wait for."""
        meters, failure = {matrix._statistics for matrix in self._matrices}, None
        for each in schedule.scheduled:
            stale = [(entry.view(buffers[s]), depth) for s, depth in each.superstep.stale.items()]
            exchange, computing, waiting = Exchange(entry.links, stale), 0.0, 0.0
            for passes, then in ((each.early, exchange.receive), (each.late, exchange.close)):
                try:
                    if passes and failure is None:
                        linked = program(each, passes)
                        with totals.adding(each.calls):
                            computing += _timed_run(linked, entry, buffers)
                except Exception as error:
                    failure = error
                started = time.perf_counter()
                then()
                waiting += time.perf_counter() - started
            for meter in meters:
                if stale:
                    meter.count(exchange)
                meter.compute_seconds += computing
                meter.wait_seconds += waiting
        return failure


def collectively(function: Callable[..., Any], *args: Any) -> Any:
    """A rank that is missing has left the function, so an error is no reason to try again."""
    try:
        return function(*args)
    except Exception as error:
        raise Abort(error) from None


def _is_whole(array: Any) -> bool:
    """Whether every rank has all its rows. Any other has its share in `local`."""
    return isinstance(array, np.ndarray)


def _timed_run(program: Program, entry: Entry, buffers: list[Buffer]) -> float:
    scratch, started = entry.pool.take(program.scratch_bytes), time.perf_counter()
    program.run([buffer.address for buffer in (*buffers, scratch)])
    seconds = time.perf_counter() - started
    entry.pool.give(scratch)
    return seconds


def _digest(calls: list[Call], schedule: _Schedule) -> int:
    """A rank computes its ghosts with its own scalars, so those must agree too."""
    widths = [v.buffer_shape[1] for call in calls for v in call.inputs + call.outputs if v]
    stale = [superstep.stale for superstep in schedule.supersteps]
    return zlib.crc32(repr((widths, [(c.where, c.scalars) for c in calls], stale)).encode())
