"""Give each value of a chain a buffer, and fuse its calls into steps.

The operations of a step run back to back on one block, then on the next. So a step ends before an
operation that could meet an earlier one in another block, and at each barrier of the formulas.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sparsetile.kernels.chain import Call, IterationOrder, ProductType, Value
from sparsetile.kernels.formats.matrices import Matrix
from sparsetile.kernels.formulas import Evaluation, Formulas
from sparsetile.kernels.ir.accesses import FAR, FAR_READ, FAR_WRITE, READ, WRITE, WRITES

NO_SLOT = -1
_COPY_MODES, _SCATTER_MODES = (READ, WRITE), (FAR_READ, WRITE)

Product = tuple[Matrix, ProductType]


class Operation(NamedTuple):
    call: Call | None
    """None copies the first slot to the second, or else to an `output`."""
    slots: list[int]
    modes: tuple[int, ...]
    output: int | None = None
    """The number of an array of the user's."""
    scattered: Product | None = None
    """If given, it is no copy, but the first half of this product: from x to an outbox."""
    outboxes: tuple[int, ...] = ()
    """The slot that each of the call's products collects, or `NO_SLOT`. Empty if none does."""


@dataclass(slots=True)
class Step:
    iteration: int
    operations: list[Operation] = field(default_factory=list)
    iteration_order: IterationOrder = IterationOrder.ANY
    evaluation: Evaluation | None = None
    """It comes before this step, and after all of the earlier ones."""

    @property
    def scatters(self) -> bool:
        """Whether it only fills outboxes. The next step then writes nothing that this one reads."""
        return self.operations[0].scattered is not None

    @property
    def cost(self) -> float:
        """In matrix entries."""
        return sum(operation.call.cost for operation in self.operations if operation.call)


def spans_of(steps: list[Step]) -> list[tuple[int, list[Step]]]:
    """The steps from each evaluation to the next, with the number of the first."""
    cuts = [0, *(number for number, step in enumerate(steps) if step.evaluation), len(steps)]
    return [(first, steps[first:end]) for first, end in itertools.pairwise(cuts)]


class Arrangement:
    """Register allocation for a chain: each value gets a *slot*, and each slot a buffer at launch.

    A slot is reused after its value's last use, unless the value is `live`, that is, outlasts the
    chain. With `keeps_buffers`, the buffers that the chain starts from stay unchanged as well. A
    value that is `streamed` is written to those outputs as soon as it is made.
    """

    def __init__(
        self,
        calls: list[Call],
        live: set[Value],
        keeps_buffers: bool,
        formulas: Formulas | None = None,
        streamed: Mapping[Value, list[int]] | None = None,
    ) -> None:
        self._streamed = streamed or {}
        self.steps: list[Step] = []
        self.buffer_shapes: list[tuple[int, int]] = []
        """The set size and row bytes of each slot."""
        self.slot_of: dict[Value, int] = {}
        self.sources: list[tuple[Value, int]] = []
        """Values that the chain starts from, with their slots."""
        self._free: dict[tuple[int, int], list[int]] = defaultdict(list)
        self._modes: dict[int, int] = {}
        self._is_open = False
        """Whether another operation may join the last step."""
        self._last_use: dict[Value, int] = {}
        for number, call in enumerate(calls):
            for value in call.inputs:
                if value is not None:
                    if value not in self._last_use and (value.buffer or value.host is not None):
                        self.source(value)
                    self._last_use[value] = number
        kept = (value for value, _ in self.sources if keeps_buffers and value.buffer)
        self._last_use |= dict.fromkeys((*live, *kept), len(calls))
        evaluations = formulas.evaluations() if formulas else {}
        held = self._hold_for_exits(formulas, len(calls)) if formulas else {}
        for number, call in enumerate(calls):
            if (evaluation := evaluations.get(number)) is None:
                self._place(number, call)
                continue
            self._release({v: self.slot_of[v] for v in held[number] if v in self.slot_of})
            first, self._is_open = len(self.steps), False
            self._place(number, call)
            self.steps[first].evaluation = evaluation

    def _hold_for_exits(self, formulas: Formulas, end: int) -> dict[int, list[Value]]:
        """For each barrier, the values that are only needed up to there in case the job ends."""
        held = defaultdict(list)
        for _, after, values in reversed(formulas.exits):
            if barrier := formulas.barrier_after(after):
                for value in values:
                    if self._last_use.get(value, -1) < barrier:
                        self._last_use[value] = end
                        held[barrier].append(value)
        return held

    def split_products(self, outboxes: Mapping[Product, tuple[int, int]]) -> None:
        """Before each step with these products, put one that fills outboxes of the given shapes."""
        steps, slot_of = [], dict[Hashable, int]()
        for step in self.steps:
            first = Step(step.iteration, evaluation=step.evaluation)
            for number, operation in enumerate(step.operations):
                call, slots = operation.call, []
                if call is None or outboxes.keys().isdisjoint(call.products()):
                    continue
                for pair, product in zip(call.products(), call.kernel.loop.products, strict=True):
                    if pair not in outboxes:
                        slots.append(NO_SLOT)
                        continue
                    # Another pattern would cut even an outbox of this shape into other parts.
                    key = pair[0].pattern_key, outboxes[pair], len(first.operations)
                    if key not in slot_of:
                        slot_of[key] = len(self.buffer_shapes)
                        self.buffer_shapes.append(outboxes[pair])
                    slots.append(slot_of[key])
                    ends = [operation.slots[product.array], slots[-1]]
                    first.operations.append(Operation(None, ends, _SCATTER_MODES, scattered=pair))
                step.operations[number] = operation._replace(outboxes=tuple(slots))
            if first.operations:
                steps.append(first)
                step.evaluation = None
            steps.append(step)
        self.steps = steps

    def source(self, value: Value) -> int:
        slot = self.slot_of[value] = self._new_slot(value)
        self.sources.append((value, slot))
        return slot

    def _new_slot(self, value: Value) -> int:
        self.buffer_shapes.append(value.buffer_shape)
        return len(self.buffer_shapes) - 1

    def _place(self, number: int, call: Call) -> None:
        modes, inputs = call.kernel.accesses.modes, call.inputs
        slots = [NO_SLOT if value is None else self.slot_of[value] for value in inputs]
        dying = {v: self.slot_of[v] for v in inputs if v and self._last_use[v] == number}
        for k, (given, made) in enumerate(zip(inputs, call.outputs, strict=True)):
            if given is not None and made is not None:
                if given in dying and inputs.count(given) == 1:
                    del dying[given]
                else:
                    slots[k] = self._copy(slots[k], made, call.iteration)
        self._is_open &= not call.stands_alone
        self._open(call.iteration, call.iteration_order, slots, modes)
        self._is_open = not call.stands_alone
        if call.kernel.may_overwrite:
            self._release(dying)
        for k, made in enumerate(call.outputs):
            if made is not None:
                if inputs[k] is None:
                    slots[k] = self._take(made)
                self.slot_of[made] = slots[k]
                if made not in self._last_use:
                    dying[made] = slots[k]
        self._release(dying)
        self.steps[-1].operations.append(Operation(call, slots, modes))
        for made in filter(None, call.outputs if self._streamed else ()):
            for output in self._streamed.get(made, ()):
                store = Operation(None, [self.slot_of[made]], (READ,), output)
                self._open(call.iteration, IterationOrder.ANY, store.slots, store.modes)
                self.steps[-1].operations.append(store)

    def _copy(self, source: int, value: Value, iteration: int) -> int:
        self._open(iteration, IterationOrder.ANY, [source, NO_SLOT], _COPY_MODES)
        target = self._take(value)
        self.steps[-1].operations.append(Operation(None, [source, target], _COPY_MODES))
        return target

    def _open(
        self, iteration: int, order: IterationOrder, slots: list[int], modes: tuple[int, ...]
    ) -> None:
        """Start a new step unless these accesses can join the last, and note them."""
        joins = self._is_open and not (order and self.steps[-1].iteration_order)
        seen = self._modes
        for slot, mode in zip(slots, modes, strict=True):
            if joins and (earlier := seen.get(slot)):
                joins = not (
                    (earlier | mode) & FAR_WRITE
                    or (earlier & FAR_READ and mode & WRITES)
                    or (mode & FAR_READ and earlier & WRITES)
                )
        if not joins:
            self.steps.append(Step(iteration))
            seen.clear()
            self._is_open = True
        if order:
            self.steps[-1].iteration_order = order
        for slot, mode in zip(slots, modes, strict=True):
            if slot != NO_SLOT:
                seen[slot] = seen.get(slot, 0) | mode

    def _take(self, value: Value) -> int:
        """A slot to write in this step: the latest freed, which is the likeliest to be cached."""
        free = self._free[value.buffer_shape]
        for k in reversed(range(len(free))):
            if not self._modes.get(free[k], 0) & FAR:
                slot = free.pop(k)
                break
        else:
            slot = self._new_slot(value)
        self._modes[slot] = self._modes.get(slot, 0) | WRITE
        return slot

    def _release(self, values: dict[Value, int]) -> None:
        while values:
            value, slot = values.popitem()
            self._free[value.buffer_shape].append(slot)
