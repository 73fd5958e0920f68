"""Lower the assignments of an explicit loop: to variables, elements and rows."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np

from sparsetile.frontend.loops import rows
from sparsetile.frontend.loops.expressions import Expressions
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Span, Value, View
from sparsetile.frontend.loops.scalars import as_type, constant
from sparsetile.frontend.loops.subscripts import INNER_LOOP
from sparsetile.kernels import ir
from sparsetile.kernels import scalar_types as types

Nodes = list[ir.Node]


class Assignments(Expressions):
    def assign(self, target: ast.expr, value: Value) -> Nodes:
        if isinstance(target, ast.Name):
            is_number = isinstance(value, ir.Expr)
            return self.variables.bind(target.id, self.operand(value) if is_number else value)
        if isinstance(target, ast.Tuple | ast.List):
            count = len(self.places(value).items)
            parts = [self.subscript(value, [constant(k)]) for k in range(count)]
            return self.assign_all(target.elts, parts)
        return self.store(self.place(target), value)

    def assign_all(self, targets: list[ast.expr], values: list[Value]) -> Nodes:
        """All the values are taken before the first is stored."""
        if len(targets) != len(values):
            raise CannotLower(f"it unpacks {len(values)} values into {len(targets)}", "match them")
        names = [self.variables.temporary() for _ in values]
        nodes: Nodes = []
        for name, value in zip(names, values, strict=True):
            nodes += self.assign(ast.Name(name), value)
        for name, target, value in zip(names, targets, values, strict=True):
            held = self.variables.read(name)
            if isinstance(value, Row) and isinstance(held, Row):
                held = replace(held, kind=value.kind)
            nodes += self.assign(target, held)
        return nodes

    def place(self, target: ast.expr) -> Any:
        if not isinstance(target, ast.Name | ast.Subscript):
            reason = "it assigns to an attribute, or to something that is not an array"
            raise CannotLower(reason, "use a local variable, and assign that after the loop")
        found = self.value(target)
        if isinstance(found, Span):
            raise CannotLower("it writes to a slice of varying length", INNER_LOOP)
        return self.places(found) if isinstance(found, View) else found

    def store(self, place: ir.Expr | Row, value: Value, increment: bool = False) -> Nodes:
        if isinstance(place, Row):
            new = self.operand(value if isinstance(value, ir.Expr) else self.places(value))
            nodes, held = self.variables.hold_all(rows.objects(getattr(new, "items", new)))
            if np.broadcast_shapes(held.shape, place.items.shape) != place.items.shape:
                raise CannotLower("the value does not fit the row", "check the shapes")
            for item, part in np.broadcast(place.items, held):
                nodes += self.store(item, part, increment)  # type: ignore[arg-type]
            return nodes
        if not isinstance(value, ir.Expr):
            raise CannotLower("it stores an array in a single element", INNER_LOOP)
        value = self.variables.current(value)
        if isinstance(place, ir.Local):
            return self.variables.bind(place.name, as_type(value, place.type))
        if not isinstance(place, ir.Element):
            raise CannotLower("it writes into a temporary value", "put it in a variable first")
        self.unit.written.add(place.array)
        self.variables.changed(place.array)
        place = replace(place, certain=place.certain and self.certain)
        return [ir.Store(place, types.cast(value, place.type), increment)]

    def update(self, target: ast.expr, op: ast.operator, node: ast.expr) -> Nodes:
        place, value = self.place(target), self.value(node)
        result = self.operate(op, place, value)
        if isinstance(target, ast.Name) and isinstance(place, ir.Expr):
            return self.assign(target, result)
        # Of the rows that an index array picks, NumPy adds to each only once.
        if isinstance(op, ast.Add | ast.Sub) and getattr(place, "kind", None) is not Kind.PICKED:
            item, total = (v.items.flat[0] if isinstance(v, Row) else v for v in (place, result))
            kind = types.dtype_of(item.type).kind
            if isinstance(item, ir.Element) and "b" != kind == types.dtype_of(total.type).kind:

                def term(number: ir.Expr) -> ir.Expr:
                    number = types.cast(number, item.type)
                    return number if isinstance(op, ast.Add) else types.ufunc("negative", number)

                return self.store(place, rows.elementwise(term, self.operand(value)), True)
        return self.store(place, result)
