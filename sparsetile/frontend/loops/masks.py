"""Boolean masks on the slices and rows of an explicit loop, as in `values[columns != i]`.

Nothing is compacted. The result is a span with all the positions and a test, and the inner loop
that consumes it skips the positions that fail.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from sparsetile.frontend.loops import rows, scalars
from sparsetile.frontend.loops.rows import ANYWHERE, CannotLower, Kind, Mask, Row, Span, Value, View
from sparsetile.frontend.loops.scalars import as_type, constant
from sparsetile.frontend.loops.state import Lowering
from sparsetile.frontend.loops.subscripts import INNER_LOOP, operand, places, subscript
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types


def indexed(at: Lowering, base: Value, parts: list[Any]) -> Value:
    """`base[*parts]`, where the last part may be a mask."""
    *leading, last = parts or [None]
    if all(isinstance(part, ir.Expr) for part in leading) and is_mask(at, last):
        return _masked(at, _as_span(at, subscript(at, base, leading)), _as_span(at, last))
    if isinstance(base, Span | Row) and isinstance(last, Span) and not leading:
        return _taken(at, _as_span(at, base), last)
    return subscript(at, base, parts)


def is_mask(at: Lowering, index: Any) -> bool:
    if isinstance(index, View):
        return at.unit.arrays[index.slot].type == "bool_"
    if isinstance(index, Row) and index.kind is not Kind.TUPLE:
        return types.kinds(at.variables.current(index.items.flat[0]).type) == {"b"}
    item = rows.sample(index) if isinstance(index, Span) else None
    return isinstance(item, ir.Expr) and types.kinds(item.type) == {"b"}


def positions(at: Lowering, value: Value) -> Span:
    """`np.flatnonzero`"""
    span = _as_span(at, value)
    if span.mask is not None:
        raise CannotLower("it asks for positions in a masked array", "join the masks with &")
    tests: Any = rows.elementwise(scalars.truth, span)
    return Span(span.start, span.stop, functools.partial(_offset, span), mask=Mask(tests.at))


def _offset(span: Span, position: ir.Expr) -> ir.Expr:
    return as_type(rows.subtract(position, rows.unbounded(span.start)), "int64")


def _taken(at: Lowering, base: Span, index: Span) -> Span:
    """`base[np.flatnonzero(mask)]`, which is `base[mask]`."""
    if not index.mask or base.mask or rows.sample(index) != _offset(base, ANYWHERE):
        raise CannotLower("it indexes a slice or a temporary row by an array", INNER_LOOP)
    return _masked(at, base, Span(index.start, index.stop, index.mask.at))


def _masked(at: Lowering, base: Span, tests: Span) -> Span:
    outer = rows.common_mask([base.mask, tests.mask])
    if not isinstance(rows.sample(tests), ir.Expr):
        raise CannotLower("a mask has several axes", INNER_LOOP)

    def under_outer(test: ir.Expr, position: ir.Expr) -> ir.Expr:
        return ir.Apply("bool", "and", (outer.keeps(position), test)) if outer else test

    def keeps(position: ir.Expr) -> ir.Expr:
        return under_outer(scalars.truth(tests.at(position)), position)

    def computed(position: ir.Expr) -> ir.Expr:
        item = base.at(position)
        item = item if isinstance(item, ir.Expr) else places(at, item).items.flat[0]
        return under_outer(ir.Let("bool", (item,), constant(True)), position) if outer else item

    mask = Mask(keeps, (outer.unmasked if outer else ()) + (computed,) * (not base.is_view))
    return Span(*rows.common_bounds([base, tests]), base.at, mask=mask)


def _as_span(at: Lowering, value: Value) -> Span:
    if isinstance(value, Span):
        return value
    row: Any = operand(at, places(at, value))
    if row.kind is Kind.TUPLE:
        raise CannotLower("it masks a tuple or a list", "wrap it in np.array")

    def item(position: ir.Expr, low: int = 0, high: int = len(row.items)) -> Any:
        if isinstance(position, ir.Constant) or high - low == 1:
            return row.items[getattr(position, "value", low)]
        is_early = types.ufunc("less", position, constant(middle := (low + high) // 2))
        halves = item(position, low, middle), item(position, middle, high)
        return rows.mapped(functools.partial(scalars.either, is_early), *halves)

    return Span(constant(0), constant(len(row.items)), lambda k: rows.new(item(k)))


def columns(at: Lowering, span: Span) -> np.ndarray:
    """A span of rows, such as `pos[neighbours]`, as a span of numbers for each item of a row."""

    def column(index: tuple[int, ...]) -> Span:
        return replace(span, at=lambda k: places(at, span.at(k)).items[index])

    found = np.empty(places(at, rows.sample(span)).items.shape, object)
    for index in np.ndindex(found.shape):
        found[index] = column(index)
    return found
