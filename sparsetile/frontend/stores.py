"""Write into arrays, lists, dictionaries and objects, in the order of the plain loop.

Each function either does its whole store, or raises before it has changed anything.
"""

import operator
from collections.abc import Callable, Hashable
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend import arrays, lookups
from sparsetile.frontend.frame import Frame
from sparsetile.frontend.lookups import is_constant, is_integer
from sparsetile.frontend.terms import Term
from sparsetile.kernels.scalar_types import NAME_OF_DTYPE
from sparsetile.runtime.operands import Vector
from sparsetile.runtime.signals import NotTileable, OutOfDate

Store = Callable[[], None]


def storable(frame: Frame, value: Any) -> Any:
    """The value as an object or a list can hold it. An array is filled at the next sync."""
    if is_constant(value) or type(value) is np.ndarray:
        return value
    if type(value) is Vector:
        raise OutOfDate("it puts an array of the tiles in an object or a list")
    if type(value) is not Term or value.is_view or frame.session.context.session_type:
        raise NotTileable("it stores an object, or a view of an array")
    home = frame.made(object(), lambda: np.empty(value.shape, value.dtype))
    arrays.assign(frame.session, home, value)
    return home


def _effect(frame: Frame, key: Hashable, where: tuple[Any, Any], *call: Any) -> Store:
    """`call` ends with the value that `where`, a container and a key, then holds."""

    def store() -> None:
        frame.session.effect(key, where[0], *call)
        frame.note_store(*where, call[-1])

    return store


def append(frame: Frame, items: list[Any], value: Any) -> None:
    _effect(frame, lookups.growth_of(items), (items, -1), items.append, storable(frame, value))()


def _check_simple(base: Any, name: str) -> None:
    is_simple = type(base).__setattr__ is object.__setattr__ or type(base) is SimpleNamespace
    if not is_simple or sp.issparse(base) or type(base) in (Vector, Term, np.ndarray):
        raise NotTileable(f"setting .{name} runs code, or changes a matrix")
    is_new = hasattr(base, "__dict__") and not hasattr(type(base), name)
    if not (is_new or lookups.is_stored_attribute(base, name)):
        raise NotTileable(f"setting .{name} runs code")


def attribute_store(frame: Frame, base: Any, name: str, value: Any) -> Store:
    _check_simple(base, name)
    if not is_constant(value) and type(getattr(base, name, None)) in arrays.SCALARS:
        frame.session.settle()  # `count_up` must not take it for a number any more
    call = setattr, base, name, storable(frame, value)
    return _effect(frame, (id(base), name), (base, name), *call)


def count_up(frame: Frame, base: Any, name: str, function: Any, value: Any) -> bool:
    """`base.name += value`, without waiting for earlier ones. False unless both are numbers."""
    if type(value) not in arrays.SCALARS or not lookups.is_stored_attribute(base, name):
        return False
    if type(getattr(base, name)) not in arrays.SCALARS or function is not operator.add:
        return False
    _check_simple(base, name)
    frame.note_store(base, name, getattr(base, name))  # only to drop an earlier one
    frame.session.effect((id(base), name), base, _increase, base, name, value)
    return True


def _increase(base: Any, name: str, value: Any) -> None:
    setattr(base, name, operator.iadd(getattr(base, name), value))


def item_store(frame: Frame, base: list[Any] | dict[Any, Any], index: Any, value: Any) -> Store:
    index = frame.session.force(index)
    if not is_constant(index):
        raise NotTileable("it writes to a slice of a list, or under a key that is an object")
    if type(base) is list:
        frame.session.await_effects(base, lookups.growth_of(base))
        _ = base[index]  # an index out of bounds must raise now
    call = operator.setitem, base, index, storable(frame, value)
    return _effect(frame, id(base), (base, index), *call)


def set_item(frame: Frame, base: Any, index: Any, value: Any) -> None:
    session = frame.session
    if type(base) in (list, dict):
        return item_store(frame, base, index, value)()
    if type(base) not in (Vector, np.ndarray):
        raise NotTileable(f"it writes into a {type(base).__name__}")
    index = session.force(index)
    parts = index if type(index) is tuple else (index,)
    axes = len(arrays.shape_of(base))
    is_whole = lookups.is_whole(index) and len(parts) <= axes
    if not is_whole and is_partial(frame, base, index):
        return _set_part(frame, base, index, value)
    if type(base) is np.ndarray and len(parts) == axes and all(map(is_integer, parts)):
        return _set_element(frame, base, index, value)
    target = base if is_whole else lookups.item(frame, base, index)
    if arrays.is_queued(session, (target, value)):
        return arrays.assign(session, target, value)
    return change_eagerly(frame, target, lambda array, new: array.__setitem__(..., new), value)


def _set_element(frame: Frame, base: np.ndarray, index: Any, value: Any) -> None:
    if type(value) not in arrays.SCALARS or base.dtype not in NAME_OF_DTYPE:
        raise NotTileable("it stores an object in an array")
    _ = base[index]  # an index out of bounds must raise now
    frame.session.operands.check_unshared(base)
    value = frame.compute(_as_element, base.dtype, value)
    _effect(frame, id(base), (base, index), operator.setitem, base, index, value)()


def _as_element(dtype: np.dtype[Any], value: Any) -> Any:
    element = np.empty(1, dtype)
    element[0] = value
    return element[0]


def is_partial(frame: Frame, base: Any, index: Any) -> bool:
    """Whether the index picks some elements of a vector of the chain, such as its boundary."""
    session = frame.session
    if type(index) in arrays.ARRAYS:
        return arrays.is_queued(session, (base,))
    is_chained = type(base) is Vector or (type(base) is np.ndarray and session.operands.known(base))
    return bool(is_chained) and (is_integer(index) or type(index) is slice)


def _mask(frame: Frame, base: Any, index: Any) -> Any:
    if type(index) in (Vector, Term) or (type(index) is np.ndarray and index.dtype == bool):
        return index
    return arrays.mask_of(frame, arrays.shape_of(base)[0], index)


def _set_part(frame: Frame, base: Any, index: Any, value: Any) -> None:
    session = frame.session
    if type(value) is np.ndarray and type(index) not in (Vector, Term):
        given, like = value, base.value if type(base) is Vector else base

        def spread() -> np.ndarray:
            whole = np.zeros(like.shape, like.dtype)
            whole[index] = given
            return whole

        keys = (arrays.key_of(session, part) for part in (index, given))
        value = frame.made((like.shape, like.dtype, *keys), spread)
    elif type(value) not in arrays.SCALARS:
        raise OutOfDate("it writes an array of the tiles into part of another")
    arrays.assign_where(session, base, _mask(frame, base, index), value)


def update_part(frame: Frame, base: Any, index: Any, ufunc: str, value: Any) -> None:
    """`base[index] += value` and its kin, for a scalar."""
    result = arrays.in_place_result(frame.session, ufunc, base, base, value)
    arrays.assign_where(frame.session, base, _mask(frame, base, index), result)


def change_eagerly(frame: Frame, target: Any, change: Callable[..., Any], value: Any) -> None:
    """Change an array that is not part of the chain."""
    session = frame.session
    if type(target) is not np.ndarray:
        raise NotTileable(f"it changes a {type(target).__name__}")
    session.settle_guards()
    session.operands.check_unshared(target)
    arrays.eagerly(frame, (lambda *_: None) if session.dry else change, target, value)
