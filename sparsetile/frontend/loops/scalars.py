"""Scalar operations of an explicit loop, with the types and errors that Python and NumPy give.

Where Python only knows a value's type at run time, as after `best = min(best, label[j])`, the value
is of a union, and an operation on it is compiled for each of its types. Whatever compiled code
cannot give exactly is a fault, after which the loop runs as plain Python.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsetile.kernels import ir
from sparsetile.kernels.ir import ranges
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.kernels.ir.scalar_types import PYTHON_TYPES, alternatives, cast, dtype_of, kinds

PYTHON_KINDS = {"b": "bool", "i": "int", "u": "int", "f": "float", "c": "complex"}
_LARGEST_WHOLE_POWER = 16
_MOST_COMBINATIONS = 36
_WHOLE_FLOATS = 2**53


def constant(value: Any) -> ir.Constant:
    if type(value) not in types.NAME_OF_CLASS or (type(value) is int and abs(value) >= 2**63):
        raise NotTileable(f"{value!r} is not a number that fits 64 bits")
    plain = value.item() if isinstance(value, np.generic) else value
    return ir.Constant(types.NAME_OF_CLASS[type(value)], plain)


def as_type(value: ir.Expr, name: str) -> ir.Expr:
    """Like `cast`, but also between a Python type and the NumPy type that stores it."""
    result = cast(value, name)
    return result if result.type == name else ir.Apply(name, "cast", (result,))


def uncast(value: ir.Expr) -> ir.Expr:
    is_cast = isinstance(value, ir.Apply) and value.function == "cast"
    return uncast(value.args[0]) if is_cast else value  # type: ignore[attr-defined]


def fitted(value: ir.Expr, name: str) -> ir.Expr:
    """As an array of this type would store it. An integer type must hold the whole part."""
    if not types.is_integer(name) or ranges.fits(value, name) or "c" in kinds(value.type):
        return as_type(value, name)
    if types.is_union(value.type):
        return for_each_type(lambda each: fitted(each, name), value)
    return ir.Apply(name, "fit", (value,))


def operand(value: ir.Expr, name: str) -> ir.Expr:
    """As a ufunc converts it. Only a Python integer can fail to fit."""
    is_checked = "int" in alternatives(value.type) and types.is_integer(name)
    return fitted(value, name) if is_checked and not ranges.fits(value, name) else cast(value, name)


def truth(value: ir.Expr) -> ir.Expr:
    return cast(value, "bool")


def negation(test: ir.Expr) -> ir.Expr:
    if isinstance(test, ir.Constant):
        return constant(not test.value)
    return as_type(types.ufunc("logical_not", test), "bool")


def unless(value: ir.Expr, failed: ir.Expr, error: int) -> ir.Expr:
    return ir.Apply(value.type, "unless", (value, failed, constant(error)))


def for_each_type(function: Callable[..., ir.Expr], *args: ir.Expr) -> ir.Expr:
    """Apply a function of values with plain types to values that may be of unions."""
    combinations = math.prod(len(alternatives(arg.type)) for arg in args)
    if combinations > _MOST_COMBINATIONS:
        raise NotTileable("its operands may have too many different types")
    if combinations == 1:
        return function(*args)
    return ir.shared(functools.partial(_by_tags, function), *args)


def _by_tags(function: Callable[..., ir.Expr], *args: ir.Expr) -> ir.Expr:
    at = next((k for k, arg in enumerate(args) if types.is_union(arg.type)), None)
    if at is None:
        return function(*args)
    value, results, reason = args[at], {}, ""
    for name in alternatives(value.type):
        try:
            known = *args[:at], types.narrowed(value, name), *args[at + 1 :]
            results[name] = _by_tags(function, *known)
        except NotTileable as refusal:
            reason = str(refusal)
    if not results:
        raise NotTileable(reason)
    name, result = results.popitem()
    if reason:
        result = unless(result, negation(types.has_type(value, name)), ir.WRONG_TYPE)
    for name, other in results.items():
        result = either(types.has_type(value, name), other, result)
    return result


def either(test: ir.Expr, first: ir.Expr, second: ir.Expr) -> ir.Expr:
    """`first if test else second`"""
    both = types.union(first.type, second.type)
    return ir.Apply(both, "where", (test, cast(first, both), cast(second, both)))


def extreme(name: str, first: ir.Expr, second: ir.Expr) -> ir.Expr:
    """Python's "max" or "min", whose result is one of its arguments."""
    if (
        first.type == second.type
        and not types.is_union(first.type)
        and "c" not in kinds(first.type)
    ):
        return ir.Apply(first.type, name, (first, second))
    beats = (operator.gt, "greater") if name == "max" else (operator.lt, "less")
    return ir.shared(lambda a, b: either(truth(operation(*beats, b, a)), b, a), first, second)


def operation(function: Callable[..., Any], name: str, *args: ir.Expr) -> ir.Expr:
    """An operator, given as Python's function and NumPy's name for it."""
    if not all(PYTHON_TYPES.keys() & alternatives(arg.type) for arg in args):
        return ufunc(name, *args)
    if any(types.is_union(arg.type) for arg in args):
        return for_each_type(functools.partial(operation, function, name), *args)
    if all(isinstance(arg, ir.Constant) for arg in args) and _is_cheap(name, *args):
        try:
            return constant(function(*(arg.value for arg in args)))  # type: ignore[attr-defined]
        except (ArithmeticError, ValueError, TypeError):
            pass  # raised at run time, if the loop gets there
    if not name.startswith("bitwise"):
        args = tuple(as_type(arg, types.promoted(arg.type, "int")) for arg in args)
    return _python_operation(name, *args)


def _is_cheap(name: str, *args: Any) -> bool:
    return name not in ("power", "left_shift") or abs(args[1].value) < 1024


def _python_operation(name: str, *args: ir.Expr) -> ir.Expr:
    def computed(*args: ir.Expr) -> ir.Expr:
        result = _power(*args) if name == "power" else types.ufunc(name, *args)
        return replace(result, type=PYTHON_KINDS[dtype_of(result.type).kind])

    given, last = {arg.type for arg in args}, args[-1]
    if "complex" in given and name in ("less", "less_equal", "greater", "greater_equal"):
        raise NotTileable("Python does not order complex numbers")
    if name == "divide" and given == {"int"}:
        args = tuple(map(_as_exact_float, args))
    if name in ("divide", "floor_divide", "remainder"):
        is_safe = last.value != 0 if isinstance(last, ir.Constant) else ranges.bounds(last)[0] > 0
        return computed(*args) if is_safe else guarded(computed, args, "equal", ir.ZERO_DIVISION)
    if name in ("power", "left_shift", "right_shift") and given == {"int"}:
        if ranges.bounds(last)[0] >= 0:
            return computed(*args)
        if name == "power" and (isinstance(last, ir.Constant) or _is_negation(last)):
            return ir.shared(_integer_power, *args)
        return guarded(computed, args, "less", ir.NEGATIVE_POWER)
    if name in ("power", "absolute") and "complex" in given:  # these raise where they overflow
        return ir.shared(_finite, computed(*args))
    if name == "power":
        return ir.shared(lambda *xs: like_math(computed(*xs), xs, ir.MATH_RANGE), *args)
    if name in types.COMPARISONS and "int" in given and len(given) > 1:
        return _compared_exactly(computed, *args)
    return computed(*args)


def guarded(compute: Callable[..., ir.Expr], args: Any, comparison: str, error: int) -> ir.Expr:
    """`compute(a, b)`, which is a fault where `b` compares so with zero."""

    def checked(a: ir.Expr, b: ir.Expr) -> ir.Expr:
        return unless(compute(a, b), types.ufunc(comparison, b, constant(0)), error)

    return ir.shared(checked, *args)


def _as_exact_float(value: ir.Expr) -> ir.Expr:
    """Python does not round integers to divide them."""

    def checked(whole: ir.Expr) -> ir.Expr:
        size = types.ufunc("absolute", rounded := as_type(whole, "float"))
        is_large = types.ufunc("greater_equal", size, constant(float(_WHOLE_FLOATS)))
        return unless(rounded, is_large, ir.BEYOND_64_BITS)

    is_small = max(map(abs, ranges.bounds(value))) < _WHOLE_FLOATS
    return as_type(value, "float") if is_small else ir.shared(checked, value)


def _is_negation(value: ir.Expr) -> bool:
    return isinstance(value, ir.Apply) and value.function == "negative"


def _integer_power(base: ir.Expr, exponent: ir.Expr) -> ir.Expr:
    """With a negative exponent, Python gives a float."""
    fraction = _python_operation("power", as_type(base, "float"), exponent)
    if isinstance(exponent, ir.Constant):
        return fraction
    whole = replace(types.ufunc("power", base, exponent), type="int")
    return either(types.ufunc("less", exponent, constant(0)), fraction, whole)


def _finite(value: ir.Expr) -> ir.Expr:
    return unless(value, negation(types.ufunc("isfinite", value)), ir.NOT_FINITE)


def _compared_exactly(compare: Callable[..., ir.Expr], *args: ir.Expr) -> ir.Expr:
    """Python does not round an integer to compare it with a float. That only matters in a tie."""

    def checked(a: ir.Expr, b: ir.Expr) -> ir.Expr:
        size = types.ufunc("absolute", as_type(a if a.type == "int" else b, "float"))
        is_large = types.ufunc("greater_equal", size, constant(float(_WHOLE_FLOATS)))
        is_tie = types.ufunc("logical_and", types.ufunc("equal", a, b), is_large)
        return unless(compare(a, b), is_tie, ir.BEYOND_64_BITS)

    low, high = ranges.bounds(next(arg for arg in args if arg.type == "int"))
    return compare(*args) if max(-low, high) < _WHOLE_FLOATS else ir.shared(checked, *args)


def ufunc(name: str, *args: ir.Expr) -> ir.Expr:
    if any(types.is_union(arg.type) for arg in args) and (
        name == "power" or _common_signature(name, args) is None
    ):
        return for_each_type(functools.partial(ufunc, name), *args)
    *inputs, result = types.signature(name, *(alternatives(arg.type)[0] for arg in args))
    converted = tuple(map(operand, args, inputs))
    if name == "power" and types.is_integer(result) and ranges.bounds(converted[1])[0] < 0:
        return guarded(lambda *x: ir.Apply(result, name, x), converted, "less", ir.NEGATIVE_POWER)
    applied = ir.Apply(result, name, converted)
    return _by_multiplying(applied, args[1]) if name == "power" else applied


def _common_signature(name: str, args: tuple[ir.Expr, ...]) -> tuple[str, ...] | None:
    combinations = itertools.product(*(alternatives(arg.type) for arg in args))
    try:
        found = {types.signature(name, *names) for names in combinations}
    except NotTileable:
        return None
    return found.pop() if len(found) == 1 else None


def _power(base: ir.Expr, exponent: ir.Expr) -> ir.Expr:
    return _by_multiplying(types.ufunc("power", base, exponent), exponent)


def _by_multiplying(power: ir.Apply, exponent: ir.Expr) -> ir.Expr:
    match exponent:
        case ir.Constant("int", int(whole)) if 0 <= whole <= _LARGEST_WHOLE_POWER:
            return ir.Apply(power.type, "whole_power", (power.args[0], exponent))
    return power


def like_math(result: ir.Expr, args: tuple[ir.Expr, ...], if_infinite: int) -> ir.Expr:
    first, last = (as_type(arg, "float") for arg in (args[0], args[-1]))
    return ir.Apply("float", "like_math", (result, first, last, constant(if_infinite)))


def part(name: str, value: ir.Expr) -> ir.Expr:
    """`value.real` or `value.imag`."""
    if types.is_union(value.type):
        return for_each_type(functools.partial(part, name), value)
    if value.type == "bool":
        value = as_type(value, "int")
    if dtype_of(value.type).kind != "c":
        return value if name == "real" else as_type(constant(0), value.type)
    real = {"complex": "float", "complex64": "float32", "complex128": "float64"}[value.type]
    return ir.Apply(real, name, (value,))
