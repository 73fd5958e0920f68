"""Link steps, schedules and kernels into a job that the workers can run, any number of times."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors import thread_pool, worker
from sparsetile.executors.transfers import gather_kernel
from sparsetile.inspectors.tiling.scheduler import Choice, Pass, Scheduler
from sparsetile.inspectors.tiling.steps import Operation, Step
from sparsetile.kernels import ir
from sparsetile.kernels.backend import codegen
from sparsetile.kernels.chain import Call, IterationOrder, ProductType
from sparsetile.kernels.formats.matrices import Matrix
from sparsetile.kernels.formats.storage import StoredMatrix
from sparsetile.kernels.ir.scalar_types import dtype_of

Stored = dict[tuple[Matrix, ProductType], StoredMatrix]
Supervisor = Callable[[Callable[[], None], Callable[[], None]], None]
"""Calls the first function, and the second if the first should return early."""

_TWO_REALS, _TWO_WORDS = struct.Struct("dd"), struct.Struct("qq")


class Fault(Exception):
    """A check in a kernel has failed. Plain Python would probably raise a `kind` there."""

    def __init__(self, kind: type[Exception], message: str, where: str) -> None:
        super().__init__(kind, message, where)
        self.kind, self.message, self.where = kind, message, where


class Stopped(Fault):
    """A kernel was asked to leave a loop that might never end."""


class Transfer(NamedTuple):
    """Between a slot and one of the user's arrays, which are numbered after the slots."""

    slot: int
    host: int


@dataclass(frozen=True, eq=False)
class Program:
    template: np.ndarray
    relocations: tuple[np.ndarray, np.ndarray]
    """Which words take which address. The last address is that of the scratch memory."""
    choice: Choice
    passes: list[Pass]
    faults: list[tuple[str, Any]]
    """For each operation, where it comes from and the errors that it can have."""
    scratch_bytes: int
    tasks: int
    first_task: int
    """The row of the trace at which the tasks of `passes` begin."""
    kept: list[Any]
    """Everything that the template has the address of."""

    def run(
        self,
        addresses: list[int],
        trace: np.ndarray | None = None,
        supervise: Supervisor | None = None,
    ) -> None:
        """After a `Fault`, none of the user's arrays has been written."""
        job, (words, slots) = self.template.copy(), self.relocations
        job[words] = np.array(addresses)[slots]
        if trace is not None:
            job[worker.TRACE] = trace.ctypes.data
        if supervise is None:
            thread_pool.run(job, self.choice.threads)
        else:
            supervise(
                lambda: thread_pool.run(job, self.choice.threads), lambda: job.put(worker.STOP, 1)
            )
        if fault := job[worker.FAULT]:
            where, errors = self.faults[job[worker.CULPRIT]]
            kind, message = errors[fault - 1]
            raise (Stopped if fault - 1 == ir.STOPPED else Fault)(kind, message, where)


def link(
    steps: list[Step],
    buffer_shapes: list[tuple[int, int]],
    loads: list[Transfer],
    stores: list[Transfer],
    scheduler: Scheduler,
    choice: Choice,
    passes: list[Pass],
    stored: Stored,
) -> Program:
    """The job loads, then runs the steps, then stores. Each call gets arrays for its partials."""
    linker = _Linker(buffer_shapes, scheduler, stored)
    executor = "serial" if choice.threads == 1 else "doall"
    spread = scheduler.schedule(executor, choice.threads, (IterationOrder.ANY,))
    for step in steps:
        linker.steps += len(linker.operations), step.iteration_order == IterationOrder.BACKWARD
        for operation in step.operations:
            linker.operation(operation)
    before = [Pass(spread, linker.transfers(load, True), 1) for load in _nonempty(loads)]
    after = [Pass(spread, linker.transfers(store, False), 1) for store in _nonempty(stores)]
    linker.steps.append(len(linker.operations))
    return linker.program([*before, *passes, *after], passes, len(before), choice)


def _nonempty(transfers: list[Transfer]) -> list[list[Transfer]]:
    return [transfers] if transfers else []


class _Linker:
    def __init__(
        self,
        buffer_shapes: list[tuple[int, int]],
        scheduler: Scheduler,
        stored: Stored,
    ) -> None:
        self.buffer_shapes, self.inspection, self.stored = (
            buffer_shapes,
            scheduler.inspection,
            stored,
        )
        self.numberings = self.inspection.blocking.numberings
        self.words: list[int] = []
        self.relocated: list[int] = []
        self.targets: list[int] = []
        self.steps: list[int] = []
        self.operations: list[int] = []
        self.faults: list[tuple[str, Any]] = []
        self.kept: list[Any] = [self.inspection]
        self.scratch_bytes = codegen.SCRATCH_HEADER

    def address(self, slot: int) -> None:
        self.relocated.append(len(self.words))
        self.targets.append(slot)
        self.words.append(0)

    def transfers(self, transfers: list[Transfer], inward: bool) -> int:
        self.steps += len(self.operations), False
        for slot, host in transfers:
            _, order, position = self.numberings[self.buffer_shapes[slot][0]].addresses
            ends = (len(self.buffer_shapes) + host, slot)
            self.gather(slot, *((order, *ends) if inward else (position, *ends[::-1])))
        return len(self.steps) // 2 - 1

    def gather(self, like: int, index: int, source: int, target: int) -> None:
        size, row_bytes = self.buffer_shapes[like]
        kernel, width = gather_kernel(row_bytes)
        self.operations.append(len(self.words))
        self.faults.append(("", ()))
        self.words += kernel, self.numberings[size].addresses[0], index
        self.address(source)
        self.address(target)
        self.words.append(width)

    def operation(self, operation: Operation) -> None:
        call, words = operation.call, self.words
        if call is None:
            self.gather(operation.slots[0], 0, *operation.slots)
            return
        kernel = call.kernel
        self.operations.append(len(words))
        self.faults.append((call.where, kernel.loop.errors))
        words += kernel.address, *self.numberings[call.size].addresses[:2]
        for number, slot in enumerate(operation.slots):
            if number in call.tables:
                self.kept.append(table := np.ascontiguousarray(call.tables[number]))
                words += table.ctypes.data, len(table)
            else:
                self.address(slot)
        for kind, scalar in zip(kernel.scalar_kinds, call.scalars, strict=True):
            if kind in "fc":
                words += _TWO_WORDS.unpack(_TWO_REALS.pack(scalar.real, scalar.imag))
            else:
                words += (int(scalar) + 2**63) % 2**64 - 2**63, 0
        self.structures(call)

    def structures(self, call: Call) -> None:
        kernel, inspection = call.kernel, self.inspection
        if call.matrices:
            for pair in call.products():
                self.kept.append(matrix := self.stored[pair])
                self.words.append(matrix.address)
            sums = inspection.longest_batch * kernel.sum_bytes
            sums += codegen.SCRATCH_HEADER + codegen.SCRATCH_SLACK * len(call.matrices)
            self.scratch_bytes = max(self.scratch_bytes, sums)
        if call.maps is not None:
            self.words += inspection.tables[call.maps.key].words
        if kernel.loop.reductions:
            batches = inspection.blocking.block_batches[-1]
            call.partials = [np.empty(batches, dtype_of(r.type)) for r in kernel.loop.reductions]
            self.kept.append(call.partials)
            self.words += (partials.ctypes.data for partials in call.partials)

    def program(
        self, everything: list[Pass], passes: list[Pass], skip: int, choice: Choice
    ) -> Program:
        steps_at = worker.HEADER + worker.PASS_WORDS * len(everything)
        operations_at = steps_at + len(self.steps)
        words_at = operations_at + len(self.operations)
        stride = -(-self.scratch_bytes // 4096) * 4096
        header = [0] * worker.HEADER
        header[worker.PASSES], header[worker.THREADS] = len(everything), choice.threads
        header[worker.STEPS], header[worker.OPERATIONS] = steps_at, operations_at
        header[worker.BATCHES] = self.inspection.blocking.block_batches.ctypes.data
        header[worker.SCRATCH_BYTES] = stride
        state, tasks = words_at + len(self.words) + worker.STATE_STRIDE, 0
        for schedule, first_step, _ in everything:
            header += schedule.address, first_step, state, tasks
            state += worker.STATE_STRIDE * (schedule.tiles + 1)
            tasks += len(schedule.task_step)
        template = np.zeros(state, np.int64)
        filled = header + self.steps + [at + words_at for at in self.operations] + self.words
        template[: len(filled)] = filled
        relocated = np.array([worker.SCRATCH - words_at, *self.relocated]) + words_at
        return Program(
            template,
            (relocated, np.array([-1, *self.targets])),
            choice,
            passes,
            self.faults,
            stride * choice.threads,
            tasks,
            sum(len(each.schedule.task_step) for each in everything[:skip]),
            [*self.kept, everything],
        )
