"""Read attributes, items and lengths, without running any of the user's code."""

import math
import types
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend.interpreter import arrays, matrices, terms
from sparsetile.frontend.interpreter.arrays import ARRAYS, SCALARS
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.interpreter.terms import Term, term_of
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.inert import is_stored_attribute
from sparsetile.runtime.speculation import Pending

# What cannot change, and holds no array.
CONSTANTS = {*SCALARS, str, type(None)}
_PYTHON_FORMATS = sp.lil_array, sp.lil_matrix, sp.dok_array, sp.dok_matrix
_CONTAINERS = list, tuple, dict, range, str
_MATRIX_ATTRIBUTES = {"shape", "nnz", "dtype", "ndim", "indptr", "indices", "data", "row", "col"}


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
    if kind in SCALARS and name in ("real", "imag"):
        return frame.compute(getattr, base, name)
    if name == "T" and matrices.is_matrix(base):
        return matrices.transposed(base)
    is_known = kind is types.ModuleType or (name in _MATRIX_ATTRIBUTES and _is_scipy(base))
    if name in ("data", "rows", "_dict") and isinstance(base, _PYTHON_FORMATS):
        raise NotTileable(f"it reads the entries of a {base.format} matrix")  # we hold a copy
    is_stored = kind not in (Pending, matrices.Operator) and is_stored_attribute(base, name)
    if not (is_known or is_stored or frame.memory.will_have(base, name)):
        raise NotTileable(f"reading .{name} runs code")
    return frame.memory.attribute(base, name)


def _is_scipy(value: Any) -> bool:
    return matrices.is_matrix(value) and type(value) is not matrices.Operator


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
        return getattr(base, name)  # a view
    raise NotTileable(f".{name} of an array is not supported")


def item(frame: Frame, base: Any, index: Any) -> Any:
    session, kind = frame.session, type(base)
    index = session.force(index)
    parts = index if type(index) is tuple else (index,)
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
    elif kind not in _CONTAINERS or not (is_constant(index) or type(index) is slice):
        raise NotTileable(f"it indexes a {kind.__name__}")
    return frame.memory.item(base, index)


def is_integer(value: Any) -> bool:
    return type(value) is int or isinstance(value, np.integer)


def length(frame: Frame, value: Any) -> int:
    if type(value) in ARRAYS and arrays.shape_of(value):
        return arrays.shape_of(value)[0]
    if type(value) not in _CONTAINERS:
        raise NotTileable(f"it takes the length of a {type(value).__name__}")
    return len(frame.memory.contents(value))
