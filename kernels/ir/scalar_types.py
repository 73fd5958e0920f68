"""NumPy's promotion rules, on the type names of the loop representation."""

import functools
from typing import Any

import numpy as np

from sparsetile.kernels import ir
from sparsetile.kernels.ir.refusals import NotTileable

PYTHON_TYPES: dict[str, Any] = {"bool": bool, "int": int, "float": float, "complex": complex}
_NUMPY_NAMES = [
    "bool_",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    *("float32", "float64", "complex64", "complex128"),
]
TAGS = [*PYTHON_TYPES, *_NUMPY_NAMES]
"""A value of a union carries the place of its type in this list."""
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


def alternatives(name: str) -> list[str]:
    """The types that a value of this type may have at run time."""
    return name.split("|")


def is_union(name: str) -> bool:
    return "|" in name


def union(*names: str) -> str:
    return "|".join(sorted({each for name in names for each in alternatives(name)}, key=TAGS.index))


def kinds(name: str) -> set[str]:
    return {dtype_of(each).kind for each in alternatives(name)}


def is_integer(name: str) -> bool:
    return kinds(name) <= {"i", "u"}


def name_of(dtype: Any) -> str:
    try:
        return NAME_OF_DTYPE[np.dtype(dtype)]
    except (KeyError, TypeError):
        raise NotTileable(f"the type {dtype} is not supported") from None


@functools.cache
def promoted(*names: str) -> str:
    """The type that can stand for any of these."""
    if all(name in PYTHON_TYPES for name in names):
        return max(names, key=list(PYTHON_TYPES).index)
    samples = (PYTHON_TYPES[name]() if name in PYTHON_TYPES else dtype_of(name) for name in names)
    return NAME_OF_DTYPE[np.result_type(*samples)]


@functools.cache
def signature(function: str, *names: str) -> tuple[str, ...]:
    """The input types, then the result type, of a ufunc on such arguments."""
    weak = {"int": int, "float": float, "complex": complex}
    if all(name in weak for name in names):
        weak = {}
    given = tuple(weak.get(name) or dtype_of(name) for name in names)
    try:
        resolved = getattr(np, function).resolve_dtypes((*given, None))
    except TypeError:
        raise NotTileable(f"{function} does not take {' and '.join(names)}") from None
    # NumPy leaves the integer reciprocal of zero to the processor.
    is_reciprocal = function == "reciprocal" and resolved[-1].kind in "iu"
    if is_reciprocal or not all(dtype in NAME_OF_DTYPE for dtype in resolved):
        raise NotTileable(f"{function} would compute in {resolved[-1]}")
    inputs = [NAME_OF_DTYPE[dtype] for dtype in resolved[:-1]]
    if function in COMPARISONS and "int" in names and is_integer(inputs[0]):
        # A Python integer is compared exactly, even if it does not fit the other's type.
        inputs = ["uint64" if name == "uint64" else "int64" for name in names]
    return *inputs, NAME_OF_DTYPE[resolved[-1]]


def cast(value: ir.Expr, name: str) -> ir.Expr:
    """A conversion as in C; or to a union, which keeps the value and its type."""
    if value.type == name:
        return value
    if not is_union(value.type + name) and stored(value.type) == stored(name):
        return value
    if not is_union(name) and "c" in kinds(value.type) and dtype_of(name).kind not in "cb":
        raise NotTileable(f"a complex value does not fit {name}")
    if is_union(value.type):  # most are made only to be converted, and need never exist
        match value:
            case ir.Apply(_, "cast", (inner,)):
                return cast(inner, name)
            case ir.Apply(_, "where", (test, first, second)):
                return ir.Apply(name, "where", (test, cast(first, name), cast(second, name)))
            case ir.Let(_, args, body):
                return ir.Let(name, args, cast(body, name))
    return ir.Apply(name, "cast", (value,))


def narrowed(value: ir.Expr, name: str) -> ir.Expr:
    """A value of a union, where it is known to have one of fewer types."""
    return value if value.type == name else ir.Apply(name, "narrow", (value,))


def has_type(value: ir.Expr, name: str) -> ir.Expr:
    return ir.Apply("bool", "has_tag", (value, ir.Constant("int", TAGS.index(name))))


def ufunc(function: str, *args: ir.Expr) -> ir.Apply:
    """A ufunc call on values that are known to fit the types that NumPy casts them to."""
    *inputs, result = signature(function, *(arg.type for arg in args))
    return ir.Apply(result, function, tuple(map(cast, args, inputs)))
