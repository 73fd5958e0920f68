"""The target of one process: all rows are here, and a chain is one program for its threads."""

import time
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetile.executors import thread_pool
from sparsetile.executors.buffers import Buffer
from sparsetile.executors.inspections import Entry, InspectionCache
from sparsetile.executors.linking import Linked, Queue, linked, scheduled
from sparsetile.executors.log import Launch
from sparsetile.executors.program import Fault, Stored
from sparsetile.executors.target import Job, Target, Work
from sparsetile.inspectors.inspection import Needs
from sparsetile.inspectors.tiling.steps import Arrangement
from sparsetile.kernels.chain import Call
from sparsetile.runtime.arrays import address_of


class Run(NamedTuple):
    """A program, with the arrays and the words that it was given."""

    linked: Linked
    entry: Entry
    hosts: list[np.ndarray]
    words: list[int]


class SharedMemory(Target):
    last_run: Run | None = None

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
        # A matrix made inside the function dies with the call, but its arguments may not.
        arguments = () if snapshot else environment.arguments
        anchors = self.anchors + [item for item in arguments if sp.issparse(item)]
        hosts = (value.host for call in calls for value in call.inputs if value is not None)
        own.keep(entry, anchors or [host for host in hosts if host is not None])
        if environment.log:
            environment.log.entries.append(entry)
        return entry

    def cached_job(self, work: Work, entry: Entry, stored: Stored) -> Job | None:
        environment, outputs = self.environment, [value for value, _ in work.outputs]
        self._queue = Queue(work.calls, work.live, outputs, work.undoable, stored)
        self._affinity = environment.snapshot.affinity if environment.snapshot else {}
        self._key = self._queue.structure, environment.tiling, *self._affinity.values()
        found = None if environment.log else entry.programs.get(self._key)
        return found and self._job(found)

    def schedule(self, work: Work, chain: Arrangement, entry: Entry) -> Any:
        scheduler = entry.scheduler(self.environment.tiling)
        return scheduler, *scheduled(self._queue, chain, scheduler, self._affinity)

    def link(self, chain: Arrangement, schedule: Any, entry: Entry, stored: Stored) -> Job:
        scheduler, choice, passes = schedule
        found, log = (
            linked(self._queue, chain, scheduler, choice, passes, stored),
            self.environment.log,
        )
        thread_pool.prepare(choice.threads > 1)
        trace = np.zeros((found.program.tasks, 3), np.int64) if log and not log.dry else None
        if log and self._queue.calls:
            log.launches.append(Launch(scheduler, chain.steps, found.program, trace))
        if found.is_reusable and not log:
            entry.programs[self._key] = found
        return self._job(found, trace)

    def launch(self, job: Job, work: Work, entry: Entry, buffers: list[Buffer]) -> None:
        (found, values, trace), calls = job.code, work.calls
        words = found.words(calls)
        targets = [to if _is_plain(to) else np.empty_like(to, order="C") for _, to in work.outputs]
        hosts = [_plain(values[number].host) for number in found.loaded] + targets
        self.launches += 1
        self.last_run = Run(found, entry, hosts, words)
        if self.environment.is_dry:
            for partials in (partials for call in calls for partials in call.partials):
                partials.fill(1)
            return
        addresses = [buffer.address for buffer in buffers]
        addresses[-1:-1] = [*map(address_of, hosts), *words]
        supervise = self.interrupts.supervise if found.may_not_end else None
        started, self.is_spoiled = time.perf_counter(), bool(work.outputs) or not work.undoable
        try:
            found.program.run(addresses, trace, supervise)
        except Fault:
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

    def _job(self, found: Linked, trace: np.ndarray | None = None) -> Job:
        values = self._queue.values
        del self._queue  # it holds the user's arrays
        slot_of = dict(zip(values, found.slots, strict=True))
        return Job(found.slot_bytes, slot_of, (found, values, trace))

    def _caches(self) -> list[InspectionCache]:
        own, snapshot = self.environment.inspections, self.environment.snapshot
        return [snapshot.planned, snapshot.widened, own] if snapshot else [own]


def _is_plain(array: np.ndarray) -> bool:
    flags = array.flags
    return flags.c_contiguous and flags.aligned


def _plain(array: Any) -> np.ndarray:
    return array if _is_plain(array) else array.copy(order="C")
