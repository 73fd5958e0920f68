"""The target of "auto". Each chain starts in place, and moves to packed data once that pays."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

from sparsetile.executors.accounts import Account
from sparsetile.executors.buffers import Buffer
from sparsetile.executors.in_place import linking
from sparsetile.executors.in_place.entry import InPlaceEntry, has_in_place_form
from sparsetile.executors.inspections import Entry
from sparsetile.executors.interrupts import Interrupts
from sparsetile.executors.linker import Stored
from sparsetile.executors.linking import Linked, Scheduled
from sparsetile.executors.program import Damaged
from sparsetile.executors.shared_memory import Run, SharedMemory, cost_of, passes_of
from sparsetile.executors.target import Environment, Job, Work
from sparsetile.inspectors.inspection import Needs
from sparsetile.inspectors.tiling.scheduler import Choice, useful_threads
from sparsetile.inspectors.tiling.steps import Arrangement, spans_of
from sparsetile.kernels.chain import Call, Value
from sparsetile.kernels.formats.in_place import extent_of
from sparsetile.kernels.formats.matrices import Matrix

_NOT_REPAID = "the work between graph breaks has not repaid an inspection"


class Tiered(SharedMemory):
    def __init__(self, environment: Environment, interrupts: Interrupts) -> None:
        super().__init__(environment, interrupts)
        self._start_chain()

    def _start_chain(self) -> None:
        self.is_in_place = True
        self._examples: dict[Hashable, Call] = {}
        """A call of each kind that has run in place, so that one inspection covers them all."""
        self._matrices: dict[Matrix, bool] = {}
        """Whether each has a form in place."""
        self._checked: set[Matrix] = set()
        self._account: Account | None = None
        self._entries_done = 0
        self._has_looked_up = False

    def forget(self) -> None:
        if self._account is not None:
            self._account.end_chain(self._sweeps(self._entries_done), not self.is_in_place)
        self._start_chain()

    def localize(self, work: Work, start_over: Callable[[], None]) -> Work:
        ahead, fits = 0, True
        for call in work.calls if self.is_in_place else ():
            self._examples[call.kernel, call.size, call.maps, *call.matrices] = call
            fits = fits and has_in_place_form(call)
        for matrix in (matrix for call in work.calls for matrix in call.matrices):
            if matrix not in self._matrices:
                self._meet(matrix)
            ahead, fits = ahead + matrix.entries, fits and self._matrices[matrix]
        if self.is_in_place and (not fits or (ahead and self._pays_to_pack(ahead))):
            start_over()
            self.is_in_place = False
        self._entries_done += ahead
        return work

    def protect(self, work: Work) -> Work:
        if not self.is_in_place:
            return super().protect(work)
        # The user's arrays must outlast the job, and so must buffers if an index may prove bad.
        inputs = (value for call in work.calls for value in call.inputs if value)
        live = work.live | {value for value in inputs if linking.is_read_in_place(value)}
        is_risky = len(self._checked) < len(self._matrices)
        return work._replace(live=live, undoable=work.undoable or is_risky)

    def _meet(self, matrix: Matrix) -> None:
        self._matrices[matrix] = extent_of(matrix) is not None
        if matrix.entries > (self._account.entries if self._account else 0):
            accounts, key = self.environment.inspections.accounts, (*matrix.shape, matrix.entries)
            self._account = accounts[key] = accounts.get(key) or Account(matrix.entries)
            self._account.meet(matrix.owner)

    def _sweeps(self, entries: int) -> float:
        return entries / sum(matrix.entries for matrix in self._matrices)

    def _pays_to_pack(self, entries_ahead: int) -> bool:
        account = self._account
        behind, ahead = self._sweeps(self._entries_done), self._sweeps(entries_ahead)
        if account is None or not account.is_long(behind + ahead):
            return False
        if account.repays_inspection(behind, ahead):
            return True
        if self._has_looked_up or not account.was_inspected:
            return False
        self._has_looked_up, environment = True, self.environment
        keys = self._with_examples(Needs()).keys
        return environment.inspections.find(keys, environment.settings) is not None

    def _with_examples(self, needs: Needs) -> Needs:
        for call in self._examples.values():
            needs.add(call)
        return needs

    def add_needs(self, needs: Needs, call: Call) -> None:
        (needs.add_sets if self.is_in_place else needs.add)(call)

    def inspect(self, needs: Needs, calls: list[Call], previous: Entry | None) -> Entry:
        environment, account = self.environment, self._account
        if self.is_in_place:
            cache, settings = environment.inspections.in_place, environment.settings
            entry = cache.find(needs.keys, settings)
            entry = entry or InPlaceEntry(needs.keys, settings, environment.tiling.threads)
            if previous is not None:
                cache.drop(previous)
            cache.keep(entry, self.anchors_of(calls))
        else:
            # Not after an error: the calls before a broken matrix must still run.
            wanted = self._with_examples(Needs({*needs.keys}, [*needs.examples]))
            self._examples = {}
            entry = super().inspect(wanted, calls, previous)
            if account is not None:
                account.credit, account.was_inspected = 0, True
        entry.call = weakref.ref(environment)
        entry.has_come_back |= account is not None and account.is_rebuilt
        return entry

    def schedule(self, work: Work, chain: Arrangement, entry: Any) -> Scheduled:
        if not self.is_in_place:
            return super().schedule(work, chain, entry)
        scheduler = entry.scheduler(tiling := self.environment.tiling)
        threads = useful_threads(len(chain.steps), cost_of(work, chain), tiling.threads)
        choice = Choice("doall" if threads > 1 else "serial", threads, _NOT_REPAID)
        spans = spans_of(chain.steps)
        passes = passes_of(scheduler, spans, [choice] * len(spans))
        for number, step in enumerate(chain.steps if threads > 1 else ()):
            if (call := step.operations[0].call) and call.stands_alone:
                passes[number] = passes[number]._replace(schedule=entry.scatter_schedule(threads))
        return scheduler, choice, passes

    def _keyed(self, work: Work, stored: Stored) -> tuple[list[Value], Hashable]:
        values, key = super()._keyed(work, stored)
        if self.is_in_place:
            key = key, linking.aliasing_of(work, values, self._checked)
        return values, key

    def _linked(self, work: Work, *parts: Any) -> Linked:
        if self.is_in_place:
            return linking.linked(work, *parts, self._checked)  # type: ignore[call-arg]
        return super()._linked(work, *parts)

    def _run_of(self, found: Linked, entry: Entry, hosts: list[Any], work: Work) -> Run:
        if not self.is_in_place:
            return super()._run_of(found, entry, hosts, work)
        run = super()._run_of(found, entry, hosts + linking.arrays_of(work.calls), work)
        sweeps = self._account and self._sweeps(self._entries_done)
        return run._replace(account=self._account, sweeps=sweeps or 0)

    def launch(self, job: Job, work: Work, entry: Entry, buffers: list[Buffer]) -> None:
        try:
            super().launch(job, work, entry, buffers)
        except Damaged:
            for matrix in linking.matrices_of(work.calls):
                matrix.csr()  # names the fault
            raise ValueError("a matrix's indices were changed while it was in use") from None
        if len(self._checked) < len(self._matrices):
            self._checked.update(linking.matrices_of(work.calls))
