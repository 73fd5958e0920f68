"""The inner loops of the sliced format.

Their `arrays` point to x, and to the slice's values, offsets, masks and codes. With `CODED` in the
`style`, the values are a table, and each vector of them has a code: its number in that table.
`shape` is the slice's width, its lanes in use, and how many bytes ahead to fetch values.

Every row adds its terms in stored order. Whole vectors are read even where fewer lanes are in use.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sparsetile.kernels.backend import intrinsics, vector
from sparsetile.kernels.backend.vector import BIT, INT64, LANES, Accumulator, Vector, VectorType

CODED, FASTMATH = 1, 2
_SHAPE = types.UniTuple(types.int64, 3)
_LINE_BYTES = 64


@intrinsic(prefer_literal=True)
def gathered_sums(_: Any, arrays: Any, shape: Any, rows: Any, span: Any, style: Any) -> Any:
    """The row sums of one slice, in the order of the rows.

    Each lane has `rows` rows that share their columns, so one gather of x serves them all. Each
    offset stands for `span` consecutive columns.
    """
    if not intrinsics.are_literal(rows, span, style):
        return None
    count, columns, dtype = rows.literal_value, span.literal_value, arrays[1].dtype

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at = _Slice(builder, arrays, args, style.literal_value)
        # Small numbers fill a register only if two rows of each lane go side by side.
        paired = 1 + (2 * LANES * dtype.bitwidth // 8 <= vector.registers()[1])
        sets = [range(row, min(row + paired, count)) for row in range(0, count, paired)]
        totals = [Accumulator(builder, dtype, LANES * len(each)) for each in sets]
        with intrinsics.rolled_loop(builder, at.width) as step:
            first = builder.gep(at.offsets, [builder.mul(step, at.lanes)])
            starts = [at.in_x(builder.gep(first, [INT64(lane)])) for lane in range(LANES)]
            for column, x in enumerate(Vector.gather(builder, at.x_type, starts, columns)):
                for some, total in zip(sets, totals, strict=True):
                    number = builder.mul(step, INT64(columns * count))
                    numbers = [builder.add(number, INT64(column * count + row)) for row in some]
                    values = Vector.joined([at.values(each) for each in numbers])
                    present = at.present(numbers[0], len(some))
                    at.add(total, values, Vector.joined([x] * len(some)), present)
        found = [
            total.get().picked(range(LANES * k, LANES * (k + 1)))
            for some, total in zip(sets, totals, strict=True)
            for k in range(len(some))
        ]
        by_lane = [row * LANES + lane for lane in range(LANES) for row in range(count)]
        return Vector.joined(found).picked(by_lane).packed()

    return VectorType(dtype, LANES * count)(arrays, _SHAPE, rows, span, style), emit


@intrinsic(prefer_literal=True)
def shifted_sums(_: Any, arrays: Any, shape: Any, slices: Any, style: Any) -> Any:
    """The row sums of some slices that repeat one stencil: their offsets, masks and any codes.

    An offset is that of the first lane, and each row after it reads the next element of x.
    """
    if not intrinsics.are_literal(slices, style):
        return None
    count, dtype = slices.literal_value, arrays[1].dtype

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at = _Slice(builder, arrays, args, style.literal_value)
        paired = min(count, 1 + (2 * LANES * dtype.bitwidth // 8 <= vector.registers()[1]))
        totals = [Accumulator(builder, dtype, LANES * paired) for _ in range(count // paired)]
        stride = INT64(0) if at.is_coded else at.width
        with intrinsics.rolled_loop(builder, at.width) as step:
            start, mask = at.in_x(builder.gep(at.offsets, [step])), at.present(step, 1)
            present = vector.shuffle(builder, mask, mask, [*range(LANES)] * paired)
            for first, total in zip(range(0, count, paired), totals, strict=True):
                address = builder.gep(start, [INT64(LANES * first)])
                x = Vector.load(builder, at.x_type, address, LANES * paired)
                before = (builder.mul(stride, INT64(first + k)) for k in range(paired))
                values = Vector.joined([at.values(builder.add(step, each)) for each in before])
                at.add(total, values, x, present)
        return Vector.joined([total.get() for total in totals]).packed()

    return VectorType(dtype, LANES * count)(arrays, _SHAPE, slices, style), emit


class _Slice:
    def __init__(self, builder: Any, arrays: Any, args: Any, style: int) -> None:
        self.builder, self.x_type, self.dtype = builder, arrays[0].dtype, arrays[1].dtype
        self.is_coded, self.fastmath = bool(style & CODED), bool(style & FASTMATH)
        addresses = cgutils.unpack_tuple(builder, args[0])
        self._x, self._values, self.offsets, self._masks, self._codes = addresses
        self.width, self.lanes, self._ahead = cgutils.unpack_tuple(builder, args[1])

    def in_x(self, offset: Any) -> Any:
        return self.builder.gep(self._x, [self.builder.sext(self.builder.load(offset), INT64)])

    def values(self, number: Any) -> Vector:
        builder = self.builder
        if self.is_coded:
            code = builder.zext(builder.load(builder.gep(self._codes, [number])), INT64)
            address = builder.gep(self._values, [builder.mul(code, INT64(LANES))])
        else:
            address = builder.gep(self._values, [builder.mul(number, self.lanes)])
            for line in range(0, LANES * self.dtype.bitwidth // 8, _LINE_BYTES):
                intrinsics.emit_prefetch(builder, address, builder.add(self._ahead, INT64(line)))
        return Vector.load(builder, self.dtype, address, LANES)

    def present(self, number: Any, count: int) -> Any:
        """The masks of `count` vectors of values."""
        builder, bits = self.builder, ir.IntType(LANES * count)
        address = builder.bitcast(builder.gep(self._masks, [number]), bits.as_pointer())
        return builder.bitcast(builder.load(address, align=1), ir.VectorType(BIT, bits.width))

    def add(self, total: Accumulator, values: Vector, x: Vector, present: Any) -> None:
        before = total.get()
        after = before.add_product(values, x.cast(self.dtype), self.fastmath)
        total.set(after.where(present, before))
