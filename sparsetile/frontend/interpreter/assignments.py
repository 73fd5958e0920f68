"""The simple statements of a region: assignments, updates in place, and the usual bookkeeping."""

import ast
import functools
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter import (
    arrays,
    entering,
    expressions,
    lookups,
    matrix_class,
    operations,
    procedures,
    selections,
    stores,
)
from sparsetile.frontend.interpreter.binding import bindable
from sparsetile.frontend.interpreter.callees import Enter
from sparsetile.frontend.interpreter.expressions import Evaluator, evaluator
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.interpreter.lookups import is_constant
from sparsetile.frontend.interpreter.terms import Term
from sparsetile.frontend.resolving import member_of
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.runtime.cells import UNBOUND, contents, fill

Writer = Callable[[Frame, Any], None]


def action(scope: Scope, node: ast.stmt) -> Callable[[Frame], None]:
    match node:
        case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)) if _pair_up(targets, values):
            computes = [evaluator(scope, value) for value in values]
            return _assign_all(scope, targets, lambda frame: [each(frame) for each in computes])
        case ast.Assign([ast.Tuple(targets) | ast.List(targets)], value):
            items = functools.partial(_unpacked, evaluator(scope, value), len(targets))
            return _assign_all(scope, targets, items)
        case ast.Assign([ast.Attribute() as target], value):
            parts = evaluator(scope, value), evaluator(scope, target.value)
            return functools.partial(_set_attribute, target, *parts)
        case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
            compute, write = evaluator(scope, value), _writer(scope, target)
            return lambda frame: write(frame, compute(frame))
        case ast.Assign(targets, value):
            compute = evaluator(scope, value)
            return _assign_all(
                scope, targets, lambda f: [bindable(f.session, compute(f))] * len(targets)
            )
        case ast.AugAssign(target, op, value) if type(op) in operations.OPERATORS:
            return _update(scope, target, op, evaluator(scope, value))
        case ast.Expr(ast.Call() as call):
            return procedures.procedure(scope, call)
        case ast.Delete(targets) if all(getattr(t, "id", None) in scope.cell_of for t in targets):
            return functools.partial(_delete, [scope.cell_of[ast.unparse(t)] for t in targets])
        case ast.Import([alias]) if (alias.asname or alias.name) in scope.cell_of:
            return functools.partial(_import, alias.name, scope.cell_of[alias.asname or alias.name])
    return _refusal("it is not an array statement")


def _refusal(reason: str) -> Callable[..., None]:
    def refuse(*_: object) -> None:
        raise NotTileable(reason)

    return refuse


def _pair_up(targets: list[ast.expr], values: list[ast.expr]) -> bool:
    return len(targets) == len(values) and not any(isinstance(v, ast.Starred) for v in values)


def _set_attribute(target: ast.Attribute, compute: Any, holder: Any, frame: Frame) -> None:
    value, base = compute(frame), holder(frame)
    member = member_of(type(base), target.attr)
    if type(member) is property and type(base).__setattr__ in stores.PLAIN_SETTERS:
        try:
            entering.enter(frame, member.fset, [base, value], {}, f"the property {target.attr}")
        except Enter as call:
            call.node = target
            raise
    stores.attribute_store(frame, base, target.attr, value)()


def _delete(cells: list[int], frame: Frame) -> None:
    if len({*cells}) < len(cells) or any(contents(frame.cells[k]) is UNBOUND for k in cells):
        raise NotTileable("it deletes a variable that has no value")
    for cell in cells:
        frame.set(cell, None)
        fill(frame.cells[cell], UNBOUND)


def _import(name: str, cell: int, frame: Frame) -> None:
    if "." in name or sys.modules.get(name) is None:
        raise NotTileable(f"it imports {name}")
    frame.memory.reads.is_complete = False
    frame.set(cell, sys.modules[name])


def _unpacked(compute: Evaluator, count: int, frame: Frame) -> list[Any]:
    if len(items := expressions.unpack(frame, compute(frame))) != count:
        raise NotTileable(f"it unpacks {len(items)} values into {count}")
    return items


def _assign_all(
    scope: Scope, targets: list[ast.expr], values: Callable[[Frame], list[Any]]
) -> Callable[[Frame], None]:
    """Nothing is stored before it is certain that all can be."""
    leaves = [leaf for target in targets for leaf in _leaves(target)]
    rebound = {ast.unparse(leaf) for leaf in leaves}
    inner = (n for t in leaves for part in ast.iter_child_nodes(t) for n in ast.walk(part))
    if any(isinstance(node, ast.expr) and ast.unparse(node) in rebound for node in inner):
        return _refusal("one of its targets depends on another")
    preparers = [_preparer(scope, target) for target in targets]

    def run(frame: Frame) -> None:
        pairs = zip(preparers, values(frame), strict=True)
        _store_all([prepare(frame, value) for prepare, value in pairs])

    return run


def _leaves(target: ast.expr) -> list[ast.expr]:
    parts = getattr(target, "elts", None)
    return [target] if parts is None else [leaf for part in parts for leaf in _leaves(part)]


def _store_all(writes: list[stores.Write]) -> None:
    for write in writes:
        write()


def _preparer(scope: Scope, target: ast.expr) -> Callable[[Frame, Any], Any]:
    match target:
        case ast.Name(name) if name in scope.cell_of:
            cell = scope.cell_of[name]
            return lambda f, value: functools.partial(f.set, cell, bindable(f.session, value))
        case ast.Attribute(base, name):
            holder = evaluator(scope, base)
            return lambda frame, value: stores.attribute_store(frame, holder(frame), name, value)
        case ast.Subscript(base, index):
            container, key = evaluator(scope, base), evaluator(scope, index)

            def prepare(frame: Frame, value: Any) -> stores.Write:
                if type(items := container(frame)) not in (list, dict):
                    raise NotTileable("it writes into an array, and somewhere else at once")
                return stores.item_store(frame, items, key(frame), value)

            return prepare
        case ast.Tuple(parts) | ast.List(parts):
            inner = [_preparer(scope, part) for part in parts]

            def unpack(frame: Frame, value: Any) -> stores.Write:
                items = _unpacked(lambda _: value, len(inner), frame)
                writes = [each(frame, item) for each, item in zip(inner, items, strict=True)]
                return functools.partial(_store_all, writes)

            return unpack
    return _refusal("it assigns to a global name, or to a starred one")


def _writer(scope: Scope, target: ast.expr) -> Writer:
    match target:
        case ast.Name(name) if name in scope.cell_of:
            cell = scope.cell_of[name]
            return lambda frame, value: frame.set(cell, bindable(frame.session, value))
        case ast.Subscript(base, index):
            container, key = evaluator(scope, base), evaluator(scope, index)
            return lambda frame, value: stores.set_item(frame, container(frame), key(frame), value)
    prepare = _preparer(scope, target)
    return lambda frame, value: prepare(frame, value)()


def _update(
    scope: Scope, target: ast.expr, op: ast.operator, compute: Evaluator
) -> Callable[[Frame], None]:
    read, write, operate = (
        evaluator(scope, target),
        _writer(scope, target),
        operations.operation(op),
    )
    function, ufunc = operations.OPERATORS[type(op)]
    in_place = getattr(operator, "i" + function.__name__.rstrip("_"))
    holder = evaluator(scope, getattr(target, "value", None))
    key = evaluator(scope, getattr(target, "slice", None))

    def change(frame: Frame, current: Any, value: Any) -> None:
        if matrix_class.is_among((current, value)) and not is_constant(current):
            if (
                type(current) is np.matrix
                and matrix_class.meaning_of(function, [value]) != function
            ):
                raise NotTileable("it multiplies an np.matrix in place")
            current, value = matrix_class.unwrapped(frame, (current, value))
        if type(current) not in arrays.ARRAYS and is_constant(current):
            write(frame, operate(frame, current, value))
        elif arrays.is_queued(frame.session, (current, value)):
            arrays.update(frame.session, ufunc, current, current, value)
        else:
            stores.change_eagerly(frame, current, in_place, value)

    def update_item(frame: Frame) -> None:
        base, index, value = holder(frame), frame.session.force(key(frame)), compute(frame)
        if type(base) not in arrays.ARRAYS:
            return change(frame, lookups.item(frame, base, index), value)
        axes, count = len(arrays.shape_of(base)), len(index) if type(index) is tuple else 1
        if lookups.is_whole(index) and count <= axes:
            return change(frame, base, value)
        rows = lookups.rows_of(index) if count <= axes else index
        is_partial = stores.is_partial(frame, base, rows)
        if is_partial and type(value) in arrays.SCALARS:
            return stores.update_part(frame, base, rows, ufunc, value)
        if stores.is_fancy(index) and not is_partial:
            return stores.change_eagerly(frame, base, update_at, index, value)
        if type(old := lookups.item(frame, base, index)) is not Term:
            return change(frame, old, value)
        new = arrays.in_place_result(frame.session, ufunc, old, old, value)
        return selections.put(frame, base, rows, new) if is_partial else write(frame, new)

    def update_at(array: np.ndarray, index: Any, value: Any) -> None:
        array[index] = in_place(array[index], value)

    def update_attribute(frame: Frame) -> None:
        base, name, value = holder(frame), target.attr, compute(frame)  # type: ignore[attr-defined]
        change(frame, lookups.attribute(frame, base, name), value)

    if isinstance(target, ast.Name):
        return lambda frame: change(frame, read(frame), compute(frame))
    return update_item if isinstance(target, ast.Subscript) else update_attribute
