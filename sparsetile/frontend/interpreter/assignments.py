"""The simple statements of a region: assignments, updates in place, and the usual bookkeeping."""

import ast
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter import (
    arrays,
    calls,
    expressions,
    lookups,
    matrices,
    stores,
    terms,
)
from sparsetile.frontend.interpreter.expressions import Evaluator, evaluator
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.interpreter.iterators import Iterations
from sparsetile.frontend.interpreter.lookups import is_constant
from sparsetile.frontend.interpreter.terms import Term
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.kernels.ir.scalar_types import UFUNCS
from sparsetile.runtime.arrays import Vector

Writer = Callable[[Frame, Any], None]


def action(scope: Scope, node: ast.stmt) -> Callable[[Frame], None]:
    match node:
        case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)) if len(targets) == len(values):
            computes = [evaluator(scope, value) for value in values]
            return _assign_all(scope, targets, lambda frame: [each(frame) for each in computes])
        case ast.Assign([ast.Tuple(targets)], value):
            items = functools.partial(_unpacked, evaluator(scope, value), len(targets))
            return _assign_all(scope, targets, items)
        case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
            compute, write = evaluator(scope, value), _writer(scope, target)
            return lambda frame: write(frame, compute(frame))
        case ast.Assign(targets, value):
            compute = evaluator(scope, value)
            return _assign_all(scope, targets, lambda f: [bindable(f, compute(f))] * len(targets))
        case ast.AugAssign(target, op, value) if type(op) in expressions.OPERATORS:
            return _update(scope, target, op, evaluator(scope, value))
        case ast.Expr(ast.Call() as call):
            return _procedure(scope, call)
    return _refusal("it is not an array statement")


def _refusal(reason: str) -> Callable[..., None]:
    def refuse(*_: object) -> None:
        raise NotTileable(reason)

    return refuse


def bindable(frame: Frame, value: Any, iterated: bool = False) -> Any:
    """The value as a variable can hold it."""
    kind = type(value)
    if iterated and kind in (Vector, Term):
        raise OutOfDate("it iterates over an array of the tiles")
    if kind is Term:
        if value.is_view:
            raise NotTileable("it keeps a view of an array")
        frame.session.temporaries.append(vector := Vector(terms.value_of(frame.session, value)))
        return vector
    if kind is matrices.Operator or (kind is Iterations and not iterated):
        raise NotTileable("it makes a new matrix or iterator")
    return frame.session.force(value) if iterated else value


def binder(scope: Scope, target: ast.expr) -> Writer:
    """Bind the variables of a `for` loop."""
    if isinstance(target, ast.Name) and target.id in scope.cell_of:
        cell = scope.cell_of[target.id]
        return lambda frame, value: frame.set(cell, value)
    if not isinstance(target, ast.Tuple | ast.List):
        raise scope.source.error(target, "the loop's variable is not a local name", "use one")
    parts = [binder(scope, part) for part in target.elts]

    def unpack(frame: Frame, value: Any) -> None:
        if type(value) is not tuple or len(value) != len(parts):
            value = frame.call_plain(tuple, value)
        if len(value) != len(parts):
            raise ValueError(f"cannot unpack {len(value)} values into {len(parts)} names")
        for bind, each in zip(parts, value, strict=True):
            bind(frame, each)

    return unpack


def _unpacked(compute: Evaluator, count: int, frame: Frame) -> list[Any]:
    value = compute(frame)
    if type(value) not in (tuple, list, np.ndarray) or lookups.length(frame, value) != count:
        raise NotTileable(f"it unpacks a {type(value).__name__}")
    return [lookups.item(frame, value, k) for k in range(count)]


def _assign_all(
    scope: Scope, targets: list[ast.expr], values: Callable[[Frame], list[Any]]
) -> Callable[[Frame], None]:
    """Nothing is stored before it is certain that all can be."""
    rebound = {ast.unparse(target) for target in targets}
    inner = (n for t in targets for part in ast.iter_child_nodes(t) for n in ast.walk(part))
    if any(isinstance(node, ast.expr) and ast.unparse(node) in rebound for node in inner):
        return _refusal("one of its targets depends on another")
    preparers = [_preparer(scope, target) for target in targets]

    def run(frame: Frame) -> None:
        pairs = zip(preparers, values(frame), strict=True)
        for store in [prepare(frame, value) for prepare, value in pairs]:
            store()

    return run


def _preparer(scope: Scope, target: ast.expr) -> Callable[[Frame, Any], Any]:
    match target:
        case ast.Name(name) if name in scope.cell_of:
            cell = scope.cell_of[name]
            return lambda frame, value: functools.partial(frame.set, cell, bindable(frame, value))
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
    return _refusal("it assigns to a global name, or unpacks a nested value")


def _writer(scope: Scope, target: ast.expr) -> Writer:
    match target:
        case ast.Name(name) if name in scope.cell_of:
            cell = scope.cell_of[name]
            return lambda frame, value: frame.set(cell, bindable(frame, value))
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
        expressions.operation(op),
    )
    function, ufunc = expressions.OPERATORS[type(op)]
    in_place = getattr(operator, "i" + function.__name__.rstrip("_"))
    holder = evaluator(scope, getattr(target, "value", None))
    key = evaluator(scope, getattr(target, "slice", None))

    def change(frame: Frame, current: Any, value: Any) -> None:
        if type(current) not in arrays.ARRAYS and is_constant(current):
            write(frame, operate(frame, current, value))
        elif arrays.is_queued(frame.session, (current, value)):
            arrays.update(frame.session, ufunc, current, current, value)
        else:
            stores.change_eagerly(frame, current, in_place, value)

    def update_item(frame: Frame) -> None:
        base, index, value = holder(frame), frame.session.force(key(frame)), compute(frame)
        if type(base) in arrays.ARRAYS and type(index) is not tuple:
            if lookups.is_whole(index) and arrays.shape_of(base):
                return change(frame, base, value)
            if type(value) in arrays.SCALARS and stores.is_partial(frame, base, index):
                return stores.update_part(frame, base, index, ufunc, value)
        return change(frame, lookups.item(frame, base, index), value)

    def update_attribute(frame: Frame) -> None:
        base, name, value = holder(frame), target.attr, compute(frame)  # type: ignore[attr-defined]
        change(frame, lookups.attribute(frame, base, name), value)

    if isinstance(target, ast.Name):
        return lambda frame: change(frame, read(frame), compute(frame))
    return update_item if isinstance(target, ast.Subscript) else update_attribute


def _procedure(scope: Scope, node: ast.Call) -> Callable[[Frame], None]:
    """A call whose result is not used."""
    arguments = [evaluator(scope, arg) for arg in node.args]
    keywords = {str(keyword.arg): evaluator(scope, keyword.value) for keyword in node.keywords}
    method = node.func.attr if isinstance(node.func, ast.Attribute) else None
    head = evaluator(scope, node.func.value if isinstance(node.func, ast.Attribute) else node.func)
    unknown = f"it calls {ast.unparse(node.func)}"

    def run(frame: Frame) -> None:
        session, base = frame.session, head(frame)
        is_known = type(base) in (list, Vector, np.ndarray) or base is np or base is print
        if not (is_known or base is np.copyto or type(base) is np.ufunc):
            raise NotTileable(unknown)
        args = [argument(frame) for argument in arguments]
        given = {name: keyword(frame) for name, keyword in keywords.items()}
        function = lookups.attribute(frame, base, method) if base is np and method else base
        values = (*args, *given.values())
        if method == "append" and type(base) is list and not given and len(args) == 1:
            stores.append(frame, base, *args)
        elif method is None and base is print and is_constant(values):
            scope.note(frame, node, "prints in order, each time that a tiled stretch ends")
            frame.memory.print(calls.with_keywords(print, given), *values)
        elif method == "fill" and arrays.is_queued(session, (base,)) and is_constant(values):
            if given or len(args) != 1:
                raise NotTileable(unknown)
            arrays.assign(session, base, *args)
        elif (
            function is np.copyto
            and len(args) == 2
            and not given
            and arrays.is_queued(session, args)
        ):
            arrays.update(session, "positive", *args)
        elif type(function) is np.ufunc and function in UFUNCS and given.keys() <= {"out"}:
            if (method and base is not np) or len(values) != function.nin + 1:
                raise NotTileable(unknown)
            arrays.update(session, UFUNCS[function], values[-1], *values[:-1])
        else:
            raise NotTileable(unknown)

    return run
