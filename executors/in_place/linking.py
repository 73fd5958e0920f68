"""Link a program whose slots are the user's own arrays, wherever that is safe."""

from collections.abc import Container, Hashable
from typing import Any

import numpy as np

from sparsetile.executors.buffers import is_plain
from sparsetile.executors.linker import SCATTER, Linker, Stored, Transfer
from sparsetile.executors.linking import Linked, Scheduled, finished
from sparsetile.executors.target import Work
from sparsetile.inspectors.tiling.steps import Arrangement, Operation
from sparsetile.kernels.backend.convention import InPlaceRecord, ScatterRecord
from sparsetile.kernels.chain import Call, Value
from sparsetile.kernels.formats.matrices import Matrix
from sparsetile.kernels.ir.accesses import FAR

_RECORD = InPlaceRecord(*range(len(InPlaceRecord._fields)))
"""The place of each field."""


def is_read_in_place(value: Value) -> bool:
    return value.buffer is None and value.host is not None and is_plain(value.host)


def matrices_of(calls: list[Call]) -> dict[Matrix, int]:
    """Each matrix, numbered by its first use."""
    numbers: dict[Matrix, int] = {}
    for call in calls:
        for matrix in call.matrices:
            numbers.setdefault(matrix, len(numbers))
    return numbers


def arrays_of(calls: list[Call]) -> list[np.ndarray]:
    """Three for each matrix. They are the last hosts of the program."""
    sources = (matrix.source.arrays for matrix in matrices_of(calls) if matrix.source)
    return [arrays[k] for arrays in sources for k in (0, -2, -1)]


def aliasing_of(work: Work, values: list[Value], checked: Container[Matrix]) -> Hashable:
    """What `linked` looks at, beyond the structure of the queue."""
    numbers, hosts = matrices_of(work.calls), [id(value.host) for value in values]
    return (
        tuple([numbers[matrix] for call in work.calls for matrix in call.matrices]),
        tuple([matrix in checked for matrix in numbers]),
        tuple(map(is_read_in_place, values)),
        tuple([id(to) in work.new_arrays for _, to in work.outputs]),
        tuple([hosts.index(id(to)) if id(to) in hosts else None for _, to in work.outputs]),
    )


def linked(
    work: Work,
    values: list[Value],
    chain: Arrangement,
    schedule: Scheduled,
    stored: Stored,
    checked: Container[Matrix],
) -> Linked:
    """`checked` are the matrices whose indices an earlier job has found sound."""
    shapes, slot_of = chain.buffer_shapes, dict(chain.slot_of)
    loaded = [value for value, _ in chain.sources if not value.buffer]
    host_of = {slot_of[v]: k for k, v in enumerate(loaded) if is_read_in_place(v)}
    loads = [Transfer(slot_of[v], k) for k, v in enumerate(loaded) if not is_read_in_place(v)]
    copied = []
    last_risk = len(chain.steps) if work.is_supervised else _last_risky_step(chain, checked)
    for host, (value, array) in enumerate(work.outputs, len(loaded)):
        old = next((slot_of[v] for v in loaded if v.host is array), None)
        after = -1 if id(array) in work.new_arrays else last_risk
        if slot_of[value] not in host_of and _may_go_straight(chain, value, old, after):
            slot_of[value] = _with_own_slot(chain, value)
            host_of[slot_of[value]] = host
        else:
            copied.append((value, host))
    stores = [Transfer(slot_of[value], host) for value, host in copied]

    first_matrix = len(shapes) + len(loaded) + len(work.outputs)
    linker = _InPlaceLinker(shapes, schedule[0], stored)
    linker.hosts = {m: first_matrix + 3 * k for m, k in matrices_of(work.calls).items()}
    linker.checked = {matrix for matrix in linker.hosts if matrix in checked}
    for step in chain.steps:
        linker.step(step)
        linker.checked |= matrices_of([op.call for op in step.operations if op.call]).keys()
    linker.formulas(work.formulas, chain.steps)
    before, after_steps = linker.spread(loads, stores, schedule[1])
    for place, slot in linker.relocations.items():
        if slot in host_of:
            linker.relocations[place] = len(shapes) + host_of[slot]
    program = linker.program(before, schedule[2], after_steps, schedule[1])
    slots = [None if slot_of[value] in host_of else slot_of[value] for value in values]
    sizes = [size * row * (slot not in host_of) for slot, (size, row) in enumerate(shapes)]
    addresses = first_matrix + 3 * len(linker.hosts)
    return finished(program, work, addresses, sizes, slots, [*map(values.index, loaded)])


def _last_risky_step(chain: Arrangement, checked: Container[Matrix]) -> int:
    """A job that fails must have written none of the user's arrays."""
    last, seen = -1, set[Matrix]()
    for number, step in enumerate(chain.steps):
        for call in (operation.call for operation in step.operations if operation.call):
            is_new = any(m not in checked and m not in seen for m in call.matrices)
            if is_new or call.kernel.may_fail:
                last = number
            seen.update(call.matrices)
    return last


def _may_go_straight(chain: Arrangement, value: Value, old: int | None, after_step: int) -> bool:
    """Whether a value can be computed over the contents of slot `old`, later than a given step."""
    operations = [(k, op) for k, step in enumerate(chain.steps) for op in step.operations]
    makers = (n for n, (_, op) in enumerate(operations) if op.call and value in op.call.outputs)
    if (maker := next(makers, None)) is None or (made_in := operations[maker][0]) <= after_step:
        return False
    call: Any = operations[maker][1].call
    if call.inputs[call.outputs.index(value)] is not None:
        return False
    for number, (step, operation) in enumerate(operations):
        is_late = number > maker or (number == maker and not call.kernel.may_overwrite)
        for slot, mode in zip(operation.slots, operation.modes, strict=True):
            if slot == old and (is_late or (step == made_in and mode & FAR)):
                return False
    return True


def _with_own_slot(chain: Arrangement, value: Value) -> int:
    """Move a value that the chain computes, and that outlasts it, to a new slot."""
    old, new, is_made = chain.slot_of[value], len(chain.buffer_shapes), False
    chain.buffer_shapes.append(value.buffer_shape)
    for call, slots, *_ in (operation for step in chain.steps for operation in step.operations):
        if is_made:
            slots[:] = [new if slot == old else slot for slot in slots]
        elif call and value in call.outputs:
            slots[call.outputs.index(value)], is_made = new, True
    return new


class _InPlaceLinker(Linker):
    hosts: dict[Matrix, int]
    """The number of the address of each matrix's first array."""
    checked: set[Matrix]

    def operation(self, operation: Operation) -> None:
        call = operation.call
        if call is None or not call.stands_alone:
            return super().operation(operation)
        (pair,) = call.products()
        code: Any = self.stored[pair]
        at = self.add(code.code, ScatterRecord(0, 0, 0))
        self.matrix(at + SCATTER.matrix, pair)
        self.relocations[at + SCATTER.x], self.relocations[at + SCATTER.sums] = operation.slots

    def matrix(self, place: int, pair: Any) -> None:
        unpacked: Any = self.stored[pair]
        at, first = len(self.words), self.hosts[pair[0]]
        is_checked = pair[0] in self.checked
        starts, _, _ = self.numberings[unpacked.extent.rows].addresses
        self.words += InPlaceRecord(unpacked.code, 0, 0, 0, starts, 0, is_checked, *unpacked.extent)
        fields = _RECORD.first, _RECORD.second, _RECORD.values
        self.relocations |= {at + field: first + k for k, field in enumerate(fields)}
        self.pointers |= {place: at, at + _RECORD.job: None}

    def tables(self, call: Call) -> Any:
        assert call.maps is not None
        self.kept.append(found := call.maps.tables())
        return found

    def transfer_indices(self, slot: int) -> tuple[int, int]:
        return 0, 0
