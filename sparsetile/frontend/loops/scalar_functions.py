"""The functions of numbers in Python's built-ins, `math` and NumPy, inside an explicit loop."""

import math
from functools import partial, reduce
from typing import Any

import numpy as np

from sparsetile.frontend.loops import scalars
from sparsetile.frontend.loops.scalars import as_type, fitted
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NotTileable

_SAME_NAMES = """sqrt cbrt exp exp2 expm1 log log2 log10 log1p fabs fmod sin cos tan sinh cosh tanh
hypot copysign degrees radians erf erfc gamma lgamma"""
_MATH_AS_UFUNC = {
    **{name: name for name in _SAME_NAMES.split()},
    **{f"a{name}": f"arc{name}" for name in ["sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"]},
    "pow": "power",
}
_OVERFLOWING = {"exp", "exp2", "expm1", "sinh", "cosh", "power", "gamma", "lgamma"}
_NEVER_FAILING = {"fabs", "copysign", "arctan", "arctan2", "tanh", "erf", "erfc", "cbrt"}
_NEVER_FAILING |= {"hypot", "degrees", "radians", "arcsinh"}


def _whole(rounding: str, value: ir.Expr) -> ir.Expr:
    is_whole = types.kinds(value.type) <= set("biu")
    return fitted(value if is_whole or rounding == "trunc" else types.ufunc(rounding, value), "int")


def _round(value: ir.Expr) -> ir.Expr:
    if value.type == "bool_":
        raise NotTileable("a NumPy boolean cannot be rounded")
    return _whole("rint", value)


def _math_whole(name: str, value: ir.Expr) -> ir.Expr:
    if value.type in types.PYTHON_TYPES or value.type == "float64":
        return _whole(name, value)
    if name == "trunc":
        raise NotTileable(f"math.trunc does not take a {value.type}")
    return _whole(name, as_type(value, "float"))  # the only way that `math` can read it


def _math(name: str, *args: ir.Expr) -> ir.Expr:
    reals = tuple(as_type(arg, "float") for arg in args)
    if name in ("isnan", "isinf", "isfinite"):
        return as_type(types.ufunc(name, *reals), "bool")
    function = _MATH_AS_UFUNC[name]
    if function in _NEVER_FAILING:
        return ir.Apply("float", function, reals)
    error = ir.MATH_RANGE if function in _OVERFLOWING else ir.MATH_DOMAIN
    return ir.shared(lambda *x: scalars.like_math(ir.Apply("float", function, x), x, error), *reals)


def _where(test: ir.Expr, first: ir.Expr, second: ir.Expr) -> ir.Expr:
    result = types.stored(types.promoted(first.type, second.type))
    sides = (as_type(scalars.operand(side, result), result) for side in (first, second))
    # Unlike `if`, it computes both sides, and so meets the errors of both.
    both = scalars.truth(test), *sides
    names = (ir.Argument(value.type, k) for k, value in enumerate(both))
    return ir.Let(result, both, scalars.either(*names))


def _constructed(name: str, value: ir.Expr) -> ir.Expr:
    """NumPy wraps its own integers round, and checks all else."""
    wraps = name != "int" and value.type != "int" and types.is_integer(value.type)
    return as_type(value, name) if wraps else fitted(value, name)


# Each with the number of its arguments. Those of the first table do not take unions of types.
_OF_PLAIN_TYPES: dict[Any, tuple[Any, int]] = {
    **{kind: (partial(_constructed, name), 1) for kind, name in types.NAME_OF_CLASS.items()},
    **{getattr(math, n): (partial(_math_whole, n), 1) for n in ("floor", "ceil", "trunc")},
    round: (_round, 1),
    np.where: (_where, 3),
}
_OF_ANY_TYPES: dict[Any, tuple[Any, int]] = {
    **{ufunc: (partial(scalars.ufunc, n), ufunc.nin) for ufunc, n in types.UFUNCS.items()},
    **{getattr(math, n): (partial(_math, n), 1) for n in ("isnan", "isinf", "isfinite")},
    **{
        getattr(math, name): (
            partial(_math, name),
            getattr(getattr(np, ufunc_name, None), "nin", 1),
        )
        for name, ufunc_name in _MATH_AS_UFUNC.items()
    },
    pow: (partial(scalars.operation, pow, "power"), 2),
    abs: (partial(scalars.operation, abs, "absolute"), 1),
    np.real: (partial(scalars.part, "real"), 1),
    np.imag: (partial(scalars.part, "imag"), 1),
}
KNOWN = _OF_ANY_TYPES | _OF_PLAIN_TYPES


def call(function: Any, args: list[ir.Expr]) -> ir.Expr | None:
    """The result, or None if the function is unknown or takes another number of arguments."""
    if function in (max, min) and len(args) >= 2:
        return reduce(partial(scalars.extreme, function.__name__), args)
    found = KNOWN.get(function)
    if found is None or found[1] != len(args):
        return None
    lower = found[0]
    return lower(*args) if function in _OF_ANY_TYPES else scalars.for_each_type(lower, *args)
