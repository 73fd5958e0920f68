"""Sort what an explicit loop takes in into the arrays and scalars of a kernel."""

import math
from collections.abc import Hashable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from sparsetile.frontend.interpreter import arrays
from sparsetile.frontend.loops import optionals
from sparsetile.frontend.loops.compiler import ArrayKind, Signature
from sparsetile.frontend.loops.inputs import Helper, Unavailable
from sparsetile.frontend.loops.rows import View
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NeedsPython
from sparsetile.runtime.arrays import Vector, memory_key
from sparsetile.runtime.session import Session

ARRAYS = Vector, np.ndarray
SMALL_SHARE = 64
LONGEST_WHOLE = 16
_MOST_BINS = 1024


class Operands(NamedTuple):
    arrays: list[Any]
    scalars: list[Any]
    sizes: list[int]
    """The size of each set, the loop's own first."""


class Sorting(NamedTuple):
    """Which of a loop's values are its arrays and scalars. It holds for all values of one `key`."""

    signature: Signature
    arrays: list[int]
    scalars: list[int]
    sizes: list[int]

    def operands(self, values: list[Any], count: range) -> Operands:
        scalars = [values[k] for k in self.scalars]
        if self.signature.stride:
            scalars += (*_bounds(count), abs(count.step))
        return Operands([values[k] for k in self.arrays], scalars, self.sizes)


def length_of(value: Any) -> int:
    """Of an array that has an axis. For anything else, -1."""
    return shape[0] if type(value) in ARRAYS and (shape := arrays.shape_of(value)) else -1


def key_of(session: Session, count: range, values: list[Any]) -> Hashable:
    """All that the sorting depends on. Scalars among the values are replaced by plain numbers."""
    key: list[Any] = [count]
    places: dict[Hashable, int] = {}
    for k, value in enumerate(values):
        kind = type(value)
        if kind is Vector:
            key.append((places.setdefault(id(value), k), value.value.shape, value.value.dtype, 0))
        elif kind is np.ndarray and value.ndim:
            place = id(value) if value.base is None else _place_of_view(value)
            key.append((places.setdefault(place, k), value.shape, value.dtype))
        elif kind in arrays.SCALARS or kind is np.ndarray:
            values[k] = value = _number(session, value)
            key.append(value if type(value) is bool else type(value))
        else:
            key.append((value,) if value is None or _is_code(value) else None)
    return tuple(key)


def _place_of_view(view: np.ndarray) -> Hashable:
    """Equal for two views of the same elements, and for `x[:]` and `x`."""
    base: Any = view.base
    place = memory_key(view)[:4]
    is_whole = type(base) is np.ndarray and base.shape == view.shape
    return id(base) if is_whole and memory_key(base)[:4] == place else place


def _number(session: Session, value: Any) -> Any:
    if type(value) is np.ndarray:
        value = session.memory.contents(value)[()]
    value = session.force(value)
    if type(value) not in types.NAME_OF_CLASS or (
        type(value) is int and not -(2**63) <= value < 2**63
    ):
        raise NeedsPython(f"{value!r} is not a number that fits 64 bits")
    return value


def _bounds(count: range) -> tuple[int, int]:
    return min(count[0], count[-1]), max(count[0], count[-1]) + 1


def sorting_of(key: Any, values: list[Any], fixed: list[bool], direct: list[int]) -> Sorting:
    """`direct` numbers the values that the loop writes at its own index: it runs over their set."""
    count, *entries = key
    high = _bounds(count)[1]
    lengths = (length_of(values[k]) for k in direct)
    sizes = [next((n for n in lengths if n >= high), high)]
    described: list[Any] = []
    kinds: list[ArrayKind] = []
    found: list[int] = []
    scalars: list[int] = []
    for k, (value, entry) in enumerate(zip(values, entries, strict=True)):
        if type(value) in ARRAYS:
            if (first := entry[0]) == k:
                found.append(k)
                kinds.append(_kind_of(value, fixed[k], sizes))
            described.append(View(found.index(first)))
        elif type(value) is bool:
            described.append(value)  # an option: the branch that it rules out need not compile
        elif type(value) in types.NAME_OF_CLASS:
            described.append(ir.Scalar(types.NAME_OF_CLASS[type(value)], len(scalars)))
            scalars.append(k)
        elif value is None:
            described.append(optionals.NONE)
        else:
            described.append(value if _is_code(value) else None)
    scalar_types = tuple(types.NAME_OF_CLASS[type(values[k])] for k in scalars)
    stride = 0 if len(count) == sizes[0] else min(abs(count.step), 2)
    signature = Signature(tuple(described), tuple(kinds), scalar_types, count.step < 0, stride)
    return Sorting(signature, found, scalars, sizes)


def _is_code(value: Any) -> bool:
    return isinstance(value, ModuleType | np.dtype | Helper | Unavailable) or (
        callable(value) and type(value).__hash__ is not None
    )


def _kind_of(array: Any, fixed: bool, sizes: list[int]) -> ArrayKind:
    is_vector = type(array) is Vector
    shape, dtype = arrays.shape_of(array), arrays.dtype_of(array)
    if dtype not in types.NAME_OF_DTYPE:
        raise NeedsPython(f"arrays of {dtype} are not supported")
    if (length := shape[0]) not in sizes:
        sizes.append(length)
    # A vector of the loop's own set may be spread over ranks.
    may_be_histogram = 0 < math.prod(shape) <= _MOST_BINS and not (is_vector and length == sizes[0])
    return ArrayKind(
        ir.Array(types.NAME_OF_DTYPE[dtype], shape[1:], sizes.index(length)),
        fixed and not is_vector,
        length * SMALL_SHARE <= sizes[0],
        length > sizes[0],
        length if length <= LONGEST_WHOLE else None,
        1 << (length - 1).bit_length() if may_be_histogram else None,
    )
