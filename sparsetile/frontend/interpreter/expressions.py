"""Evaluate an expression of a region: scalars at once, arrays as terms for the queue.

Evaluation has no side effects. So where it raises, the statement can start again as plain Python.
"""

import ast
import functools
import operator
import types
from collections.abc import Callable
from typing import Any

from sparsetile.frontend.interpreter import arrays, calls, lookups, matrices
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.interpreter.iterators import Iterations
from sparsetile.frontend.interpreter.lookups import CONSTANTS, is_constant
from sparsetile.frontend.interpreter.terms import Term
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.speculation import Pending, attempted

Evaluator = Callable[[Frame], Any]

OPERATORS: dict[type, tuple[Callable[..., Any], str]] = {
    ast.Add: (operator.add, "add"),
    ast.Sub: (operator.sub, "subtract"),
    ast.Mult: (operator.mul, "multiply"),
    ast.Div: (operator.truediv, "divide"),
    ast.FloorDiv: (operator.floordiv, "floor_divide"),
    ast.Mod: (operator.mod, "remainder"),
    ast.Pow: (operator.pow, "power"),
    ast.BitAnd: (operator.and_, "bitwise_and"),
    ast.BitOr: (operator.or_, "bitwise_or"),
    ast.BitXor: (operator.xor, "bitwise_xor"),
    ast.LShift: (operator.lshift, "left_shift"),
    ast.RShift: (operator.rshift, "right_shift"),
    ast.USub: (operator.neg, "negative"),
    ast.UAdd: (operator.pos, "positive"),
    ast.Invert: (operator.invert, "invert"),
    ast.Lt: (operator.lt, "less"),
    ast.LtE: (operator.le, "less_equal"),
    ast.Gt: (operator.gt, "greater"),
    ast.GtE: (operator.ge, "greater_equal"),
    ast.Eq: (operator.eq, "equal"),
    ast.NotEq: (operator.ne, "not_equal"),
}
_NUMBERS = arrays.SCALARS | arrays.ARRAYS


def evaluator(scope: Scope, node: ast.expr | None) -> Evaluator:
    of = functools.partial(evaluator, scope)
    match node:
        case None:
            return lambda frame: None
        case ast.Constant(value):
            return lambda frame: value
        case ast.Name(name):
            return _name(scope, name)
        case ast.Attribute(base, name):
            return _applied(lambda frame, value: lookups.attribute(frame, value, name), of(base))
        case ast.Subscript(base, index):
            return _applied(lookups.item, of(base), of(index))
        case ast.Slice(lower, upper, step):
            return _applied(_slice, of(lower), of(upper), of(step))
        case ast.Tuple(items):
            return _applied(_tuple, *map(of, items))
        case ast.List(items):
            return _applied(_list, *map(of, items))
        case ast.BinOp(left, op, right):
            return _applied(operation(op), of(left), of(right))
        case ast.UnaryOp(ast.Not(), operand):
            return _applied(lambda frame, x: frame.compute(operator.not_, x), truth(scope, operand))
        case ast.UnaryOp(op, operand):
            return _applied(operation(op), of(operand))
        case ast.Compare(left, [op], [right]):
            return _applied(operation(op), of(left), of(right))
        case ast.Compare(left, ops, rest):
            pairs = zip([left, *rest], ops, rest, strict=False)
            return of(ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in pairs]))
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
        case ast.Call():
            return _call(scope, node)

    def refuse(frame: Frame) -> Any:
        raise NotTileable(f"`{ast.unparse(node)}` is not an array operation")

    return refuse


def truth(scope: Scope, node: ast.expr) -> Evaluator:
    """Only the truth of the result counts. It may be pending."""
    if isinstance(node, ast.BoolOp):
        return _boolean(isinstance(node.op, ast.Or), [truth(scope, v) for v in node.values], True)
    return _applied(_truth_of, evaluator(scope, node))


def _truth_of(frame: Frame, value: Any) -> Any:
    if type(value) in CONSTANTS:
        return value
    if isinstance(
        value, functools.partial | types.FunctionType | types.MethodType | types.BuiltinFunctionType
    ):
        return True
    if type(value) in (list, tuple, dict, range):
        return lookups.length(frame, value)
    raise NotTileable(f"it tests a {type(value).__name__}")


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
            number = cell - len(frame.cells) + len(function.__closure__ or ())
            number = number if number >= 0 else None
        return frame.memory.variable(frame.cells[cell], number, function)

    return read_global if cell is None else read_cell


def _slice(frame: Frame, *bounds: Any) -> slice:
    return slice(*map(frame.session.force, bounds))


def _tuple(frame: Frame, *items: Any) -> Any:
    if any(type(value) in (Vector, Term, matrices.Operator, Iterations) for value in items):
        raise OutOfDate("it puts an array of the tiles in a tuple")
    if not all(map(is_constant, items)):  # a pending value must not hide an array
        return tuple(map(frame.session.force, items))
    return frame.compute(lambda *values: values, *items)


def _list(frame: Frame, *items: Any) -> list[Any]:
    return list(frame.session.force(_tuple(frame, *items)))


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
                elif type(value) not in CONSTANTS:
                    raise NotTileable(f"it tests a {type(value).__name__}")
                elif bool(value) == stops_at:
                    if only_truth:
                        return value
                    break
        finally:
            frame.compute = compute
        return compute(first_that_stops, *values)

    return evaluate


def operation(op: ast.AST) -> Callable[..., Any]:
    """What applies an operator, given the frame and the operands."""
    if type(op) not in OPERATORS:
        return matrices.matmul if isinstance(op, ast.MatMult) else functools.partial(_relate, op)
    function, name = OPERATORS[type(op)]

    def operate(frame: Frame, *values: Any) -> Any:
        session, first, last = frame.session, values[0], values[-1]
        if type(first) in CONSTANTS and is_constant(last):
            return frame.compute(function, *values)
        if not (type(first) in _NUMBERS and type(last) in _NUMBERS):
            if matrices.is_matrix(first) or matrices.is_matrix(last):
                return matrices.operate(frame, function, *values)
            if is_constant(values):
                return frame.compute(function, *values)
        if arrays.is_queued(session, values):
            return arrays.ufunc(session, name, *values)
        return arrays.eagerly(frame, function, *values)

    return operate


def _relate(op: ast.AST, frame: Frame, first: Any, last: Any) -> Any:
    """`is` and `in`."""
    if isinstance(op, ast.Is | ast.IsNot) and (first is None or last is None):
        force = frame.session.force
        return (force(first) is force(last)) == isinstance(op, ast.Is)
    if isinstance(op, ast.In | ast.NotIn) and is_constant((first, last)):
        found = frame.compute(operator.contains, last, first)
        return found if isinstance(op, ast.In) else frame.compute(operator.not_, found)
    raise NotTileable("it compares objects")


def _call(scope: Scope, node: ast.Call) -> Evaluator:
    arguments = [evaluator(scope, arg) for arg in node.args]
    keywords = {str(keyword.arg): evaluator(scope, keyword.value) for keyword in node.keywords}
    name = node.func.attr if isinstance(node.func, ast.Attribute) else None
    head = evaluator(scope, node.func.value if isinstance(node.func, ast.Attribute) else node.func)
    text = ast.unparse(node.func)

    def evaluate(frame: Frame) -> Any:
        first = head(frame)
        args = [argument(frame) for argument in arguments]
        given = {key: keyword(frame) for key, keyword in keywords.items()} if keywords else {}
        if name is None:
            return calls.function(frame, first, args, given, text)
        return calls.method(frame, first, name, args, given, text)

    return evaluate
