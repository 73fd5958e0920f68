"""Lower the assignments of an explicit loop: to variables, elements and rows."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np

from sparsetile.frontend.loops import rows, scalars
from sparsetile.frontend.loops.expressions import operate, value_of
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Several, Span, Value, View
from sparsetile.frontend.loops.scalars import constant
from sparsetile.frontend.loops.state import Lowering
from sparsetile.frontend.loops.subscripts import INNER_LOOP, operand, places, subscript
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types

Nodes = list[ir.Node]


def assign(at: Lowering, target: ast.expr, value: Value | Several) -> Nodes:
    if isinstance(value, Several):
        return assign_all(at, target.elts, value.values)  # type: ignore[attr-defined]
    if isinstance(target, ast.Name):
        is_number = isinstance(value, ir.Expr)
        return at.variables.bind(target.id, operand(at, value) if is_number else value)
    if isinstance(target, ast.Tuple | ast.List):
        count = len(places(at, value).items)
        parts = [subscript(at, value, [constant(k)]) for k in range(count)]
        return assign_all(at, target.elts, parts)
    return _store(at, _place(at, target), value)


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


def _place(at: Lowering, target: ast.expr) -> Any:
    """The element, the local or the row of them that a target stands for."""
    if not isinstance(target, ast.Name | ast.Subscript):
        reason = "it assigns to an attribute, or to something that is not an array"
        raise CannotLower(reason, "use a local variable, and assign that after the loop")
    base: ast.expr = target
    while isinstance(base, ast.Subscript):
        base = base.value
    holder = at.variables.arrays.get(base.id) if isinstance(base, ast.Name) else None
    if isinstance(holder, Row) and holder.kind is Kind.TUPLE:
        raise CannotLower("it changes a list or a tuple", "make it with np.zeros or np.array")
    found = value_of(at, target)
    if isinstance(found, Span):
        raise CannotLower("it writes to a slice of varying length", INNER_LOOP)
    return places(at, found) if isinstance(found, View) else found


def _store(at: Lowering, place: ir.Expr | Row, value: Value, increment: bool = False) -> Nodes:
    if isinstance(place, Row):
        new = operand(at, value if isinstance(value, ir.Expr) else places(at, value))
        nodes, held = at.variables.hold_all(rows.objects(getattr(new, "items", new)))
        if rows.check_broadcast(held.shape, place.items.shape) != place.items.shape:
            raise CannotLower("the value does not fit the row", "check the shapes")
        for item, part in np.broadcast(place.items, held):
            nodes += _store(at, item, part, increment)
        return nodes
    if not isinstance(value, ir.Expr):
        raise CannotLower("it stores an array in a single element", INNER_LOOP)
    value = at.variables.current(value)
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
    place, value = _place(at, target), value_of(at, node)
    result = operate(at, op, place, value)
    if isinstance(target, ast.Name) and isinstance(place, ir.Expr):
        return assign(at, target, result)
    item, total = _sample(operand(at, place)), _sample(result)
    sums, items = ([*map(types.dtype_of, types.alternatives(x.type))] for x in (total, item))
    is_row = isinstance(place, Row)
    if is_row and not all(np.can_cast(s, items[0], "same_kind") for s in sums):
        raise CannotLower("the result does not fit the row's type", "use a wider array")
    kind = items[0].kind
    adds = isinstance(op, ast.Add | ast.Sub) and {s.kind for s in sums} == {kind} != {"b"}
    # To an element that an index array picks twice, NumPy adds only once.
    is_picked = isinstance(place, Row) and place.kind is Kind.PICKED
    is_element = isinstance(_sample(place), ir.Element)
    if not adds or is_picked or not is_element or (kind in "iu" and len(sums) > 1):
        return _store(at, place, result)
    wide = types.promoted(*types.alternatives(total.type))

    def term(number: ir.Expr) -> ir.Expr:
        number = scalars.as_type(scalars.operand(number, wide), wide)
        return number if isinstance(op, ast.Add) else types.ufunc("negative", number)

    return _store(at, place, rows.elementwise(term, operand(at, value)), increment=True)


def _sample(value: Value) -> ir.Expr:
    if isinstance(value, View | Span):
        raise CannotLower("it stores a slice in a single element", INNER_LOOP)
    return value.items.flat[0] if isinstance(value, Row) else value
