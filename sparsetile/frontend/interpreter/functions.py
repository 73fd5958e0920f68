"""NumPy's reductions and other functions, on arrays that are in the queue."""

import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter import terms
from sparsetile.frontend.interpreter.arrays import (
    eagerly,
    mask_of,
    part,
    shape_of,
    stored,
    ufunc,
    view,
)
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.terms import Term, combined, term_of
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.runtime.speculation import Pending, attempted

# Above this, the squares that underflow are too small to change a sum of them.
_LEAST_UNSCALED_NORM = 1e-140
_EUCLIDEAN = "None", "2", "2.0"


def dot(frame: Frame, left: Any, right: Any) -> Pending:
    first, second = term_of(frame.session, left), term_of(frame.session, right)
    if len(first.shape) != 1 or first.shape != second.shape:
        raise NotTileable("it is a product with a dense matrix")
    return terms.reduced(frame.session, "sum", combined("multiply", first, second))


def _conjugate(frame: Frame, value: Any) -> Term:
    term = term_of(frame.session, value)
    return combined("conjugate", term) if term.dtype.kind == "c" else view(term)


def _as_float(term: Term) -> Term:
    return term if term.dtype.kind in "fc" else terms.cast(term, np.dtype(float))


def _sum(frame: Frame, a: Any) -> Pending:
    term = term_of(frame.session, a)
    return terms.reduced(
        frame.session, "sum", terms.cast(term, np.zeros(1, term.dtype).sum().dtype)
    )


def _mean(frame: Frame, a: Any) -> Any:
    term = _as_float(term_of(frame.session, a))
    return frame.compute(operator.truediv, _sum(frame, term), math.prod(term.shape))


def _extreme(kind: str, frame: Frame, a: Any) -> Pending:
    term = term_of(frame.session, a)
    if term.dtype.kind == "c":
        raise NotTileable("it orders complex numbers")
    return terms.reduced(frame.session, kind, term)


def _truth(kind: str, frame: Frame, a: Any) -> Pending:
    return terms.reduced(frame.session, kind, terms.cast(term_of(frame.session, a), np.dtype(bool)))


def _norm(frame: Frame, x: Any, ord: Any = None) -> Any:
    term, ord = _as_float(term_of(frame.session, x)), frame.session.force(ord)
    if type(ord) not in (int, float, str, type(None)):
        raise NotTileable(f"the order of its norm is a {type(ord).__name__}")
    if ord is None or (ord == (2 if len(term.shape) == 1 else "fro")):
        if term.dtype.kind == "c":
            real, imag = (part(frame.session, name, term) for name in ("real", "imag"))
            squares = combined("add", combined("square", real), combined("square", imag))
        else:
            squares = combined("square", term)
        return frame.compute(np.sqrt, terms.reduced(frame.session, "sum", squares))
    if len(term.shape) == 1 and ord in (1, math.inf):
        return terms.reduced(
            frame.session, "sum" if ord == 1 else "maximum", combined("absolute", term)
        )
    raise NotTileable(f"the norm of order {ord} is not supported")


def _allclose(frame: Frame, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    apply = functools.partial(ufunc, frame.session)
    a, b = (stored(frame.session, value) for value in (a, b))
    b = _as_float(b)
    allowed = apply("add", atol, apply("multiply", rtol, apply("absolute", b)))
    near = apply("less_equal", apply("absolute", apply("subtract", a, b)), allowed)
    close = apply(
        "logical_or", apply("logical_and", near, apply("isfinite", b)), apply("equal", a, b)
    )
    return frame.compute(bool, terms.reduced(frame.session, "minimum", close))


def _copy(frame: Frame, a: Any) -> Term:
    return term_of(frame.session, a)._replace(is_view=False)


def _dtype(dtype: Any) -> np.dtype[Any]:
    if not isinstance(dtype, str | type | np.dtype | None):
        raise NotTileable(f"a {type(dtype).__name__} stands for a dtype")
    return attempted(np.dtype, dtype)


def _astype(frame: Frame, a: Any, dtype: Any) -> Term:
    return terms.cast(term_of(frame.session, a), _dtype(dtype))


def _filled_like(fill: int, frame: Frame, a: Any, dtype: Any = None) -> Term:
    term = term_of(frame.session, a)
    return filled(fill, frame, term.shape, term.dtype if dtype is None else dtype)


def filled(fill: int, frame: Frame, shape: Any, dtype: Any = float) -> Any:
    shape = frame.session.force(shape)
    shape = shape if type(shape) is tuple else (shape,)
    if not all(isinstance(length, int | np.integer) and length >= 0 for length in shape):
        raise NotTileable("a shape is not made of whole numbers")
    shape = tuple(map(int, shape))
    if not shape or shape[0] not in frame.session.sizes or len(shape) > 2:
        return eagerly(frame, functools.partial(np.full, shape), fill, _dtype(dtype))
    return terms.broadcast(terms.cast(term_of(frame.session, fill), _dtype(dtype)), shape)


def _clip(frame: Frame, a: Any, low: Any, high: Any) -> Term:
    if low is None and high is None:
        raise NotTileable("it clips to no bound")
    raised = a if low is None else ufunc(frame.session, "maximum", a, low)
    return _copy(frame, raised) if high is None else ufunc(frame.session, "minimum", raised, high)


def _only_one_axis(frame: Frame, a: Any) -> Any:
    if len(shape_of(a)) != 1:
        raise NotTileable("the built-in sum runs over rows")
    term = term_of(frame.session, a)
    # Python starts from 0, and so adds in the type of the items, where NumPy would widen it.
    return _sum(frame, a) if term.dtype == bool else terms.reduced(frame.session, "sum", term)


def _built_in_extreme(kind: str, frame: Frame, a: Any) -> Pending:
    """Python's `max` and `min` pass over a NaN, unless it comes first."""
    term = stored(frame.session, a)
    if len(term.shape) != 1:
        raise NotTileable("the built-in max and min run over rows")
    if term.dtype.kind == "f":
        apply = functools.partial(ufunc, frame.session)
        counts = apply("logical_or", mask_of(frame, term.shape[0], 0), apply("equal", term, term))
        term = apply("where", counts, term, -math.inf if kind == "maximum" else math.inf)
    return _extreme(kind, frame, term)


def scaled_norm(frame: Frame, a: Any, ord: Any = None, check_finite: bool = True) -> Any:
    """`scipy.linalg.norm`, which scales its sum. Where that could matter, it is left to SciPy."""

    def checked(norm: Any) -> Any:
        if not least <= norm < math.inf:
            raise FloatingPointError
        return float(real_type(norm)) if uses_blas else norm

    term, least = term_of(frame.session, a), 0.0
    uses_blas = len(term.shape) == 1 and term.dtype.kind in "fc" and str(ord) in _EUCLIDEAN
    if uses_blas:
        real_type = np.finfo(term.dtype).dtype.type
        least = _LEAST_UNSCALED_NORM * (real_type is np.float64)
        term = terms.cast(term, np.result_type(term.dtype, np.float64))
    return frame.compute(checked, _norm(frame, term, ord))


def _count_nonzero(frame: Frame, a: Any) -> Any:
    count = _sum(frame, _astype(frame, a, bool))
    return frame.compute(type(np.count_nonzero(np.zeros(1))), count)


def _flat(frame: Frame, a: Any) -> Term:
    if len(shape_of(a)) != 1:
        raise NotTileable("it flattens an array of several axes")
    return _copy(frame, a)


def _same(frame: Frame, a: Any) -> Any:
    return a


def call(function: Callable[..., Any], frame: Frame, args: Any, given: dict[str, Any]) -> Any:
    """Call one of the functions here, unless it lacks a parameter of its namesake that is used."""
    if "axis" in given:
        raise NotTileable("it reduces along one axis")
    if not takes(function, len(args), *given):
        raise NotTileable("it passes arguments that the tiles' version of the function lacks")
    return function(frame, *args, **given)


@functools.cache
def takes(function: Callable[..., Any], count: int, *keywords: str) -> bool:
    """Whether it can be called with so many arguments after its first, and these keywords."""
    try:
        inspect.signature(function).bind(*range(1 + count), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


_partial = functools.partial
# Each takes the frame, then the arguments.
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.dot: dot,
    np.inner: dot,
    np.vdot: lambda frame, a, b: dot(frame, _conjugate(frame, a), b),
    np.linalg.norm: _norm,
    np.sum: _sum,
    sum: _only_one_axis,
    np.mean: _mean,
    **dict.fromkeys((np.max, np.amax), _partial(_extreme, "maximum")),
    **dict.fromkeys((np.min, np.amin), _partial(_extreme, "minimum")),
    np.any: _partial(_truth, "maximum"),
    np.all: _partial(_truth, "minimum"),
    np.allclose: _allclose,
    np.where: lambda frame, test, a, b: ufunc(frame.session, "where", test, a, b),
    np.clip: _clip,
    np.real: lambda frame, a: part(frame.session, "real", a),
    np.imag: lambda frame, a: part(frame.session, "imag", a),
    np.copy: _copy,
    np.array: _copy,
    np.asarray: _same,
    np.count_nonzero: _count_nonzero,
    max: _partial(_built_in_extreme, "maximum"),
    min: _partial(_built_in_extreme, "minimum"),
    np.zeros_like: _partial(_filled_like, 0),
    np.empty_like: _partial(_filled_like, 0),
    np.ones_like: _partial(_filled_like, 1),
    abs: lambda frame, a: ufunc(frame.session, "absolute", a),
}
CONSTRUCTORS = {f: _partial(filled, int(f is np.ones)) for f in (np.zeros, np.empty, np.ones)}
METHODS: dict[str, Callable[..., Any]] = {
    **{name: FUNCTIONS[getattr(np, name)] for name in ("dot", "sum", "mean", "max", "min")},
    **{name: FUNCTIONS[getattr(np, name)] for name in ("any", "all", "clip", "copy")},
    **dict.fromkeys(("conj", "conjugate"), _conjugate),
    "astype": _astype,
    "flatten": _flat,
    "ravel": lambda frame, a: _flat(frame, a)._replace(is_view=type(a) is not Term or a.is_view),
}
