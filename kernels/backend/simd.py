"""What numba source can do with vectors. Another vector, `like`, gives the number of lanes."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sparsetile.kernels.backend import vector
from sparsetile.kernels.backend.vector import INT64, Vector, VectorType

SEARCH_LANES = 16


@intrinsic(prefer_literal=True)
def zeros(_: Any, dtype: Any, lanes: Any) -> Any:
    if not isinstance(lanes, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return Vector.zeros(builder, dtype.dtype, lanes.literal_value).packed()

    return VectorType(dtype.dtype, lanes.literal_value)(dtype, lanes), emit


@intrinsic
def splat(_: Any, scalar: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return Vector.splat(builder, scalar, args[0], like.lanes).packed()

    return VectorType(scalar, like.lanes)(scalar, like), emit


@intrinsic
def load(_: Any, array: Any, index: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.gep(args[0], [args[1]])
        return Vector.load(builder, array.dtype, address, like.lanes).packed()

    return VectorType(array.dtype, like.lanes)(array, types.int64, like), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = Vector.unpacked(builder, value, args[2]).cast(array.dtype)
        stored.store(builder.gep(args[0], [args[1]]))

    return types.void(array, types.int64, value), emit


@intrinsic
def store_first(_: Any, array: Any, index: Any, value: Any, count: Any) -> Any:
    """Only the first `count` lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = Vector.unpacked(builder, value, args[2]).cast(array.dtype)
        present = vector.first_lanes(builder, args[3], value.lanes)
        stored.store(builder.gep(args[0], [args[1]]), present)

    return types.void(array, types.int64, value, types.int64), emit


@intrinsic
def keep_first(_: Any, value: Any, count: Any) -> Any:
    """Zeros in all but the first `count` lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        present = vector.first_lanes(builder, args[1], value.lanes)
        nothing = Vector.zeros(builder, value.dtype, value.lanes)
        return Vector.unpacked(builder, value, args[0]).where(present, nothing).packed()

    return value(value, types.int64), emit


@intrinsic
def add_lanes(_: Any, totals: Any, terms: Any) -> Any:
    """Add all the terms to the lanes of `totals`, which may be fewer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        folded = Vector.unpacked(builder, terms, args[1]).folded(totals.lanes)
        return Vector.unpacked(builder, totals, args[0]).add(folded).packed()

    return totals(totals, terms), emit


@intrinsic
def store_sum(_: Any, array: Any, index: Any, terms: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        Vector.unpacked(builder, terms, args[2]).folded(1).store(builder.gep(args[0], [args[1]]))

    return types.void(array, types.int64, terms), emit


@intrinsic
def cast(_: Any, value: Any, dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return Vector.unpacked(builder, value, args[0]).cast(dtype.dtype).packed()

    return VectorType(dtype.dtype, value.lanes)(value, dtype), emit


@intrinsic(prefer_literal=True)
def apply(_: Any, function: Any, operands: Any) -> Any:
    """The method of `Vector` with this name, on a tuple of vectors of one type."""
    if not isinstance(function, types.StringLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = (builder.extract_value(args[1], k) for k in range(len(operands)))
        vectors = (Vector.unpacked(builder, operands[0], value) for value in values)
        return getattr(Vector, function.literal_value)(*vectors).packed()

    return operands[0](function, operands), emit


@intrinsic
def matches(_: Any, array: Any, start: Any, value: Any) -> Any:
    """A bit for each of `SEARCH_LANES` elements from `start` on: whether it equals `value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        elements = Vector.load(builder, array.dtype, builder.gep(data, [args[1]]), SEARCH_LANES)
        wanted = context.cast(builder, args[2], types.int64, array.dtype)
        everywhere = Vector.splat(builder, array.dtype, wanted, SEARCH_LANES)
        equal = builder.icmp_unsigned("==", *elements.parts, *everywhere.parts)
        return builder.zext(builder.bitcast(equal, ir.IntType(SEARCH_LANES)), INT64)

    return types.int64(array, types.int64, types.int64), emit


@intrinsic
def trailing_zeros(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set, as in the result of `matches`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.Constant(ir.IntType(1), 0))

    return bits(bits), emit
