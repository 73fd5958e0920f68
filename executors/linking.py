"""Programs that serve every queue of one structure, whatever its scalars and arrays.

A loop with a convergence test or a dot product runs the same few queues again and again, and to
arrange and link one costs more than to run it on a small matrix.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.executors.program import Program, Stored, Transfer, link
from sparsetile.inspectors.tiling.schedule import Schedule
from sparsetile.inspectors.tiling.scheduler import Choice, Pass, Scheduler
from sparsetile.inspectors.tiling.steps import Arrangement
from sparsetile.kernels.backend.convention import scalar_words
from sparsetile.kernels.chain import Call, Value
from sparsetile.runtime.arrays import address_of


class Queue:
    """Calls, with their values numbered in the order of their first use."""

    __slots__ = ("calls", "live", "outputs", "structure", "undoable", "values")

    def __init__(
        self,
        calls: list[Call],
        live: set[Value],
        outputs: list[Value],
        undoable: bool,
        stored: Stored,
    ) -> None:
        self.calls, self.live, self.outputs, self.undoable = calls, live, outputs, undoable
        numbers: dict[Any, int] = {None: -1}
        parts: list[Any] = []
        number = numbers.setdefault
        first = calls[0].iteration if calls else 0
        for call in calls:
            parts += call.kernel, call.size, call.where, call.iteration_order
            parts += call.iteration - first, call.maps and call.maps.key
            if call.matrices:
                parts += [stored[pair] for pair in call.products()]
            for value in call.inputs + call.outputs:
                parts.append(number(value, len(numbers) - 1))
        written = tuple([number(value, len(numbers) - 1) for value in outputs])
        self.values: list[Value] = list(numbers)[1:]
        states = [(v.buffer_shape, not v.buffer, v.host is None, v in live) for v in self.values]
        self.structure: Hashable = tuple(parts), written, tuple(states), undoable
        """All that `linked` looks at."""


@dataclass(frozen=True, eq=False)
class Linked:
    """Its program takes the addresses of slots and of hosts, then `words`, then the scratch."""

    program: Program
    slot_bytes: list[int]
    """The last is that of the scratch memory."""
    slots: list[int]
    """The slot of each value of the queue."""
    resident: list[int]
    """The values that start in a buffer."""
    loaded: list[int]
    """Those that start in an array. These are the first hosts, and the outputs are the rest."""
    partials: dict[int, list[tuple[int, Any]]]
    """For each call with reductions, the length and type of each."""
    cost: float
    may_not_end: bool
    is_reusable: bool

    def words(self, calls: list[Call]) -> list[int]:
        """The program's `variables`: the calls' scalars, then new arrays for their partials."""
        words: list[int] = []
        for call in calls if self.is_reusable else ():
            if call.scalars:
                words += scalar_words(call.kernel.scalar_kinds, call.scalars)
        for number, kinds in self.partials.items():
            made = calls[number].partials = [np.empty(length, dtype) for length, dtype in kinds]
            words += map(address_of, made)
        return words


def arranged(queue: Queue) -> Arrangement:
    """A slot for each value, and the calls fused into steps."""
    chain = Arrangement(queue.calls, queue.live, queue.undoable)
    for value in queue.outputs:
        if value not in chain.slot_of:
            chain.source(value)
    return chain


def scheduled(
    queue: Queue, chain: Arrangement, scheduler: Scheduler, affinity: dict[Schedule, Schedule]
) -> tuple[Choice, list[Pass]]:
    """An executor, and the task graph of each pass. Renumbering the vectors counts as work."""
    moved = [value for value, _ in chain.sources if not value.buffer] + queue.outputs
    cost = sum(call.cost for call in queue.calls) + 2 * sum(math.prod(v.shape) for v in moved)
    choice = scheduler.choose(chain.steps, cost)
    passes = scheduler.passes(chain.steps, choice)
    return choice, [p._replace(schedule=affinity.get(p.schedule, p.schedule)) for p in passes]


def linked(
    queue: Queue,
    chain: Arrangement,
    scheduler: Scheduler,
    choice: Choice,
    passes: list[Pass],
    stored: Stored,
) -> Linked:
    """The program of a queue, and how to give it the arrays of any queue of the same structure."""
    calls = queue.calls
    loaded = [value for value, _ in chain.sources if not value.buffer]
    transfers = [Transfer(chain.slot_of[v], k) for k, v in enumerate(loaded + queue.outputs)]
    loads, stores = transfers[: len(loaded)], transfers[len(loaded) :]

    shapes = chain.buffer_shapes
    program = link(chain.steps, shapes, loads, stores, scheduler, choice, passes, stored)

    # Tables are the user's own arrays, whose addresses are part of the program.
    is_reusable = not any(call.tables for call in calls)
    if is_reusable:
        program = program.taking_variables(len(shapes) + len(transfers))
    number_of = {value: number for number, value in enumerate(queue.values)}
    partials = {
        number: [(len(array), array.dtype) for array in call.partials]
        for number, call in enumerate(calls)
        if call.partials and is_reusable
    }
    return Linked(
        program,
        [size * row_bytes for size, row_bytes in shapes] + [program.scratch_bytes],
        [chain.slot_of[value] for value in queue.values],
        [number_of[value] for value, _ in chain.sources if value.buffer],
        [number_of[value] for value in loaded],
        partials,
        sum(call.cost for call in calls),
        any(call.kernel.may_not_end for call in calls),
        is_reusable,
    )
