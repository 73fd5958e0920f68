"""What compiled code needs beyond Python: raw pointers, calls by address, the clock, yielding.

Kernels take addresses instead of arrays, so they count no references and share one signature.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sparsetile.kernels.support.system import system

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


@intrinsic
def pointer(_: Any, address: Any, dtype: Any) -> Any:
    """Index the memory at an integer address as `dtype`, with no checks and no wraparound."""
    result = types.CPointer(dtype.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(result))

    return result(types.int64, dtype), emit


@intrinsic
def call(_: Any, address: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Call the function at an address from `modules.address_of`."""
    argument_types = [types.int64] * 4

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        function_type = context.call_conv.get_function_type(types.none, argument_types)
        function = builder.inttoptr(args[0], function_type.as_pointer())
        slots = [cgutils.alloca_once(builder, kind.pointee) for kind in function_type.args[:2]]
        builder.call(function, [*slots, *args[1:]])

    return types.void(types.int64, *argument_types), emit


@intrinsic
def call_jitted(_: Any, address: Any, arguments: Any, like: Any) -> Any:
    """Call a numba function of numbers. Gives a result of the type of `like`, and if it raised."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention, argument_types = context.call_conv, list(arguments)
        function_type = convention.get_function_type(like, argument_types)
        function = builder.inttoptr(args[0], function_type.as_pointer())
        values = cgutils.unpack_tuple(builder, args[1])
        status, result = convention.call_function(builder, function, like, argument_types, values)
        return context.make_tuple(builder, signature.return_type, [result, status.is_error])

    return types.Tuple([like, types.boolean])(types.int64, arguments, like), emit


@intrinsic
def add_in_any_order(_: Any, total: Any, term: Any) -> Any:
    """A floating-point sum that LLVM may spread over vector lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(*args, flags=("reassoc",))

    return total(total, total), emit


def are_literal(*arguments: Any) -> bool:
    """numba offers an intrinsic its integers both as literals and as plain types."""
    return all(isinstance(argument, types.IntegerLiteral) for argument in arguments)


@contextlib.contextmanager
def rolled_loop(builder: Any, count: Any) -> Iterator[Any]:
    """Emit a loop that LLVM does not unroll. Rows are short, so a remainder would be costly."""
    with cgutils.for_range(builder, count) as loop:
        yield loop.index
        last = builder.block
    module = builder.module
    option = module.add_metadata(["llvm.loop.unroll.disable"])
    node = ir.MDValue(module, [], name=str(len(module.metadata)))
    node.operands = node, option  # LLVM wants a loop's node to refer to itself
    last.terminator.set_metadata("llvm.loop", node)


def emit_prefetch(builder: Any, address: Any, bytes_ahead: Any) -> None:
    """Into the second-level cache. A prefetch into the first would hold up the loads behind it."""
    byte = builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [byte.type, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for_reading, second_level, is_data = _INT32(0), _INT32(2), _INT32(1)
    ahead = builder.gep(byte, [bytes_ahead])
    builder.call(function, [ahead, for_reading, second_level, is_data])


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to load an element of a pointer or contiguous array. Any index is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = args[0]
        if isinstance(array, types.Array):
            data = context.make_array(array)(context, builder, data).data
        emit_prefetch(builder, builder.gep(data, [args[1]]), _INT64(0))

    return types.void(array, types.int64), emit


@intrinsic
def yield_cpu(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(_INT32, [])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, system.yield_function), []
        )

    return types.void(), emit


@intrinsic
def nanoseconds(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name, leading, worths = system.clock()
        words = cgutils.alloca_once(builder, ir.ArrayType(_INT64, 2), zfill=True)
        kind = ir.FunctionType(_INT32, [*[_INT32] * len(leading), words.type])
        clock = cgutils.get_or_insert_function(builder.module, kind, name)
        builder.call(clock, [*map(_INT32, leading), words])
        real, total = ir.DoubleType(), _INT64(0)
        for number, worth in enumerate(worths):
            count = builder.sitofp(builder.extract_value(builder.load(words), number), real)
            total = builder.add(total, builder.fptosi(builder.fmul(count, real(worth)), _INT64))
        return total

    return types.int64(), emit
