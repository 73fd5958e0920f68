"""NumPy's functions on arrays that are in the queue: the library's primitives, and a few more."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetile.frontend import library
from sparsetile.frontend.interpreter import arrays, dense, terms, views
from sparsetile.frontend.interpreter.arrays import SCALARS, shape_of, stored, ufunc
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.terms import Term, combined, term_of
from sparsetile.frontend.library import reductions
from sparsetile.frontend.library.primitives import Primitives
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.kernels.ir.scalar_types import UFUNCS
from sparsetile.runtime.speculation import Pending, attempted

# Above this, the squares that underflow are too small to change a sum of them.
_LEAST_UNSCALED_NORM = 1e-140
_EUCLIDEAN = "None", "2", "2.0"
_LACKING = "it passes arguments that the tiles' version of the function lacks"
_KEEPING_DIMENSIONS = {
    getattr(owner, n) for owner in (np, np.ndarray) for n in ("sum", "mean", "max", "min")
}
_KEEPING_DIMENSIONS.add(np.linalg.norm)
_REDUCTIONS: dict[np.ufunc, str] = {np.add: "sum", np.maximum: "maximum", np.minimum: "minimum"}
_REDUCTIONS |= {np.logical_or: "maximum", np.logical_and: "minimum"}


class QueuedArrays(Primitives):
    """An array is a `Term`, and the result of a reduction is `Pending` until the queue runs."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.session = frame, frame.session

    def apply(self, function: Any, *values: Any, **keywords: Any) -> Any:
        if not keywords and SCALARS.issuperset(map(type, values)):
            return self.session.compute(function, *values)
        if not arrays.is_queued(self.session, values):  # a reduction for each column
            return arrays.eagerly(self.frame, function, *values, **keywords)
        if function in UFUNCS or function is np.where:
            return ufunc(self.session, UFUNCS.get(function, "where"), *values)
        if function in (np.real, np.imag):
            return arrays.part(self.session, function.__name__, *values)
        return call(FUNCTIONS[function], self, values, keywords)

    def reduce(self, ufunc: np.ufunc, a: Any, axis: Any = None, dtype: Any = None) -> Any:
        session, axis, axes = self.session, self.session.force(axis), len(self.shape(a))
        is_axis = axis is None or (isinstance(axis, int | np.integer) and -axes <= axis < axes)
        if not is_axis or type(axis) is bool or dtype is not None:
            raise NotTileable(_LACKING)
        term, kind = term_of(session, a), _REDUCTIONS[ufunc]
        if ufunc in (np.maximum, np.minimum) and term.dtype.kind == "c":
            raise NotTileable("it orders complex numbers")
        dtype = _reduced_type(ufunc, term.dtype)
        if axis is None or axes == 1:
            return terms.reduced(session, kind, terms.cast(term, dtype))
        if axis % 2:
            return dense.along_rows(session, ufunc.__name__, term, dtype)
        columns = dense.columns_of(session, term)
        totals = [terms.reduced(session, kind, terms.cast(each, dtype)) for each in columns]
        return dense.gathered(session, totals, (len(totals),), dtype)

    def dot(self, a: Any, b: Any) -> Any:
        return dense.product(self.frame, a, b)

    def cast(self, a: Any, dtype: Any = None) -> Term:
        term = term_of(self.session, a)
        return term._replace(viewed=None) if dtype is None else terms.cast(term, _dtype(dtype))

    def full_like(self, a: Any, fill: int, dtype: Any = None) -> Term:
        term = term_of(self.session, a)
        return _filled(fill, self, term.shape, term.dtype if dtype is None else dtype)

    def scalar(self, kind: type, value: Any) -> Any:
        return self.session.compute(kind, value)

    def shape(self, a: Any) -> tuple[int, ...]:
        return term_of(self.session, a).shape

    def kinds(self, a: Any) -> set[str]:
        return {term_of(self.session, a).dtype.kind}

    def option(self, value: Any, what: str) -> Any:
        if type(value := self.session.force(value)) not in (int, float, str, type(None)):
            raise NotTileable(f"{what} is a {type(value).__name__}")
        return value

    def refusal(self, reason: str, remedy: str) -> Exception:
        return NotTileable(reason)  # the statement runs as plain Python, and needs no remedy

    def squared_magnitude(self, a: Any) -> Term:
        term = term_of(self.session, a)
        if term.dtype.kind != "c":
            return combined("square", term)
        real, imag = (arrays.part(self.session, name, term) for name in ("real", "imag"))
        return combined("add", combined("square", real), combined("square", imag))

    def inexact(self, a: Any) -> Any:
        a = self.session.force(a)  # a Python integer must stay one of Python's numbers
        return float(a) if type(a) in (int, bool) else super().inexact(a)

    def promoted(self, first: Any, *others: Any) -> tuple[Any, ...]:
        first = self.session.force(first)  # NumPy makes an array of it
        return np.asarray(first)[()] if type(first) in SCALARS else first, *others

    def reused(self, a: Any) -> Any:
        return a if type(a) in SCALARS else stored(self.session, a)


@functools.cache
def _reduced_type(ufunc: np.ufunc, dtype: np.dtype[Any]) -> np.dtype[Any]:
    return ufunc.reduce(np.zeros(1, dtype)).dtype


def _dtype(dtype: Any) -> np.dtype[Any]:
    if not isinstance(dtype, str | type | np.dtype | None):
        raise NotTileable(f"a {type(dtype).__name__} stands for a dtype")
    return attempted(np.dtype, dtype)


def _filled(fill: int, xp: QueuedArrays, shape: Any, dtype: Any = float) -> Any:
    shape = xp.session.force(shape)
    shape = arrays.readable(xp.frame, shape) if type(shape) in (tuple, list) else (shape,)
    if not all(isinstance(length, int | np.integer) and length >= 0 for length in shape):
        raise NotTileable("a shape is not made of whole numbers")
    shape = tuple(map(int, shape))
    if not shape or shape[0] not in xp.session.sizes or len(shape) > 2:
        return attempted(np.ones if fill else np.zeros, shape, _dtype(dtype))
    return terms.broadcast(xp.cast(fill, _dtype(dtype)), shape)


def _built_in_sum(xp: QueuedArrays, a: Any) -> Any:
    if len(shape_of(a)) != 1:
        raise NotTileable("the built-in sum runs over rows")
    term = term_of(xp.session, a)
    # Python starts from 0, and so adds in the type of the items, where NumPy would widen it.
    return xp.reduce(np.add, a) if term.dtype == bool else terms.reduced(xp.session, "sum", term)


def _built_in_extreme(extreme: np.ufunc, xp: QueuedArrays, a: Any) -> Pending:
    """Python's `max` and `min` pass over a NaN, unless it comes first."""
    term = xp.reused(a)
    if len(term.shape) != 1:
        raise NotTileable("the built-in max and min run over rows")
    if term.dtype.kind == "f":
        is_first = arrays.mask_of(xp.frame, term.shape[0], 0)
        counts = xp.apply(np.logical_or, is_first, xp.apply(np.equal, term, term))
        term = xp.apply(np.where, counts, term, -math.inf if extreme is np.maximum else math.inf)
    return xp.reduce(extreme, term)


def scaled_norm(xp: QueuedArrays, a: Any, ord: Any = None, check_finite: bool = True) -> Any:
    """`scipy.linalg.norm`, which scales its sum. Where that could matter, it is left to SciPy."""

    def check(norm: Any) -> None:
        if not least <= norm < math.inf:
            raise FloatingPointError

    term, least = term_of(xp.session, a), 0.0
    uses_blas = len(term.shape) == 1 and term.dtype.kind in "fc" and str(ord) in _EUCLIDEAN
    if uses_blas:
        real_type = np.finfo(term.dtype).dtype.type
        least = _LEAST_UNSCALED_NORM * (real_type is np.float64)
        term = terms.cast(term, np.result_type(term.dtype, np.float64))
    xp.session.compute(check, norm := reductions.norm(xp, term, ord))
    return xp.scalar(float, xp.scalar(real_type, norm)) if uses_blas else norm


def call(function: Callable[..., Any], first: Any, args: Any, given: dict[str, Any]) -> Any:
    """Call our version of a function, unless the user's call has arguments that it lacks."""
    if not library.takes(function, len(args), *given):
        raise NotTileable(_LACKING)
    return function(first, *args, **given)


def with_keepdims(called: Any, xp: QueuedArrays, args: list[Any], given: dict[str, Any]) -> Any:
    if called not in _KEEPING_DIMENSIONS:
        raise NotTileable(_LACKING)
    others = {name: value for name, value in given.items() if name != "keepdims"}
    result = call(FUNCTIONS[called], xp, args, others)
    if not given["keepdims"]:
        return result
    if type(result) is Term:
        return terms.as_column(result)
    return np.reshape(xp.session.force(result), (1, -1)[: len(shape_of(args[0]))])


def _flattened(xp: QueuedArrays, a: Any) -> Term:
    if shape_of(a)[1:] not in ((), (1,)):
        raise NotTileable("it flattens an array of several axes")
    return terms.reshaped(xp.cast(a), shape_of(a)[:1])


def _as_array(xp: QueuedArrays, a: Any, dtype: Any = None) -> Any:
    if dtype is None or _dtype(dtype) == arrays.dtype_of(a):
        return a
    is_queued = arrays.is_queued(xp.session, (a,))
    return xp.cast(a, dtype) if is_queued else arrays.eagerly(xp.frame, np.asarray, a, dtype)


def _array(xp: QueuedArrays, a: Any, dtype: Any = None, *, copy: Any = True) -> Any:
    if copy is not True:
        raise NotTileable(_LACKING)
    return xp.cast(a, dtype)


def _view(name: str) -> Callable[..., Any]:
    return lambda xp, a, *options: views.reshaped(xp.frame, a, name, options)


VIEWS = {
    **{getattr(np, name): _view(name) for name in views.NAMES},
    **{getattr(np.ndarray, name): _view(name) for name in views.NAMES},
    np.asarray: _as_array,
    np.asanyarray: _as_array,
}
"""They do not read their argument, which may so be an array whose rows the tiles are changing."""
# Each takes a `QueuedArrays`, then the arguments.
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{spelling: entry.definition for spelling, entry in library.ENTRIES.items()},
    sum: _built_in_sum,
    max: functools.partial(_built_in_extreme, np.maximum),
    min: functools.partial(_built_in_extreme, np.minimum),
    abs: lambda xp, a: xp.apply(np.absolute, a),
    np.array: _array,
    np.ndarray.flatten: _flattened,
    **VIEWS,
}
CONSTRUCTORS = {
    f: functools.partial(_filled, int(f is np.ones)) for f in (np.zeros, np.empty, np.ones)
}
METHODS = {f.__name__: f for f in FUNCTIONS if f.__qualname__.startswith("ndarray.")}
