"""Functions that reduce arrays to numbers."""

import functools
import math
import operator
from typing import Any

import numpy as np

from sparsetile.frontend.library.primitives import Primitives

_COUNT = type(np.count_nonzero(np.zeros(1)))  # `int` or `np.intp`, by the version of NumPy


def total(xp: Primitives, a: Any, axis: Any = None, dtype: Any = None) -> Any:
    return xp.reduce(np.add, a, axis, dtype)


def fold(ufunc: np.ufunc, xp: Primitives, a: Any, axis: Any = None) -> Any:
    return xp.reduce(ufunc, a, axis)


def mean(xp: Primitives, a: Any, axis: Any = None) -> Any:
    summed, shape = xp.reduce(np.add, xp.inexact(a), axis), xp.shape(a)
    lengths = shape if axis is None else [shape[xp.option(axis, "its axis")]]
    return xp.apply(np.divide, summed, functools.reduce(operator.mul, lengths))


def count_nonzero(xp: Primitives, a: Any, axis: Any = None) -> Any:
    count = xp.reduce(np.add, xp.cast(a, bool), axis)
    return xp.scalar(_COUNT, count) if axis is None else count


def allclose(xp: Primitives, a: Any, b: Any, *tolerances: Any, **keywords: Any) -> Any:
    close = xp.apply(np.isclose, a, b, *tolerances, **keywords)
    return xp.scalar(bool, xp.reduce(np.logical_and, close))


def inner(xp: Primitives, a: Any, b: Any) -> Any:
    if len(xp.shape(b)) > 1:  # only then does it differ from `dot`
        raise xp.refusal("it is a product with a dense matrix", "write it with @")
    return xp.dot(a, b)


def vdot(xp: Primitives, a: Any, b: Any) -> Any:
    if len(xp.shape(a)) > 1:  # NumPy would flatten it
        raise xp.refusal("it is a product with a dense matrix", "multiply elementwise, and sum")
    return inner(xp, xp.apply(np.conjugate, a) if "c" in xp.kinds(a) else a, b)


def norm(xp: Primitives, x: Any, ord: Any = None, axis: Any = None) -> Any:
    x, ord = xp.inexact(x), xp.option(ord, "the order of its norm")
    of_vectors = axis is not None or len(xp.shape(x)) == 1
    if ord is None or ord == (2 if of_vectors else "fro"):
        return xp.apply(np.sqrt, xp.reduce(np.add, xp.squared_magnitude(x), axis))
    if of_vectors and ord in (1, math.inf):
        return xp.reduce(np.add if ord == 1 else np.maximum, xp.apply(np.absolute, x), axis)
    raise xp.refusal(xp.unknown_norm.format(ord), "take order 1, 2 or inf")
