"""Indexing inside an explicit loop: elements, rows, slices and rows picked by an index array."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsetile.frontend.loops import optionals, rows, scalars, scans
from sparsetile.frontend.loops.rows import (
    LONGEST_ROW,
    CannotLower,
    Kind,
    Row,
    Slice,
    Span,
    Value,
    View,
)
from sparsetile.frontend.loops.scalars import as_type, constant, uncast
from sparsetile.frontend.loops.state import Lowering
from sparsetile.frontend.loops.variables import SetSize
from sparsetile.kernels import ir
from sparsetile.kernels.ir import accesses
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.runtime.speculation import attempted

INNER_LOOP = "write an inner loop over a range, and index down to single numbers"


def known_length(at: Lowering, view: View) -> int | None:
    """Its length, if that is the same in every call of the kernel."""
    return (at.unit.lengths[view.slot], *at.unit.arrays[view.slot].row)[len(view.indices)]


def extent(at: Lowering, view: View) -> ir.Expr:
    """The length of a view, also where that is only known at run time."""
    if (length := known_length(at, view)) is not None:
        return constant(length)
    return at.unit.extra_scalar(SetSize(at.unit.arrays[view.slot].set))


def subscript(at: Lowering, base: Value, parts: list[Any]) -> Value:
    """`base[*parts]`, where each part is a value, a `Slice` or None."""
    while parts and parts[-1] == Slice(None, None) and not isinstance(base, ir.Expr):
        parts = parts[:-1]
    if not parts:
        return base
    first, *rest = parts
    if isinstance(base, View) and isinstance(first, ir.Expr):
        return subscript(at, element(at, base, first), rest)
    if isinstance(base, View) and isinstance(first, View | Row | Span):
        return _picked(at, base, operand(at, first), rest)
    if isinstance(base, View) and isinstance(first, Slice) and not rest:
        return _sliced(at, base, first)
    if isinstance(base, Span) and not rest:
        return _part_of_span(at, base, first)
    if isinstance(base, View | Row):
        row = places(at, base)
        items = attempted(row.items.__getitem__, tuple(map(_literal, parts)))
        return Row(items, row.kind) if isinstance(items, np.ndarray) else items
    raise CannotLower("it has more indices than axes", INNER_LOOP)


def element(at: Lowering, view: View, index: ir.Expr) -> ir.Element | View:
    """`view[index]`"""
    indices = (*view.indices, integer(at.variables.current(index)))
    array = at.unit.arrays[view.slot]
    if len(indices) <= len(array.row):
        return View(view.slot, indices)
    index = indices[0]
    if not at.variables.is_static(index):
        if view.slot in at.unit.written:
            at.unit.refuse_lost_index()
        if view.slot in at.unit.written and not at.unit.capacities[view.slot]:
            raise CannotLower(
                "the index of an array that the loop writes depends on the loop's own data",
                "compute the indices before the loop; count with `for`, not with `while`",
            )
        at.unit.tables.add(view.slot)
    while isinstance(index, ir.Apply) and index.function == "cast" and index.type == "int":
        if types.is_union(inner := index.args[0].type) or not types.is_integer(inner):
            break
        index = index.args[0]
    certain = at.certain and accesses.level_of(index) == at.level
    return ir.Element(array.type, view.slot, index, indices[1:], certain)


def places(at: Lowering, value: Value) -> Row:
    """An array of a known size, item by item."""
    if isinstance(value, Row):
        return value
    length = known_length(at, value) if isinstance(value, View) else None
    if not isinstance(value, View) or length is None:
        raise CannotLower("it uses a whole array, or a slice of varying length", INNER_LOOP)
    return _row(at, [element(at, value, constant(k)) for k in range(length)], Kind.VIEW)


def operand(at: Lowering, value: Value) -> ir.Expr | Row | Span:
    """The value, ready for arithmetic."""
    if isinstance(value, View | Row):
        row = places(at, value)
        return Row(rows.mapped(at.variables.current, row.items), row.kind)
    return at.variables.current(value)


def _row(at: Lowering, parts: list[Any], kind: Kind) -> Row:
    items = rows.objects([p if isinstance(p, ir.Expr) else places(at, p).items for p in parts])
    if not 0 < items.size <= LONGEST_ROW:
        raise CannotLower(f"a row is empty, or has more than {LONGEST_ROW} items", INNER_LOOP)
    return Row(items, kind)


def _picked(at: Lowering, base: View, index: Any, rest: list[Any]) -> Row | Span:
    if not all(isinstance(part, ir.Expr | Slice) for part in rest):
        raise CannotLower("it indexes by several arrays", INNER_LOOP)

    def pick(position: Any) -> Value:
        if not isinstance(position, ir.Expr):
            raise CannotLower("it indexes by an array of several axes", INNER_LOOP)
        return subscript(at, element(at, base, position), rest)

    if isinstance(index, Span):
        return Span(index.start, index.stop, lambda k: pick(index.at(k)), mask=index.mask)
    if index.kind is Kind.TUPLE:
        raise CannotLower("it indexes by a tuple or a list", "write the indices out")
    return _row(at, [pick(position) for position in index.items], Kind.PICKED)


def _sliced(at: Lowering, base: View, part: Slice) -> Row | Span:
    length, start, stop = known_length(at, base), part.start or constant(0), part.stop
    if length is not None and all(isinstance(end, ir.Constant | None) for end in part):
        picked = range(length)[_literal(part)]
        return _row(at, [element(at, base, constant(k)) for k in picked], Kind.VIEW)
    if stop is None and length is not None:
        stop = constant(length)
    # A slice that hangs over sends the loop to plain Python. Offsets from arrays seldom do.
    if stop is None or not (_is_offset(start) and _is_offset(stop)):
        raise CannotLower("a slice may hang over an end of its array", INNER_LOOP)
    size = extent(at, base)
    match stop:
        case ir.Apply(_, "add", (same, ir.Constant(_, int(count)))) if uncast(same) == start:
            first = rows.bounded(start, rows.subtract(size, constant(count)))
            return _row(
                at, [element(at, base, rows.shifted(first, k)) for k in range(count)], Kind.VIEW
            )
    ends = rows.bounded(start, size), rows.bounded(stop, size)
    return Span(*ends, lambda k: element(at, base, k), True)


def _part_of_span(at: Lowering, span: Span, part: Any) -> Value:
    if span.mask is not None:
        if part not in (constant(0), constant(-1)):
            raise CannotLower("a masked array has an index other than 0 and -1", INNER_LOOP)
        return scans.end(at, span, is_first=part == constant(0))
    if isinstance(part, Slice):
        ends = _literal(part)
        if (ends.start or 0) < 0 or (ends.stop is not None and ends.stop >= 0):
            raise CannotLower("it takes a slice of a slice", INNER_LOOP)
        start = rows.shifted(span.start, ends.start or 0)
        return replace(span, start=start, stop=rows.shifted(span.stop, ends.stop or 0))
    if not isinstance(part, ir.Expr):
        raise CannotLower("it indexes a slice by an array", INNER_LOOP)
    return span.at(ir.shared(_position, span.start, span.stop, integer(at.variables.current(part))))


def _position(start: ir.Expr, stop: ir.Expr, index: ir.Expr) -> ir.Expr:
    """Where an item of a slice lies in the sliced array."""
    index = as_type(index, "int")
    position = rows.add(scalars.either(types.ufunc("less", index, constant(0)), stop, start), index)
    is_before, is_after = (
        types.ufunc("less", position, start),
        types.ufunc("less_equal", stop, position),
    )
    return scalars.unless(position, types.ufunc("logical_or", is_before, is_after), ir.OUT_OF_RANGE)


def integer(value: ir.Expr) -> ir.Expr:
    value = optionals.required(value)
    if types.is_union(value.type):
        return scalars.for_each_type(lambda each: scalars.fitted(integer(each), "int"), value)
    if not types.is_integer(value.type):
        raise CannotLower(f"an index or bound is a {value.type}", "make it an integer")
    return value


def _is_offset(bound: ir.Expr) -> bool:
    """Whether it comes from an array, or else cannot be negative."""
    match bound:
        case ir.Constant(_, value):
            return value.real >= 0
        case ir.Apply(_, "add" | "multiply" | "cast" | "fit", args):
            return all(map(_is_offset, args))
        case ir.Apply(_, "subtract", (first, ir.Constant())):
            return any(isinstance(node, ir.Element) for node in ir.walk(first))
    return isinstance(bound, ir.Element) or bound == ir.OWN_INDEX


def _literal(part: Any) -> Any:
    if isinstance(part, Slice):
        return slice(*map(_literal, part))
    if part is None or (isinstance(part, ir.Constant) and types.is_integer(part.type)):
        return part and part.value
    raise CannotLower(
        "a temporary array, or a slice, has an index that is not a literal number",
        "loop over a literal range of at most 8, such as range(3)",
    )
