"""The target of one process: all rows are here, and a chain is one program for its threads."""

import math
import time
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetile.executors import thread_pool
from sparsetile.executors.accounts import Account
from sparsetile.executors.buffers import Buffer, address_of, is_plain
from sparsetile.executors.inspections import Entry, InspectionCache
from sparsetile.executors.journal import IN_PLACE, PACKED, outline_of
from sparsetile.executors.linker import Stored
from sparsetile.executors.linking import Linked, Scheduled, linked, structure_of
from sparsetile.executors.log import Launch
from sparsetile.executors.program import Exited, Fault
from sparsetile.executors.target import Job, Target, Work
from sparsetile.inspectors.inspection import Needs
from sparsetile.inspectors.tiling.scheduler import Choice, Pass, Scheduler
from sparsetile.inspectors.tiling.steps import Arrangement, Step, spans_of
from sparsetile.kernels.chain import Call, Value


class Run(NamedTuple):
    """A program, with the arrays and the words that it was given."""

    linked: Linked
    entry: Entry
    hosts: list[np.ndarray]
    words: list[int]
    account: Account | None = None
    sweeps: float = 0
    """In place: the work that a replay must add to the account."""


class SharedMemory(Target):
    last_run: Run | None = None
    is_in_place = False
    evaluates_formulas = True

    def inspect(self, needs: Needs, calls: list[Call], previous: Entry | None) -> Entry:
        environment = self.environment
        own, snapshot = environment.inspections, environment.snapshot
        # The numbering decides the order of sums, so a plan must not take what happens to be there.
        found = (
            cache.find(needs.keys, environment.settings, exactly=bool(snapshot and k))
            for k, cache in enumerate(self._caches())
        )
        entry = next(filter(None, found), None)
        entry = entry or Entry(needs, environment.settings, environment.tiling.threads)
        if previous is not None and snapshot is None:
            own.drop(previous)  # so that the next call starts with the wider one
        elif snapshot and previous in (*snapshot.planned.entries, *snapshot.widened.entries):
            snapshot.widened.keep(entry, ())
        own.keep(entry, self.anchors_of(calls))
        if environment.log:
            environment.log.entries.append(entry)
        return entry

    def anchors_of(self, calls: list[Call]) -> list[Any]:
        # A matrix made inside the function dies with the call, but its arguments may not.
        arguments = () if self.environment.snapshot else self.environment.arguments
        anchors = self.anchors + [item for item in arguments if sp.issparse(item)]
        hosts = (value.host for call in calls for value in call.inputs if value is not None)
        return anchors or [host for host in hosts if host is not None]

    def protect(self, work: Work) -> Work:
        """Choose the outputs that the tiles write themselves.

        A job that fails, or that Ctrl-C ends, must have written no array that the user has seen.
        """
        if not work.outputs:
            return work
        made = {value for call in work.calls for value in call.outputs if value}
        if work.is_supervised or any(call.kernel.may_fail for call in work.calls):
            made -= {value for value, array in work.outputs if id(array) not in work.new_arrays}
        return work._replace(streamed=made & {value for value, _ in work.outputs})

    def cached_job(self, work: Work, entry: Entry, stored: Stored) -> Job | None:
        values, key = self._keyed(work, stored)
        found = None if self.environment.log else entry.programs.get(key)
        return found and _job(found, values, None)

    def schedule(self, work: Work, chain: Arrangement, entry: Entry) -> Scheduled:
        scheduler, affinity = entry.scheduler(self.environment.tiling), self._affinity()
        spans = spans_of(chain.steps)
        costs = [sum(step.cost for step in steps) for _, steps in spans]
        mean = cost_of(work, chain) / len(spans)
        choices = [scheduler.choose(s, max(costs[k], mean)) for k, (_, s) in enumerate(spans)]
        passes = passes_of(scheduler, spans, choices)
        passes = [p._replace(schedule=affinity.get(p.schedule, p.schedule)) for p in passes]
        # A schedule for fewer threads is right for more, too.
        _, choice = max(zip(costs, choices, strict=True), key=lambda c: (c[1].threads, c[0]))
        return scheduler, choice, passes

    def link(self, work: Work, chain: Arrangement, graphs: Any, entry: Any, stored: Stored) -> Job:
        (values, key), log = self._keyed(work, stored), self.environment.log
        found = self._linked(work, values, chain, graphs, stored)
        if work.calls:
            tier = IN_PLACE if self.is_in_place else PACKED
            found = replace(found, outline=outline_of(tier, chain.steps, *graphs))
        thread_pool.prepare(found.program.choice.threads > 1)
        trace = np.zeros((found.program.tasks, 3), np.int64) if log and not log.dry else None
        if log and work.calls:
            log.launches.append(Launch(graphs[0], chain.steps, found.program, trace))
        if found.is_reusable and not log:
            entry.programs[key] = found
        return _job(found, values, trace)

    def launch(self, job: Job, work: Work, entry: Entry, buffers: list[Buffer]) -> None:
        (found, values, trace), calls = job.code, work.calls
        targets = [to if is_plain(to) else np.empty_like(to, order="C") for _, to in work.outputs]
        hosts = [_plain(values[number].host) for number in found.loaded] + targets
        self.launches += 1
        self.last_run = run = self._run_of(found, entry, hosts, work)
        self.environment.journal.ran(found.outline)
        if self.environment.is_dry:
            for partials in (partials for call in calls for partials in call.partials):
                partials.fill(1)
            return
        addresses = [buffer.address for buffer in buffers]
        addresses[-1:-1] = [*map(address_of, run.hosts), *run.words]
        supervise = self.interrupts.supervise if found.is_supervised else None
        started, self.is_spoiled = time.perf_counter(), bool(work.outputs) or not work.undoable
        try:
            found.program.run(addresses, trace, supervise)
        except (Fault, Exited):
            self.is_spoiled = not work.undoable
            raise
        if calls:
            seconds = time.perf_counter() - started
            self.environment.inspections.pace.note(found.cost, seconds, found.may_not_end)
        for target, (_, array) in zip(targets, work.outputs, strict=True):
            if target is not array:
                array[...] = target

    def known_maps(self, key: Hashable) -> tuple[int, bool] | None:
        entries = (entry for cache in self._caches() for entry in cache.entries)
        return next((entry.maps[key] for entry in entries if key in entry.maps), None)

    def _linked(self, work: Work, *parts: Any) -> Linked:
        return linked(work, *parts)

    def _run_of(self, found: Linked, entry: Entry, hosts: list[Any], work: Work) -> Run:
        return Run(found, entry, hosts, found.words(work))

    def _keyed(self, work: Work, stored: Stored) -> tuple[list[Value], Hashable]:
        values, structure = structure_of(work, stored)
        return values, (structure, self.environment.tiling, *self._affinity().values())

    def _affinity(self) -> dict[Any, Any]:
        return self.environment.snapshot.affinity if self.environment.snapshot else {}

    def _caches(self) -> list[InspectionCache]:
        own, snapshot = self.environment.inspections, self.environment.snapshot
        return [snapshot.planned, snapshot.widened, own] if snapshot else [own]


def passes_of(
    scheduler: Scheduler, spans: list[tuple[int, list[Step]]], choices: list[Choice]
) -> list[Pass]:
    return [
        each._replace(first_step=first + each.first_step)
        for (first, steps), choice in zip(spans, choices, strict=True)
        for each in scheduler.passes(steps, choice)
    ]


def cost_of(work: Work, chain: Arrangement) -> float:
    """Moving the vectors in and out counts as work too."""
    moved = [v for v, _ in chain.sources if not v.buffer] + [v for v, _ in work.outputs]
    return sum(call.cost for call in work.calls) + 2 * sum(math.prod(v.shape) for v in moved)


def _job(found: Linked, values: list[Value], trace: np.ndarray | None) -> Job:
    pairs = zip(values, found.slots, strict=True)
    slot_of = {value: slot for value, slot in pairs if slot is not None}
    return Job(found.slot_bytes, slot_of, (found, values, trace))


def _plain(array: Any) -> np.ndarray:
    return array if is_plain(array) else array.copy(order="C")
