"""Write into arrays, lists, dictionaries and objects, in the order of the plain loop.

Each function either does its whole store, or raises before it has changed anything.
"""

import functools
from collections.abc import Callable
from types import MemberDescriptorType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend.interpreter import arrays, lookups
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.lookups import is_constant, is_integer
from sparsetile.frontend.interpreter.terms import Term
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.kernels.ir.scalar_types import NAME_OF_DTYPE
from sparsetile.runtime.arrays import Vector

Write = Callable[[], None]


def storable(frame: Frame, value: Any) -> Any:
    """The value as an object or a list can hold it. An array is filled at the next sync."""
    if is_constant(value) or type(value) is np.ndarray:
        return value
    if type(value) is Vector:
        raise OutOfDate("it puts an array of the tiles in an object or a list")
    if type(value) is not Term or value.is_view:
        raise NotTileable("it stores an object, or a view of an array")
    backing = frame.session.operands.new_array(value.shape, value.dtype)
    arrays.assign(frame.session, backing, value)
    return backing


def append(frame: Frame, items: list[Any], value: Any) -> None:
    frame.memory.append(items, storable(frame, value))


def _check_simple(base: Any, name: str) -> None:
    is_simple = type(base).__setattr__ is object.__setattr__ or type(base) is SimpleNamespace
    if not is_simple or sp.issparse(base) or type(base) in (Vector, Term, np.ndarray):
        raise NotTileable(f"setting .{name} runs code, or changes a matrix")
    member = getattr(type(base), name, None)
    is_in_dict = hasattr(base, "__dict__") and not hasattr(member, "__get__")
    if hasattr(member, "__set__") if is_in_dict else type(member) is not MemberDescriptorType:
        raise NotTileable(f"setting .{name} runs code")


def attribute_store(frame: Frame, base: Any, name: str, value: Any) -> Write:
    _check_simple(base, name)
    return functools.partial(frame.memory.set_attribute, base, name, storable(frame, value))


def item_store(frame: Frame, base: list[Any] | dict[Any, Any], index: Any, value: Any) -> Write:
    index = frame.session.force(index)
    if not is_constant(index):
        raise NotTileable("it writes to a slice of a list, or under a key that is an object")
    frame.memory.prepare_item(base, index)
    return functools.partial(frame.memory.set_item, base, index, storable(frame, value))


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
    frame.memory.prepare_item(base, index)
    frame.memory.set_item(base, index, frame.compute(_as_element, base.dtype, value))


def _as_element(dtype: np.dtype[Any], value: Any) -> Any:
    element = np.empty(1, dtype)
    element[0] = value
    return element[0]


def is_partial(frame: Frame, base: Any, index: Any) -> bool:
    """Whether the index picks some elements of a vector of the chain, such as its boundary."""
    session = frame.session
    if type(index) in arrays.ARRAYS:
        return arrays.is_queued(session, (base,))
    is_chained = type(base) is Vector or (type(base) is np.ndarray and session.memory.known(base))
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
        value = frame.session.operands.made((like.shape, like.dtype, *keys), spread)
    elif type(value) not in arrays.SCALARS:
        raise OutOfDate("it writes an array of the tiles into part of another")
    arrays.assign_where(session, base, _mask(frame, base, index), value)


def update_part(frame: Frame, base: Any, index: Any, ufunc: str, value: Any) -> None:
    """`base[index] += value` and its kin, for a scalar."""
    result = arrays.in_place_result(frame.session, ufunc, base, base, value)
    arrays.assign_where(frame.session, base, _mask(frame, base, index), result)


def change_eagerly(frame: Frame, target: Any, change: Callable[..., Any], value: Any) -> None:
    """Change an array that is not part of the chain."""
    if type(target) is not np.ndarray:
        raise NotTileable(f"it changes a {type(target).__name__}")
    value = arrays.readable(frame, value)
    frame.memory.change(arrays.readable(frame, target), change, value)
