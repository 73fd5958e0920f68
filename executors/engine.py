"""Run queued calls: find an inspection that covers them, and a program, and launch it."""

import time
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetile.executors import thread_pool
from sparsetile.executors.buffers import Buffer
from sparsetile.executors.inspections import Entry
from sparsetile.executors.linking import Linked, Queue, arranged, linked, scheduled
from sparsetile.executors.program import Fault
from sparsetile.inspectors.inspection import Needs, inspect
from sparsetile.kernels.chain import Call, ProductType, Value
from sparsetile.kernels.formats.matrices import Matrix
from sparsetile.kernels.formats.storage import StoredMatrix
from sparsetile.runtime.arrays import address_of
from sparsetile.runtime.context import Context, Launch
from sparsetile.runtime.signals import Interrupts

Output = tuple[Value, np.ndarray]


class Run(NamedTuple):
    """A program, with the arrays and the words that it was given."""

    linked: Linked
    entry: Entry
    hosts: list[np.ndarray]
    words: list[int]


class Engine:
    def __init__(self, context: Context, interrupts: Interrupts) -> None:
        self.context, self.interrupts = context, interrupts
        self.needs = Needs()
        self.entry: Entry | None = None
        self.anchors: list[Any] = []
        """The matrices and index arrays in use. The session keeps this up to date."""
        self.held: set[Value] = set()
        """The values that are in buffers."""
        self.is_spoiled = False
        """Whether a run has overwritten what it started from, and is not committed yet."""
        self.launches = 0
        self.last: Run | None = None
        self._covered: set[Hashable] = set()
        self._stored: dict[tuple[Matrix, ProductType], StoredMatrix] = {}
        self._buffers: list[Buffer] = []
        self._slot_of: dict[Value, int] = {}

    def run(
        self,
        calls: list[Call],
        live: set[Value],
        outputs: Sequence[Output] = (),
        undoable: bool = False,
    ) -> None:
        """Run the calls and write the outputs. `commit`, or `discard` if undoable, must follow."""
        self._buffers, self._slot_of = [], {}
        kinds = {(c.kernel, c.size, c.maps, c.iteration_order, *c.matrices): c for c in calls}
        if not kinds.keys() <= self._covered:
            with self.interrupts.abandonable():
                self._cover(list(kinds.values()))
            self._covered.update(kinds)
        if not outputs:
            if calls:
                self._launch(calls, live, [], undoable)
            return
        # These never left the user's numbering, and their source may be about to be overwritten.
        copies = [
            (value.host.copy(), backing) for value, backing in outputs if value.host is not None
        ]
        computed = [(value, backing) for value, backing in outputs if value.host is None]
        if calls or computed:
            self._launch(calls, live | {value for value, _ in computed}, computed, undoable)
        if not (self.context.log and self.context.log.dry):
            for copy, backing in copies:
                backing[...] = copy

    def commit(self, live: set[Value]) -> None:
        spare = {*self._buffers, *[value.buffer for value in self.held]}
        for value in live & self._slot_of.keys():
            value.buffer = self._buffers[self._slot_of[value]]
        for value in self.held - live:
            value.buffer = None
        self.held = {value for value in live if value.buffer is not None}
        self.is_spoiled = False
        self._give_back(spare)

    def discard(self) -> None:
        self._give_back(set(self._buffers))

    def forget(self) -> None:
        """The user's code is about to run, and may change anything."""
        self.commit(set())
        self.needs, self.entry = Needs(), None
        self._stored.clear()
        self._covered.clear()

    def known_maps(self, key: Hashable) -> tuple[int, bool] | None:
        entries = (entry for store in self.context.stores() for entry in store.entries)
        return next((entry.maps[key] for entry in entries if key in entry.maps), None)

    def _give_back(self, buffers: set[Buffer]) -> None:
        if self.entry is not None:
            for buffer in buffers - {value.buffer for value in self.held}:
                self.entry.pool.give(buffer)
        self._buffers, self._slot_of = [], {}

    def _cover(self, calls: list[Call]) -> None:
        """Have an inspection for these calls and all before them, and their code and values."""
        before, self.needs = self.needs, Needs({*self.needs.keys}, [*self.needs.examples])
        for call in calls:
            self.needs.add(call)
        if self.entry is None or not self.needs.keys <= self.entry.inspection.keys:
            try:
                self._change_entry(calls)
            except BaseException:
                self.needs = before  # the calls before a broken matrix may still run
                raise
        assert self.entry is not None
        for call in calls:
            if not call.kernel.is_compiled:
                with self.entry.inspection.stages.timing("compile"):
                    _ = call.kernel.address
            for pair in call.products():
                if pair not in self._stored:
                    self._stored[pair] = self.entry.stored(*pair)

    def _change_entry(self, calls: list[Call]) -> None:
        context, previous, snapshot = self.context, self.entry, self.context.snapshot
        if previous is not None:
            self._evacuate()
        # The numbering decides the order of sums, so a plan must not take what happens to be there.
        found = (
            store.find(self.needs.keys, context.settings, exactly=bool(snapshot and k))
            for k, store in enumerate(context.stores())
        )
        self.entry = entry = next(filter(None, found), None) or self._inspect()
        if previous is not None and snapshot is None:
            context.store.drop(previous)  # so that the next call starts with the wider one
        elif snapshot and previous in (*snapshot.store.entries, *snapshot.widened.entries):
            snapshot.widened.keep(entry, ())
        # A matrix made inside the function dies with the call, but its arguments may not.
        arguments = () if snapshot else context.arguments
        anchors = self.anchors + [item for item in arguments if sp.issparse(item)]
        hosts = (value.host for call in calls for value in call.inputs if value is not None)
        context.store.keep(entry, anchors or [host for host in hosts if host is not None])
        if context.log:
            context.log.entries.append(entry)

    def _inspect(self) -> Entry:
        (block_bytes, reorder), threads = self.context.settings, self.context.tiling.threads
        options = {"block_bytes": block_bytes, "threads": threads}
        inspection, csrs = inspect(self.needs, reorder=reorder, **options)
        entry = Entry(inspection, self.context.settings)
        for call in self.needs.examples:
            if call.maps is not None:
                entry.maps[call.maps.key] = call.maps.entries, call.maps.carries
        for matrix, kind in (pair for call in self.needs.examples for pair in call.products()):
            source, csr = csrs[matrix.pattern_key]
            entry.stored(matrix, kind, csr if source.values_key == matrix.values_key else None)
        return entry

    def _evacuate(self) -> None:
        """Move every value back to the user's numbering, because ours is about to change."""
        outputs = [(v, np.empty(v.shape, v.dtype)) for v in self.held if v.host is None]
        if outputs:
            self._launch([], set(self.held), outputs, False)
        for value, array in outputs:
            value.host = array
        self.commit(set())
        self._stored.clear()
        self._covered.clear()

    def _launch(
        self, calls: list[Call], live: set[Value], outputs: list[Output], undoable: bool
    ) -> None:
        context, entry, log = self.context, self.entry, self.context.log
        assert entry is not None
        queue = Queue(calls, live, [value for value, _ in outputs], undoable, self._stored)
        values, affinity = queue.values, context.snapshot.affinity if context.snapshot else {}
        key = queue.structure, context.tiling, *affinity.values()
        found = None if log else entry.programs.get(key)
        if found is None:
            scheduler = entry.scheduler(context.tiling)
            with self.interrupts.abandonable():
                chain = arranged(queue)
                choice, passes = scheduled(queue, chain, scheduler, affinity)
                found = linked(queue, chain, scheduler, choice, passes, self._stored)
                thread_pool.prepare(found.program.choice.threads > 1)
            if found.is_reusable and not log:
                entry.programs[key] = found

        program, slots, words = found.program, found.slots, found.words(calls)
        targets = [h if _is_plain(h) else np.empty_like(h, order="C") for _, h in outputs]
        hosts = [_plain(values[number].host) for number in found.loaded] + targets
        resident = {slots[number]: values[number].buffer for number in found.resident}
        take = entry.pool.take
        self._buffers = [resident.get(k) or take(size) for k, size in enumerate(found.slot_bytes)]
        self._slot_of = dict(zip(values, slots, strict=True))
        self.launches += 1
        self.last = Run(found, entry, hosts, words)

        trace = np.zeros((program.tasks, 3), np.int64) if log and not log.dry else None
        if log and calls:
            log.launches.append(Launch(scheduler, chain.steps, program, trace))
        if log and log.dry:
            for partials in (partials for call in calls for partials in call.partials):
                partials.fill(1)
            return
        addresses = [buffer.address for buffer in self._buffers]
        addresses[-1:-1] = [*map(address_of, hosts), *words]
        started = time.perf_counter()
        self.is_spoiled = bool(outputs) or not undoable
        try:
            program.run(addresses, trace, self.interrupts.supervise if found.may_not_end else None)
        except Fault:
            self.is_spoiled = not undoable
            raise
        if calls:
            context.store.pace.note(found.cost, time.perf_counter() - started, found.may_not_end)
        for target, (_, backing) in zip(targets, outputs, strict=True):
            if target is not backing:
                backing[...] = target


def _is_plain(array: np.ndarray) -> bool:
    flags = array.flags
    return flags.c_contiguous and flags.aligned


def _plain(array: Any) -> np.ndarray:
    return array if _is_plain(array) else array.copy(order="C")
