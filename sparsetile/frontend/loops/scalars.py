"""Scalar operations of an explicit loop, with the types and errors that Python and NumPy give."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsetile.frontend import division
from sparsetile.kernels import ir
from sparsetile.kernels import scalar_types as types
from sparsetile.kernels.scalar_types import PYTHON_TYPES, cast, dtype_of

_PYTHON_KINDS = {"b": "bool", "i": "int", "u": "int", "f": "float", "c": "complex"}
_LARGEST_WHOLE_POWER = 16
_SAME_NAMES = """sqrt cbrt exp exp2 expm1 log log2 log10 log1p fabs fmod sin cos tan sinh cosh tanh
hypot copysign degrees radians erf erfc gamma lgamma"""
_MATH_AS_UFUNC = {
    **{name: name for name in _SAME_NAMES.split()},
    **{f"a{name}": f"arc{name}" for name in ["sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"]},
    "pow": "power",
}
_OVERFLOWING = {"exp", "exp2", "expm1", "sinh", "cosh", "power", "gamma", "lgamma", "hypot"}
_NEVER_FAILING = {"fabs", "copysign", "arctan", "arctan2", "tanh", "erf", "erfc", "cbrt"}


def constant(value: Any) -> ir.Constant:
    if type(value) not in types.NAME_OF_CLASS or (type(value) is int and abs(value) >= 2**63):
        raise TypeError(f"{value!r} is not a number that fits 64 bits")
    plain = value.item() if isinstance(value, np.generic) else value
    return ir.Constant(types.NAME_OF_CLASS[type(value)], plain)


def as_type(value: ir.Expr, name: str) -> ir.Expr:
    """Like `cast`, but also between a Python type and the NumPy type that stores it."""
    result = cast(value, name)
    return result if result.type == name else ir.Apply(name, "cast", (result,))


def truth(value: ir.Expr) -> ir.Expr:
    return cast(value, "bool")


def negation(test: ir.Expr) -> ir.Expr:
    if isinstance(test, ir.Constant):
        return constant(not test.value)
    return as_type(types.ufunc("logical_not", test), "bool")


def unless(value: ir.Expr, failed: ir.Expr, error: int) -> ir.Expr:
    return ir.Apply(value.type, "unless", (value, failed, constant(error)))


def operation(function: Callable[..., Any], name: str, *args: ir.Expr) -> ir.Expr:
    """An operator, given as Python's function and NumPy's name for it."""
    is_python = all(arg.type in PYTHON_TYPES for arg in args)
    if is_python and all(isinstance(arg, ir.Constant) for arg in args):
        try:
            return constant(function(*(arg.value for arg in args)))  # type: ignore[attr-defined]
        except ArithmeticError:
            pass  # raised at run time, if the loop gets there
    if is_python and not name.startswith("bitwise"):
        args = tuple(as_type(arg, types.promoted(arg.type, "int")) for arg in args)
    result: ir.Expr = _power(*args) if name == "power" else _ufunc(name, *args)
    if not is_python:
        return result
    result = replace(result, type=_PYTHON_KINDS[dtype_of(result.type).kind])
    divisor = args[-1]
    is_safe = isinstance(divisor, ir.Constant) and divisor.value != 0
    if name in ("divide", "floor_divide", "remainder") and not is_safe:
        return unless(result, types.ufunc("equal", divisor, constant(0)), ir.ZERO_DIVISION)
    if name == "power" and result.type == "float":
        return _like_math(result, args, ir.MATH_RANGE)
    return result


def _ufunc(name: str, *args: ir.Expr) -> ir.Expr:
    if name == "where":
        return choice(name, *args)
    result = types.ufunc(name, *args)
    if name == "floor_divide" and dtype_of(result.type).kind == "f":
        a, b = (as_type(arg, result.type) for arg in args)
        return division.floor_divide(_ufunc, a, b, constant(0))
    return result


def _power(base: ir.Expr, exponent: ir.Expr) -> ir.Expr:
    whole = exponent.value if isinstance(exponent, ir.Constant) and exponent.type == "int" else None
    if isinstance(whole, int) and whole < 0 and base.type == "int":
        base = as_type(base, "float")
    result = types.ufunc("power", base, exponent)
    if isinstance(whole, int) and 0 <= whole <= _LARGEST_WHOLE_POWER:
        return ir.Apply(result.type, "whole_power", (result.args[0], exponent))
    if types.is_integer(result.type):
        return unless(result, types.ufunc("less", exponent, constant(0)), ir.NEGATIVE_POWER)
    return result


def _like_math(result: ir.Expr, args: tuple[ir.Expr, ...], if_infinite: int) -> ir.Expr:
    first, last = (as_type(arg, "float") for arg in (args[0], args[-1]))
    return ir.Apply("float", "like_math", (result, first, last, constant(if_infinite)))


def choice(function: str, *args: ir.Expr) -> ir.Expr:
    """ "max", "min" or "where", whose result is one of its last two arguments."""
    result = types.promoted(*(arg.type for arg in args[-2:]))
    return ir.Apply(result, function, (*args[:-2], *(cast(arg, result) for arg in args[-2:])))


def part(name: str, value: ir.Expr) -> ir.Expr:
    """`value.real` or `value.imag`."""
    real = types.NAME_OF_DTYPE[np.empty(0, dtype_of(value.type)).real.dtype]
    is_python = value.type in PYTHON_TYPES
    return ir.Apply(_PYTHON_KINDS[dtype_of(real).kind] if is_python else real, name, (value,))


def _whole(rounding: str, value: ir.Expr) -> ir.Expr:
    if dtype_of(value.type).kind in "biu":
        return as_type(value, "int")
    rounded = as_type(types.ufunc(rounding, value), "int")
    is_lost = types.ufunc("logical_not", types.ufunc("isfinite", value))
    return unless(rounded, is_lost, ir.MATH_DOMAIN)


def _math(name: str, args: list[ir.Expr]) -> ir.Expr | None:
    if name in ("floor", "ceil", "trunc"):
        return _whole(name, *args)
    reals = tuple(as_type(arg, "float") for arg in args)
    if name in ("isnan", "isinf", "isfinite"):
        return as_type(types.ufunc(name, *reals), "bool")
    function = _MATH_AS_UFUNC.get(name)
    if function is None or len(args) != getattr(getattr(np, function, None), "nin", 1):
        return None
    result = ir.Apply("float", function, reals)
    if function in _NEVER_FAILING:
        return result
    return _like_math(result, reals, ir.MATH_RANGE if function in _OVERFLOWING else ir.MATH_DOMAIN)


def library_call(function: Any, args: list[ir.Expr]) -> ir.Expr | None:
    """A call of a built-in, `math` or NumPy function, or None if it is no such thing."""
    name = getattr(function, "__name__", "")
    if getattr(math, name, None) is function:
        return _math(name, args)
    if isinstance(function, np.ufunc):
        is_known = function in types.UFUNCS and len(args) == function.nin
        return _ufunc(types.UFUNCS[function], *args) if is_known else None
    if function in (max, min) and len(args) >= 2:
        result = args[0]
        for arg in args[1:]:
            result = choice(name, result, arg)
        return result
    if function is np.where and len(args) == 3:
        found = choice("where", truth(args[0]), *args[1:])
        return as_type(found, types.stored(found.type))
    if function is np.clip and len(args) == 3:
        return types.ufunc("minimum", types.ufunc("maximum", *args[:2]), args[2])
    if function is pow and len(args) == 2:
        return operation(pow, "power", *args)
    if len(args) != 1:
        return None
    if function is abs:
        return operation(abs, "absolute", *args)
    if function in (int, round):
        return _whole("trunc" if function is int else "rint", *args)
    if function in (np.round, np.around):
        return args[0] if types.is_integer(args[0].type) else types.ufunc("rint", *args)
    if function in (np.real, np.imag):
        return part(name, *args)
    is_type = isinstance(function, type) and function in types.NAME_OF_CLASS
    return as_type(args[0], types.NAME_OF_CLASS[function]) if is_type else None
