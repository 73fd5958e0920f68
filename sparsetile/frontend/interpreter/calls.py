"""Calls of the functions and methods that the interpreter knows."""

import cmath
import functools
import inspect
import math
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np

from sparsetile.frontend.interpreter import arrays, functions, iterators, lookups, matrices
from sparsetile.frontend.interpreter.arrays import ARRAYS
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.functions import QueuedArrays
from sparsetile.frontend.interpreter.lookups import CONSTANTS, is_constant
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable
from sparsetile.kernels.ir.scalar_types import NAME_OF_CLASS, UFUNCS
from sparsetile.runtime.speculation import attempted

_PURE_FUNCTIONS = {
    *(f for module in (math, cmath) for f in vars(module).values() if inspect.isbuiltin(f)),
    *(abs, min, max, round, pow, divmod, str, repr, format),
    *NAME_OF_CLASS,
}
_PURE_METHODS = "conjugate", "conj", "item", "format"

Arguments = list[Any]
Keywords = dict[str, Any]


def method(frame: Frame, base: Any, name: str, args: Arguments, given: Keywords, text: str) -> Any:
    kind = type(base)
    if kind in ARRAYS and name in functions.METHODS:
        called, args = functions.METHODS[name], [base, *args]
        if arrays.is_queued(frame.session, args):
            return functions.call(functions.FUNCTIONS[called], QueuedArrays(frame), args, given)
        if len(args) <= _inputs_of(called) and "out" not in given:
            return arrays.eagerly(frame, called, *args, **given)
        raise NotTileable(f"it calls {text}")
    elif kind in CONSTANTS and name in _PURE_METHODS:

        def call(value: Any, *args: Any, **given: Any) -> Any:
            return getattr(value, name)(*args, **given)

        return of_constants(with_keywords(call, given), frame, base, *args, *given.values())
    elif name in matrices.METHODS and matrices.is_matrix(base):
        return functions.call(matrices.METHODS[name], frame, (base, *args), given)
    if kind not in ARRAYS and lookups.is_plain_method(base, name):
        return frame.call_inline(frame, frame.memory.attribute(base, name), args, given, text)
    try:
        found = lookups.attribute(frame, base, name)
    except NeedsPython:
        raise
    except NotTileable:
        raise NotTileable(f"it calls {text}") from None
    return function(frame, found, args, given, text)


def function(frame: Frame, called: Any, args: Arguments, given: Keywords, text: str) -> Any:
    session, is_ufunc = frame.session, type(called) is np.ufunc
    if not callable(called):
        raise NotTileable(f"it calls {text}")
    if isinstance(type(called).__call__, FunctionType):  # hashing it would run its code
        return frame.call_inline(frame, called, args, given, text)
    if type(called).__hash__ is None:
        raise NotTileable(f"it calls {text}")
    values = (*args, *given.values()) if given else args
    if (is_ufunc or called in _PURE_FUNCTIONS) and all(map(is_constant, values)):
        return frame.compute(with_keywords(called, given) if given else called, *values)
    if called in functions.FUNCTIONS and "out" not in given:
        if arrays.is_queued(session, args):
            return functions.call(functions.FUNCTIONS[called], QueuedArrays(frame), args, given)
        if len(args) <= _inputs_of(called):
            return arrays.eagerly(frame, called, *args, **given)
    elif called is np.matmul:
        return functions.call(matrices.matmul, frame, args, given)
    elif is_ufunc and not given and len(args) == called.nin:
        if not arrays.is_queued(session, args):
            return arrays.eagerly(frame, called, *args)
        if called in UFUNCS:
            return arrays.ufunc(session, UFUNCS[called], *args)
    elif called is len:
        return functions.call(lookups.length, frame, args, given)
    elif (called is range or called is numba.prange) and not given:
        if all(map(is_constant, args)):
            return attempted(range, *map(session.force, args))
    elif called in iterators.FUNCTIONS:
        return iterators.iterator(frame, called, args, given)
    elif called in functions.CONSTRUCTORS:
        return functions.call(functions.CONSTRUCTORS[called], QueuedArrays(frame), args, given)
    elif _is_norm_of_scipy(called) and arrays.is_queued(session, args):
        return functions.call(functions.scaled_norm, QueuedArrays(frame), args, given)
    else:
        return frame.call_inline(frame, called, args, given, text)
    raise NotTileable(f"it calls {text}")


@functools.cache
def _inputs_of(called: Any) -> int:
    """How many positional arguments it can be given before one might be `out`."""
    try:
        return list(inspect.signature(called).parameters).index("out")
    except ValueError:  # it has no `out`, or no signature
        return max(2, len(inspect.signature(functions.FUNCTIONS[called]).parameters) - 1)


def _is_norm_of_scipy(called: Any) -> bool:
    return called is getattr(sys.modules.get("scipy.linalg"), "norm", _is_norm_of_scipy)


def of_constants(called: Callable[..., Any], frame: Frame, *values: Any) -> Any:
    if not all(map(is_constant, values)):
        raise NotTileable("it formats an object")
    return frame.compute(called, *values)


def with_keywords(called: Callable[..., Any], keywords: dict[str, Any]) -> Callable[..., Any]:
    """The function, taking the values of its keywords after its other arguments."""
    names = list(keywords)

    def call(*values: Any) -> Any:
        count = len(values) - len(names)
        return called(*values[:count], **dict(zip(names, values[count:], strict=True)))

    return call if names else called
