"""The inner loop of the sliced layout, in generic LLVM vectors that any target can lower."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sparsetile.kernels.intrinsics import emit_prefetch

LANES = 8
import os

_PREFETCH_BYTES = int(os.environ.get("PF", 0))

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


@intrinsic(prefer_literal=True)
def slice_sums(
    _: Any, out: Any, x: Any, values: Any, offsets: Any, masks: Any, shape: Any, rows: Any
) -> Any:
    """Row sums of one slice of `shape` (columns, lanes), with `rows` rows in each lane.

    The rows of a lane share their columns, so one gather of `x` serves them all. Every row adds
    its terms in stored order and without fused multiply-add, so it rounds as a scalar loop does.
    Whole vectors are read and written even where fewer lanes are in use.
    """
    if not isinstance(rows, types.IntegerLiteral):
        return None
    count, dtype = rows.literal_value, values.dtype

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        out_at, x_at, values_at, offsets_at, masks_at = args[:5]
        columns, lanes = cgutils.unpack_tuple(builder, args[5])
        vector = ir.VectorType(context.get_value_type(dtype), LANES)
        is_real = isinstance(dtype, types.Float)
        multiply, add = (builder.fmul, builder.fadd) if is_real else (builder.mul, builder.add)

        def vector_at(base: Any, index: Any) -> Any:
            return builder.bitcast(
                builder.gep(base, [builder.mul(index, lanes)]), vector.as_pointer()
            )

        def gather(first: Any) -> Any:
            # Scalar loads and inserts: the hardware gather is slower on the CPUs measured.
            gathered = vector(ir.Undefined)
            for lane in range(LANES):
                offset = builder.load(builder.gep(first, [_INT64(lane)]))
                element = builder.load(builder.gep(x_at, [builder.sext(offset, _INT64)]))
                element = context.cast(builder, element, x.dtype, dtype)
                gathered = builder.insert_element(gathered, element, _INT32(lane))
            return gathered

        totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(count)]
        with cgutils.for_range(builder, columns) as column:
            gathered = gather(builder.gep(offsets_at, [builder.mul(column.index, lanes)]))
            for row, total in enumerate(totals):
                entry = builder.add(builder.mul(column.index, _INT64(count)), _INT64(row))
                address = vector_at(values_at, entry)
                if _PREFETCH_BYTES:
                    emit_prefetch(builder, address, _PREFETCH_BYTES)
                mask = builder.load(builder.gep(masks_at, [entry]))
                present = builder.bitcast(mask, ir.VectorType(ir.IntType(1), LANES))
                before = builder.load(total)
                after = add(before, multiply(builder.load(address, align=1), gathered))
                builder.store(builder.select(present, after, before), total)
        for row, total in enumerate(totals):
            builder.store(builder.load(total), vector_at(out_at, _INT64(row)), align=1)

    return types.void(out, x, values, offsets, masks, types.UniTuple(types.int64, 2), rows), emit
