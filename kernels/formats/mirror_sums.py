"""The code of the symmetric format's two steps. A slot is a vector, padded to a power of two."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sparsetile.kernels.backend import intrinsics, vector
from sparsetile.kernels.backend.vector import INT64, Accumulator, Vector
from sparsetile.kernels.formats.base import ProductType
from sparsetile.kernels.formats.mirror_packing import SENT, UNSENT
from sparsetile.kernels.formats.symmetry import HERMITIAN

_PREFETCH_BYTES, _LINE_BYTES = 8 << 10, 64

_IMPORTS = "from sparsetile.kernels.formats.mirror_sums import node_sums\n"
_SCATTER = """\
    slot = pointer(slot_starts + 24 * batch, np.int64)
    first, count = slot[0], slot[3] - slot[0]
    wide, node = simd.zeros(np.{value}, {lanes}), simd.zeros(np.{value}, {size})
    copies = pointer(scratch, np.{value})
    totals = pointer(scratch + count * {slot_bytes}, np.{value})
    for k in range(count):
        near = simd.load(pointer(x, np.{x}), pointer(firsts, np.int32)[first + k], wide)
        near = simd.keep_first(near, pointer(sizes, np.uint8)[first + k])
        simd.store(copies, k * {lanes}, near)
        simd.store(totals, k * {lanes}, wide)
    block, out = pointer(block_starts, np.int64)[batch], pointer(outbox_starts, np.int64)[batch]
    for k in range(slot[{SENT}] - first):
        length = np.int64(pointer(lengths, np.int32)[first + k])
        numbers = pointer(values + block * {block_bytes}, np.{value})
        own = numbers, pointer(blocks + 2 * block, np.uint16)
        node_sums(own, length, copies, totals, {size}, {is_hermitian}, {has_holes})
        block += length
    for k in range(slot[{UNSENT}] - first):
        sent = simd.load(totals, k * {lanes}, node)
        simd.store(pointer(outbox, np.{value}), (out + k) * {size}, sent)
"""
_COLLECT = """\
    node, out = simd.zeros(np.{value}, {size}), pointer(sums, np.{value})
    for row in range(pointer(starts, np.int64)[batch + 1] - pointer(starts, np.int64)[batch]):
        out[row] = 0
    ends = pointer(inbox_starts, np.int64)
    for k in range(ends[batch], ends[batch + 1]):
        place, row = pointer(inbox, np.int32)[2 * k], pointer(inbox, np.int32)[2 * k + 1]
        sent = simd.load(pointer(x, np.{value}), np.int64(place) * {size}, node)
        both = simd.load(out, row, node), sent
        simd.store(out, row, simd.apply("add", both))
"""


def padded(size: int) -> int:
    return 1 << (size - 1).bit_length()


def scatter_source(kind: ProductType, size: int, has_holes: bool) -> tuple[str, str]:
    return _IMPORTS, _SCATTER.format(
        value=kind.value.name,
        x=kind.x.name,
        size=size,
        lanes=padded(size),
        slot_bytes=padded(size) * kind.value.itemsize,
        block_bytes=size**2 * kind.value.itemsize,
        is_hermitian=int(kind.symmetry == HERMITIAN),
        has_holes=int(has_holes),
        SENT=SENT,
        UNSENT=UNSENT,
    )


def collect_source(kind: ProductType, size: int) -> tuple[str, str]:
    return "", _COLLECT.format(value=kind.value.name, size=size)


@intrinsic(prefer_literal=True)
def node_sums(
    _: Any,
    blocks: Any,
    length: Any,
    copies: Any,
    totals: Any,
    size: Any,
    is_hermitian: Any,
    has_holes: Any,
) -> Any:
    """Add the terms of one node's blocks, and of their mirror images, to the slots of `totals`.

    `blocks` points to their values and to their slots. The first is on the diagonal.
    """
    if not intrinsics.are_literal(size, is_hermitian, has_holes):
        return None
    rows, lanes, dtype = size.literal_value, padded(size.literal_value), copies.dtype

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values, slots = cgutils.unpack_tuple(builder, args[0])
        zeros = Vector.zeros(builder, dtype, lanes)
        sums = [Accumulator(builder, dtype, lanes) for _ in range(rows)]

        def in_slots(block: Any) -> list[Any]:
            slot = builder.zext(builder.load(builder.gep(slots, [block])), INT64)
            return [builder.gep(array, [builder.mul(slot, INT64(lanes))]) for array in args[2:4]]

        def add_product(total: Vector, row: Vector, other: Vector) -> Vector:
            result = total.add_product(row, other, fastmath=True)
            return total.where(_is_hole(row), result) if has_holes.literal_value else result

        def gather(block: Any, x: Any) -> list[Vector]:
            """Returns the block's rows."""
            start = builder.gep(values, [builder.mul(block, INT64(rows * rows))])
            for line in range(0, rows * rows * dtype.bitwidth // 8, _LINE_BYTES):
                intrinsics.emit_prefetch(builder, start, INT64(_PREFETCH_BYTES + line))
            places = (builder.gep(start, [INT64(row * rows)]) for row in range(rows))
            found = [Vector.load(builder, dtype, place, lanes) for place in places]
            near = Vector.load(builder, dtype, x, lanes)
            for total, row in zip(sums, found, strict=True):
                total.set(add_product(total.get(), row, near))
            return found

        own_x, own_total = in_slots(INT64(0))
        gather(INT64(0), own_x)
        elements = (builder.load(builder.gep(own_x, [INT64(row)])) for row in range(rows))
        own = [Vector.splat(builder, dtype, element, lanes) for element in elements]
        with intrinsics.rolled_loop(builder, builder.sub(args[1], INT64(1))) as number:
            x, total = in_slots(block := builder.add(number, INT64(1)))
            mirrored = Vector.load(builder, dtype, total, lanes)
            for row, element in zip(gather(block, x), own, strict=True):
                row = row.conjugate() if is_hermitian.literal_value else row
                mirrored = add_product(mirrored, row, element)
            mirrored.store(total)
        in_row = vector.first_lanes(builder, INT64(rows), lanes)  # the others hold the next row's
        found = [total.get().where(in_row, zeros) for total in sums] + [zeros] * (lanes - rows)
        while len(found) > 1:
            pairs = (Vector.joined(found[k : k + 2]) for k in range(0, len(found), 2))
            evens, odds = range(0, 2 * lanes, 2), range(1, 2 * lanes, 2)
            found = [pair.picked(evens).add(pair.picked(odds)) for pair in pairs]
        Vector.load(builder, dtype, own_total, lanes).add(found[0]).store(own_total)

    return types.void(blocks, types.int64, copies, totals, size, is_hermitian, has_holes), emit


def _is_hole(row: Vector) -> Any:
    """Whether each real part is a negative zero. Zero times infinity must not join a sum."""
    width = getattr(row.dtype, "underlying_float", row.dtype).bitwidth
    bits = ir.VectorType(ir.IntType(width), row.lanes)
    sign = bits([-(1 << (width - 1))] * row.lanes)
    return row.builder.icmp_unsigned("==", row.builder.bitcast(row.parts[0], bits), sign)
