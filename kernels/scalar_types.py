"""NumPy's promotion rules, on the type names of the loop representation."""

import functools
from typing import Any

import numpy as np

from sparsetile.kernels import ir

PYTHON_TYPES: dict[str, Any] = {"bool": bool, "int": int, "float": float, "complex": complex}
_NUMPY_NAMES = [
    "bool_",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    *("float32", "float64", "complex64", "complex128"),
]
NAME_OF_DTYPE = {np.dtype(getattr(np, name)): name for name in _NUMPY_NAMES}
NAME_OF_CLASS: dict[type, str] = {
    **{python: name for name, python in PYTHON_TYPES.items()},
    **{dtype.type: name for dtype, name in NAME_OF_DTYPE.items()},
    np.longlong: "int64",
    np.ulonglong: "uint64",
}

_UFUNC_NAMES = """add subtract multiply divide floor_divide remainder fmod power negative positive
absolute fabs sign conjugate square sqrt cbrt reciprocal exp exp2 expm1 log log2 log10 log1p
logaddexp sin cos tan arcsin arccos arctan arctan2 hypot sinh cosh tanh arcsinh arccosh arctanh
deg2rad rad2deg degrees radians floor ceil trunc rint copysign maximum minimum fmax fmin
less less_equal greater greater_equal equal not_equal logical_and logical_or logical_xor logical_not
bitwise_and bitwise_or bitwise_xor invert left_shift right_shift isnan isinf isfinite signbit"""
UFUNCS: dict[Any, str] = {getattr(np, name): name for name in _UFUNC_NAMES.split()}
COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}


@functools.cache
def dtype_of(name: str) -> np.dtype[Any]:
    return np.dtype(PYTHON_TYPES.get(name) or getattr(np, name))


def stored(name: str) -> str:
    """The NumPy type that holds a value of this type."""
    return NAME_OF_DTYPE[dtype_of(name)]


def is_integer(name: str) -> bool:
    return dtype_of(name).kind in "iu"


@functools.cache
def promoted(*names: str) -> str:
    """The type that can stand for any of these."""
    if all(name in PYTHON_TYPES for name in names):
        return max(names, key=list(PYTHON_TYPES).index)
    samples = (PYTHON_TYPES[name]() if name in PYTHON_TYPES else dtype_of(name) for name in names)
    return NAME_OF_DTYPE[np.result_type(*samples)]


@functools.cache
def signature(function: str, *names: str) -> tuple[str, ...]:
    """The input types, then the result type, of a ufunc on such arguments; or a TypeError."""
    weak = {"int": int, "float": float, "complex": complex}
    if all(name in weak for name in names):
        weak = {}
    given = tuple(weak.get(name) or dtype_of(name) for name in names)
    resolved = getattr(np, function).resolve_dtypes((*given, None))
    if not all(dtype in NAME_OF_DTYPE for dtype in resolved):
        raise TypeError(f"{function} would compute in {resolved[-1]}")
    return tuple(NAME_OF_DTYPE[dtype] for dtype in resolved)


def cast(value: ir.Expr, name: str) -> ir.Expr:
    if stored(value.type) == stored(name):
        return value
    if dtype_of(value.type).kind == "c" and dtype_of(name).kind not in "cb":
        raise TypeError(f"a complex value does not fit {name}")
    return ir.Apply(name, "cast", (value,))


def ufunc(function: str, *args: ir.Expr) -> ir.Apply:
    """A ufunc call, with its arguments cast as NumPy would cast them."""
    *inputs, result = signature(function, *(arg.type for arg in args))
    if function in COMPARISONS and is_integer(inputs[0]) and "int" in (a.type for a in args):
        inputs = [promoted(inputs[0], "int64")] * 2  # a Python int may not fit the narrower type
    return ir.Apply(result, function, tuple(map(cast, args, inputs)))
