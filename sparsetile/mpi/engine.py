"""Run queued calls on one rank: superstep by superstep, each overlapping its own halo exchange.

Every rank has the same queue, and so finds the same supersteps and exchanges, even if it has no rows.
"""

import time
import zlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from sparsetile.executors.buffers import Buffer
from sparsetile.inspectors.distributed.supersteps import supersteps_of
from sparsetile.inspectors.inspection import Needs
from sparsetile.inspectors.tiling.steps import Arrangement
from sparsetile.kernels.chain import Call, Value
from sparsetile.kernels.ir.scalar_types import dtype_of
from sparsetile.mpi.calls import CheckedCall, LocalCalls
from sparsetile.mpi.distribution import Distribution
from sparsetile.mpi.exchange import Exchange
from sparsetile.mpi.halos import Halo, halo_of
from sparsetile.mpi.matrices import DistributedMatrix
from sparsetile.mpi.vectors import DistributedVector, whole, wrapped
from sparsetile.mpi.workshop import Job, Totals, Workshop
from sparsetile.runtime.signals import Abort

_KEPT_WORKSHOPS = 4
_EVERYWHERE = 1 << 30


class RankEngine:
    """Each value of the chain has a *local_value*: the part of it on this rank's rows and ghosts."""

    is_spoiled = False

    def __init__(self, context: Any, interrupts: Any) -> None:
        self.context, self.launches = context, 0
        self.distribution: Distribution = context.distribution
        self.team, self.dry = self.distribution.team, context.log is not None
        self.anchors: list[Any] = []
        self.checked: dict[Call, CheckedCall] = {}
        """The session puts each call here as it queues it."""
        self._held: dict[Value, Value] = {}
        self._holds: dict[Value, int] = {}
        """The depth to which the ghosts of each held value are right."""
        self._buffers: list[Any] = []
        self._results: dict[Value, tuple[Value, int, int]] = {}
        """The local_value, slot and depth of each value that the last run left alive."""
        self._workshop: Workshop | None = None
        self.forget()

    def run(
        self,
        calls: list[Call],
        live: set[Value],
        outputs: Sequence[tuple[Value, Any]] = (),
        undoable: bool = False,
    ) -> None:
        """As `Engine.run`. It is always undoable, for the ranks need not agree on that."""
        self._buffers, self._results = [], {}
        if calls:
            self._run(calls, live | {value for value, _ in outputs})
            self.launches += 1
        if not self.dry:
            self._write(outputs)

    def commit(self, live: set[Value]) -> None:
        spare = {*self._buffers, *(local_value.buffer for local_value in self._held.values())}
        for value, (local_value, slot, depth) in self._results.items():
            local_value.buffer, local_value.host = self._buffers[slot], None
            self._held[value], self._holds[value] = local_value, depth
        self._held = {
            value: local_value for value, local_value in self._held.items() if value in live
        }
        self._holds = {value: self._holds[value] for value in self._held}
        self._give_back(spare)

    def discard(self) -> None:
        self._give_back(set(self._buffers))

    def forget(self) -> None:
        self.commit(set())
        self._matrices: list[DistributedMatrix] = []
        self.halo: Halo | None = None
        self._needs, self._workshop = Needs(), None

    def known_maps(self, key: Hashable) -> tuple[int, bool]:
        """So that the front end never lists the indices of the whole."""
        return self.distribution.size, False

    def _give_back(self, buffers: set[Buffer]) -> None:
        if (workshop := self._workshop) is not None:
            kept = {
                None,
                workshop.levels,
                *(local_value.buffer for local_value in self._held.values()),
            }
            for buffer in buffers - kept:
                workshop.entry.pool.give(buffer)
        self._buffers, self._results = [], {}

    def _meet(self, what: str, error: Exception | None = None) -> None:
        """A rank that is missing has left the function, so there is nothing to run again."""
        try:
            self.team.meet(what, error)
        except Exception as shared:
            raise Abort(shared) from None

    def _run(self, calls: list[Call], live: set[Value]) -> None:
        halo, failure = self._halo_for(calls), None
        what = f"runs {len(calls)} loops up to {calls[-1].where}"
        try:
            chain = _Chain(self, halo, calls, live)
            what += f" (their operands hash to {chain.digest():08x})"
        except Exception as error:
            failure = error
        self._meet(what, failure)
        self._buffers = [None] * len(chain.arrangement.buffer_shapes)
        if self.dry:
            for call in calls:
                call.partials = [np.ones(1, dtype_of(r.type)) for r in call.kernel.loop.reductions]
        else:
            with self.team.in_lockstep():
                failure = self._run_supersteps(chain)
                flag = np.array([failure is not None], np.uint8)
                messages = self.team.stacked(np.concatenate([*chain.totals.message(), flag]))
            if messages[:, -1].any():
                self.team.meet("reports a loop's error", failure)
            shares = chain.totals.of_ranks(messages)
            for call, local in zip(calls, chain.calls, strict=True):
                call.partials = shares.get(local, [])
        slot_of = chain.arrangement.slot_of
        for value in live & chain.local_values.keys():
            slot = slot_of[local_value := chain.local_values[value]]
            self._results[value] = local_value, slot, chain.holds[slot]

    def _halo_for(self, calls: list[Call]) -> Halo:
        used = (matrix for call in calls for matrix in self.checked[call].matrices)
        matrices = list(dict.fromkeys([*self._matrices, *used]))
        if self.halo is None or len(matrices) > len(self._matrices):
            depth = self.context.tiling.depth
            self._meet(f"needs the halo of {len(matrices)} matrices, with depth={depth}")
            with self.team.in_lockstep():
                self._evacuate(len(self.distribution.rows))
                self._holds = dict.fromkeys(self._held, 0)
                self.halo = halo_of(self.distribution, matrices, depth)
            self._matrices, self._needs = matrices, Needs()
        return self.halo

    def _cover(self, halo: Halo, calls: list[Call]) -> Workshop:
        """An inspection for these calls and all before them."""
        for call in calls:
            self._needs.add(call)
        settings, keys = self.context.settings, self._needs.keys
        if self._workshop is None or not keys <= self._workshop.inspection.keys:
            self._evacuate(halo.size)
            fitting = (w for w in halo.workshops if w.entry.settings == settings)
            found = next((w for w in fitting if keys <= w.inspection.keys), None)
            if found is None:
                del halo.workshops[_KEPT_WORKSHOPS - 1 :]
                found = Workshop(halo, self._needs, settings, self.context.tiling.threads)
                halo.workshops.insert(0, found)
            self._workshop = found
        self._workshop.prepare(calls)
        return self._workshop

    def _evacuate(self, count: int) -> None:
        """Take the first rows of every value out of its buffer, before the numbering changes."""
        for local_value in self._held.values():
            if self._workshop is not None and local_value.buffer is not None:
                local_value.host = np.empty((count, *local_value.shape[1:]), local_value.dtype)
                self._workshop.store(local_value.buffer, local_value.host)
                self._workshop.entry.pool.give(local_value.buffer)
            local_value.buffer, local_value.host = None, _evacuated(local_value)[:count]
        self._workshop = None

    def _run_supersteps(self, chain: "_Chain") -> Exception | None:
        """After an error, the rank still sends what its neighbours wait for."""
        workshop, buffer_shapes, failure = self._workshop, chain.arrangement.buffer_shapes, None
        meters = {matrix._statistics for matrix in self._matrices}
        if workshop is None:
            return None
        buffers: list[Any] = [None] * len(buffer_shapes)
        for local_value, slot in chain.arrangement.sources:
            buffers[slot] = local_value.buffer or workshop.entry.pool.take(
                local_value.buffer_shape[0] * local_value.buffer_shape[1]
            )
            if local_value.buffer is None:
                workshop.load(local_value.host, buffers[slot])  # type: ignore[arg-type]
        self._buffers = buffers = [
            buffer or workshop.entry.pool.take(size * row_bytes)
            for buffer, (size, row_bytes) in zip(buffers, buffer_shapes, strict=True)
        ]
        for job in chain.jobs:
            stale = [(workshop.view(buffers[s]), depth) for s, depth in job.superstep.stale.items()]
            exchange, computing, waiting = Exchange(workshop.links, stale), 0.0, 0.0
            for passes, then in ((job.early, exchange.receive), (job.late, exchange.close)):
                try:
                    if failure is None:
                        computing += workshop.run(job, passes, buffer_shapes, buffers, chain.totals)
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

    def _write(self, outputs: Sequence[tuple[Value, Any]]) -> None:
        # These never entered a buffer, and their source may be about to be overwritten.
        copies = {v: self._own_rows(v.host).copy() for v, _ in outputs if v.host is not None}
        for value, backing in outputs:
            is_spread = isinstance(backing, DistributedVector)
            shape = len(self.distribution.rows), *value.shape[1:]
            rows = backing.local if is_spread else np.empty(shape, value.dtype)
            if value in copies:
                rows[...] = copies[value]
            elif len(rows):
                self._store(value, rows)
            if not is_spread:
                backing[...] = whole(wrapped(rows, self.distribution))

    def _store(self, value: Value, rows: np.ndarray) -> None:
        if value in self._results:
            buffer = self._buffers[self._results[value][1]]
        elif (buffer := self._held[value].buffer) is None:
            rows[...] = _evacuated(self._held[value])[: len(rows)]
            return
        assert self._workshop is not None
        self._workshop.store(buffer, rows)

    def _own_rows(self, host: Any) -> np.ndarray:
        return host.local if isinstance(host, DistributedVector) else host[self.distribution.rows]


class _Chain:
    """All that can be worked out, and can fail, before the first message."""

    def __init__(self, engine: RankEngine, halo: Halo, calls: list[Call], live: set[Value]) -> None:
        self.local_values: dict[Value, Value] = {}
        levels, context = Value((halo.size,), np.dtype(np.uint8), halo.levels), engine.context

        def local_value(value: Value) -> Value:
            if value not in self.local_values:
                self.local_values[value] = Value((halo.size, *value.shape[1:]), value.dtype)
            return self.local_values[value]

        maker = halo.shared.get(LocalCalls) or halo.shared.setdefault(LocalCalls, LocalCalls(halo))
        self.calls = [maker.of(call, engine.checked[call], local_value, levels) for call in calls]
        workshop = engine._cover(halo, self.calls) if halo.size else None
        levels.buffer = workshop and workshop.levels
        for value, made in self.local_values.items():
            if (held := engine._held.get(value)) is not None:
                made.buffer, made.host = held.buffer, None if held.buffer else _evacuated(held)
            elif value.host is not None:
                made.host = engine._own_rows(value.host)

        kept = {
            self.local_values[value]
            for value in self.local_values
            if value in live or value in engine._held
        }
        self.arrangement = Arrangement(self.calls, {levels, *kept}, True)
        self.holds = [0] * len(self.arrangement.buffer_shapes)
        depths = {made: engine._holds.get(value, 0) for value, made in self.local_values.items()}
        for source, slot in self.arrangement.sources:
            self.holds[slot] = depths.get(source, _EVERYWHERE)
        self.supersteps, holds = [], [tuple(self.holds)]
        for superstep in supersteps_of(self.arrangement.steps, self.holds, halo.depth):
            self.supersteps.append(superstep)
            holds.append(tuple(self.holds))
        self.totals, self.jobs = Totals(self.calls), list[Job]()
        if workshop is not None:
            sizes = engine.distribution.size, engine.team.ranks_on_node
            scheduler = workshop.scheduler(context.tiling, *sizes)
            self.jobs = [workshop.job(superstep, scheduler) for superstep in self.supersteps]
            if context.log is not None:
                context.log.launches += (
                    workshop.launch(job, self.arrangement.buffer_shapes, *holds[k : k + 2])
                    for k, job in enumerate(self.jobs)
                )
        self._calls = calls

    def digest(self) -> int:
        """A rank computes its ghosts with its own scalars, so those must agree too."""
        widths = [row_bytes for _, row_bytes in self.arrangement.buffer_shapes]
        calls = [(call.where, call.scalars) for call in self._calls]
        return zlib.crc32(
            repr((widths, calls, [superstep.stale for superstep in self.supersteps])).encode()
        )


def _evacuated(local_value: Value) -> np.ndarray:
    """An empty rank has no buffers, and no rows in their place."""
    return (
        np.empty((0, *local_value.shape[1:]), local_value.dtype)
        if local_value.host is None
        else local_value.host
    )
