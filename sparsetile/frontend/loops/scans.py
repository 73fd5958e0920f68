"""Reduce a slice, or a masked row, to a number, in an inner loop before the current statement."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sparsetile.frontend.loops import rows, scalars
from sparsetile.frontend.loops.rows import CannotLower, Span
from sparsetile.frontend.loops.scalars import as_type, constant
from sparsetile.frontend.loops.state import Lowering
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types

_NO, _YES = constant(False), constant(True)


class Shape(Sequence[Any]):
    """Of a span. Its length is only found if it is read, for under a mask that takes a loop."""

    def __init__(self, at: Lowering, span: Span, row: tuple[int, ...]) -> None:
        self.at, self.span, self.row = at, span, row

    def __len__(self) -> int:
        return 1 + len(self.row)

    def __iter__(self) -> Iterator[ir.Expr]:
        if self.row:
            raise CannotLower("it takes the mean of a slice of rows", "give it axis=0")
        yield self[0]

    def __getitem__(self, axis: Any) -> Any:
        return self.row[axis - 1] if axis else length(self.at, self.span)


def reduced(at: Lowering, ufunc: np.ufunc, span: Span) -> ir.Expr:
    """`ufunc.reduce`"""
    if ufunc is np.add:
        terms: Any = rows.elementwise(functools.partial(scalars.for_each_type, widened), span)
        return total(at, terms)
    if ufunc is np.logical_or:
        return as_type(has_any(at, span, True), "bool_")
    if ufunc is np.logical_and:
        return as_type(scalars.negation(has_any(at, span, False)), "bool_")
    return extreme(at, span, functools.partial(scalars.ufunc, ufunc.__name__))


def widened(item: ir.Expr) -> ir.Expr:
    """In the type in which NumPy sums it."""
    kind = types.dtype_of(item.type).kind
    wide = {"f": item.type, "c": item.type, "u": "uint64"}.get(kind, "int64")
    return as_type(item, types.stored(wide))


def total(at: Lowering, terms: Span, start: ir.Expr | None = None) -> ir.Expr:
    """Without a start, the sum has the type of its terms."""
    return _scan(at, terms, [start or _zero(terms)], lambda term, sum_: [rows.add(sum_, term)])[0]


def length(at: Lowering, span: Span) -> ir.Expr:
    if span.mask is None:
        return scalars.extreme("max", rows.subtract(span.stop, span.start), constant(0))
    return total(at, Span(span.start, span.stop, lambda _: constant(1), mask=span.mask))


def has_any(at: Lowering, span: Span, outcome: bool) -> ir.Expr:
    """Whether the truth of some item is `outcome`."""

    def matches(item: ir.Expr) -> ir.Expr:
        return scalars.truth(item) if outcome else scalars.negation(scalars.truth(item))

    return _scan(at, span, [_NO], lambda *_: [_YES], only_if=matches)[0]


def extreme(at: Lowering, span: Span, better: Callable[..., ir.Expr]) -> ir.Expr:
    def step(item: ir.Expr, best: ir.Expr, is_found: ir.Expr) -> list[ir.Expr]:
        return [scalars.either(is_found, better(best, item), item), _YES]

    return _if_found(at, *_scan(at, span, [_zero(span), _NO], step), error=ir.EMPTY)


def end(at: Lowering, span: Span, is_first: bool) -> ir.Expr:
    """The first or the last item."""
    found = _scan(at, span, [_zero(span), _NO], lambda item, *_: [item, _YES], stops=is_first)
    return _if_found(at, *found, error=ir.OUT_OF_RANGE)


def _if_found(at: Lowering, value: ir.Expr, is_found: ir.Expr, *, error: int) -> ir.Expr:
    checked = scalars.unless(value, scalars.negation(is_found), error)
    return at.variables.number(at.named(checked).id)


def _zero(span: Span) -> ir.Expr:
    return as_type(constant(0), types.alternatives(rows.number_at(span, rows.ANYWHERE).type)[0])


def _scan(
    at: Lowering,
    span: Span,
    starts: list[ir.Expr],
    step: Callable[..., list[ir.Expr]],
    only_if: Callable[[ir.Expr], ir.Expr] | None = None,
    stops: bool = False,
) -> list[ir.Expr]:
    """The last values of some variables, which `step(item, *values)` sets one after another.

    If it `stops`, it takes one step at most.
    """
    variables = at.variables
    names = [at.named(start).id for start in starts]

    def assignments(item: ir.Expr) -> list[ir.Node]:
        while True:  # until the types cover any number of steps
            held, nodes = {name: variables.holds[name] for name in names}, []
            for name in names:
                variables.changed(name)
            for name, value in zip(names, step(item, *map(variables.number, names)), strict=True):
                nodes += variables.bind(name, value)
                variables.changed(name)
            variables.may_also_hold(held)
            if all(variables.holds[name] == held[name] for name in names):
                return nodes

    def visit(position: ir.Expr, level: int) -> list[ir.Node]:
        with at.having(level=level, certain=at.certain):
            tests = [span.mask.at(position)] if span.mask else []
            at.certain &= not tests
            item = rows.number_at(span, position)
        nodes = assignments(item) + [ir.Jump("break")] * stops
        for test in reversed(tests + ([only_if(item)] if only_if else [])):
            nodes = [ir.If(test, tuple(nodes))]
        return nodes

    if span.mask and not stops and (positions := rows.short_range(span)):
        at.before([node for position in positions for node in visit(position, at.level)])
    else:
        counter = at.counter(span.start, span.stop)
        body = tuple(visit(counter, counter.level))
        at.before([ir.For(counter.level, span.start, span.stop, 1, body, at.certain)])
    return [*map(variables.number, names)]
