"""Calls: of the functions and methods that the interpreter knows, and of those that it enters."""

import functools
import inspect
import operator
import sys
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any

import numba
import numpy as np

from sparsetile.frontend import resolving
from sparsetile.frontend.interpreter import (
    arrays,
    binding,
    dense,
    entering,
    functions,
    harmless,
    iterators,
    linear_operators,
    lookups,
    matrices,
    matrix_class,
)
from sparsetile.frontend.interpreter.arrays import ARRAYS
from sparsetile.frontend.interpreter.callees import Opaque
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.functions import QueuedArrays
from sparsetile.frontend.interpreter.lookups import CONSTANTS, is_constant
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.kernels.ir.scalar_types import UFUNCS
from sparsetile.runtime.speculation import Pending, attempted

_PURE_METHODS = {"conjugate", "conj", "item", "format", "copy", "astype", "is_integer", "any"}
_PURE_METHODS |= {"all", "lower", "upper", "strip", "startswith", "endswith", "ljust", "rjust"}
_OF_REALS = dict.fromkeys((np.float32, np.float64), ("conjugate", "conj", "item"))
_OF_SMALL_ARRAYS = {"item": 9, "tolist": 0, "argmax": 1, "argmin": 1, "trace": 0}
_OF_DICTIONARIES = {"items", "keys", "values"}
_OF_CONTAINERS = {"get", "copy", "index", "count", *_OF_DICTIONARIES}
_NOT_FOUND = object()
_IN_MACHINE_CODE = {np.ufunc, type(np.sum), type(np.ndarray.sum), type}

Arguments = list[Any]
Keywords = dict[str, Any]


def has_method(base: Any, name: str) -> bool:
    """Whether `method` knows it. Any other is looked up, and called as a function."""
    kind = type(base)
    if kind in ARRAYS or kind is np.matrix:
        return True
    if kind in CONSTANTS or kind in (list, dict, tuple):
        return name in (_PURE_METHODS if kind in CONSTANTS else _OF_CONTAINERS) or name == "append"
    return name in matrices.METHODS and matrices.is_matrix(base)


def method(frame: Frame, base: Any, name: str, args: Arguments, given: Keywords, text: str) -> Any:
    kind = type(base)
    if kind in ARRAYS:
        return _of_array(frame, base, name, args, given, text)
    if kind is Pending and name in _OF_REALS.get(base.kind, ()) and not (args or given):
        return frame.compute(float if name == "item" else base.kind, base)  # it keeps a formula
    if kind in CONSTANTS and name in _PURE_METHODS:
        if name == "astype":
            args = [_spelled(frame, arg) for arg in args]

        def call(value: Any, *args: Any, **given: Any) -> Any:
            return getattr(value, name)(*args, **given)

        return of_constants(with_keywords(call, given), frame, base, *args, *given.values())
    if kind is np.matrix and matrix_class.is_like_arrays(None, name, [base, *args], given):
        return matrix_class.applied(
            frame, lambda a, *rest: _of_array(frame, a, name, [*rest], given, text), [base, *args]
        )
    if kind is dict and name in _OF_DICTIONARIES and not (args or given):
        return iterators.Iterations(getattr(base, name)(), [base])
    if kind in (list, dict, tuple) and name in _OF_CONTAINERS - _OF_DICTIONARIES and not given:
        if is_constant((*args[:1],)) and (
            name in ("get", "copy") or is_constant((*frame.memory.contents(base),))
        ):
            args = [binding.actual(frame.session, arg) for arg in args]
            return frame.memory.outside(
                attempted(operator.methodcaller(name, *args), frame.memory.contents(base))
            )
    elif matrices.is_matrix(base):
        if matrix_class.is_among(args):
            called = functools.partial(functions.call, matrices.METHODS[name], frame)
            return matrix_class.applied(frame, lambda *values: called(values, given), [base, *args])
        return functions.call(matrices.METHODS[name], frame, (base, *args), given)
    raise Opaque(f"it calls {text}")


def _spelled(frame: Frame, value: Any) -> Any:
    """A dtype of numbers as its letter, which is a constant."""
    if not (isinstance(value, np.dtype) and value.kind in "biufc" and value.isnative):
        return value
    frame.memory.reads.is_complete = False  # a replay would keep the letter
    return value.char


def _of_array(frame: Frame, base: Any, name: str, args: Any, given: Keywords, text: str) -> Any:
    if (
        name in ("conj", "conjugate")
        and arrays.dtype_of(base).kind in "fiu"
        and not (args or given)
    ):
        return base
    if name in functions.METHODS:
        return function(frame, functions.METHODS[name], [base, *args], given, text)
    if name in _OF_SMALL_ARRAYS and len(args) <= _OF_SMALL_ARRAYS[name] and "out" not in given:
        return arrays.eagerly(frame, getattr(np.ndarray, name), base, *args, **given)
    raise Opaque(f"it calls {text}")


def function(frame: Frame, called: Any, args: Arguments, given: Keywords, text: str) -> Any:
    kind = type(called)
    if (
        kind in _IN_MACHINE_CODE
        and (found := _known(frame, called, args, given, text)) is not _NOT_FOUND
    ):
        return found
    if kind is functools.partial:
        frame.memory.contents(called.keywords)
    elif resolving.is_decorated(called):
        frame.memory.reads.is_complete = False
    if kind is MethodType and matrices.is_matrix(called.__self__):
        if matrices.is_own_method(called.__self__, called.__func__):
            return method(frame, called.__self__, called.__name__, args, given, text)
    elif kind is BuiltinFunctionType and has_method(called.__self__, called.__name__):
        return method(frame, called.__self__, called.__name__, args, given, text)
    elif kind is FunctionType and args and matrices.is_own_method(args[0], called):
        return method(frame, args[0], called.__name__, args[1:], given, text)
    called, args, given = resolving.resolved(called, args, given)
    if type(called) is FunctionType:
        found = (
            linear_operators.product(frame, called, *args) if len(args) == 2 and not given else None
        )
        if found is not None:
            return found
    elif not callable(called) or type(type(called).__hash__) in (type(None), FunctionType):
        raise Opaque(f"it calls {text}")
    if (found := _known(frame, called, args, given, text)) is not _NOT_FOUND:
        return found
    entering.enter(frame, called, args, given, text)


def _known(frame: Frame, called: Any, args: Arguments, given: Keywords, text: str) -> Any:
    session, is_ufunc = frame.session, type(called) is np.ufunc
    values = (*args, *given.values()) if given else args
    if called in harmless.FUNCTIONS:
        return functions.call(harmless.FUNCTIONS[called], frame, args, given)
    if harmless.is_of_scalars(called) and all(map(is_constant, values)):
        return frame.compute(with_keywords(called, given) if given else called, *values)
    if matrix_class.is_among(args) and not resolving.may_step_into(called):
        return _with_matrix_class(frame, called, args, given, text)
    if called in functions.FUNCTIONS and "out" not in given:
        if arrays.is_queued(session, args) or dense.is_on_basis(session, called, args):
            if type(given.get("keepdims")) is bool:
                return functions.with_keepdims(called, QueuedArrays(frame), args, given)
            return functions.call(functions.FUNCTIONS[called], QueuedArrays(frame), args, given)
        if called in functions.VIEWS and args and type(args[0]) is np.ndarray:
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
    elif called in (tuple, list) and len(args) == 1 and type(args[0]) in (tuple, list, range):
        return called(frame.memory.contents(args[0]))
    elif (called is range or called is numba.prange or called is slice) and not given:
        if all(map(is_constant, args)):
            return attempted(slice if called is slice else range, *map(session.force, args))
    elif called in iterators.FUNCTIONS:
        return iterators.iterator(frame, called, args, given)
    elif called in functions.CONSTRUCTORS:
        return functions.call(functions.CONSTRUCTORS[called], QueuedArrays(frame), args, given)
    elif called in matrices.CONSTRUCTORS:
        return matrices.constructed(called, args, given)
    elif linear_operators.is_class(called):
        return linear_operators.constructed(frame, called, args, given)
    elif _is_norm_of_scipy(called) and arrays.is_queued(session, args):
        return functions.call(functions.scaled_norm, QueuedArrays(frame), args, given)
    elif harmless.is_pure(called, len(args), given) and not arrays.is_queued(session, values):
        return arrays.eagerly(frame, called, *args, **given)
    return _NOT_FOUND


def _with_matrix_class(frame: Frame, called: Any, args: Any, given: Keywords, text: str) -> Any:
    if called in (np.asarray, np.array, np.ravel, len):
        return function(frame, called, matrix_class.unwrapped(frame, args), given, text)
    if not matrix_class.is_like_arrays(called, getattr(called, "__name__", ""), args, given):
        return _NOT_FOUND
    return matrix_class.applied(frame, lambda *a: function(frame, called, [*a], given, text), args)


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
