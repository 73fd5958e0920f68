"""What NumPy's and SciPy's operations mean on arrays that are in the queue."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend import terms
from sparsetile.frontend.frame import Frame
from sparsetile.frontend.terms import Term, combined, term_of
from sparsetile.kernels import scalar_types as types
from sparsetile.runtime.operands import Vector
from sparsetile.runtime.replay import ATTRIBUTE
from sparsetile.runtime.session import Pending, Session
from sparsetile.runtime.signals import NotTileable

SCALARS = {*types.NAME_OF_CLASS, Pending}
ARRAYS = {np.ndarray, Vector, Term}


class Operator(NamedTuple):
    """A sparse matrix as the expression has it: perhaps transposed, perhaps scaled."""

    matrix: Any
    transposed: bool = False
    scale: Any = None


def is_matrix(value: Any) -> bool:
    return type(value) is Operator or sp.issparse(value)


def operator_of(value: Any) -> Operator:
    return value if type(value) is Operator else Operator(value)


def is_queued(session: Session, values: Any) -> bool:
    """Whether any value is an array of the chain. Arrays of other lengths stay with NumPy."""
    for value in values:
        kind = type(value)
        if kind is Vector or kind is Term:
            return True
        if kind is np.ndarray and value.ndim and len(value) in session.sizes:
            return True
    return False


def eagerly(session: Session, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """Call a pure function on scalars and on arrays that are not part of the chain."""
    for value in (*args, *keywords.values()):
        if type(value) is np.ndarray and value.dtype in types.NAME_OF_DTYPE:
            session.will_read(value)
        elif type(value) not in SCALARS and not isinstance(value, str | type | tuple | None):
            raise NotTileable(f"it computes with a {type(value).__name__}")
    session.is_pure = False
    return function(*map(session.force, args), **{k: session.force(v) for k, v in keywords.items()})


def ufunc(session: Session, name: str, *values: Any) -> Term:
    if name == "power":
        return _power(session, *values)
    return combined(name, *[term_of(session, value) for value in values])


def _power(session: Session, base: Any, exponent: Any) -> Term:
    base, exponent = term_of(session, base), session.force(exponent)
    result = combined("power", base, term_of(session, exponent))
    if result.dtype.kind in "iu" and not (type(exponent) in SCALARS and exponent >= 0):
        raise NotTileable("an integer power may be negative")
    if type(exponent) in (int, float) and exponent in (2, 0.5):
        return combined("square" if exponent == 2 else "sqrt", terms.cast(base, result.dtype))
    return result


def scaled(session: Session, matrix: Any, factor: Any) -> Operator:
    found = operator_of(matrix)
    if type(factor) not in SCALARS or found.matrix.dtype not in (np.float64, np.complex128):
        raise NotTileable("it computes a new matrix")
    session.is_pure = False
    scale = factor if found.scale is None else session.compute(operator.mul, found.scale, factor)
    return found._replace(scale=scale)


def matmul(frame: Frame, left: Any, right: Any) -> Any:
    session = frame.session
    if is_matrix(right) and type(left) in ARRAYS and len(shape_of(left)) == 1:
        found = operator_of(right)
        left, right = found._replace(transposed=not found.transposed), left
    if not is_matrix(left):
        if not is_queued(session, (left, right)):
            return eagerly(session, operator.matmul, left, right)
        return _dot(session, left, right)
    if type(right) not in ARRAYS:
        raise NotTileable("it computes a new matrix")

    def read(base: Any, name: str) -> Any:
        frame.reads.note(ATTRIBUTE, base, name, value := getattr(base, name))
        return value

    found = operator_of(left)
    matrix = session.operands.scipy_matrix(found.matrix, found.transposed, read)
    session.sizes.update(matrix.shape)
    result = terms.product(session, matrix, term_of(session, right))
    return result if found.scale is None else ufunc(session, "multiply", found.scale, result)


def shape_of(value: Any) -> tuple[int, ...]:
    return value.value.shape if type(value) is Vector else value.shape


def assign(session: Session, target: Any, value: Any) -> None:
    """`target[...] = value`"""
    if type(target) is not Vector and type(target) is not np.ndarray:
        raise NotTileable(f"it writes into a {type(target).__name__}")
    vector = target if type(target) is Vector else session.vector(target)
    term = terms.broadcast(
        terms.cast(term_of(session, value), vector.value.dtype), shape_of(vector)
    )
    session.will_write(vector)
    vector.value = terms.value_of(session, term)


def update(session: Session, name: str, target: Any, *values: Any) -> None:
    """A ufunc with `out=target`, as in `target += value`."""
    result = ufunc(session, name, *values)
    if not _casts_safely(result.dtype, term_of(session, target).dtype):
        raise NotTileable("the result does not fit the array's type")
    assign(session, target, result)


@functools.cache
def _casts_safely(source: np.dtype[Any], target: np.dtype[Any]) -> bool:
    return np.can_cast(source, target, "same_kind")


def view(term: Term) -> Term:
    return term._replace(is_view=True)


def part(session: Session, name: str, value: Any) -> Term:
    """`value.real` or `value.imag`."""
    term = term_of(session, value)
    real_type = types.NAME_OF_DTYPE[np.empty(0, term.dtype).real.dtype]
    return view(terms.unary(name, term, real_type, term.form.row))


def _dot(session: Session, left: Any, right: Any) -> Pending:
    first, second = term_of(session, left), term_of(session, right)
    if len(first.shape) != 1 or first.shape != second.shape:
        raise NotTileable("it is a product with a dense matrix")
    return terms.reduced(session, "sum", combined("multiply", first, second))


def _conjugate(session: Session, value: Any) -> Term:
    term = term_of(session, value)
    return combined("conjugate", term) if term.dtype.kind == "c" else view(term)


def _as_float(term: Term) -> Term:
    return term if term.dtype.kind in "fc" else terms.cast(term, np.dtype(float))


def _sum(session: Session, a: Any) -> Pending:
    term = term_of(session, a)
    return terms.reduced(session, "sum", terms.cast(term, np.zeros(1, term.dtype).sum().dtype))


def _mean(session: Session, a: Any) -> Any:
    term = _as_float(term_of(session, a))
    return session.compute(operator.truediv, _sum(session, term), math.prod(term.shape))


def _extreme(kind: str, session: Session, a: Any) -> Pending:
    term = term_of(session, a)
    if term.dtype.kind == "c":
        raise NotTileable("it orders complex numbers")
    return terms.reduced(session, kind, term)


def _truth(kind: str, session: Session, a: Any) -> Pending:
    return terms.reduced(session, kind, terms.cast(term_of(session, a), np.dtype(bool)))


def _norm(session: Session, x: Any, ord: Any = None) -> Any:
    term = _as_float(term_of(session, x))
    if ord is None or (ord == (2 if len(term.shape) == 1 else "fro")):
        parts = [part(session, name, term) for name in ("real", "imag")]
        squares = [
            combined("square", each) for each in (parts if term.dtype.kind == "c" else [term])
        ]
        total = terms.reduced(
            session, "sum", functools.reduce(functools.partial(combined, "add"), squares)
        )
        return session.compute(np.sqrt, total)
    if len(term.shape) == 1 and ord in (1, math.inf):
        return terms.reduced(session, "sum" if ord == 1 else "maximum", combined("absolute", term))
    raise NotTileable(f"the norm of order {ord} is not supported")


def _allclose(session: Session, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    apply = functools.partial(ufunc, session)
    a, b = (_stored(session, value) for value in (a, b))
    b = _as_float(b)
    allowed = apply("add", atol, apply("multiply", rtol, apply("absolute", b)))
    near = apply("less_equal", apply("absolute", apply("subtract", a, b)), allowed)
    close = apply(
        "logical_or", apply("logical_and", near, apply("isfinite", b)), apply("equal", a, b)
    )
    return session.compute(bool, terms.reduced(session, "minimum", close))


def _stored(session: Session, value: Any) -> Term:
    """A term that is cheap to use several times."""
    term = term_of(session, value)
    return term if term.size is None else term_of(session, Vector(terms.value_of(session, term)))


def _copy(session: Session, a: Any) -> Term:
    return term_of(session, a)._replace(is_view=False)


def _astype(session: Session, a: Any, dtype: Any) -> Term:
    return terms.cast(term_of(session, a), np.dtype(dtype))


def _filled_like(fill: int, session: Session, a: Any, dtype: Any = None) -> Term:
    term = term_of(session, a)
    return filled(fill, session, term.shape, term.dtype if dtype is None else dtype)


def filled(fill: int, session: Session, shape: Any, dtype: Any = float) -> Any:
    shape = tuple(map(operator.index, shape if type(shape) is tuple else (shape,)))
    if not shape or shape[0] not in session.sizes or len(shape) > 2:
        return eagerly(session, np.full, shape, fill, np.dtype(dtype).type)
    return terms.broadcast(terms.cast(term_of(session, fill), np.dtype(dtype)), shape)


def _clip(session: Session, a: Any, low: Any, high: Any) -> Term:
    raised = a if low is None else ufunc(session, "maximum", a, low)
    return _copy(session, raised) if high is None else ufunc(session, "minimum", raised, high)


def _only_one_axis(session: Session, a: Any) -> Any:
    if len(shape_of(a)) != 1:
        raise NotTileable("the built-in sum runs over rows")
    return _sum(session, a)


_partial = functools.partial
# Each takes the session, then the arguments. Any others raise TypeError, and so run untiled.
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.dot: _dot,
    np.inner: _dot,
    np.vdot: lambda session, a, b: _dot(session, _conjugate(session, a), b),
    np.linalg.norm: _norm,
    np.sum: _sum,
    sum: _only_one_axis,
    np.mean: _mean,
    **dict.fromkeys((np.max, np.amax), _partial(_extreme, "maximum")),
    **dict.fromkeys((np.min, np.amin), _partial(_extreme, "minimum")),
    np.any: _partial(_truth, "maximum"),
    np.all: _partial(_truth, "minimum"),
    np.allclose: _allclose,
    np.where: lambda session, test, a, b: ufunc(session, "where", test, a, b),
    np.clip: _clip,
    np.real: lambda session, a: part(session, "real", a),
    np.imag: lambda session, a: part(session, "imag", a),
    np.copy: _copy,
    np.zeros_like: _partial(_filled_like, 0),
    np.empty_like: _partial(_filled_like, 0),
    np.ones_like: _partial(_filled_like, 1),
    abs: lambda session, a: ufunc(session, "absolute", a),
}
CONSTRUCTORS = {np.zeros: 0, np.empty: 0, np.ones: 1}
METHODS: dict[str, Callable[..., Any]] = {
    **{name: FUNCTIONS[getattr(np, name)] for name in ("dot", "sum", "mean", "max", "min")},
    **{name: FUNCTIONS[getattr(np, name)] for name in ("any", "all", "clip", "copy")},
    **dict.fromkeys(("conj", "conjugate"), _conjugate),
    "astype": _astype,
}
