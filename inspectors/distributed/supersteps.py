"""Cut the steps of a chain into supersteps that each need one halo exchange.

A value *holds* to depth d if it is right on a rank's own rows and on the ghosts up to d hops from
them. A loop that reads its neighbours holds to one level less than what it reads.
"""

from collections.abc import Iterator
from typing import NamedTuple

from sparsetile.inspectors.tiling.steps import NO_SLOT, Operation, Step
from sparsetile.kernels.ir.accesses import FAR_READ, WRITES


class Superstep(NamedTuple):
    steps: list[Step]
    stale: dict[int, int]
    """The slots to exchange first, and to what depth."""
    reaches: list[list[int]]
    """For each operation of each step, the depth to which it must run."""


def supersteps_of(steps: list[Step], holds: list[int], depth: int) -> Iterator[Superstep]:
    """`holds` has the depth to which each slot holds, and is kept up to date."""
    first = 0
    while first < len(steps):
        last = _end(steps, first, depth)
        needed, reaches = _needs(steps[first:last])
        stale = {slot: reach for slot, reach in sorted(needed.items()) if reach > holds[slot]}
        for slot, reach in stale.items():
            holds[slot] = reach
        for step, of_step in zip(steps[first:last], reaches, strict=True):
            for operation, reach in zip(step.operations, of_step, strict=True):
                for slot in _written(operation):
                    holds[slot] = reach
        yield Superstep(steps[first:last], stale, reaches)
        first = last


def _end(steps: list[Step], first: int, depth: int) -> int:
    """The first step that would be more than `depth` hops from the values before `first`."""
    hops: dict[int, int] = {}
    for number in range(first, len(steps)):
        for operation in steps[number].operations:
            most = max((hops.get(slot, 0) + hop for slot, hop in _read(operation)), default=0)
            if operation.call is not None and operation.call.tables:
                most = max(most, 1)  # it may read entries, which the last level lacks
            if most > depth:
                return number
            hops.update(dict.fromkeys(_written(operation), most))
    return len(steps)


def _needs(steps: list[Step]) -> tuple[dict[int, int], list[list[int]]]:
    """Work back from the end, where only the rank's own rows count."""
    needed: dict[int, int] = {}
    reaches: list[list[int]] = []
    for step in reversed(steps):
        reaches.append([])
        for operation in reversed(step.operations):
            reach = max([needed.pop(slot, 0) for slot in _written(operation)], default=0)
            for slot, hop in _read(operation):
                needed[slot] = max(needed.get(slot, 0), reach + hop)
            reaches[-1].insert(0, reach)
    return needed, reaches[::-1]


def _read(operation: Operation) -> list[tuple[int, int]]:
    """Slots, each with 1 if it is read in other rows. One that is partly written counts as read."""
    call, slots, modes, *_ = operation
    if call is None:
        return [(slots[0], 0)]
    uses = zip(slots, modes, call.inputs, strict=True)
    return [(slot, int(bool(mode & FAR_READ))) for slot, mode, given in uses if given is not None]


def _written(operation: Operation) -> list[int]:
    pairs = zip(operation.slots, operation.modes, strict=True)
    return [slot for slot, mode in pairs if mode & WRITES and slot != NO_SLOT]
