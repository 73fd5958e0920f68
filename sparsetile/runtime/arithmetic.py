"""Which operations on pending scalars a job can do for itself, with the bits that Python gives."""

import functools
import itertools
import math
import operator
from typing import Any

import numpy as np

from sparsetile.kernels import formulas as f
from sparsetile.kernels.ir.scalar_types import NAME_OF_CLASS
from sparsetile.runtime.speculation import Pending

REALS = float, np.float64, np.float32
_LARGEST_EXACT_INTEGER = 2**53
_UNARY: dict[int, tuple[Any, ...]] = {
    f.COPY: (*REALS, operator.pos, np.positive, np.conjugate, np.real),
    f.NEGATE: (operator.neg, np.negative),
    f.ABSOLUTE: (abs, np.absolute, np.fabs, math.fabs),
    f.ROOT: (np.sqrt, math.sqrt),
    f.NOT: (operator.not_,),
    f.IS_NAN: (np.isnan, math.isnan),
    f.IS_INF: (np.isinf, math.isinf),
    f.IS_FINITE: (np.isfinite, math.isfinite),
}
_MIRRORED = operator.gt, np.greater, operator.ge, np.greater_equal
_BINARY: dict[int, tuple[Any, ...]] = {
    f.ADD: (operator.add, np.add),
    f.SUBTRACT: (operator.sub, np.subtract),
    f.MULTIPLY: (operator.mul, np.multiply),
    f.DIVIDE: (operator.truediv, np.divide),
    f.POWER: (operator.pow, pow),  # not `np.power`, which rounds otherwise on some processors
    f.LESS: (operator.lt, np.less, *_MIRRORED[:2]),
    f.LESS_EQUAL: (operator.le, np.less_equal, *_MIRRORED[2:]),
    f.EQUAL: (operator.eq, np.equal),
    f.NOT_EQUAL: (operator.ne, np.not_equal),
    f.MAX: (max,),
    f.MIN: (min,),
    f.MAXIMUM: (np.maximum,),
    f.MINIMUM: (np.minimum,),
}
_OPERATIONS = {
    (function, count): operation
    for count, table in ((1, _UNARY), (2, _BINARY))
    for operation, functions in table.items()
    for function in functions
}


def give_formula(formulas: f.Formulas, result: Pending, function: Any, args: Any) -> None:
    """If `function(*args)` has one. Where Python would raise, the formula goes on with a NaN."""
    if (function, len(args)) not in _OPERATIONS:
        return
    kinds: list[Any] = [arg.kind if type(arg) is Pending else type(arg) for arg in args]
    if (rule := _rule(function, *kinds)) is None:
        return
    operation, is_single, kind = rule
    operands = []
    for arg, given in zip(args, kinds, strict=True):
        if type(arg) is Pending:
            formula = arg.formula
        elif given in REALS or abs(int(arg)) <= _LARGEST_EXACT_INTEGER:
            formula = formulas.constant(float(arg))
        else:
            return
        is_rounded = is_single and given is not np.float32
        operands.append(formulas.apply(f.SINGLE, formula, formula) if is_rounded else formula)
    if function in _MIRRORED:
        operands.reverse()
    formula = formulas.apply(operation, operands[0], operands[-1])
    result.formula = formulas.apply(f.SINGLE, formula, formula) if is_single else formula
    result.kind = kind


@functools.cache
def _rule(function: Any, *kinds: Any) -> tuple[int, bool, Any] | None:
    """The operation, whether it is in single precision, and the `kind` of its result."""
    operation = _OPERATIONS[function, len(kinds)]
    choices = (kind if type(kind) is frozenset else [kind] for kind in kinds)
    results, precisions = set(), set()
    for types in itertools.product(*choices):
        if not _is_exact(operation, types):
            return None
        samples = [each(1) for each in types]
        result = type(function(*samples))
        # Python's `max` returns either operand as it is.
        results |= {*types} if operation in (f.MAX, f.MIN) else {result}
        precisions.add(result if result in REALS else np.result_type(*samples).type)
    is_single = np.float32 in precisions
    if (np.float32 in results and len(results) > 1) or (is_single and len(precisions) > 1):
        return None
    return operation, is_single, results.pop() if len(results) == 1 else frozenset(results)


def _is_exact(operation: int, types: tuple[Any, ...]) -> bool:
    """Whether arithmetic in doubles gives what Python does for operands of these types."""
    if not all(each in NAME_OF_CLASS and np.dtype(each).kind != "c" for each in types):
        return False
    if operation == f.POWER:  # Python makes a complex number of a negative float's root
        return types in ((np.float64, int), (np.float64, float), (float, int))
    return operation == f.NOT or not {*types}.isdisjoint(REALS)
