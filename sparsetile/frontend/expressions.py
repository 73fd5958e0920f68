"""Evaluate an expression of a region: scalars at once, arrays as terms for the queue.

Evaluation has no side effects. So where it raises, the statement can start again as plain Python.
"""

import ast
import cmath
import functools
import inspect
import itertools
import math
import operator
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp

from sparsetile.frontend import arrays, terms
from sparsetile.frontend.arrays import ARRAYS, SCALARS
from sparsetile.frontend.frame import Frame, Scope
from sparsetile.frontend.terms import Term, term_of
from sparsetile.kernels.scalar_types import NAME_OF_CLASS, UFUNCS
from sparsetile.runtime.operands import Vector
from sparsetile.runtime.replay import ATTRIBUTE, CELL, GLOBAL, ITEM, look_up
from sparsetile.runtime.session import Pending, resolved
from sparsetile.runtime.signals import NotTileable, OutOfDate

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
# What cannot change, and holds no array.
CONSTANTS = {*SCALARS, str, type(None)}
_PURE_FUNCTIONS = {
    *(f for module in (math, cmath) for f in vars(module).values() if inspect.isbuiltin(f)),
    *(abs, min, max, round, pow, divmod, str, format),
    *NAME_OF_CLASS,
}
_ITERATORS = {enumerate, zip, reversed, itertools.count}
_MATRIX_ATTRIBUTES = {"shape", "nnz", "dtype", "ndim", "indptr", "indices", "data", "row", "col"}


def is_constant(value: Any) -> bool:
    return type(value) in CONSTANTS or (type(value) is tuple and all(map(is_constant, value)))


def is_whole(index: Any) -> bool:
    """Whether this index picks all of an array."""
    parts = index if type(index) is tuple else (index,)
    return all(part is Ellipsis or (type(part) is slice and part == slice(None)) for part in parts)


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
            return _applied(lambda frame, value: attribute(frame, value, name), of(base))
        case ast.Subscript(base, index):
            return _applied(item, of(base), of(index))
        case ast.Slice(lower, upper, step):
            return _applied(_slice, of(lower), of(upper), of(step))
        case ast.Tuple(items):
            return _applied(_tuple, *map(of, items))
        case ast.BinOp(left, ast.MatMult(), right):
            return _applied(arrays.matmul, of(left), of(right))
        case ast.BinOp(left, op, right):
            return _applied(functools.partial(operate, type(op)), of(left), of(right))
        case ast.UnaryOp(ast.Not(), operand):
            return _applied(
                lambda frame, x: frame.session.compute(operator.not_, x), truth(scope, operand)
            )
        case ast.UnaryOp(op, operand):
            return _applied(functools.partial(operate, type(op)), of(operand))
        case ast.Compare(left, [op], [right]):
            return _applied(functools.partial(operate, type(op)), of(left), of(right))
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
                functools.partial(_of_constants, lambda *s: "".join(s)), *map(of, values)
            )
        case ast.FormattedValue(value, -1, spec):
            shown = functools.partial(_of_constants, lambda v, s: format(v, s or ""))
            return _applied(shown, of(value), of(spec))
        case ast.Call():
            return _call(scope, node)

    def refuse(frame: Frame) -> Any:
        raise NotTileable(f"`{ast.unparse(node)}` is not an array operation")  # type: ignore[arg-type]

    return refuse


def truth(scope: Scope, node: ast.expr) -> Evaluator:
    """Only the truth of the result counts. It may be pending."""
    if isinstance(node, ast.BoolOp):
        return _boolean(isinstance(node.op, ast.Or), [truth(scope, v) for v in node.values], True)
    return _applied(_truth_of, evaluator(scope, node))


def _truth_of(frame: Frame, value: Any) -> Any:
    if type(value) in CONSTANTS:
        return value
    if isinstance(value, types.FunctionType | types.MethodType | types.BuiltinFunctionType):
        return True
    if type(value) in (list, tuple, dict, range):
        return _length(frame, value)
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
        frame.reads.note(GLOBAL, None, name, value := look_up(frame.namespace, name))
        return value

    def read_cell(frame: Frame) -> Any:
        value = frame.cells[cell].cell_contents  # type: ignore[index]
        if cell not in frame.set_cells:
            frame.reads.note(CELL, None, cell, value)
        return resolved(value)

    return read_global if cell is None else read_cell


def _slice(frame: Frame, *bounds: Any) -> slice:
    return slice(*map(frame.session.force, bounds))


def _tuple(frame: Frame, *items: Any) -> Any:
    if any(type(value) in (Vector, Term, arrays.Operator) for value in items):
        raise OutOfDate("it puts an array of the tiles in a tuple")
    return frame.session.compute(lambda *values: values, *items)


def _of_constants(function: Callable[..., Any], frame: Frame, *values: Any) -> Any:
    if not all(map(is_constant, values)):
        raise NotTileable("it formats an object")
    return frame.session.compute(function, *values)


def _boolean(stops_at: bool, parts: list[Evaluator], only_truth: bool) -> Evaluator:
    def first_that_stops(*values: Any) -> Any:
        return next((value for value in values if bool(value) == stops_at), values[-1])

    def evaluate(frame: Frame) -> Any:
        values = []
        for part in parts:
            values.append(value := part(frame))
            if type(value) not in CONSTANTS:
                raise NotTileable(f"it tests a {type(value).__name__}")
            if type(value) is not Pending and bool(value) == stops_at:
                if only_truth:
                    return value
                break
        return frame.session.compute(first_that_stops, *values)

    return evaluate


def operate(op: type, frame: Frame, *values: Any) -> Any:
    session, first, last = frame.session, values[0], values[-1]
    if op in (ast.Is, ast.IsNot) and (first is None or last is None):
        return (first is last) == (op is ast.Is)
    if op in (ast.In, ast.NotIn) and is_constant(values):
        found = session.compute(operator.contains, last, first)
        return found if op is ast.In else session.compute(operator.not_, found)
    if op not in OPERATORS:
        raise NotTileable("it compares objects")
    function, name = OPERATORS[op]
    if type(first) in CONSTANTS and is_constant(last):
        return session.compute(function, *values)
    if type(first) not in ARRAYS and arrays.is_matrix(first):
        if (
            op is ast.Mult
            and type(last) in ARRAYS
            and sp.isspmatrix(arrays.operator_of(first).matrix)
        ):
            return arrays.matmul(frame, first, last)
        if op in (ast.Mult, ast.USub):
            return arrays.scaled(session, first, last if op is ast.Mult else -1)
    elif op is ast.Mult and type(last) not in ARRAYS and arrays.is_matrix(last):
        return arrays.scaled(session, last, first)
    if arrays.is_queued(session, values):
        return arrays.ufunc(session, name, *values)
    return arrays.eagerly(session, function, *values)


def attribute(frame: Frame, base: Any, name: str) -> Any:
    session, kind = frame.session, type(base)
    if kind in ARRAYS:
        return _array_attribute(frame, base, name)
    if kind in SCALARS and name in ("real", "imag"):
        return session.compute(getattr, base, name)
    if name == "T" and arrays.is_matrix(base):
        found = arrays.operator_of(base)
        return found._replace(transposed=not found.transposed)
    is_known = kind is types.ModuleType or (name in _MATRIX_ATTRIBUTES and sp.issparse(base))
    if not is_known and not is_stored_attribute(base, name):
        raise NotTileable(f"reading .{name} runs code")
    session.await_effects(base, (id(base), name))
    frame.reads.note(ATTRIBUTE, base, name, value := getattr(base, name))
    return value


def is_stored_attribute(base: Any, name: str) -> bool:
    """Whether getting or setting it runs no code, which might look at arrays that are behind."""
    kind = type(base)
    if kind in (Pending, arrays.Operator) or isinstance(kind.__getattribute__, types.FunctionType):
        return False
    member = getattr(kind, name, None)
    if hasattr(member, "__get__"):
        return type(member).__name__ in ("member_descriptor", "_tuplegetter")
    return member is not None or name in getattr(base, "__dict__", ())


def _array_attribute(frame: Frame, base: Any, name: str) -> Any:
    shape = arrays.shape_of(base)
    if name in ("shape", "size", "ndim"):
        return {"shape": shape, "size": math.prod(shape), "ndim": len(shape)}[name]
    if name == "dtype":
        return base.value.dtype if type(base) is Vector else base.dtype
    if name == "T" and len(shape) == 1:
        return arrays.view(base) if type(base) is Term else base
    if name in ("real", "imag") and arrays.is_queued(frame.session, (base,)):
        return arrays.part(frame.session, name, base)
    if type(base) is np.ndarray and name in ("T", "real", "imag"):
        frame.session.is_pure = False
        return getattr(base, name)
    raise NotTileable(f".{name} of an array is not supported")


def item(frame: Frame, base: Any, index: Any) -> Any:
    session, kind = frame.session, type(base)
    index = session.force(index)
    parts = index if type(index) is tuple else (index,)
    if kind in ARRAYS:
        if not all(type(p) in (slice, type(None), type(...)) or is_integer(p) for p in parts):
            raise NotTileable("it indexes by an array")
        axes = len(arrays.shape_of(base))
        if arrays.is_queued(session, (base,)):
            if axes == 1 and len(parts) == 2 and is_whole(parts[0]) and parts[1] is None:
                term = term_of(session, base)
                return arrays.view(terms.unary("reshape", term, term.form.type, (1,)))
            if kind is not np.ndarray and len(parts) <= axes and is_whole(index):
                return arrays.view(term_of(session, base))
        if kind is not np.ndarray:
            raise OutOfDate("it reads part of an array that the tiles are changing")
        if type(base[index]) is not np.ndarray:
            session.will_read(base)
    elif kind in (list, tuple, dict, range, str) and (is_constant(index) or type(index) is slice):
        session.await_effects(base)
    else:
        raise NotTileable(f"it indexes a {kind.__name__}")
    frame.reads.note(ITEM, base, index, value := base[index])
    return value


def is_integer(value: Any) -> bool:
    return type(value) is int or isinstance(value, np.integer)


def _length(frame: Frame, value: Any) -> int:
    if type(value) in ARRAYS:
        return arrays.shape_of(value)[0]
    if type(value) not in (list, tuple, dict, range, str):
        raise NotTileable(f"it takes the length of a {type(value).__name__}")
    frame.session.await_effects(value)
    frame.session.is_pure = False
    return len(value)


def _call(scope: Scope, node: ast.Call) -> Evaluator:
    arguments = [evaluator(scope, arg) for arg in node.args]
    keywords = {str(keyword.arg): evaluator(scope, keyword.value) for keyword in node.keywords}
    method = node.func.attr if isinstance(node.func, ast.Attribute) else None
    head = evaluator(scope, node.func.value if isinstance(node.func, ast.Attribute) else node.func)
    unknown = f"it calls {ast.unparse(node.func)}"

    def evaluate(frame: Frame) -> Any:
        session, function = frame.session, head(frame)
        args = [argument(frame) for argument in arguments]
        given = {name: keyword(frame) for name, keyword in keywords.items()}
        if method is not None:
            if method == "dot" and not given and len(args) == 1 and arrays.is_matrix(function):
                return arrays.matmul(frame, function, *args)
            if method == "transpose" and not args and not given and arrays.is_matrix(function):
                return attribute(frame, function, "T")
            if type(function) in ARRAYS and method in arrays.METHODS:
                if arrays.is_queued(session, (function, *args)):
                    return arrays.METHODS[method](session, function, *args, **given)
                return arrays.eagerly(
                    session, getattr(np.ndarray, method), function, *args, **given
                )
            if type(function) in CONSTANTS and method in ("conjugate", "conj", "item", "format"):
                return _of_constants(
                    _method(method, given), frame, function, *args, *given.values()
                )
            function = attribute(frame, function, method)
        return _call_function(frame, function, args, given, unknown)

    return evaluate


def _method(name: str, keywords: dict[str, Any]) -> Callable[..., Any]:
    return with_keywords(lambda base, *args, **given: getattr(base, name)(*args, **given), keywords)


def with_keywords(function: Callable[..., Any], keywords: dict[str, Any]) -> Callable[..., Any]:
    """The function, taking the values of its keywords after its other arguments."""
    names = list(keywords)

    def call(*values: Any) -> Any:
        count = len(values) - len(names)
        return function(*values[:count], **dict(zip(names, values[count:], strict=True)))

    return call if names else function


def _call_function(
    frame: Frame, function: Any, args: list[Any], given: dict[str, Any], unknown: str
) -> Any:
    session, is_ufunc = frame.session, type(function) is np.ufunc
    if function is len:
        return _length(frame, *args)
    if function is range or function is numba.prange:
        return range(*map(session.force, args))
    if function in _ITERATORS:
        return _iterator(frame, function, args, given)
    if function in arrays.CONSTRUCTORS:
        return arrays.filled(arrays.CONSTRUCTORS[function], session, *args, **given)
    if function is np.matmul and not given:
        return arrays.matmul(frame, *args)
    values = (*args, *given.values())
    if (is_ufunc or function in _PURE_FUNCTIONS) and all(map(is_constant, values)):
        return session.compute(with_keywords(function, given), *values)
    if function in arrays.FUNCTIONS and "out" not in given:
        if arrays.is_queued(session, args):
            return arrays.FUNCTIONS[function](session, *args, **given)
        if len(args) <= _inputs(function):
            return arrays.eagerly(session, function, *args, **given)
    elif is_ufunc and not given and len(args) == function.nin:
        if not arrays.is_queued(session, args):
            return arrays.eagerly(session, function, *args)
        if function in UFUNCS:
            return arrays.ufunc(session, UFUNCS[function], *args)
    raise NotTileable(unknown)


def _inputs(function: Any) -> int:
    """Any later positional argument might be an `out`."""
    return 3 if function in (np.where, np.clip) else 2


class Iterations:
    """An iterator that runs none of the user's code, so a loop may run ahead in it."""

    def __init__(self, items: Any, sources: list[Any]) -> None:
        self.items, self.sources = items, sources


def iterations_of(frame: Frame, value: Any) -> Iterations | None:
    if type(value) is Iterations:
        return value
    if type(value) is range:
        return Iterations(value, [])
    if type(value) in (list, tuple, np.ndarray):
        frame.session.is_pure = False
        return Iterations(value, [value])
    return None


def _iterator(frame: Frame, function: Any, args: list[Any], given: dict[str, Any]) -> Iterations:
    inner = [iterations_of(frame, arg) for arg in args]
    if not all(found or type(arg) is int for found, arg in zip(inner, args, strict=True)):
        raise NotTileable("it iterates over an object")
    items = [found.items if found else arg for found, arg in zip(inner, args, strict=True)]
    sources = [source for found in inner if found for source in found.sources]
    if function is reversed and type(items[0]) is range:
        return Iterations(items[0][::-1], [])
    return Iterations(function(*items, **given), sources)
