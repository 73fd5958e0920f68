"""Read attributes, items and lengths. Any code of the user's that this needs is a call."""

import math
import operator
import types
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend.interpreter import (
    arrays,
    binding,
    entering,
    matrices,
    matrix_class,
    selections,
    terms,
)
from sparsetile.frontend.interpreter.arrays import ARRAYS, SCALARS
from sparsetile.frontend.interpreter.callees import Opaque
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.terms import term_of
from sparsetile.frontend.resolving import member_of
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.runtime.inert import is_stored_attribute, lacks_attribute
from sparsetile.runtime.speculation import attempted

# What cannot change, and holds no array.
CONSTANTS = {*SCALARS, str, type(None)}
_PYTHON_FORMATS = sp.lil_array, sp.lil_matrix, sp.dok_array, sp.dok_matrix
_CONTAINERS = list, tuple, dict, range, str
_MATRIX_ATTRIBUTES = {"shape", "nnz", "dtype", "ndim", "indptr", "indices", "data", "row", "col"}
_MATRIX_ATTRIBUTES |= {"format"}
_BASIC = slice, type(None), type(...)


def is_constant(value: Any) -> bool:
    return type(value) in CONSTANTS or (type(value) is tuple and all(map(is_constant, value)))


def is_whole(index: Any) -> bool:
    """Whether this index picks all of an array."""
    parts = index if type(index) is tuple else (index,)
    return all(part is Ellipsis or (type(part) is slice and part == slice(None)) for part in parts)


def attribute(frame: Frame, base: Any, name: str) -> Any:
    kind = type(base)
    if kind in ARRAYS:
        return _array_attribute(frame, base, name)
    if kind in SCALARS and name == "real":
        return frame.compute(np.real, base)
    if kind in SCALARS and name in ("imag", "shape", "ndim", "size"):
        return frame.compute(getattr, base, name)
    if kind is types.ModuleType:
        return frame.memory.attribute(base, name)
    if kind is np.matrix:
        return matrix_class.attribute(frame, base, name)
    if matrices.is_matrix(base):
        if name == "T":
            return matrices.transposed(base)
        if (name in ("data", "rows") or name[0] == "_") and isinstance(base, _PYTHON_FORMATS):
            raise NotTileable(f"it reads the entries of a {base.format} matrix")  # we hold a copy
        if name in _MATRIX_ATTRIBUTES and kind is not matrices.Operator:
            return frame.memory.attribute(base, name)
    base = binding.actual(frame.session, base)
    kind = type(base)
    if is_stored_attribute(base, name) or frame.memory.will_have(base, name):
        return frame.memory.attribute(base, name)
    if type(member_of(kind, "__getattribute__")) is not types.FunctionType:
        member, fallback = member_of(kind, name), member_of(kind, "__getattr__")
        if type(member) is property and fallback is None:
            entering.enter(frame, member.fget, [base], {}, f"the property {name}")
        if fallback is not None and lacks_attribute(base, name, ignores_fallback=True):
            entering.enter(frame, fallback, [base, name], {}, f"{kind.__name__}.__getattr__")
    raise Opaque(f"reading .{name} runs code")


def _array_attribute(frame: Frame, base: Any, name: str) -> Any:
    shape, session = arrays.shape_of(base), frame.session
    if name in ("shape", "size", "ndim"):
        return shape if name == "shape" else math.prod(shape) if name == "size" else len(shape)
    if name == "dtype":
        return arrays.dtype_of(base)
    if name == "T" and len(shape) == 1:
        return base
    if name in ("real", "imag") and arrays.is_queued(session, (base,)):
        return arrays.part(session, name, base)
    if type(base) is np.ndarray and name in ("T", "real", "imag"):
        return getattr(base, name)  # a view
    if name == "T":
        return binding.exposed(session, base).T
    if type(getattr(np.ndarray, name, None)) is types.MethodDescriptorType:
        return getattr(binding.exposed(session, base), name)
    raise NotTileable(f".{name} of an array is not supported")


def item(frame: Frame, base: Any, index: Any) -> Any:
    kind = type(base)
    if kind in ARRAYS:
        return _array_item(frame, base, frame.session.force(index))
    if kind is np.matrix and type(index) is tuple and [*map(is_integer, index)] == [True] * 2:
        return _array_item(frame, *matrix_class.unwrapped(frame, (base, index)))
    base, index = frame.session.force(base), frame.session.force(index)
    if type(base) in _CONTAINERS or member_of(kind, "__getitem__") is tuple.__getitem__:
        if is_constant(index) or type(index) is slice:
            return frame.memory.item(base, index)
    elif type(method := member_of(kind, "__getitem__")) is types.FunctionType:
        entering.enter(frame, method, [base, index], {}, f"{kind.__name__}.__getitem__")
    raise NotTileable(f"it indexes a {kind.__name__}")


def is_chained(frame: Frame, base: Any, index: Any) -> bool:
    """Whether this part of an array is better taken from the whole, than as a view of its own."""
    session = frame.session
    if type(base) is not np.ndarray or session.memory.known(base):
        return True
    if not base.ndim or base.ndim > 2 or not session.has_all_rows:
        return False
    if type(index) is slice:  # the interior of a grid, say, while the boundary is written too
        length = len(range(*attempted(index.indices, len(base))))
        if length in session.sizes and length < len(base) <= 2 * length:
            session.sizes.add(len(base))
            return True
        return False
    is_long = type(index) in ARRAYS and arrays.is_queued(session, (index,))
    return selections.is_selection(index) and (len(base) in session.sizes or is_long)


def rows_of(index: Any) -> Any:
    """The index without the `:` that may follow it."""
    while type(index) is tuple and len(index) in (1, 2) and is_whole(index[1:]):
        if index[0] is Ellipsis or type(index[0]) is tuple:
            break
        index = index[0]
    return index


def _array_item(frame: Frame, base: Any, index: Any) -> Any:
    session, shape = frame.session, arrays.shape_of(base)
    parts = index if type(index) is tuple else (index,)
    if arrays.is_queued(session, (base,)):
        view = operator.itemgetter(index)
        if len(shape) == 1 and len(parts) == 2 and is_whole(parts[0]) and parts[1] is None:
            return arrays.view(terms.as_column(term_of(session, base)), base, view)
        if type(base) is not np.ndarray and len(parts) <= len(shape) and is_whole(index):
            return arrays.view(term_of(session, base), base, view)
    rows = rows_of(index) if len(parts) <= len(shape) else index
    if not is_whole(index) and session.has_all_rows and is_chained(frame, base, rows):
        if selections.is_selection(rows):
            return selections.take(frame, base, rows)
        if len(shape) == len(parts) == 2 and is_whole(parts[0]) and is_integer(parts[1]):
            column = terms.column(term_of(session, base), parts[1])
            return arrays.view(column, base, operator.itemgetter(index), is_strided=shape[1] > 1)
        is_ahead = type(base) is not np.ndarray or session.memory.known(base).is_ahead  # type: ignore[union-attr]
        if is_ahead and len(parts) == len(shape) and all(map(is_integer, parts)):
            return selections.element(frame, base, *parts)
    if type(base) is not np.ndarray:
        raise OutOfDate("it reads part of an array that the tiles are changing")
    if all(type(part) in _BASIC or is_integer(part) for part in parts):
        return frame.memory.item(base, index)
    return arrays.eagerly(frame, operator.getitem, base, index)


def is_integer(value: Any) -> bool:
    return type(value) is int or isinstance(value, np.integer)


def length(frame: Frame, value: Any) -> int:
    if type(value) in ARRAYS and arrays.shape_of(value):
        return arrays.shape_of(value)[0]
    if type(value := frame.session.force(value)) not in _CONTAINERS:
        raise NotTileable(f"it takes the length of a {type(value).__name__}")
    return len(frame.memory.contents(value))
