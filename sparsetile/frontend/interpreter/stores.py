"""Write into arrays, lists, dictionaries and objects, in the order of the plain loop.

Each function either does its whole store, or raises before it has changed anything.
"""

import functools
import operator
from collections.abc import Callable
from types import MemberDescriptorType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend.interpreter import (
    arrays,
    binding,
    lookups,
    matrix_class,
    selections,
    terms,
)
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.lookups import is_constant, is_integer
from sparsetile.frontend.interpreter.terms import Term, term_of
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.kernels.ir.scalar_types import NAME_OF_DTYPE
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.cells import fill
from sparsetile.runtime.speculation import Pending

Write = Callable[[], None]
PLAIN_SETTERS = object.__setattr__, SimpleNamespace.__setattr__


def append(frame: Frame, items: list[Any], value: Any) -> None:
    frame.memory.append(items, binding.exposed(frame.session, value))


def _check_simple(base: Any, name: str) -> None:
    is_simple = type(base).__setattr__ in PLAIN_SETTERS
    if not is_simple or sp.issparse(base) or binding.is_deferred(base) or type(base) is np.ndarray:
        raise NotTileable(f"setting .{name} runs code, or changes a matrix")
    member = getattr(type(base), name, None)
    is_in_dict = hasattr(base, "__dict__") and not hasattr(member, "__get__")
    if hasattr(member, "__set__") if is_in_dict else type(member) is not MemberDescriptorType:
        raise NotTileable(f"setting .{name} runs code")


def attribute_store(frame: Frame, base: Any, name: str, value: Any) -> Write:
    _check_simple(base, name)
    variables, value = frame.session.variables, binding.bindable(frame.session, value)
    if type(value) is not Vector and (id(base), name) not in variables.attributes:
        return functools.partial(frame.memory.set_attribute, base, name, value)
    # As a variable, it lets go of each array when the next comes, and only the last is written.
    frame.memory.await_attributes_of(base)
    frame.memory.reads.is_complete = False
    return lambda: fill(variables.attribute(base, name), value)


def item_store(frame: Frame, base: list[Any] | dict[Any, Any], index: Any, value: Any) -> Write:
    index = frame.session.force(index)
    if not is_constant(index):
        raise NotTileable("it writes to a slice of a list, or under a key that is an object")
    frame.memory.prepare_item(base, index)
    return functools.partial(
        frame.memory.set_item, base, index, binding.exposed(frame.session, value)
    )


def set_item(frame: Frame, base: Any, index: Any, value: Any) -> None:
    session = frame.session
    if type(base) in (list, dict):
        return item_store(frame, base, index, value)()
    if type(base) is Term or (type(base) is np.matrix and lookups.is_whole(index)):
        (base,) = matrix_class.unwrapped(frame, [binding.bindable(session, base)])
    if type(value) is np.matrix:
        (value,) = matrix_class.unwrapped(frame, [value])
    if type(base) not in (Vector, np.ndarray):
        raise NotTileable(f"it writes into a {type(base).__name__}")
    index = session.force(index)
    parts = index if type(index) is tuple else (index,)
    axes = len(arrays.shape_of(base))
    is_whole = lookups.is_whole(index) and len(parts) <= axes
    rows = lookups.rows_of(index) if len(parts) <= axes else index
    if not is_whole and is_partial(frame, base, rows):
        return _set_part(frame, base, rows, value)
    if type(base) is np.ndarray and len(parts) == axes and all(map(is_integer, parts)):
        return _set_element(frame, base, index, value)
    if is_fancy(index):
        return change_eagerly(frame, base, operator.setitem, index, value)
    target = base if is_whole else lookups.item(frame, base, index)
    if type(target) is Term and target.form.function == "column":
        return set_column(frame, base, parts[1], value)
    if arrays.is_queued(session, (target, value)):
        return arrays.assign(session, target, value)
    return change_eagerly(frame, target, operator.setitem, ..., value)


def is_fancy(index: Any) -> bool:
    """Whether NumPy gives a copy for it, and not a view."""
    parts = index if type(index) is tuple else (index,)
    return any(type(part) in (list, tuple, bool, np.bool_, *arrays.ARRAYS) for part in parts)


def set_column(frame: Frame, block: Any, number: Any, value: Any) -> None:
    session, (rows, width) = frame.session, arrays.shape_of(block)
    old, is_chosen = term_of(session, block), np.arange(width) == number % width
    new = terms.as_column(terms.broadcast(terms.cast(term_of(session, value), old.dtype), (rows,)))
    arrays.assign(
        session, block, terms.combined("where", terms.row_of(session, is_chosen), new, old)
    )


def _set_element(frame: Frame, base: np.ndarray, index: Any, value: Any) -> None:
    if type(value) not in arrays.SCALARS or base.dtype not in NAME_OF_DTYPE:
        raise NotTileable("it stores an object in an array")
    frame.memory.prepare_item(base, index)
    if base.dtype.kind == "f" and type(value) is Pending and value.kind:
        element = frame.compute(base.dtype.type, value)  # the same, but with a formula
    else:
        element = frame.compute(_as_element, base.dtype, value)
    frame.memory.set_item(base, index, element)


def _as_element(dtype: np.dtype[Any], value: Any) -> Any:
    element = np.empty(1, dtype)
    element[0] = value
    return element[0]


def is_partial(frame: Frame, base: Any, index: Any) -> bool:
    """Whether the index picks some elements of a vector of the chain, such as its boundary."""
    if is_integer(index):
        return type(base) is not np.ndarray or bool(frame.memory.known(base))
    return selections.is_selection(index) and lookups.is_chained(frame, base, index)


def _mask(frame: Frame, base: Any, index: Any) -> Any:
    if type(index) in arrays.ARRAYS and arrays.dtype_of(index).kind == "b":
        return index
    if type(index) in arrays.ARRAYS:
        index = binding.current(frame.session, index)
    elif type(index) is list:
        index = arrays.readable(frame, index)
    return arrays.mask_of(frame, arrays.shape_of(base)[0], index)


def _set_part(frame: Frame, base: Any, index: Any, value: Any) -> None:
    session = frame.session
    is_fixed = type(value) is np.ndarray and not frame.memory.known(value)
    if is_fixed and type(index) not in (Vector, Term, list):
        given, like = value, (arrays.shape_of(base), arrays.dtype_of(base))

        def spread() -> np.ndarray:
            whole = np.zeros(*like)
            whole[index] = given
            return whole

        keys = (arrays.key_of(session, part) for part in (index, given))
        value = frame.session.operands.made((*like, *keys), spread)
    elif type(value) in arrays.ARRAYS and not is_integer(index):
        return selections.put(frame, base, index, value)
    elif type(value) not in arrays.SCALARS:
        raise OutOfDate(f"it writes a {type(value).__name__} into part of an array of the tiles")
    return arrays.assign_where(session, base, _mask(frame, base, index), value)


def update_part(frame: Frame, base: Any, index: Any, ufunc: str, value: Any) -> None:
    """`base[index] += value` and its kin, for a scalar."""
    result = arrays.in_place_result(frame.session, ufunc, base, base, value)
    arrays.assign_where(frame.session, base, _mask(frame, base, index), result)


def change_eagerly(frame: Frame, target: Any, change: Callable[..., Any], *values: Any) -> None:
    """Change an array that is not part of the chain."""
    if type(target) is Vector:
        raise OutOfDate("it writes to part of an array that the tiles are changing")
    if type(target) is not np.ndarray:
        raise NotTileable(f"it changes a {type(target).__name__}")
    given = [arrays.readable(frame, value) for value in values]
    frame.memory.change(arrays.readable(frame, target), change, *given)
