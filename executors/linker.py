"""Link steps, schedules and kernels into a program."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.evaluator import evaluate
from sparsetile.executors.program import Program
from sparsetile.executors.transfers import transfer_kernel
from sparsetile.inspectors.tiling.scheduler import Choice, Pass, Scheduler
from sparsetile.inspectors.tiling.steps import NO_SLOT, Operation, Step
from sparsetile.kernels import fusion
from sparsetile.kernels.backend import convention, modules
from sparsetile.kernels.backend.convention import (
    FormulaRecord,
    GatherRecord,
    PassRecord,
    ScatterRecord,
    StepRecord,
)
from sparsetile.kernels.chain import Call, IterationOrder, ProductType
from sparsetile.kernels.formats.matrices import Matrix
from sparsetile.kernels.formats.storage import StoredMatrix
from sparsetile.kernels.formulas import CONSTANT, COPY, EXIT, TOTALS, Evaluation, Formulas
from sparsetile.kernels.ir.accesses import WRITES
from sparsetile.kernels.ir.scalar_types import dtype_of
from sparsetile.kernels.maps import Tables
from sparsetile.kernels.support.limits import usable_cpus

Stored = dict[tuple[Matrix, ProductType], StoredMatrix]

# To yield is to lose a time slice to any thread that spins, as BLAS's do. It only pays at once if
# our own threads outnumber the CPUs.
_FEW_SPINS, _MANY_SPINS = 100, 20_000
_GATHER = GatherRecord(*range(len(GatherRecord._fields)))
SCATTER = ScatterRecord(*range(len(ScatterRecord._fields)))
"""The place of each field."""
_READS_WORTH_A_LOOK = 4


class Transfer(NamedTuple):
    """Between a slot and one of the user's arrays, which are numbered after the slots."""

    slot: int
    host: int


def link(
    steps: list[Step],
    buffer_shapes: list[tuple[int, int]],
    loads: list[Transfer],
    stores: list[Transfer],
    scheduler: Scheduler,
    choice: Choice,
    passes: list[Pass],
    stored: Stored,
    formulas: Formulas | None = None,
) -> Program:
    """The job loads, then runs the steps, then stores. Each call gets arrays for its partials."""
    linker = Linker(buffer_shapes, scheduler, stored)
    linker.first_output = len(loads)
    for step in steps:
        linker.step(step)
    linker.verdicts()
    linker.formulas(formulas, steps)
    before, after = linker.spread(loads, stores, choice)
    return linker.program(before, passes, after, choice)


class Linker:
    """Collects the parts of a job. Until `program`, places count from the start of `words`."""

    def __init__(
        self, buffer_shapes: list[tuple[int, int]], scheduler: Scheduler, stored: Stored
    ) -> None:
        self.buffer_shapes, self.stored = buffer_shapes, stored
        self.scheduler, self.inspection = scheduler, scheduler.inspection
        self.numberings = self.inspection.blocking.numberings
        self.words: list[int] = []
        """Each operation's kernel and arguments."""
        self.relocations: dict[int, int] = {}
        """The slot or host whose address each of these places takes."""
        self.pointers: dict[int, int | None] = {}
        """The place whose address each of these takes. None is the start of the job."""
        self.scalars: list[int] = []
        self.partials: list[int] = []
        self.constants: list[int] = []
        self.calls: list[tuple[Call, int]] = []
        """Each with the place of its arguments."""
        self.readers: dict[int, list[int]] = {}
        """For each slot, the places that take the address of its verdicts."""
        self.written: set[int] = set()
        self.evaluations: dict[int, Pass] = {}
        """By the step that each comes before."""
        self.steps: list[StepRecord] = []
        self.operations: list[int] = []
        self.faults: list[tuple[str, Any]] = []
        self.kept: list[Any] = [self.inspection]
        self.scratch_bytes = convention.SCRATCH_HEADER
        self.first_output = 0
        """The number of the first host that is an output. The loaded ones come before it."""

    def step(self, step: Step) -> None:
        first = len(self.operations)
        for operation in step.operations:
            if operation.scattered:
                self.scatter(operation.scattered, *operation.slots)
            elif operation.output is None:
                self.operation(operation)
            else:
                self.store(operation.slots[0], self.first_output + operation.output)
            if operation.call:
                self.calls.append((operation.call, self.operations[-1] + 1))
            modes = zip(operation.slots, operation.modes, strict=True)
            self.written.update(slot for slot, mode in modes if mode & WRITES)
        self.end_step(first, step.iteration_order == IterationOrder.BACKWARD)

    def scatter(self, pair: tuple[Matrix, ProductType], x: int, outbox: int) -> None:
        matrix = self.stored[pair]
        at = self.add(matrix.scatter_code, ScatterRecord(matrix.address, x=0, sums=0))
        self.relocations |= {at + SCATTER.x: x, at + SCATTER.sums: outbox}
        self.scratch_bytes = max(self.scratch_bytes, matrix.scratch_bytes)

    def verdicts(self) -> None:
        """After the steps: a byte a batch for each vector that many products' loops only read."""
        for slot, places in self.readers.items():
            if slot not in self.written and len(places) >= _READS_WORTH_A_LOOK:
                self.pointers |= dict.fromkeys(places, len(self.words))
                self.words += [0] * (self.inspection.blocking.block_batches[-1] // 8 + 1)

    def store(self, slot: int, host: int) -> None:
        order, _ = self.transfer_indices(slot)
        self.transfer(slot, order, slot, len(self.buffer_shapes) + host, scatters=True)

    def formulas(self, formulas: Formulas | None, steps: list[Step]) -> None:
        """After the steps: a word for each formula, and a pass of one task for each evaluation."""
        if formulas is None:
            return
        results, constants = len(self.words), iter(convention.real_words(formulas.constants))
        for instruction in formulas.instructions:
            if is_constant := instruction.operation == CONSTANT:
                self.constants.append(len(self.words))
            self.words.append(next(constants) if is_constant else 0)
        alone = self.scheduler.schedule("serial", 1, (IterationOrder.ANY,))
        for number, step in enumerate(steps):
            if step.evaluation:
                self.evaluations[number] = Pass(alone, len(self.steps), 1)
                self.evaluation(step.evaluation, results)

    def evaluation(self, evaluation: Evaluation, results: int) -> None:
        """Append its step. The words of the formulas start at `results`."""
        at = self.add(modules.address_of(evaluate), [0])
        records, results = [], results - at
        for number, (operation, first, second, _) in evaluation.instructions.items():
            if operation in TOTALS.values():
                call, arguments = self.calls[first]
                partials = arguments + call.kernel.arguments.partials[0] - at
                records.append(FormulaRecord(operation, results + number, partials, second))
            elif operation != CONSTANT:
                places = results + number, results + first, results + second
                records.append(FormulaRecord(operation, *places))
        for formula, number, scalar in evaluation.arguments:
            call, arguments = self.calls[number]
            target = arguments + call.kernel.arguments.scalars[scalar][0] - at
            records.append(FormulaRecord(COPY, target, results + formula, results + formula))
        records += [FormulaRecord(EXIT, 0, results + f, k) for k, f in evaluation.exits.items()]
        self.words[at] = len(records)
        self.words += itertools.chain(*records)
        self.end_step(len(self.operations) - 1)

    def spread(
        self, loads: list[Transfer], stores: list[Transfer], choice: Choice
    ) -> tuple[list[Pass], list[Pass]]:
        """The passes before and after the steps."""
        executor = "serial" if choice.threads == 1 else "doall"
        spread = self.scheduler.schedule(executor, choice.threads, (IterationOrder.ANY,))
        before = [Pass(spread, self.transfers(loads, inward=True), 1)] if loads else []
        return before, [Pass(spread, self.transfers(stores, inward=False), 1)] if stores else []

    def end_step(self, first_operation: int, backward: bool = False) -> None:
        self.steps.append(StepRecord(first_operation, len(self.operations), backward))

    def add(self, kernel: int, arguments: Iterable[int], where: str = "", errors: Any = ()) -> int:
        """Append an operation, and return the place of its first argument."""
        self.operations.append(len(self.words))
        self.faults.append((where, errors))
        self.words += kernel, *arguments
        return self.operations[-1] + 1

    def transfers(self, transfers: list[Transfer], inward: bool) -> int:
        """Append a step that renumbers arrays, and return its number."""
        first = len(self.operations)
        for slot, host in transfers:
            order, position = self.transfer_indices(slot)
            ends = (len(self.buffer_shapes) + host, slot)
            self.transfer(slot, *((order, *ends) if inward else (position, *ends[::-1])))
        self.end_step(first)
        return len(self.steps) - 1

    def transfer_indices(self, slot: int) -> tuple[int, int]:
        _, order, position = self.numberings[self.buffer_shapes[slot][0]].addresses
        return order, position

    def transfer(
        self, like: int, indices: int, source: int, target: int, scatters: bool = False
    ) -> None:
        size, row_bytes = self.buffer_shapes[like]
        kernel, width = transfer_kernel(row_bytes, scatters)
        starts, _, _ = self.numberings[size].addresses
        at = self.add(kernel, GatherRecord(starts, indices, source=0, target=0, width=width))
        self.relocations |= {at + _GATHER.source: source, at + _GATHER.target: target}

    def operation(self, operation: Operation) -> None:
        call, words = operation.call, self.words
        if call is None:
            self.transfer(operation.slots[0], 0, operation.slots[0], operation.slots[1])
            return
        kernel, places = call.kernel, call.kernel.arguments
        code = fusion.code_of(call, [self.stored[pair] for pair in call.products()])
        at = self.add(code, [0] * places.size, call.where, kernel.loop.errors)
        starts, order, _ = self.numberings[call.size].addresses
        words[at + places.batch_starts], words[at + places.order] = starts, order
        for number, slot in enumerate(operation.slots):
            if number in call.tables:
                self.kept.append(table := np.ascontiguousarray(call.tables[number]))
                words[at + places.arrays[number]] = table.ctypes.data
                words[at + places.lengths[number]] = len(table)
            else:
                self.relocations[at + places.arrays[number]] = slot
        reads = [operation.slots[product.array] for product in kernel.loop.products]
        for number, place in enumerate(places.operands):
            outbox = operation.outboxes[number] if operation.outboxes else NO_SLOT
            self.relocations[at + place] = reads[number] if outbox == NO_SLOT else outbox
        if call.matrices and call.matrices[0].entries >= fusion.LEAST_ENTRIES:
            for number, place in places.verdicts.items():
                self.readers.setdefault(operation.slots[number], []).append(at + place)
        scalars = convention.scalar_words(kernel.scalar_kinds, call.scalars)
        for place, word in zip(itertools.chain(*places.scalars), scalars, strict=True):
            words[at + place] = word
            self.scalars.append(at + place)
        self.structures(call, at)

    def structures(self, call: Call, at: int) -> None:
        """Fill in the matrices, index tables and partial results of the arguments from `at` on."""
        kernel, places, inspection = call.kernel, call.kernel.arguments, self.inspection
        if call.matrices:
            for place, pair in zip(places.matrices, call.products(), strict=True):
                self.matrix(at + place, pair)
            sums = inspection.longest_batch * kernel.sum_bytes
            sums += convention.SCRATCH_HEADER + convention.SCRATCH_SLACK * len(call.matrices)
            self.scratch_bytes = max(self.scratch_bytes, sums)
        if call.maps is not None:
            for place, address in self.tables(call).words(places):
                self.words[at + place] = address
        if kernel.loop.reductions:
            batches = inspection.blocking.block_batches[-1]
            call.partials = [np.empty(batches, dtype_of(r.type)) for r in kernel.loop.reductions]
            self.kept.append(call.partials)
            for place, partials in zip(places.partials, call.partials, strict=True):
                self.words[at + place] = partials.ctypes.data
                self.partials.append(at + place)

    def matrix(self, place: int, pair: tuple[Matrix, ProductType]) -> None:
        self.kept.append(matrix := self.stored[pair])
        self.words[place] = matrix.address

    def tables(self, call: Call) -> Tables:
        return self.inspection.tables[call.maps and call.maps.key]

    def program(
        self, before: list[Pass], passes: list[Pass], after: list[Pass], choice: Choice
    ) -> Program:
        everything = [*before, *passes, *after, *self.evaluations.values()]
        # The trace has the passes in that order. They run with the evaluations in between.
        turns: list[float] = [*range(len(everything) - len(self.evaluations))]
        turn_of = {each.first_step: len(before) + k for k, each in enumerate(passes)}
        turns += [turn_of[step] - 0.5 for step in self.evaluations]
        steps = [*itertools.chain(*self.steps)]
        steps_at = convention.HEADER + len(PassRecord._fields) * len(everything)
        operations_at = steps_at + len(steps)
        words_at = operations_at + len(self.operations)
        stride = -(-self.scratch_bytes // 4096) * 4096
        header = [0] * convention.HEADER
        header[convention.PASSES], header[convention.THREADS] = len(everything), choice.threads
        header[convention.STEPS], header[convention.OPERATIONS] = steps_at, operations_at
        header[convention.BATCHES] = self.inspection.blocking.block_batches.ctypes.data
        header[convention.SCRATCH_BYTES] = stride
        header[convention.STOPPABLE] = len(everything) - len(after)
        header[convention.SPINS] = _MANY_SPINS if choice.threads <= usable_cpus() else _FEW_SPINS
        state, tasks = words_at + len(self.words) + convention.STATE_STRIDE, 0
        records = {}
        for turn, (schedule, first_step, _) in zip(turns, everything, strict=True):
            records[turn] = PassRecord(schedule.address, state, tasks, first_step)
            state += convention.STATE_STRIDE * (schedule.tiles + 1)
            tasks += len(schedule.task_step)
        header += (word for turn in sorted(turns) for word in records[turn])
        template = np.zeros(state, np.int64)
        for place, to in self.pointers.items():
            self.words[place] = 0 if to is None else 8 * (words_at + to)
        filled = header + steps + [at + words_at for at in self.operations] + self.words
        template[: len(filled)] = filled
        relocated = np.array([convention.SCRATCH - words_at, *self.relocations]) + words_at
        return Program(
            template,
            (relocated, np.array([-1, *self.relocations.values()])),
            np.array([*self.pointers]) + words_at if self.pointers else None,
            [at + words_at for at in self.scalars + self.partials + self.constants],
            choice,
            passes,
            self.faults,
            stride * choice.threads,
            tasks,
            sum(len(each.schedule.task_step) for each in before),
            [*self.kept, everything],
        )
