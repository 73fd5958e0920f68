"""Run queued calls: find an inspection that covers them, then arrange, schedule, link and launch."""

import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.executors.buffers import Buffer
from sparsetile.executors.program import Program, Transfer, link
from sparsetile.inspectors.inspection import Needs, inspect
from sparsetile.inspectors.steps import Arrangement
from sparsetile.kernels.chain import Call, ProductType, Value
from sparsetile.kernels.matrices import Matrix
from sparsetile.kernels.storage import StoredMatrix
from sparsetile.runtime.context import Context, Launch
from sparsetile.runtime.signals import Interrupts
from sparsetile.runtime.store import Entry

_SHORTEST_TIMED_RUN = 0.01

Output = tuple[Value, np.ndarray]


@dataclass(frozen=True, eq=False)
class Linked:
    """A program, with the bytes of each of its slots and the arrays that follow them."""

    program: Program
    entry: Entry
    slot_bytes: list[int]
    hosts: list[np.ndarray]


class Engine:
    def __init__(self, context: Context, interrupts: Interrupts) -> None:
        self.context, self.interrupts = context, interrupts
        self.needs = Needs()
        self.entry: Entry | None = None
        self.anchors: list[Any] = []
        """The matrices and index arrays in use. The session keeps this up to date."""
        self.held: set[Value] = set()
        """The values that are in buffers."""
        self.launches = 0
        self.last: Linked | None = None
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
        if calls:
            with self.interrupts.allowed():
                self._cover(calls)
        # These never left the user's numbering, and their source may be about to be overwritten.
        copies = [(value.host.copy(), home) for value, home in outputs if value.host is not None]
        computed = [(value, home) for value, home in outputs if value.host is None]
        if calls or computed:
            self._launch(calls, live | {value for value, _ in computed}, computed, undoable)
        for copy, home in copies:
            home[...] = copy

    def commit(self, live: set[Value]) -> None:
        for value in live & self._slot_of.keys():
            value.buffer = self._buffers[self._slot_of[value]]
        spare = {*self._buffers, *(value.buffer for value in self.held)}
        for value in self.held - live:
            value.buffer = None
        self.held = {value for value in live if value.buffer is not None}
        self._give_back(spare)

    def discard(self) -> None:
        self._give_back(set(self._buffers))

    def forget(self) -> None:
        """The user's code is about to run, and may change anything."""
        self.commit(set())
        self.needs, self.entry = Needs(), None
        self._stored.clear()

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
        context, needs, previous = self.context, self.needs, self.entry
        for call in calls:
            needs.add(call)
        if previous is None or not needs.keys <= previous.inspection.keys:
            if previous is not None:
                self._evacuate()
                for store in context.stores():
                    store.drop(previous)  # so that the next call starts with the wider one
            found = (store.find(needs.keys, context.settings) for store in context.stores())
            self.entry = next(filter(None, found), None) or self._inspect()
            # A matrix made inside the function dies with the call, but its arguments may not.
            anchors = self.anchors + [item for item in context.arguments if sp.issparse(item)]
            if context.snapshot:
                context.snapshot.store.keep(self.entry, ())
            hosts = (value.host for value in calls[0].inputs if value is not None)
            context.store.keep(self.entry, anchors or [host for host in hosts if host is not None])
            if context.log:
                context.log.entries.append(self.entry)
        assert self.entry is not None
        for call in calls:
            if not call.kernel.is_compiled:
                with self.entry.inspection.stages.timing("compile"):
                    _ = call.kernel.address
            for pair in call.products():
                if pair not in self._stored:
                    self._stored[pair] = self.entry.stored(*pair)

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

    def _launch(
        self, calls: list[Call], live: set[Value], outputs: list[Output], undoable: bool
    ) -> None:
        context, entry = self.context, self.entry
        assert entry is not None
        chain = Arrangement(calls, live, undoable)
        for value, _ in outputs:
            if value not in chain.slot_of:
                chain.source(value)
        resident = {slot: value.buffer for value, slot in chain.sources if value.buffer}
        inputs = [(value.host, slot) for value, slot in chain.sources if not value.buffer]
        targets = [
            home if _is_plain(home) else np.empty_like(home, order="C") for _, home in outputs
        ]
        hosts = [np.require(host, requirements="CA") for host, _ in inputs] + targets
        loads = [Transfer(slot, k) for k, (_, slot) in enumerate(inputs)]
        stores = [Transfer(chain.slot_of[v], len(loads) + k) for k, (v, _) in enumerate(outputs)]

        cost = sum(call.cost for call in calls)
        scheduler = entry.scheduler(context.tiling)
        with self.interrupts.allowed():
            choice = scheduler.choose(chain.steps, cost + 2 * sum(host.size for host in hosts))
            passes = scheduler.passes(chain.steps, choice)
            if context.snapshot and (homes := context.snapshot.homes):
                passes = [p._replace(schedule=homes.get(p.schedule, p.schedule)) for p in passes]
            program = link(
                chain.steps, chain.layouts, loads, stores, scheduler, choice, passes, self._stored
            )
        sizes = [size * row_bytes for size, row_bytes in chain.layouts] + [program.scratch_bytes]
        self._buffers = [resident.get(k) or entry.pool.take(size) for k, size in enumerate(sizes)]
        self._slot_of = chain.slot_of
        self.launches += 1
        self.last = Linked(program, entry, sizes, hosts)

        log = context.log
        trace = np.zeros((program.tasks, 3), np.int64) if log and not log.dry else None
        if log and calls:
            log.launches.append(Launch(scheduler, chain.steps, program, trace))
        if log and log.dry:
            for partials in (partials for call in calls for partials in call.partials):
                partials.fill(1)
            return
        *slots, scratch = (buffer.address for buffer in self._buffers)
        started = time.perf_counter()
        program.run([*slots, *(host.ctypes.data for host in hosts), scratch], trace)
        if calls and (seconds := time.perf_counter() - started) > _SHORTEST_TIMED_RUN:
            context.store.seconds_per_cost = seconds / max(cost, 1)
        for target, (_, home) in zip(targets, outputs, strict=True):
            if target is not home:
                home[...] = target


def _is_plain(array: np.ndarray) -> bool:
    return array.flags.c_contiguous and array.flags.aligned
