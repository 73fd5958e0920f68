"""Atomic operations on an element of an integer array or pointer, for compiled code."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The element's address, then the other arguments cast to the element's type."""
    array_type, index_type, *value_types = signature.args
    index = context.cast(builder, args[1], index_type, types.intp)
    if isinstance(array_type, types.CPointer):
        address = builder.gep(args[0], [index])
    else:
        array = context.make_array(array_type)(context, builder, args[0])
        address = cgutils.get_item_pointer(context, builder, array_type, array, [index])
    values = zip(args[2:], value_types, strict=True)
    casts = (context.cast(builder, value, kind, array_type.dtype) for value, kind in values)
    return [address, *casts]


@intrinsic
def atomic_load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (address,) = _operands(context, builder, signature, args)
        return builder.load_atomic(address, "seq_cst", array.dtype.bitwidth // 8)

    return array.dtype(array, index), emit


@intrinsic
def atomic_store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, new = _operands(context, builder, signature, args)
        builder.store_atomic(new, address, "release", array.dtype.bitwidth // 8)

    return types.void(array, index, value), emit


@intrinsic
def fetch_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add to the element, and return what it held before."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", *_operands(context, builder, signature, args), "seq_cst")

    return array.dtype(array, index, amount), emit


@intrinsic
def compare_and_swap(_: Any, array: Any, index: Any, expected: Any, value: Any) -> Any:
    """Store `value` if the element holds `expected`, and return whether it did."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = _operands(context, builder, signature, args)
        return builder.extract_value(builder.cmpxchg(*operands, "seq_cst", "seq_cst"), 1)

    return types.boolean(array, index, expected, value), emit
