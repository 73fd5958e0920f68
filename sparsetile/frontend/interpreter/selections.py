"""Read and write some rows of an array of the chain: a slice, a fixed mask, or fixed indices."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparsetile.frontend.interpreter import arrays, binding, terms
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.terms import Term, combined, term_of
from sparsetile.kernels import ir
from sparsetile.kernels.chain import Call, Kernel, Value
from sparsetile.kernels.formats.fingerprint import fingerprint
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.kernels.maps import NOWHERE, Column, Maps, Tables
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.session import Session

# Each new map costs packed data an inspection.
_MOST_MAPS_OF_A_STATEMENT = 6


class _Map(NamedTuple):
    targets: np.ndarray
    key: Any
    mask: np.ndarray | None = None


def is_selection(index: Any) -> bool:
    return type(index) in arrays.ARRAYS or type(index) in (slice, list)


def take(frame: Frame, base: Any, index: Any) -> Any:
    """`base[index]`"""
    session, source = frame.session, term_of(frame.session, base)
    rows = _rows(frame, source.shape[0], index)
    if not len(rows.targets):
        return np.empty((0, *source.shape[1:]), source.dtype)
    taken = _gathered(session, source, rows, None)
    if type(index) is slice:
        return arrays.view(taken, base, operator.itemgetter(index), index.step not in (None, 1))
    return taken


def put(frame: Frame, base: Any, index: Any, value: Any) -> None:
    """`base[index] = value`, where the value has a row for each row that is picked."""
    session, old = frame.session, term_of(frame.session, base)
    rows = _rows(frame, old.shape[0], index)
    shape = len(rows.targets), *old.shape[1:]
    if not shape[0] and arrays.shape_of(value) == shape:
        return

    def inverse() -> _Map:
        sources = np.full(old.shape[0], NOWHERE, np.int32)
        sources[rows.targets] = np.arange(shape[0], dtype=np.int32)  # the last one wins
        return _Map(sources, ("inverse", rows.key), sources != NOWHERE)

    new = terms.broadcast(terms.cast(term_of(session, value), old.dtype), shape)
    found = session.operands.made(("inverse", old.shape[0], rows.key), inverse)
    arrays.assign(session, base, _gathered(session, new, found, old))


def element(frame: Frame, base: Any, row: Any, *columns: Any) -> Any:
    """One number, as the largest that a mask lets through: a sum would lose the sign of a zero."""
    session, term = frame.session, term_of(frame.session, base)
    term = terms.column(term, *columns) if columns else term
    mask = term_of(session, arrays.mask_of(frame, term.shape[0], row))

    def picked(part: Term) -> Any:
        kind, dtype = part.dtype.kind, part.dtype
        least = dtype.type(-np.inf if kind == "f" else kind != "b" and np.iinfo(dtype).min)
        chosen = combined("where", mask, part, term_of(session, least))
        return terms.reduced(session, "maximum", chosen)

    if term.dtype.kind != "c":
        return picked(term)
    parts = [picked(arrays.part(session, name, term)) for name in ("real", "imag")]
    return frame.compute(term.dtype.type, *parts)


def _rows(frame: Frame, length: int, index: Any) -> _Map:
    session = frame.session
    if not session.has_all_rows:
        raise NotTileable("it sets some rows of a distributed vector")
    if type(index) is list:
        if not all(type(item) in (int, bool) for item in frame.memory.contents(index)):
            raise NotTileable("it indexes by a list that is not of integers")
    elif type(index) is not slice:
        index = binding.current(session, index)
        if index.ndim != 1:
            raise NotTileable("it indexes by an array of several axes")

    def make() -> _Map:
        targets = np.ascontiguousarray(np.arange(length, dtype=np.int32)[index])
        session.balance.spent += 2 * length
        return _Map(targets, (length, fingerprint(targets, session.context.tiling.threads)))

    found = session.operands.made(("rows", length, arrays.key_of(session, index)), make)
    known = session.selections.setdefault(session.statement, set())
    if found.key not in known and len(known) >= _MOST_MAPS_OF_A_STATEMENT:
        raise OutOfDate("it picks other elements of an array of the tiles each time")
    known.add(found.key)
    return found


def _gathered(session: Session, source: Term, rows: _Map, old: Term | None) -> Term:
    """Row `rows.targets[i]` of the source; or, outside the map's mask, row i of the old array."""
    size, row = len(rows.targets), source.shape[1:]
    kernel = _kernel(types.name_of(source.dtype), row, old is not None)
    given = [source] if old is None else [source, old, term_of(session, rows.mask)]
    inputs: list[Value | None] = [None, None, *(terms.value_of(session, t) for t in given)]
    output = Value((size, *row), source.dtype)
    outputs: list[Value | None] = [output, *[None] * (len(inputs) - 1)]
    key, known = (kernel, source.shape[0], rows.key), session.operands.maps
    if key not in known:
        tables = Tables(size, {}, [Column(kernel.accesses.maps[0], source.shape[0], rows.targets)])
        known[key] = Maps(key, size, False, _constant(tables), {}, is_listed=True)
    session.emit(Call(kernel, size, inputs, outputs, [], [], session.where, maps=known[key]))
    session.temporaries.append(vector := Vector(output))
    return term_of(session, vector)


def _constant(value: Any) -> Callable[[], Any]:
    return lambda: value


@functools.cache
def _kernel(name: str, row: tuple[int, ...], is_masked: bool) -> Kernel:
    """Its arrays are the result, the indices, the source, the old array and the mask."""
    columns, own = tuple(ir.Counter("int", 1) for _ in row), ir.OWN_INDEX
    slots = [ir.Array(name, row), ir.Array("int32"), ir.Array(name, row, set=1)]
    value: ir.Expr = ir.Element(name, 2, ir.Element("int32", 1, own), columns)
    if is_masked:
        slots += ir.Array(name, row), ir.Array("bool_")
        sides = value, ir.Element(name, 3, own, columns)
        value = ir.Apply(name, "where", (ir.Element("bool_", 4, own), *sides))
    body: ir.Node = ir.Store(ir.Element(name, 0, own, columns), value)
    if row:
        body = ir.For(1, ir.Constant("int", 0), ir.Constant("int", row[0]), 1, (body,))
    return Kernel(ir.Loop((body,), tuple(slots)), elementwise=True)
