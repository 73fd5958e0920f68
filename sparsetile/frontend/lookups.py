"""Read attributes, items and lengths, without running any of the user's code."""

import math
import types
from typing import Any

import numpy as np

from sparsetile.frontend import arrays, matrices, terms
from sparsetile.frontend.arrays import ARRAYS, SCALARS
from sparsetile.frontend.frame import Frame
from sparsetile.frontend.terms import Term, term_of
from sparsetile.runtime.operands import Vector
from sparsetile.runtime.reads import ATTRIBUTE, ITEM
from sparsetile.runtime.session import Pending
from sparsetile.runtime.signals import NotTileable, OutOfDate

# What cannot change, and holds no array.
CONSTANTS = {*SCALARS, str, type(None)}
_MATRIX_ATTRIBUTES = {"shape", "nnz", "dtype", "ndim", "indptr", "indices", "data", "row", "col"}


def is_constant(value: Any) -> bool:
    return type(value) in CONSTANTS or (type(value) is tuple and all(map(is_constant, value)))


def is_whole(index: Any) -> bool:
    """Whether this index picks all of an array."""
    parts = index if type(index) is tuple else (index,)
    return all(part is Ellipsis or (type(part) is slice and part == slice(None)) for part in parts)


def attribute(frame: Frame, base: Any, name: str) -> Any:
    session, kind = frame.session, type(base)
    if kind in ARRAYS:
        return _array_attribute(frame, base, name)
    if kind in SCALARS and name in ("real", "imag"):
        return frame.compute(getattr, base, name)
    if name == "T" and matrices.is_matrix(base):
        return matrices.transposed(base)
    if frame.stored and kind is not types.ModuleType and (stored := frame.just_stored(base, name)):
        return stored[0]
    is_known = kind is types.ModuleType or (name in _MATRIX_ATTRIBUTES and _is_scipy(base))
    if not is_known and not is_stored_attribute(base, name):
        raise NotTileable(f"reading .{name} runs code")
    session.await_effects(base, (id(base), name))
    value = getattr(base, name)
    if session.is_pure:
        frame.reads.note(ATTRIBUTE, base, name, value)
    return session.outside(value)


def _is_scipy(value: Any) -> bool:
    return matrices.is_matrix(value) and type(value) is not matrices.Operator


def is_stored_attribute(base: Any, name: str) -> bool:
    """Whether getting or setting it runs no code, which might look at arrays that are behind."""
    kind = type(base)
    if kind in (Pending, matrices.Operator) or isinstance(
        kind.__getattribute__, types.FunctionType
    ):
        return False
    member = getattr(kind, name, None)
    if hasattr(member, "__get__"):
        return type(member).__name__ in ("member_descriptor", "_tuplegetter")
    return member is not None or name in getattr(base, "__dict__", ())


def is_plain_method(base: Any, name: str) -> bool:
    kind = type(base)
    is_defined = type(getattr(kind, name, None)) is types.FunctionType
    return is_defined and not isinstance(kind.__getattribute__, types.FunctionType)


def _array_attribute(frame: Frame, base: Any, name: str) -> Any:
    shape = arrays.shape_of(base)
    if name in ("shape", "size", "ndim"):
        return {"shape": shape, "size": math.prod(shape), "ndim": len(shape)}[name]
    if name == "dtype":
        return base.value.dtype if type(base) is Vector else base.dtype
    if name == "T" and len(shape) == 1:
        return arrays.view(base) if type(base) is Term else base
    if name in ("real", "imag") and arrays.is_queued(frame.session, (base,)):
        return arrays.part(frame.session, name, base)
    if type(base) is np.ndarray and name in ("T", "real", "imag"):
        frame.session.is_pure = False
        return getattr(base, name)
    raise NotTileable(f".{name} of an array is not supported")


def item(frame: Frame, base: Any, index: Any) -> Any:
    session, kind = frame.session, type(base)
    index = session.force(index)
    parts = index if type(index) is tuple else (index,)
    if frame.stored and is_constant(index) and (stored := frame.just_stored(base, index)):
        return stored[0]
    if kind in ARRAYS:
        if not all(type(p) in (slice, type(None), type(...)) or is_integer(p) for p in parts):
            raise NotTileable("it indexes by an array")
        axes = len(arrays.shape_of(base))
        if arrays.is_queued(session, (base,)):
            if axes == 1 and len(parts) == 2 and is_whole(parts[0]) and parts[1] is None:
                return arrays.view(terms.as_column(term_of(session, base)))
            if kind is not np.ndarray and len(parts) <= axes and is_whole(index):
                return arrays.view(term_of(session, base))
        if kind is not np.ndarray:
            raise OutOfDate("it reads part of an array that the tiles are changing")
        if type(base[index]) is not np.ndarray:
            session.will_read(base)
    elif kind in (list, tuple, dict, range, str) and (is_constant(index) or type(index) is slice):
        session.await_effects(base)
        if not (kind is list and type(index) is int and 0 <= index < len(base)):
            await_growth(frame, base)
    else:
        raise NotTileable(f"it indexes a {kind.__name__}")
    frame.reads.note(ITEM, base, index, value := base[index])
    return session.outside(value)


def growth_of(container: Any) -> Any:
    """The key of the effects that add items, and leave the others alone."""
    return id(container), len


def await_growth(frame: Frame, container: Any) -> None:
    frame.session.await_effects(container)
    frame.session.await_effects(container, growth_of(container))


def is_integer(value: Any) -> bool:
    return type(value) is int or isinstance(value, np.integer)


def length(frame: Frame, value: Any) -> int:
    if type(value) in ARRAYS:
        return arrays.shape_of(value)[0]
    if type(value) not in (list, tuple, dict, range, str):
        raise NotTileable(f"it takes the length of a {type(value).__name__}")
    await_growth(frame, value)
    frame.session.is_pure = False
    return len(value)
