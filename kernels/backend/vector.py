"""Inner loops in generic LLVM vectors, which any target can lower."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sparsetile.kernels.backend.intrinsics import emit_prefetch

LANES = 8
SEARCH_LANES = 16
SHIFTED = 0
"""In place of a span: each lane's columns follow those of the lane before, as in a stencil."""

_BIT, _INT32, _INT64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)


@intrinsic(prefer_literal=True)
def slice_sums(_: Any, arrays: Any, shape: Any, rows: Any, span: Any) -> Any:
    """Row sums of one slice. `arrays` points to the sums, x, values, offsets and masks.

    `shape` is the runs, the lanes, and how many bytes ahead to fetch values.
    Each lane has `rows` rows that share their columns, so one gather of x serves them all,
    and each offset stands for a run of `span` consecutive columns. Every row adds
    its terms in stored order and without fused multiply-add, so it rounds as a scalar loop does.
    Whole vectors are read and written even where fewer lanes are in use.
    """
    if not (isinstance(rows, types.IntegerLiteral) and isinstance(span, types.IntegerLiteral)):
        return None
    count, width = rows.literal_value, span.literal_value or 1
    is_shifted = span.literal_value == SHIFTED
    x_type, dtype = arrays[1].dtype, arrays[2].dtype

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        sums, x, values, offsets, masks = cgutils.unpack_tuple(builder, args[0])
        runs, lanes, ahead = cgutils.unpack_tuple(builder, args[1])
        vector = ir.VectorType(context.get_value_type(dtype), LANES)
        is_real = isinstance(dtype, types.Float)
        multiply, add = (builder.fmul, builder.fadd) if is_real else (builder.mul, builder.add)

        def converted(element: Any) -> Any:
            return context.cast(builder, element, x_type, dtype)

        totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(count)]
        with cgutils.for_range(builder, runs) as run:
            stride = _INT64(2) if is_shifted else lanes
            first = builder.gep(offsets, [builder.mul(run.index, stride)])
            places = (builder.gep(first, [_INT64(k)]) for k in range(1 if is_shifted else LANES))
            starts = [builder.gep(x, [builder.sext(builder.load(at), _INT64)]) for at in places]
            if is_shifted and x_type == dtype:
                gathered = [_load(builder, starts[0], LANES)]
            else:
                starts += (builder.gep(starts[0], [_INT64(k)]) for k in range(len(starts), LANES))
                gathered = _gathered(builder, starts, width, None if x_type == dtype else converted)
            for column, elements in enumerate(gathered):
                for row, total in enumerate(totals):
                    entry = builder.mul(run.index, _INT64(width * count))
                    entry = builder.add(entry, _INT64(column * count + row))
                    address = builder.gep(values, [builder.mul(entry, lanes)])
                    emit_prefetch(builder, address, ahead)
                    stored = _load(builder, address, LANES)
                    mask = builder.load(builder.gep(masks, [entry]))
                    present = builder.bitcast(mask, ir.VectorType(_BIT, LANES))
                    before = builder.load(total)
                    after = add(before, multiply(stored, elements))
                    builder.store(builder.select(present, after, before), total)
        _forbid_unrolling(builder)
        together = _joined(builder, [builder.load(total) for total in totals])
        by_lane = [row * LANES + lane for lane in range(LANES) for row in range(count)]
        result = _shuffle(builder, together, together, by_lane)
        builder.store(result, builder.bitcast(sums, result.type.as_pointer()), align=1)

    return types.void(arrays, types.UniTuple(types.int64, 3), rows, span), emit


@intrinsic
def matches(_: Any, array: Any, start: Any, value: Any) -> Any:
    """A bit for each of `SEARCH_LANES` elements from `start` on: whether it equals `value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        elements = _load(builder, builder.gep(data, [args[1]]), SEARCH_LANES)
        wanted = context.cast(builder, args[2], types.int64, array.dtype)
        one = builder.insert_element(elements.type(ir.Undefined), wanted, _INT32(0))
        everywhere = _shuffle(builder, one, one, [0] * SEARCH_LANES)
        equal = builder.icmp_unsigned("==", elements, everywhere)
        return builder.zext(builder.bitcast(equal, ir.IntType(SEARCH_LANES)), _INT64)

    return types.int64(array, types.int64, types.int64), emit


def _gathered(builder: Any, starts: list[Any], width: int, converted: Any) -> list[Any]:
    """For each of `width` consecutive columns, the vector of that column from every lane's start.

    Plain loads and shuffles: the hardware gather is slower on the CPUs measured.
    """
    columns: list[Any] = []
    while (left := width - len(columns)) > 0:
        places = [builder.gep(start, [_INT64(len(columns))]) for start in starts]
        if left == 1 or converted is not None:
            elements = [builder.load(place) for place in places]
            elements = elements if converted is None else [*map(converted, elements)]
            column = ir.VectorType(elements[0].type, LANES)(ir.Undefined)
            for lane, element in enumerate(elements):
                column = builder.insert_element(column, element, _INT32(lane))
            columns.append(column)
        elif left == 2:
            pairs = [_load(builder, place, 2) for place in places]
            even, odd = _joined(builder, pairs[::2]), _joined(builder, pairs[1::2])
            columns += _unzipped(builder, even, odd)
        else:
            quads = [_load(builder, place, 4) for place in places]
            halves = [_joined(builder, [quads[lane], quads[lane + 4]]) for lane in range(4)]
            low, high = _unzipped(builder, *halves[:2]), _unzipped(builder, *halves[2:])
            for picks in ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]):
                columns += (_shuffle(builder, a, b, picks) for a, b in zip(low, high, strict=True))
    return columns[:width]


def _unzipped(builder: Any, first: Any, second: Any) -> list[Any]:
    """The even elements of two vectors in turn, and the odd ones."""
    evens = [k + side for k in range(0, LANES, 2) for side in (0, LANES)]
    return [_shuffle(builder, first, second, [k + odd for k in evens]) for odd in (0, 1)]


def _joined(builder: Any, vectors: list[Any]) -> Any:
    """The vectors end to end, padded to a power of two."""
    while len(vectors) > 1:
        pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
        vectors = [_shuffle(builder, a, b, [*range(2 * a.type.count)]) for a, b in pairs]
    return vectors[0]


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(picks))(picks))


def _load(builder: Any, address: Any, count: int) -> Any:
    vector = ir.VectorType(address.type.pointee, count)
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)


def _forbid_unrolling(builder: Any) -> None:
    """Of the loop just emitted. Rows are short, and the remainder of an unrolled loop is costly."""
    module = builder.module
    option = module.add_metadata(["llvm.loop.unroll.disable"])
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = loop, option  # LLVM wants a loop's node to refer to itself
    blocks = builder.function.blocks
    body = next(block for block in reversed(blocks) if block.name.startswith("for.body"))
    body.terminator.set_metadata("llvm.loop", loop)
