"""Python's operators, on numbers, arrays, matrices and other objects."""

import ast
import functools
import operator
from collections.abc import Callable
from types import MethodType
from typing import Any

import numpy as np

from sparsetile.frontend import resolving
from sparsetile.frontend.interpreter import (
    arrays,
    binding,
    entering,
    linear_operators,
    matrices,
    matrix_class,
)
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.lookups import CONSTANTS, is_constant
from sparsetile.kernels.ir.refusals import NotTileable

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
_MOST_MEMBERS = 64


def operation(op: ast.AST) -> Callable[..., Any]:
    """What applies an operator, given the frame and the operands."""
    if isinstance(op, ast.MatMult):
        return BY_FUNCTION[operator.matmul]
    if type(op) not in OPERATORS:
        return functools.partial(_relate, op)
    return BY_FUNCTION[OPERATORS[type(op)][0]]


def _operate(function: Any, name: str, frame: Frame, *values: Any) -> Any:
    session, first, last = frame.session, type(values[0]), type(values[-1])
    if first in CONSTANTS and last in CONSTANTS:
        return frame.compute(function, *values)
    if not (first in _NUMBERS and last in _NUMBERS):
        return _of_objects(function, frame, *values)
    if arrays.is_queued(session, values):
        return arrays.ufunc(session, name, *values)
    return arrays.eagerly(frame, function, *values)


def _of_objects(function: Any, frame: Frame, *values: Any) -> Any:
    first, last = values[0], values[-1]
    is_known = [type(value) in _NUMBERS or matrices.is_matrix(value) for value in values]
    if all(is_known):
        if function is operator.matmul:
            return matrices.matmul(frame, first, last)
        return matrices.operate(frame, function, *values)
    if is_constant(values):
        return frame.compute(function, *values)
    values = tuple(map(frame.session.force, values))
    if all(known or type(v) is np.matrix for known, v in zip(is_known, values, strict=True)):
        if not any(map(matrices.is_matrix, values)):
            function = matrix_class.meaning_of(function, values)
        return matrix_class.applied(frame, functools.partial(BY_FUNCTION[function], frame), values)
    if found := resolving.method_of_operator(function, *values):
        method, args = found
        if (
            len(args) == 2
            and (product := linear_operators.product(frame, method, *args)) is not None
        ):
            return product
        values = tuple([binding.bindable(frame.session, value) for value in values])
        method, args = resolving.method_of_operator(function, *values) or found
        entering.operate(frame, (function, *values), method, args)
    if function is operator.add and type(first) is type(last) and type(first) in (list, tuple):
        return frame.memory.contents(first) + frame.memory.contents(last)
    if function in (operator.eq, operator.ne) and all(map(_is_compared_by_identity, values)):
        frame.memory.reads.is_complete = False
        return function(*values)
    if arrays.is_queued(frame.session, values) or {list, tuple} >= {*map(type, values)}:
        raise NotTileable(f"it computes with a {type(values[-is_known[0]]).__name__}")
    return arrays.eagerly(frame, function, *values)


def _is_compared_by_identity(value: Any) -> bool:
    if type(value) in CONSTANTS or type(value) is MethodType:
        return True
    is_plain = resolving.member_of(type(value), "__eq__") is object.__eq__
    return is_plain and not binding.is_deferred(value)


def _relate(op: ast.AST, frame: Frame, first: Any, last: Any) -> Any:
    """`is` and `in`."""
    session = frame.session
    if isinstance(op, ast.Is | ast.IsNot):
        if first is None or last is None:
            return (session.force(first) is session.force(last)) == isinstance(op, ast.Is)
        frame.memory.reads.is_complete = False
        is_same = binding.actual(session, first) is binding.actual(session, last)
        return is_same == isinstance(op, ast.Is)
    if type(last) in (list, dict, set, frozenset) and len(last) <= _MOST_MEMBERS:
        last = tuple(frame.memory.contents(last))
    if not is_constant((first, last)):
        raise NotTileable("it compares objects")
    found = frame.compute(operator.contains, last, first)
    return found if isinstance(op, ast.In) else frame.compute(operator.not_, found)


BY_FUNCTION: dict[Any, Any] = {f: functools.partial(_operate, f, n) for f, n in OPERATORS.values()}
BY_FUNCTION[operator.matmul] = functools.partial(_of_objects, operator.matmul)
