"""Evaluate integer expressions for all iterations of a loop at once, in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparsetile.kernels import ir
from sparsetile.kernels.ir import ranges
from sparsetile.kernels.ir.refusals import NeedsPython
from sparsetile.kernels.ir.scalar_types import TAGS, dtype_of, is_union

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys({"cast", "narrow", *ir.CHECKS} - {"like_math"}, lambda value, *_: value),
    "whole_power": np.power,
    "power": lambda base, exponent: np.power(base, np.maximum(exponent, 0)),
    "max": np.maximum,
    "min": np.minimum,
}
_SURELY_FITS = 2.0**63 * (1 - 1e-12)


class Lanes(NamedTuple):
    """An expression in every iteration."""

    values: Any
    valid: Any
    """False where computing it would fail."""
    tags: Any = None
    """Of a union, whose values have the bits of an int64."""


class Evaluator:
    def __init__(self, counters: dict[int, np.ndarray], arrays: Any, scalars: list[Any]) -> None:
        self.counters, self.arrays, self.scalars = counters, arrays, scalars
        self.has_failed_check = False
        """Whether a lane is invalid for another reason than an index out of bounds."""
        self._let_values: list[list[Lanes]] = []

    def evaluate(self, node: ir.Expr) -> Lanes:
        match node:
            case ir.Constant(_, value):
                return Lanes(np.asarray(value, dtype_of(node.type)), True)
            case ir.Scalar(_, slot):
                return Lanes(np.asarray(self.scalars[slot], dtype_of(node.type)), True)
            case ir.Counter(_, level):
                return Lanes(self.counters[level], True)
            case ir.Element(_, slot, index, rest):
                return self._lookup(self.arrays[slot], (index, *rest))
            case ir.Let(_, args, body):
                self._let_values.append(given := [*map(self.evaluate, args)])
                result = self.evaluate(body)
                self._let_values.pop()
                return result._replace(valid=_all_valid([*given, result]))
            case ir.Argument(_, number):
                return self._let_values[-1][number]
            case ir.Apply(_, _, args):
                with np.errstate(all="ignore"):
                    return self._apply(node, [*map(self.evaluate, args)])
        raise NeedsPython("an inner loop's bounds depend on values that the loop computes")

    def _apply(self, node: ir.Apply, args: list[Lanes]) -> Lanes:
        function, first, values = node.function, args[0], [arg.values for arg in args]
        if function == "where":
            sides = zip(args[1], args[2], strict=True)
            chosen = Lanes(*(a if a is None else np.where(first.values, a, b) for a, b in sides))
            return chosen._replace(valid=first.valid & chosen.valid)
        if function in ("and", "or"):
            stops = first.values.astype(bool) == (function == "or")
            result = np.where(stops, first.values, values[1])
            return Lanes(result, first.valid & (stops | args[1].valid))
        if function == "has_tag":
            return Lanes(first.tags == values[1], first.valid)
        valid = _all_valid(args)
        if (fails := _failures(node, values)) is not None:
            self.has_failed_check |= bool(np.any(fails))
            valid = valid & ~fails
        result = np.asarray((_FUNCTIONS.get(function) or getattr(np, function))(*values))
        if is_union(node.type):
            tags = TAGS.index(node.args[0].type) if first.tags is None else first.tags
            return Lanes(result.astype(np.int64), valid, tags)
        return Lanes(result.astype(dtype_of(node.type), copy=False), valid)

    def _lookup(self, array: np.ndarray, indices: tuple[ir.Expr, ...]) -> Lanes:
        safe, valid = [], True
        for index, length in zip(indices, array.shape, strict=True):
            values, known, _ = self.evaluate(index)
            inside = (values >= -length) & (values < length)
            safe.append(values if inside.all() else np.where(inside, values, 0))
            valid = valid & known & inside
        return Lanes(array[tuple(safe)] if array.size else np.zeros((), array.dtype), valid)


def _all_valid(parts: list[Lanes]) -> Any:
    valid = True
    for part in parts:
        valid = valid & part.valid
    return valid


def _failures(node: ir.Apply, values: list[Any]) -> Any:
    """Where the compiled operation would report a fault. None if it has no check."""
    match node.function:
        case "unless":
            return values[1].astype(bool)
        case "slice_bound":
            return (values[0] < 0) | (values[0] > values[1])
        case "fit":
            low, high = ranges.of_type(node.type)
            return (values[0] < low) | (values[0] > high)
    if not ranges.may_overflow(node):
        return None
    first, *rest = (np.asarray(value, float) for value in values)
    if node.function == "left_shift":
        return np.abs(first * 2 ** np.minimum(rest[0], 64)) > _SURELY_FITS
    estimate = getattr(np, node.function.removeprefix("whole_"))(first, *rest)
    return np.abs(estimate) > _SURELY_FITS
