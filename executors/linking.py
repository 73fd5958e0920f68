"""Programs that serve every queue of one structure, whatever its scalars and arrays.

A loop with a convergence test or a dot product runs the same few queues again and again, and to
arrange and link one costs more than to run it on a small matrix.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.executors.buffers import address_of
from sparsetile.executors.journal import Outline
from sparsetile.executors.linker import Stored, Transfer, link
from sparsetile.executors.program import Program
from sparsetile.executors.target import Work
from sparsetile.inspectors.tiling.scheduler import Choice, Pass, Scheduler
from sparsetile.inspectors.tiling.steps import Arrangement
from sparsetile.kernels.backend.convention import real_words, scalar_words
from sparsetile.kernels.chain import Value

Scheduled = tuple[Scheduler, Choice, list[Pass]]


def structure_of(work: Work, stored: Stored) -> tuple[list[Value], Hashable]:
    """The values in the order of their first use, and a key of all that `linked` looks at."""
    calls, live = work.calls, work.live
    numbers: dict[Any, int] = {None: -1}
    parts: list[Any] = []
    number = numbers.setdefault
    first = calls[0].iteration if calls else 0
    for call in calls:
        parts += call.kernel, call.size, call.where, call.iteration_order
        parts += call.iteration - first, call.stands_alone, call.maps and call.maps.key
        if call.matrices:
            parts += [stored[pair] for pair in call.products()]
        for value in call.inputs + call.outputs:
            parts.append(number(value, len(numbers) - 1))
    written = tuple([(number(v, len(numbers) - 1), v in work.streamed) for v, _ in work.outputs])
    values: list[Value] = list(numbers)[1:]
    states = [(v.buffer_shape, not v.buffer, v.host is None, v in live) for v in values]
    formulas = work.formulas and work.formulas.structure(numbers)
    return values, (tuple(parts), written, tuple(states), formulas, work.undoable, work.is_long)


@dataclass(frozen=True, eq=False)
class Linked:
    """Its program takes the addresses of slots and of hosts, then `words`, then the scratch."""

    program: Program
    slot_bytes: list[int]
    """The last is that of the scratch memory."""
    slots: list[int | None]
    """The slot of each value of the queue. None if it stays in one of the user's arrays."""
    loaded: list[int]
    """The values that start in an array. They are the first hosts; the outputs follow."""
    partials: dict[int, list[tuple[int, Any]]]
    """For each call with reductions, the length and type of each."""
    cost: float
    may_not_end: bool
    is_supervised: bool
    """Whether Ctrl-C may end it."""
    is_reusable: bool
    outline: Outline | None = None

    def words(self, work: Work) -> list[int]:
        """The program's `variables`. The calls get new arrays for their partials."""
        calls, words = work.calls, list[int]()
        if not self.is_reusable:
            return words
        for call in calls:
            if call.scalars:
                words += scalar_words(call.kernel.scalar_kinds, call.scalars)
        for number, kinds in self.partials.items():
            made = calls[number].partials = [np.empty(length, dtype) for length, dtype in kinds]
            words += map(address_of, made)
        return words + real_words(work.formulas.constants) if work.formulas else words


def linked(
    work: Work, values: list[Value], chain: Arrangement, schedule: Scheduled, stored: Stored
) -> Linked:
    """The program of some work, and how to give it the arrays of any work of that structure."""
    outputs = [value for value, _ in work.outputs]
    loaded = [value for value, _ in chain.sources if not value.buffer]
    transfers = [Transfer(chain.slot_of[v], k) for k, v in enumerate(loaded + outputs)]
    loads, stores = transfers[: len(loaded)], transfers[len(loaded) :]
    stores = [store for store, v in zip(stores, outputs, strict=True) if v not in work.streamed]

    shapes = chain.buffer_shapes
    program = link(chain.steps, shapes, loads, stores, *schedule, stored, work.formulas)
    number_of = {value: number for number, value in enumerate(values)}
    sizes = [size * row for size, row in shapes]
    slots = [None if value in work.streamed else chain.slot_of[value] for value in values]
    addresses = len(shapes) + len(transfers)
    return finished(program, work, addresses, sizes, slots, [number_of[v] for v in loaded])


def finished(
    program: Program,
    work: Work,
    addresses: int,
    slot_bytes: list[int],
    slots: list[int | None],
    loaded: list[int],
) -> Linked:
    """The program takes so many addresses of slots and hosts."""
    calls = work.calls
    # Tables are the user's own arrays, whose addresses are part of the program.
    is_reusable = not any(call.tables for call in calls)
    if is_reusable:
        program = program.taking_variables(addresses)
    partials = {
        number: [(len(array), array.dtype) for array in call.partials]
        for number, call in enumerate(calls)
        if call.partials and is_reusable
    }
    return Linked(
        program,
        [*slot_bytes, program.scratch_bytes],
        slots,
        loaded,
        partials,
        sum(call.cost for call in calls),
        any(call.kernel.may_not_end for call in calls),
        work.is_supervised,
        is_reusable,
    )
