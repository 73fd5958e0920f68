"""The simple statements of a region: assignments, updates in place, and the usual bookkeeping."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetile.frontend import arrays, expressions, terms
from sparsetile.frontend.expressions import Evaluator, Iterations, evaluator, is_constant
from sparsetile.frontend.frame import Frame, Scope
from sparsetile.frontend.terms import Term
from sparsetile.kernels.scalar_types import NAME_OF_DTYPE, UFUNCS
from sparsetile.runtime.operands import Vector
from sparsetile.runtime.signals import NotTileable, OutOfDate

Writer = Callable[[Frame, Any], None]


def action(scope: Scope, node: ast.stmt) -> Callable[[Frame], None]:
    match node:
        case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)) if len(targets) == len(values):
            if all(_is_variable(scope, target) for target in targets):
                return _assign_all(scope, targets, values)
        case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
            compute, write = evaluator(scope, value), _writer(scope, target)
            return lambda frame: write(frame, compute(frame))
        case ast.AugAssign(target, op, value) if type(op) in expressions.OPERATORS:
            return _update(scope, target, type(op), evaluator(scope, value))
        case ast.Expr(ast.Call() as call):
            return _procedure(scope, call)
    return _refusal("it is not an array statement")


def _refusal(reason: str) -> Callable[..., None]:
    def refuse(*_: object) -> None:
        raise NotTileable(reason)

    return refuse


def _is_variable(scope: Scope, node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id in scope.cell_of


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
    if kind is arrays.Operator or (kind is Iterations and not iterated):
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
            frame.sync()
            if len(value := tuple(value)) != len(parts):
                raise ValueError(f"cannot unpack {len(value)} values into {len(parts)} names")
        for bind, each in zip(parts, value, strict=True):
            bind(frame, each)

    return unpack


def _assign_all(
    scope: Scope, targets: list[ast.expr], values: list[ast.expr]
) -> Callable[[Frame], None]:
    binders = [binder(scope, target) for target in targets]
    computes = [evaluator(scope, value) for value in values]

    def run(frame: Frame) -> None:
        results = [bindable(frame, compute(frame)) for compute in computes]
        for bind, result in zip(binders, results, strict=True):
            bind(frame, result)

    return run


def _writer(scope: Scope, target: ast.expr) -> Writer:
    match target:
        case ast.Name(name) if name in scope.cell_of:
            cell = scope.cell_of[name]
            return lambda frame, value: frame.set(cell, bindable(frame, value))
        case ast.Subscript(base, index):
            container, key = evaluator(scope, base), evaluator(scope, index)
            return lambda frame, value: _set_item(frame, container(frame), key(frame), value)
        case ast.Attribute(base, name):
            holder = evaluator(scope, base)
            return lambda frame, value: _set_attribute(frame, holder(frame), name, value)
    return _refusal("it assigns to a global name, or unpacks a value")


def _set_attribute(frame: Frame, base: Any, name: str, value: Any) -> None:
    is_simple = (
        type(base).__setattr__ is object.__setattr__ or type(base).__name__ == "SimpleNamespace"
    )
    if not (is_constant(value) and is_simple and expressions.is_stored_attribute(base, name)):
        raise NotTileable("it stores an array, or a new attribute, in an object")
    frame.session.effect((id(base), name), base, setattr, base, name, value)


def _set_item(frame: Frame, base: Any, index: Any, value: Any) -> None:
    session = frame.session
    index = session.force(index)
    if type(base) in (list, dict) and is_constant(index) and is_constant(value):
        session.effect(id(base), base, operator.setitem, base, index, value)
        return
    if type(base) not in (Vector, np.ndarray):
        raise NotTileable(f"it writes into a {type(base).__name__}")
    parts = index if type(index) is tuple else (index,)
    axes = len(arrays.shape_of(base))
    if type(base) is np.ndarray and len(parts) == axes and all(map(expressions.is_integer, parts)):
        if type(value) not in arrays.SCALARS or base.dtype not in NAME_OF_DTYPE:
            raise NotTileable("it stores an object in an array")
        _ = base[index]  # an index out of bounds must raise now
        session.operands.check_unshared(base)
        session.effect(id(base), base, operator.setitem, base, index, value)
        return
    is_whole = expressions.is_whole(index) and len(parts) <= axes
    target = base if is_whole else expressions.item(frame, base, index)
    if arrays.is_queued(session, (target, value)):
        arrays.assign(session, target, value)
    else:
        _change_eagerly(frame, target, lambda array, new: array.__setitem__(..., new), value)


def _change_eagerly(
    frame: Frame, target: Any, change: Callable[[Any, Any], Any], value: Any
) -> None:
    """Change an array that is not part of the chain."""
    session = frame.session
    if type(target) is not np.ndarray:
        raise NotTileable(f"it changes a {type(target).__name__}")
    session.settle_guards()
    session.operands.check_unshared(target)
    arrays.eagerly(session, (lambda *_: None) if session.dry else change, target, value)


def _update(
    scope: Scope, target: ast.expr, op: type, compute: Evaluator
) -> Callable[[Frame], None]:
    read, write = evaluator(scope, target), _writer(scope, target)
    function, name = expressions.OPERATORS[op]
    in_place = getattr(operator, "i" + function.__name__.rstrip("_"))
    whole = None
    if isinstance(target, ast.Subscript) and ast.unparse(target.slice) in (":", "..."):
        whole = evaluator(scope, target.value)

    def run(frame: Frame) -> None:
        current, value = read(frame), compute(frame)
        if whole is not None and type(base := whole(frame)) in arrays.ARRAYS:
            current = base
        if is_constant(current):
            write(frame, expressions.operate(op, frame, current, value))
        elif arrays.is_queued(frame.session, (current, value)):
            arrays.update(frame.session, name, current, current, value)
        else:
            _change_eagerly(frame, current, in_place, value)

    return run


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
        function = expressions.attribute(frame, base, method) if base is np and method else base
        values = (*args, *given.values())
        if method == "append" and type(base) is list and not given and is_constant(values):
            session.effect(id(base), base, base.append, *args)
        elif method is None and base is print and is_constant(values):
            scope.note(frame, node, "prints in order, each time that a tiled stretch ends")
            session.effect(print, None, expressions.with_keywords(print, given), *values)
        elif method == "fill" and arrays.is_queued(session, (base,)) and len(values) == 1:
            arrays.assign(session, base, *(arg for arg in args if type(arg) in arrays.SCALARS))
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
