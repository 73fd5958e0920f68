"""Evaluate an expression of a region: scalars at once, arrays as terms for the queue.

Evaluation has no side effects. So where it raises, the statement can start again as plain Python.
"""

import ast
import functools
import operator
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter import arrays, binding, calls, lookups, scalars
from sparsetile.frontend.interpreter.callees import Enter, Opaque, Split
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.interpreter.lookups import CONSTANTS, is_constant
from sparsetile.frontend.interpreter.operations import BY_FUNCTION, operation
from sparsetile.frontend.resolving import member_of
from sparsetile.frontend.source import comprehension_in
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable
from sparsetile.runtime.speculation import Pending, attempted

Evaluator = Callable[[Frame], Any]
_MOST_UNPACKED = 64


def evaluator(scope: Scope, node: ast.expr | None) -> Evaluator:
    if node and not isinstance(node, ast.Name) and scalars.is_arithmetic(scope, node):
        return scalars.with_shortcut(scope, node, _general(scope, node, _general))
    return _general(scope, node, evaluator)


def _general(scope: Scope, node: ast.expr | None, inner: Any = None) -> Evaluator:
    of = functools.partial(inner or _general, scope)
    match node:
        case None:
            return lambda frame: None
        case ast.Constant(value):
            return lambda frame: value
        case ast.Name(name):
            return _name(scope, name)
        case ast.Attribute(base, name):
            return _calling(node, lookups.attribute, of(base), lambda frame: name)
        case ast.Subscript(base, index):
            return _calling(node, lookups.item, of(base), of(index))
        case ast.Slice(lower, upper, step):
            return _applied(_slice, of(lower), of(upper), of(step))
        case ast.Tuple(items):
            return _applied(_tuple, _items(scope, items))
        case ast.List(items):
            return _applied(_list, _items(scope, items))
        case ast.Dict(keys, values):
            pairs = (of(part) for pair in zip(keys, values, strict=True) for part in pair)
            return _applied(functools.partial(_dictionary, [key is None for key in keys]), *pairs)
        case ast.BinOp(left, op, right):
            return _calling(node, operation(op), of(left), of(right))
        case ast.UnaryOp(ast.Not(), operand):
            return _applied(lambda frame, x: frame.compute(operator.not_, x), truth(scope, operand))
        case ast.UnaryOp(op, operand):
            unary = operation(op)
            return _calling(node, lambda frame, x, _: unary(frame, x), of(operand), of(None))
        case ast.Compare(left, [op], [right]):
            return _applied(operation(op), of(left), of(right))
        case ast.Compare(left, ops, rest):
            links = zip([left, *rest], ops, rest, strict=False)
            return of(ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in links]))
        case ast.BoolOp(op, values):
            return _boolean(isinstance(op, ast.Or), [*map(of, values)], False)
        case ast.IfExp(test, body, otherwise):
            condition, first, second = truth(scope, test), of(body), of(otherwise)
            return lambda frame: (first if frame.session.force(condition(frame)) else second)(frame)
        case ast.JoinedStr(values):
            return _applied(
                functools.partial(calls.of_constants, lambda *s: "".join(s)), *map(of, values)
            )
        case ast.FormattedValue(value, -1, spec):
            shown = functools.partial(calls.of_constants, lambda v, s: format(v, s or ""))
            return _applied(shown, of(value), of(spec))
        case _ if node and comprehension_in(node):
            return functools.partial(_unfold, node)
        case ast.Call():
            parts, text = call_parts(scope, node), ast.unparse(node.func)
            return lambda frame: make_call(node, text, frame, *parts(frame))
        case ast.Lambda(ast.arguments(defaults=[], kw_defaults=[])):
            return _lambda(scope, node)

    def refuse(frame: Frame) -> Any:
        raise NotTileable(f"`{ast.unparse(node)}` is not an array operation")

    return refuse


def _unfold(node: ast.expr, frame: Frame) -> None:
    name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
    if name in frame.scope.cell_of or name in frame.namespace or not frame.session.rounds:
        raise NotTileable("it has a comprehension")
    raise Split("it has a comprehension", node)


def truth(scope: Scope, node: ast.expr) -> Evaluator:
    """Only the truth of the result counts. It may be pending."""
    if isinstance(node, ast.BoolOp):
        found = _boolean(isinstance(node.op, ast.Or), [truth(scope, v) for v in node.values], True)
    else:
        found = _applied(_truth_of, _general(scope, node, evaluator))
    return (
        scalars.with_shortcut(scope, node, found) if scalars.is_arithmetic(scope, node) else found
    )


def _truth_of(frame: Frame, value: Any) -> Any:
    kind = type(value)
    if kind in CONSTANTS:
        return value
    if kind in (list, tuple, dict, range):
        return lookups.length(frame, value)
    if kind is np.ndarray and value.size == 1:
        return arrays.eagerly(frame, bool, value)
    if binding.is_deferred(value) or member_of(kind, "__bool__") or member_of(kind, "__len__"):
        raise NotTileable(f"it tests a {kind.__name__}")
    return True


def _calling(node: ast.expr, function: Any, first: Evaluator, second: Evaluator) -> Evaluator:
    """For an operation that may turn out to be a call."""

    def evaluate(frame: Frame) -> Any:
        left, right = first(frame), second(frame)
        try:
            return function(frame, left, right)
        except Enter as call:
            call.node = node
            raise

    return evaluate


def _applied(function: Callable[..., Any], *parts: Evaluator) -> Evaluator:
    if len(parts) == 1:
        (only,) = parts
        return lambda frame: function(frame, only(frame))
    if len(parts) == 2:
        first, second = parts
        return lambda frame: function(frame, first(frame), second(frame))
    return lambda frame: function(frame, *[part(frame) for part in parts])


def _name(scope: Scope, name: str) -> Evaluator:
    cell = scope.cell_of.get(name)

    def read_global(frame: Frame) -> Any:
        return frame.memory.global_name(frame.namespace, name, frame.function)

    def read_cell(frame: Frame) -> Any:
        assert cell is not None
        if (function := frame.function) is None:
            number = None if cell in frame.set_cells else cell
        else:
            number = cell - scope.closure.start if cell in scope.closure else None
        return frame.memory.variable(frame.cells[cell], number, function)

    return read_global if cell is None else read_cell


def _slice(frame: Frame, *bounds: Any) -> slice:
    return slice(*map(frame.session.force, bounds))


def _items(scope: Scope, nodes: list[ast.expr]) -> Evaluator:
    """The values of some expressions, with the starred ones unpacked."""
    starred = [isinstance(node, ast.Starred) for node in nodes]
    parts = [evaluator(scope, n.value if isinstance(n, ast.Starred) else n) for n in nodes]

    def unpacked(frame: Frame) -> list[Any]:
        values = []
        for part, is_starred in zip(parts, starred, strict=True):
            values += unpack(frame, part(frame)) if is_starred else [part(frame)]
        return values

    return unpacked if any(starred) else lambda frame: [part(frame) for part in parts]


def unpack(frame: Frame, value: Any) -> list[Any]:
    value = frame.session.force(value)
    if type(value) is tuple and is_constant(value):
        return [*value]
    is_tuple = member_of(type(value), "__iter__") is tuple.__iter__
    if not (is_tuple or type(value) in (list, np.ndarray)):
        raise NotTileable(f"it unpacks a {type(value).__name__}")
    frame.memory.reads.is_complete = False  # a replay would not check its length
    if (count := len(value) if is_tuple else lookups.length(frame, value)) > _MOST_UNPACKED:
        raise NotTileable("it unpacks a long sequence")
    return [lookups.item(frame, value, k) for k in range(count)]


def _tuple(frame: Frame, items: list[Any]) -> Any:
    if all(map(is_constant, items)):
        return frame.compute(lambda *values: values, *items)
    # A pending value must not hide an array.
    return tuple([binding.actual(frame.session, value) for value in items])


def _list(frame: Frame, items: list[Any]) -> list[Any]:
    return list(frame.session.force(_tuple(frame, items)))


def _dictionary(starred: list[bool], frame: Frame, *parts: Any) -> dict[Any, Any]:
    made: dict[Any, Any] = {}
    actual = [binding.actual(frame.session, part) for part in parts]
    for is_starred, key, value in zip(starred, actual[::2], actual[1::2], strict=True):
        if not is_constant(key) or (is_starred and type(value) is not dict):
            raise NotTileable("it makes a dictionary of objects")
        made |= frame.memory.contents(value) if is_starred else {key: value}
    return made


def _lambda(scope: Scope, node: ast.Lambda) -> Evaluator:
    @functools.cache
    def code() -> Any:
        name = f"{scope.source.function.__code__.co_qualname}.<locals>.<lambda>"
        return scope.source.code_of(node, scope.cell_of).replace(co_qualname=name)

    def make(frame: Frame) -> FunctionType:
        frame.memory.reads.is_complete = False
        closure = tuple(frame.cells[scope.cell_of[name]] for name in code().co_freevars)
        return FunctionType(code(), frame.namespace, None, None, closure)

    return make


def _boolean(stops_at: bool, parts: list[Evaluator], only_truth: bool) -> Evaluator:
    """`and` or `or`. What follows a pending part is only computed if Python would come to it."""

    def first_that_stops(*values: Any) -> Any:
        return next((value for value in values if bool(value) == stops_at), values[-1])

    def if_reached(before: Pending, compute: Any, function: Any, *args: Any) -> Any:
        if Pending not in map(type, args):
            return attempted(function, *args)
        return compute(
            lambda first, *rest: None if bool(first) == stops_at else function(*rest), before, *args
        )

    def evaluate(frame: Frame) -> Any:
        values, compute = [], frame.compute
        try:
            for part in parts:
                values.append(value := part(frame))
                if type(value) is Pending:
                    frame.compute = functools.partial(if_reached, value, frame.compute)
                elif Pending not in map(type, values):
                    if part is parts[-1] or bool(_truth_of(frame, value)) == stops_at:
                        return value
                    values.pop()
                elif type(value) not in CONSTANTS:
                    raise NotTileable(f"it tests a {type(value).__name__} after a reduction")
                elif bool(value) == stops_at:
                    if only_truth:
                        return value
                    break
        finally:
            frame.compute = compute
        return compute(first_that_stops, *values) if len(values) > 1 else values[0]

    return evaluate


def call_parts(scope: Scope, node: ast.Call) -> Callable[[Frame], tuple[Any, Any, Any, Any]]:
    """An object and a method that we know, or a function and None; the arguments; the keywords."""
    name = node.func.attr if isinstance(node.func, ast.Attribute) else None
    head = evaluator(scope, node.func.value if isinstance(node.func, ast.Attribute) else node.func)
    arguments = _items(scope, node.args)
    keywords = [(keyword.arg, evaluator(scope, keyword.value)) for keyword in node.keywords]

    def evaluate(frame: Frame) -> tuple[Any, Any, Any, Any]:
        first, method, given = head(frame), name, dict[str, Any]()
        if name is not None and not calls.has_method(first, name):
            first, method = _function_of(node, frame, first), None
        args = arguments(frame)
        for key, keyword in keywords:
            more = keyword(frame) if key is None else {key: keyword(frame)}
            if type(more) is not dict or given.keys() & more or {*map(type, more)} - {str}:
                raise NotTileable("its keywords come from an object, or repeat")
            given |= more if key else frame.memory.contents(more)
        return first, method, args, given

    return evaluate


def _function_of(node: Any, frame: Frame, base: Any) -> Any:
    try:
        return lookups.attribute(frame, base, node.func.attr)
    except Enter as call:
        call.node = node.func
        raise
    except NeedsPython:
        raise
    except NotTileable:
        raise Opaque(f"it calls {ast.unparse(node.func)}") from None


def make_call(
    node: ast.Call, text: str, frame: Frame, head: Any, method: Any, args: Any, given: Any
) -> Any:
    try:
        if method is not None:
            return calls.method(frame, head, method, args, given, text)
        if type(head) is BuiltinFunctionType and head in BY_FUNCTION and not given:
            if len(args) != 1 + (head not in (operator.neg, operator.pos, operator.invert)):
                raise NeedsPython("an operator has the wrong number of operands")
            return BY_FUNCTION[head](frame, *args)
        return calls.function(frame, head, args, given, text)
    except Enter as call:
        call.node = node
        raise
