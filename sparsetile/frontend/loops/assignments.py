"""Lower the assignments of an explicit loop: to variables, elements and rows."""

import ast
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsetile.frontend.loops import masks, optionals, rows, scalars
from sparsetile.frontend.loops.expressions import indices_of, operate, value_of
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Several, Span, Value, View
from sparsetile.frontend.loops.scalars import constant
from sparsetile.frontend.loops.state import Lowering
from sparsetile.frontend.loops.subscripts import INNER_LOOP, operand, places, subscript
from sparsetile.frontend.source import root_of
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types

Nodes = list[ir.Node]


class Masked(NamedTuple):
    """A target such as `row[row < 0]`: its values, and the place at each position."""

    span: Span
    items: list[ir.Expr]


def assign(at: Lowering, target: ast.expr, value: Value | Several) -> Nodes:
    if isinstance(value, Several):
        return assign_all(at, target.elts, value.values)  # type: ignore[attr-defined]
    if isinstance(target, ast.Name):
        return at.variables.bind(target.id, at.variables.current(value))
    if isinstance(target, ast.Tuple | ast.List):
        count = len(places(at, value).items)
        parts = [subscript(at, value, [constant(k)]) for k in range(count)]
        return assign_all(at, target.elts, parts)
    place = place_of(at, target)
    return _store_masked(at, place, value) if isinstance(place, Masked) else store(at, place, value)


def assign_all(at: Lowering, targets: list[ast.expr], values: list[Value]) -> Nodes:
    """All the values are taken before the first is stored."""
    if len(targets) != len(values):
        raise CannotLower(f"it unpacks {len(values)} values into {len(targets)}", "match them")
    names = [at.variables.temporary() for _ in values]
    nodes: Nodes = []
    for name, value in zip(names, values, strict=True):
        nodes += assign(at, ast.Name(name), value)
    for name, target, value in zip(names, targets, values, strict=True):
        held = at.variables.read(name)
        if isinstance(value, Row) and isinstance(held, Row):
            held = replace(held, kind=value.kind)
        nodes += assign(at, target, held)
    return nodes


def place_of(at: Lowering, target: ast.expr) -> Any:
    """The element, the local or the row of them that a target stands for."""
    if not isinstance(target, ast.Name | ast.Subscript):
        reason = "it assigns to an attribute, or to something that is not an array"
        raise CannotLower(reason, "use a local variable, and assign that after the loop")
    holder = at.variables.arrays.get(root_of(target))
    if isinstance(holder, Row) and holder.kind is Kind.TUPLE:
        raise CannotLower("it changes a list or a tuple", "make it with np.zeros or np.array")
    if isinstance(target, ast.Name):
        found = value_of(at, target)
    else:
        array, parts = value_of(at, target.value), indices_of(at, target.slice)
        found = masks.indexed(at, array, parts)
        if isinstance(found, Span) and found.mask and (positions := rows.short_range(found)):
            if masks.is_mask(at, parts[-1]) and isinstance(array, View | Row):
                return Masked(found, [*places(at, subscript(at, array, parts[:-1])).items])
            if isinstance(array, View):
                return Masked(found, [*map(_uncertain(at, found.at), positions)])
        if isinstance(array, Span) and not array.is_view:
            raise CannotLower("it writes into a temporary value", INNER_LOOP)
    if isinstance(found, Span):
        raise CannotLower("it writes to a slice of varying length", INNER_LOOP)
    return places(at, found) if isinstance(found, View) else found


def _uncertain(at: Lowering, item: Callable[[ir.Expr], Any]) -> Callable[[ir.Expr], Any]:
    """For the items of a masked row, which may be out of bounds where they are left out."""

    def lowered(position: ir.Expr) -> Any:
        was_certain, at.certain = at.certain, False
        found, at.certain = item(position), was_certain
        if not isinstance(found, ir.Expr):
            raise CannotLower("it writes to masked rows of rows", INNER_LOOP)
        return found

    return lowered


def _store_masked(at: Lowering, place: Masked, value: Value) -> Nodes:
    """As in NumPy, the mask and all the values are computed before the first is stored."""
    variables = at.variables
    if isinstance(value, ir.Expr):
        value = variables.number(at.named(optionals.required(variables.current(value))).id)
    new: Any = rows.elementwise(lambda _, item: item, place.span, operand(at, value))
    nodes, stores = [], []
    for position, item in zip(rows.short_range(new) or (), place.items, strict=True):
        taking, test = variables.hold(new.mask.at(position))
        number = _uncertain(at, new.at)(position)
        unused = scalars.as_type(constant(0), types.alternatives(number.type)[0])
        computing, held = variables.hold(scalars.either(test, number, unused))
        nodes += taking + computing
        stores.append((test, functools.partial(store, at, item, held)))
    return nodes + [node for test, lower in stores for node in at.branch(test, lower)]


def store(at: Lowering, place: ir.Expr | Row, value: Value, increment: bool = False) -> Nodes:
    if isinstance(place, Row):
        new = operand(at, value if isinstance(value, ir.Expr) else places(at, value))
        nodes, held = at.variables.hold_all(rows.objects(getattr(new, "items", new)))
        if rows.check_broadcast(held.shape, place.items.shape) != place.items.shape:
            raise CannotLower("the value does not fit the row", "check the shapes")
        for item, part in np.broadcast(place.items, held):
            nodes += store(at, item, part, increment)
        return nodes
    if not isinstance(value, ir.Expr):
        raise CannotLower("it stores an array in a single element", INNER_LOOP)
    value = optionals.required(at.variables.current(value))
    if isinstance(place, ir.Local):
        old = at.variables.number(place.name)
        if types.is_union(old.type):
            new = scalars.for_each_type(lambda a, b: scalars.fitted(b, a.type), old, value)
        else:
            new = scalars.fitted(value, old.type)
        return at.variables.bind(place.name, new)
    if not isinstance(place, ir.Element):
        raise CannotLower("it writes into a temporary value", "put it in a variable first")
    at.unit.written.add(place.array)
    at.variables.changed(place.array)
    place = replace(place, certain=place.certain and at.certain)
    is_ready = increment or value.type == place.type
    return [ir.Store(place, value if is_ready else scalars.fitted(value, place.type), increment)]


def update(at: Lowering, target: ast.expr, op: ast.operator, node: ast.expr) -> Nodes:
    """`target += node` and its kin. A sum becomes an increment, which may run in any order."""
    place, value = place_of(at, target), value_of(at, node)
    if isinstance(place, Masked):
        new: Any = operate(at, op, place.span, value)
        _check_fits(rows.sample(new), rows.sample(place.span))
        return _store_masked(at, place, new)
    result = operate(at, op, place, value)
    if isinstance(target, ast.Name) and isinstance(place, ir.Expr):
        return assign(at, target, result)
    item, total = _sample(operand(at, place)), _sample(result)
    sums, items = ([*map(types.dtype_of, types.alternatives(x.type))] for x in (total, item))
    if isinstance(place, Row):
        _check_fits(total, item)
    kind = items[0].kind
    adds = isinstance(op, ast.Add | ast.Sub) and {s.kind for s in sums} == {kind} != {"b"}
    # To an element that an index array picks twice, NumPy adds only once.
    is_picked = isinstance(place, Row) and place.kind is Kind.PICKED
    is_element = isinstance(_sample(place), ir.Element)
    if not adds or is_picked or not is_element or (kind in "iu" and len(sums) > 1):
        return store(at, place, result)
    wide = types.promoted(*types.alternatives(total.type))

    def term(number: ir.Expr) -> ir.Expr:
        number = scalars.as_type(scalars.operand(number, wide), wide)
        return number if isinstance(op, ast.Add) else types.ufunc("negative", number)

    return store(at, place, rows.elementwise(term, operand(at, value)), increment=True)


def _check_fits(result: ir.Expr, item: ir.Expr) -> None:
    target = types.dtype_of(types.alternatives(item.type)[0])
    results = map(types.dtype_of, types.alternatives(result.type))
    if not all(np.can_cast(each, target, "same_kind") for each in results):
        raise CannotLower("the result does not fit the row's type", "use a wider array")


def _sample(value: Value) -> ir.Expr:
    if isinstance(value, View | Span):
        raise CannotLower("it stores a slice in a single element", INNER_LOOP)
    return value.items.flat[0] if isinstance(value, Row) else value
