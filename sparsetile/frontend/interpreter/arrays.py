"""What NumPy's and SciPy's operations mean on arrays that are in the queue."""

import functools
import operator
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter import binding, terms
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.terms import Term, combined, term_of
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.runtime.arrays import Vector, memory_key
from sparsetile.runtime.session import Session
from sparsetile.runtime.speculation import Pending, attempted

SCALARS = {*types.NAME_OF_CLASS, Pending}
ARRAYS = {np.ndarray, Vector, Term}

_OPTIONS = str, type, np.dtype, type(None), slice, type(...), range
_WORTH_A_NOTE = 256


def is_queued(session: Session, values: Any) -> bool:
    """Whether any value is an array of the chain. Arrays of other lengths stay with NumPy."""
    for value in values:
        kind = type(value)
        if kind is Vector or kind is Term:
            return True
        if kind is np.ndarray and value.ndim and len(value) in session.sizes:
            return True
    return False


def eagerly(frame: Frame, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """Call a pure function on scalars and on arrays that are not part of the chain."""
    forced = [readable(frame, value) for value in args]
    named = {name: readable(frame, value) for name, value in keywords.items()}
    return attempted(functools.partial(function, **named), *forced)


def readable(frame: Frame, value: Any) -> Any:
    """A value that NumPy may compute with now."""
    if type(value) is np.ndarray and value.dtype in types.NAME_OF_DTYPE:
        if value.size > _WORTH_A_NOTE and frame.session.emitted:
            frame.note("runs untiled, in NumPy: no loop of the chain is as long as its arrays")
        return frame.memory.contents(value)
    if type(value) in (list, tuple):
        items = frame.memory.contents(value) if type(value) is list else value
        return type(value)([readable(frame, item) for item in items])
    if type(value) in (Vector, Term):
        raise OutOfDate("it hands an array of the tiles to a function that only NumPy has")
    if type(value) not in SCALARS and not isinstance(value, _OPTIONS):
        raise NotTileable(f"it computes with a {type(value).__name__}")
    return frame.session.force(value)


def ufunc(session: Session, name: str, *values: Any) -> Term:
    if name == "power":
        return _power(session, *values)
    return combined(name, *[_operand(session, value, values) for value in values])


def _operand(session: Session, value: Any, values: Any) -> Term:
    """An array that is broadcast along the chain's rows is a number, or one for each column."""
    if type(value) is not np.ndarray or value.size > terms.MOST_COLUMNS or value.ndim > 2:
        return term_of(session, value)
    shape = max((shape_of(v) for v in values if type(v) in ARRAYS), key=lambda s: (len(s), s))
    is_row = value.ndim and value.shape[-1:] == shape[1:] and value.size == value.shape[-1]
    if value.shape == shape or not (is_row or value.size == 1) or shape[0] == 1:
        return term_of(session, value)
    if value.dtype not in types.NAME_OF_DTYPE or not value.size:
        raise NotTileable(f"an array is empty, or of {value.dtype}")
    numbers = session.memory.contents(value).ravel()
    return term_of(session, numbers[0]) if value.size == 1 else terms.row_of(session, numbers)


def stored(session: Session, value: Any) -> Term:
    """A term that is cheap to use several times."""
    term = term_of(session, value)
    return term if term.size is None else term_of(session, Vector(terms.value_of(session, term)))


def _power(session: Session, base: Any, exponent: Any) -> Term:
    base, exponent = term_of(session, base), session.force(exponent)
    result = combined("power", base, term_of(session, exponent))
    if base.dtype.kind == "b":
        raise NotTileable("it takes a power of booleans")
    if result.dtype.kind in "iu" and not (type(exponent) in SCALARS and exponent >= 0):
        raise NotTileable("an integer power may be negative")
    if type(exponent) in (int, float) and exponent in (2, 0.5):
        return combined("square" if exponent == 2 else "sqrt", terms.cast(base, result.dtype))
    return result


def shape_of(value: Any) -> tuple[int, ...]:
    return value.value.shape if type(value) is Vector else value.shape


def dtype_of(value: Any) -> np.dtype[Any]:
    return value.value.dtype if type(value) is Vector else value.dtype


def assign(session: Session, target: Any, value: Any) -> None:
    """`target[...] = value`"""
    if type(target) is Term and target.viewed is not None:
        target = binding.bindable(session, target)
    if type(target) is not Vector and type(target) is not np.ndarray:
        raise NotTileable(f"it writes into a {type(target).__name__}")
    vector = target if isinstance(target, Vector) else session.memory.vector(target)
    term = terms.cast(_operand(session, value, (target, value)), vector.value.dtype)
    if term.size is None and term.form.row:  # a number for each column
        term = term._replace(size=shape_of(target)[0])
    term = terms.reshaped(terms.broadcast(term, shape_of(target)), shape_of(vector))
    session.memory.will_queue_write(vector)
    vector.value = terms.value_of(session, term)


def assign_where(session: Session, target: Any, mask: Any, value: Any) -> None:
    """`target[mask] = value`, where the value has the target's shape or is a scalar."""
    current, chosen = term_of(session, target), term_of(session, mask)
    if chosen.dtype != bool or chosen.shape not in (current.shape, current.shape[:1]):
        raise NotTileable("it indexes by an array")
    if chosen.shape != current.shape:
        chosen = terms.as_column(chosen)
    new = terms.cast(term_of(session, value), current.dtype)
    assign(session, target, combined("where", chosen, new, current))


def mask_of(frame: Frame, length: int, index: Any) -> np.ndarray:
    """True at the elements that an integer, a slice or an array of integers picks."""

    def make() -> np.ndarray:
        mask = np.zeros(length, bool)
        mask[index] = True
        return mask

    return frame.session.operands.made(("mask", length, key_of(frame.session, index)), make)


def key_of(session: Session, value: Any) -> Hashable:
    """What stands for a value until plain Python next runs."""
    if type(value) is not np.ndarray:
        return repr(value)
    return memory_key(session.memory.watch(value))


def update(session: Session, name: str, target: Any, *values: Any) -> None:
    """A ufunc with `out=target`, as in `target += value`."""
    assign(session, target, in_place_result(session, name, target, *values))


def in_place_result(session: Session, name: str, target: Any, *values: Any) -> Term:
    if type(target) not in ARRAYS:
        raise NotTileable("its `out` is not an array")
    result = ufunc(session, name, *values)
    if not _casts_safely(result.dtype, dtype_of(target)):
        raise NotTileable("the result does not fit the array's type")
    return result


@functools.cache
def _casts_safely(source: np.dtype[Any], target: np.dtype[Any]) -> bool:
    return np.can_cast(source, target, "same_kind")


def view(term: Term, base: Any, function: Callable[..., Any], is_strided: bool = False) -> Term:
    """The term, as NumPy gives it for `function(base)`. A dense view of a new array is as new."""
    if type(base) is not Term or (is_strided and base.viewed is None):
        return term._replace(viewed=(base, function))
    if base.viewed is None:
        return term._replace(viewed=None)
    inner, first = base.viewed
    return term._replace(viewed=(inner, lambda array: function(first(array))))


def part(session: Session, name: str, value: Any) -> Term:
    """`value.real` or `value.imag`."""
    term = term_of(session, value)
    real_type = types.NAME_OF_DTYPE[np.empty(0, term.dtype).real.dtype]
    return view(
        terms.unary(name, term, real_type, term.form.row),
        value,
        operator.attrgetter(name),
        term.dtype.kind == "c",
    )
