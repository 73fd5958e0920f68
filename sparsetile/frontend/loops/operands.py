"""Sort what an explicit loop takes in into the arrays and scalars of a kernel."""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from sparsetile.frontend import arrays
from sparsetile.frontend.loops.compiler import ArrayKind, Signature
from sparsetile.frontend.loops.rows import View
from sparsetile.kernels import ir
from sparsetile.kernels import scalar_types as types
from sparsetile.kernels.maps import CannotTabulate
from sparsetile.runtime.operands import Vector
from sparsetile.runtime.session import Session

ARRAYS = Vector, np.ndarray
SMALL_SHARE = 64
_LONGEST_WHOLE = 16

# These are made for every run of every loop.
_view = functools.cache(View)
_scalar = functools.cache(ir.Scalar)
_array = functools.cache(ir.Array)


class Operands(NamedTuple):
    signature: Signature
    arrays: list[Any]
    scalars: list[Any]
    sizes: list[int]
    """The size of each set, the loop's own first."""


def classified(
    session: Session, count: range, values: list[Any], fixed: list[bool], direct: list[int]
) -> Operands:
    """`direct` numbers the values that the loop writes at its own index: it runs over their set."""
    low, high = min(count[0], count[-1]), max(count[0], count[-1]) + 1
    lengths = (arrays.shape_of(values[k])[:1] for k in direct if type(values[k]) in ARRAYS)
    sizes = [next((n for shape in lengths for n in shape if n >= high), high)]
    described: list[Any] = []
    kinds: list[ArrayKind] = []
    found: list[Any] = []
    scalars: list[Any] = []
    for value, is_fixed in zip(values, fixed, strict=True):
        if type(value) is np.ndarray and not value.ndim:
            session.will_read(value)
            value, session.is_pure = value[()], False
        if type(value) in ARRAYS:
            slot = next((k for k, other in enumerate(found) if _same(value, other)), len(found))
            if slot == len(found):
                found.append(value)
                kinds.append(_kind_of(value, is_fixed, sizes))
            described.append(_view(slot))
        elif type(value) is bool:
            described.append(value)  # an option: the branch that it rules out need not compile
        elif type(value) in arrays.SCALARS:
            scalars.append(value := session.force(value))
            if type(value) is int and abs(value) >= 2**63:
                raise CannotTabulate("an integer does not fit 64 bits")
            described.append(_scalar(types.NAME_OF_CLASS[type(value)], len(scalars) - 1))
        else:
            described.append(value if _is_code(value) else None)
    scalar_types = tuple([types.NAME_OF_CLASS[type(value)] for value in scalars])
    stride = 0 if len(count) == sizes[0] else min(abs(count.step), 2)
    scalars += (low, high, abs(count.step)) if stride else ()
    signature = Signature(tuple(described), tuple(kinds), scalar_types, count.step < 0, stride)
    return Operands(signature, found, scalars, sizes)


def _is_code(value: Any) -> bool:
    return isinstance(value, ModuleType | np.dtype) or (
        callable(value) and type(value).__hash__ is not None
    )


def _same(first: Any, second: Any) -> bool:
    if first is second or type(first) is Vector or type(second) is Vector:
        return first is second
    return (
        first.shape == second.shape
        and np.may_share_memory(first, second)
        and (first.strides, first.dtype) == (second.strides, second.dtype)
        and first.ctypes.data == second.ctypes.data
    )


def _kind_of(array: Any, fixed: bool, sizes: list[int]) -> ArrayKind:
    is_vector = type(array) is Vector
    shape, dtype = (
        (array.value.shape, array.value.dtype) if is_vector else (array.shape, array.dtype)
    )
    if dtype not in types.NAME_OF_DTYPE:
        raise CannotTabulate(f"arrays of {dtype} are not supported")
    if (length := shape[0]) not in sizes:
        sizes.append(length)
    return ArrayKind(
        _array(types.NAME_OF_DTYPE[dtype], shape[1:], sizes.index(length)),
        fixed and not is_vector,
        length * SMALL_SHARE <= sizes[0],
        length > sizes[0],
        length if length <= _LONGEST_WHOLE else None,
    )
