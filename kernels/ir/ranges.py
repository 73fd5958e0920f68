"""Bounds on integer expressions, which spare most of them a check for overflow."""

import numpy as np

from sparsetile.kernels import ir
from sparsetile.kernels.ir.scalar_types import alternatives, dtype_of

Bounds = tuple[int, int]

# On Python's integers, these can leave 64 bits.
_GROWING = {"add", "subtract", "multiply", "negative", "absolute", "floor_divide"}
_GROWING |= {"power", "whole_power", "left_shift"}
_UNBOUNDED = -(2**200), 2**200


def of_type(type_name: str) -> Bounds:
    dtypes = [dtype_of(name) for name in alternatives(type_name)]
    if any(dtype.kind in "fc" for dtype in dtypes):
        return _UNBOUNDED
    ends = [(0, 1) if d.kind == "b" else (np.iinfo(d).min, np.iinfo(d).max) for d in dtypes]
    return min(low for low, _ in ends), max(high for _, high in ends)


def fits(value: ir.Expr, type_name: str) -> bool:
    return _within(bounds(value), of_type(type_name))


def may_overflow(node: ir.Apply) -> bool:
    """Whether it computes a Python integer that 64 bits may not hold."""
    is_growing = node.type == "int" and node.function in _GROWING
    return is_growing and not _within(_unwrapped(node), of_type("int"))


def bounds(node: ir.Expr) -> Bounds:
    limits = of_type(node.type)
    found = limits if limits is _UNBOUNDED else _unwrapped(node)
    return found if _within(found, limits) else limits


def _within(inner: Bounds, outer: Bounds) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]


def _unwrapped(node: ir.Expr) -> Bounds:
    """Of the exact result, before it is cut down to its type."""
    match node:
        case ir.Constant(_, int(value)):
            return value, value
        case ir.Counter(_, 0):
            return 0, 2**31
        case ir.Apply(_, function, (value, *_)) if function == "cast" or function in ir.CHECKS:
            return bounds(value)
        case ir.Apply(_, "where" | "max" | "min", (*_, first, second)):
            (a, b), (c, d) = bounds(first), bounds(second)
            return min(a, c), max(b, d)
        case ir.Apply(_, "negative" | "absolute" as function, (value,)):
            a, b = bounds(value)
            return (-b, -a) if function == "negative" else (0, max(-a, b))
        case ir.Apply(_, function, (first, second)):
            return _of_binary(function, bounds(first), bounds(second))
    return _UNBOUNDED


def _of_binary(function: str, first: Bounds, second: Bounds) -> Bounds:
    (a, b), (c, d) = first, second
    match function:
        case "add":
            return a + c, b + d
        case "subtract":
            return a - d, b - c
        case "multiply":
            corners = a * c, a * d, b * c, b * d
            return min(corners), max(corners)
        case "remainder" | "bitwise_and" if c >= 0:
            return 0, d
        case "floor_divide" | "right_shift" if c >= 0:
            return min(a, 0), max(b, 0)
        case "floor_divide":
            return -max(-a, b), max(-a, b)
        case "whole_power":
            return -(max(-a, b) ** d), max(-a, b) ** d
    return _UNBOUNDED
