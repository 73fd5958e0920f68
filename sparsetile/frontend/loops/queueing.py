"""Make the call of a compiled loop: its matrices, index maps, inputs and outputs."""

import functools
from typing import Any

import numpy as np

from sparsetile.executors.interrupts import Abort
from sparsetile.frontend.interpreter import arrays
from sparsetile.frontend.loops.compiler import CompiledLoop
from sparsetile.frontend.loops.merging import Merge, check_apart
from sparsetile.frontend.loops.operands import Operands
from sparsetile.frontend.loops.rows import CannotLower
from sparsetile.frontend.loops.variables import SetSize
from sparsetile.kernels import maps
from sparsetile.kernels.chain import Call, IterationOrder, Value
from sparsetile.kernels.ir import accesses
from sparsetile.kernels.ir.refusals import NeedsPython, OutOfDate
from sparsetile.kernels.maps import Maps
from sparsetile.runtime.arrays import Vector, overlap
from sparsetile.runtime.session import Session


def queue(session: Session, loop: CompiledLoop, operands: Operands) -> tuple[Call, list[Merge]]:
    """The written vectors take their new values last, when nothing can fail any more."""
    kernel, uses, size = loop.kernel, loop.kernel.accesses, operands.sizes[0]
    given = list(operands.arrays)
    extras = (operands.sizes[e.number] if type(e) is SetSize else e for e in loop.extra_scalars)
    operands.scalars.extend(extras)

    def hosts(slots: Any) -> tuple[np.ndarray, ...]:
        return tuple([_host(session, given[slot]) for slot in slots])

    lacking = None
    for spec in loop.diagonals:
        given += _guarded(
            session, session.operands.diagonal, hosts(spec.slots), size, spec.duplicates
        )
        if spec.required and not given[-1].all():
            lacking = given[-1].argmin()
    matrices = [
        session.operands.csr_matrix(
            hosts(spec.slots), (size, arrays.shape_of(given[product.array])[0]), spec.kept
        )
        for spec, product in zip(loop.matrices, kernel.loop.products, strict=True)
    ]
    if lacking is not None:
        for matrix in matrices:  # a bad index is the better explanation
            _guarded(session, matrix.csr)
        raise CannotLower(
            f"row {lacking} has no diagonal entry, so it would use that of the row before",
            "give the variable a value before the inner loop",
        )
    tables = {k: _host(session, given[k]) for k, a in enumerate(kernel.loop.arrays) if a.table}
    if any(not table.size for table in tables.values()):
        raise NeedsPython("an array is empty")
    found = _maps(session, loop, operands, hosts(loop.index_arrays)) if uses.maps else None

    vectors = {
        slot: given[slot] if type(given[slot]) is Vector else session.memory.vector(given[slot])
        for slot, mode in enumerate(uses.modes)
        if mode
    }
    written = [slot for slot in vectors if uses.modes[slot] & accesses.WRITES]
    for slot in written:
        _will_write(session, vectors[slot])
    merges = [Merge(session, a, given[a.array], operands.scalars) for a in loop.accumulators]
    check_apart(session, merges)
    inputs: list[Value | None] = [None] * len(given)
    outputs = list(inputs)
    for slot, vector in vectors.items():
        inputs[slot] = None if slot in uses.overwritten else vector.value
    for slot in written:
        before = vectors[slot].value
        outputs[slot] = Value(before.shape, before.dtype)

    iteration_order = (
        IterationOrder.EXCLUSIVE if any(m.written for m in uses.maps) else IterationOrder.ANY
    )
    if any(p.array in uses.carried for p in kernel.loop.products) or (found and found.carries):
        iteration_order = (
            IterationOrder.BACKWARD if kernel.loop.backward else IterationOrder.FORWARD
        )
    data = inputs, outputs, operands.scalars, matrices
    session.emit(call := Call(kernel, size, *data, session.where, tables, found, iteration_order))
    for slot in written:
        vectors[slot].value = outputs[slot]
    return call, merges


def abort(session: Session, error: Exception) -> Abort:
    session.settle_guesses()  # the plain loop may never get here
    return Abort(error)


def _will_write(session: Session, vector: Vector) -> None:
    session.memory.will_queue_write(vector)
    if vector.backing is not None:
        for read in session.memory.read_in_place.values():
            if overlap(vector.backing, read):
                raise NeedsPython("it reads an element of an array that it writes by another name")


def _maps(
    session: Session, loop: CompiledLoop, operands: Operands, hosts: tuple[np.ndarray, ...]
) -> Maps:
    kernel, context, changes = loop.kernel, session.context, session.memory.changes
    fingerprints = [*map(session.memory.fingerprint, hosts)]
    sources = dict(zip(loop.index_arrays, fingerprints, strict=True))
    if context.log:
        context.log.masks |= {found for slot, found in sources.items() if slot in loop.masks}
    scalars = (operands.scalars[slot] for slot in loop.index_scalars)
    sizes = (operands.sizes[m.set] for m in kernel.accesses.maps)
    key = loop.shape_of_maps, operands.sizes[0], *sizes, *scalars, *fingerprints
    if key not in session.operands.maps:
        session.operands.anchors += (h.base if type(h.base) is np.memmap else h for h in hosts)

        @functools.cache
        def tables() -> maps.Tables:
            changes.check_unchanged(hosts)
            by_slot = dict(zip(loop.index_arrays, hosts, strict=True))
            return maps.tabulate(
                kernel.loop, kernel.accesses, operands.sizes, by_slot, operands.scalars
            )

        facts = session.target.known_maps(key)
        if facts is None:
            made = _guarded(session, tables)
            entries = max(made.size, *(len(column.targets) for column in made.columns))
            facts = entries, maps.carries(kernel.loop, kernel.accesses, made)
        session.operands.maps[key] = Maps(key, *facts, tables, sources)
    return session.operands.maps[key]


def _guarded(session: Session, function: Any, *args: Any) -> Any:
    """Bad indices raise at once, before anything is written."""
    try:
        return function(*args)
    except (IndexError, ValueError) as error:
        if session.frame.is_foreign and session.has_all_rows:  # its caller may catch the error
            raise NeedsPython(str(error)) from None
        error.add_note(f"in the loop at {session.where}")
        raise abort(session, error) from None


def _host(session: Session, array: Any) -> np.ndarray:
    """The array itself, to be read in place."""
    if type(array) is Vector:
        raise OutOfDate("it takes its indices or coefficients from an array that the tiles compute")
    return session.memory.watch(array)
