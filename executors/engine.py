"""The pipeline from a queue of calls to a finished run, and the buffers that outlast one run."""

import logging
from collections.abc import Hashable

import numpy as np

from sparsetile.executors.buffers import Buffer
from sparsetile.executors.inspections import Entry
from sparsetile.executors.linker import Stored
from sparsetile.executors.target import Job, Target, Work
from sparsetile.inspectors.inspection import Needs
from sparsetile.inspectors.tiling.steps import Arrangement
from sparsetile.kernels import fusion
from sparsetile.kernels.chain import Call, Value

_logger = logging.getLogger("sparsetile")


class Engine:
    """`commit`, or `discard` if the run was undoable, must follow each `run`."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._needs = Needs()
        self._entry: Entry | None = None
        self._covered: set[Hashable] = set()
        """The kinds of call that the entry is known to be ready for."""
        self._stored: Stored = {}
        self._held: set[Value] = set()
        """The values that are in buffers."""
        self._buffers: list[Buffer] = []
        self._slot_of: dict[Value, int] = {}

    def run(self, work: Work) -> None:
        """Run the calls, keep the live values in buffers, and write the outputs."""
        target, self._buffers, self._slot_of = self.target, [], {}
        outputs = work.outputs
        try:
            work = target.localize(work, self._start_over)
            if new := self._not_covered(work.calls):
                with target.preparing():
                    entry = self._inspect([*new.values()])
                    self._pack(entry, [*new.values()])
                    self._compile(entry, [*new.values()])
                self._covered.update(new)
            work, copies = _without_copies(target.protect(work))
            job = self._job_for(work) if work.calls or work.outputs else None
            buffers = self._allocate(job) if job else []
        except Exception as error:
            target.share_failure(error)
            raise
        if job is not None:
            target.launch(job, work, self._entry, buffers)
        if outputs and not target.environment.is_dry:
            for copy, array in copies:
                array[...] = copy
            target.assemble()

    def commit(self, live: set[Value]) -> None:
        self._hold(self.target.commit(live))

    def discard(self) -> None:
        self._give_back(set(self._buffers))

    def forget(self) -> None:
        """The user's code is about to run, and may change anything."""
        self.target.forget()
        self.commit(set())
        self._start_over()

    def _job_for(self, work: Work) -> Job:
        target, entry = self.target, self._entry
        if (job := target.cached_job(work, entry, self._stored)) is None:
            with target.preparing():
                chain = _arrange(work, self._stored)
                graphs = target.schedule(work, chain, entry)
                job = target.link(work, chain, graphs, entry, self._stored)
            _logger.debug("link: %d calls in %d steps", len(work.calls), len(chain.steps))
        _logger.debug("launch: %d calls, %d outputs", len(work.calls), len(work.outputs))
        return job

    def _not_covered(self, calls: list[Call]) -> dict[Hashable, Call]:
        """A call of each kind, unless all kinds are covered."""
        kinds: dict[Hashable, Call] = {
            (c.kernel, c.size, c.maps and c.maps.key, c.iteration_order, *c.matrices): c
            for c in calls
        }
        return {} if kinds.keys() <= self._covered or not self.target.has_rows else kinds

    def _inspect(self, calls: list[Call]) -> Entry:
        """An inspection for these calls and all before them."""
        needs, entry = Needs({*self._needs.keys}, [*self._needs.examples]), self._entry
        for call in calls:
            self.target.add_needs(needs, call)
        if entry is None or not needs.keys <= entry.inspection.keys:
            self._evacuate()
            entry = self._entry = self.target.inspect(needs, calls, entry)
        self._needs = needs  # only now, so that the calls before a broken matrix can still run
        return entry

    def _compile(self, entry: Entry, calls: list[Call]) -> None:
        for call in calls:
            matrices = [self._stored[pair] for pair in call.products()]
            if not fusion.is_compiled(call, matrices):
                with entry.inspection.stages.timing("compile"):
                    fusion.code_of(call, matrices)

    def _pack(self, entry: Entry, calls: list[Call]) -> None:
        for pair in (pair for call in calls for pair in call.products()):
            if pair not in self._stored:
                self._stored[pair] = entry.stored(*pair)

    def _allocate(self, job: Job) -> list[Buffer]:
        if self._entry is not None:
            resident = {slot: v.buffer for v, slot in job.slot_of.items() if v.buffer}
            take, self._slot_of = self._entry.pool.take, job.slot_of
            self._buffers = [resident.get(k) or take(n) for k, n in enumerate(job.slot_bytes)]
        return self._buffers

    def _hold(self, live: set[Value]) -> None:
        spare = {*self._buffers, *[value.buffer for value in self._held]}
        for value in live & self._slot_of.keys():
            value.buffer = self._buffers[self._slot_of[value]]
        for value in self._held - live:
            value.buffer = None
        self._held = {value for value in live if value.buffer is not None}
        self._give_back(spare)

    def _give_back(self, buffers: set[Buffer]) -> None:
        if self._entry is not None:
            for buffer in buffers - {value.buffer for value in self._held}:
                self._entry.pool.give(buffer)
        self._buffers, self._slot_of = [], {}

    def _evacuate(self) -> None:
        """Move every value back to the user's numbering, because ours is about to change."""
        outputs = [(v, np.empty(v.shape, v.dtype)) for v in self._held if v.host is None]
        if outputs:
            job = self._job_for(work := Work([], set(self._held), outputs))
            self.target.launch(job, work, self._entry, self._allocate(job))
            self.target.is_spoiled = False
        for value, array in outputs:
            value.host = array
        if self._held:
            self._hold(set())
        self._stored, self._covered = {}, set()

    def _start_over(self) -> None:
        self._evacuate()
        self._needs, self._entry = Needs(), None


def _without_copies(work: Work) -> tuple[Work, list[tuple[np.ndarray, np.ndarray]]]:
    """Outputs that never left the user's numbering. The job may overwrite their sources."""
    if not work.outputs:
        return work, []
    copies = [(v.host[: len(to)].copy(), to) for v, to in work.outputs if v.host is not None]
    computed = [(value, array) for value, array in work.outputs if value.host is None]
    return work._replace(live=work.live | {v for v, _ in computed}, outputs=computed), copies


def _arrange(work: Work, stored: Stored) -> Arrangement:
    """A slot for each value, and the calls fused into steps."""
    streamed: dict[Value, list[int]] = {}
    for number, (value, _) in enumerate(work.outputs):
        if value in work.streamed:
            streamed.setdefault(value, []).append(number)
    live = work.live - streamed.keys()
    chain = Arrangement(work.calls, live, work.undoable, work.formulas, streamed)
    for value, _ in work.outputs:
        if value not in chain.slot_of:
            chain.source(value)
    if outboxes := {pair: each.outbox for pair, each in stored.items() if each.outbox}:
        chain.split_products(outboxes)
    return chain
