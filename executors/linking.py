"""Programs that serve every queue of one structure, whatever its scalars and arrays.

A loop with a convergence test or a dot product runs the same few queues again and again, and to
arrange and link one costs more than to run it on a small matrix.
"""

import math
import struct
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsetile.executors import worker
from sparsetile.executors.program import Program, Stored, Transfer, link
from sparsetile.inspectors.tiling.schedule import Schedule
from sparsetile.inspectors.tiling.scheduler import Choice, Pass, Scheduler
from sparsetile.inspectors.tiling.steps import Arrangement, Step
from sparsetile.kernels.chain import Call, Value
from sparsetile.runtime.arrays import address_of

# An operation starts with its kernel and its numbering. Its arrays and scalars follow.
_LEADING_WORDS = 3
_TWO_REALS, _TWO_WORDS = struct.Struct("dd"), struct.Struct("qq")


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
            parts += (
                call.kernel,
                call.size,
                call.where,
                call.iteration_order,
                call.iteration - first,
            )
            parts.append(call.maps and call.maps.key)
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
        """The scalars of the calls, then the addresses of new arrays for their partial results."""
        words = _scalar_words(calls) if self.is_reusable else []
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
    calls = queue.calls
    loaded = [value for value, _ in chain.sources if not value.buffer]
    transfers = [Transfer(chain.slot_of[v], k) for k, v in enumerate(loaded + queue.outputs)]
    loads, stores = transfers[: len(loaded)], transfers[len(loaded) :]

    program = link(
        chain.steps, chain.buffer_shapes, loads, stores, scheduler, choice, passes, stored
    )

    # Tables are the user's own arrays, whose addresses are part of the program.
    is_reusable = not any(call.tables for call in calls)
    if is_reusable:
        program = _opened(program, chain.steps, calls, len(chain.buffer_shapes) + len(transfers))
    number_of = {value: number for number, value in enumerate(queue.values)}
    partials = {
        number: [(len(array), array.dtype) for array in call.partials]
        for number, call in enumerate(calls)
        if call.partials and is_reusable
    }
    return Linked(
        program,
        [size * row_bytes for size, row_bytes in chain.buffer_shapes] + [program.scratch_bytes],
        [chain.slot_of[value] for value in queue.values],
        [number_of[value] for value, _ in chain.sources if value.buffer],
        [number_of[value] for value in loaded],
        partials,
        sum(call.cost for call in calls),
        any(call.kernel.may_not_end for call in calls),
        is_reusable,
    )


def _opened(program: Program, steps: list[Step], calls: list[Call], addresses: int) -> Program:
    """The program with its scalars and partial results given at each run, as addresses are."""
    template = program.template
    places: list[int] = []
    operations = [operation for step in steps for operation in step.operations]
    starts = template[template[worker.OPERATIONS] :][: len(operations)].tolist()
    for start, operation in zip(starts, operations, strict=True):
        if operation.call is not None:
            first = start + _LEADING_WORDS + len(operation.slots)
            places += range(first, first + 2 * len(operation.call.scalars))
    partials = [array.ctypes.data for call in calls for array in call.partials]
    if partials:
        places += np.flatnonzero(np.isin(template, partials)).tolist()
    if template[places].tolist() != _scalar_words(calls) + partials:
        raise AssertionError("the linker has put the scalars in other words")
    words, sources = program.relocations
    relocations = (
        np.concatenate([words, np.array(places, np.int64)]),
        np.concatenate([sources, addresses + np.arange(len(places))]),
    )
    return replace(program, relocations=relocations)


def _scalar_words(calls: list[Call]) -> list[int]:
    words: list[int] = []
    for call in calls:
        if call.scalars:
            for kind, scalar in zip(call.kernel.scalar_kinds, call.scalars, strict=True):
                if kind in "fc":
                    words += _TWO_WORDS.unpack(_TWO_REALS.pack(scalar.real, scalar.imag))
                else:
                    words += (int(scalar) + 2**63) % 2**64 - 2**63, 0
    return words
