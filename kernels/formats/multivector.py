"""The format for blocks of vectors: the lanes go along a row of the block.

It is renumbered CSR of *bundles*: rows with the very same columns, which share each load of x.
A bundle's values are stored column by column.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sparsetile.kernels.backend import intrinsics, vector
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.backend.vector import INT64, Accumulator, Vector
from sparsetile.kernels.formats.base import MatrixFormat, ProductType
from sparsetile.kernels.formats.numbering import Numbering, Touches, aligned_zeros
from sparsetile.kernels.formats.own_group import skipped_columns
from sparsetile.kernels.formats.patterns import Pattern, concatenated_ranges, frozen
from sparsetile.kernels.formats.sliced import variant_for
from sparsetile.kernels.support.threads import on_threads

_BUNDLE, _COLUMN, _VALUE = range(3)
"""Of `starts`, which has a row for each batch and one more."""
_PREFETCH_BYTES, _PREFETCH_COLUMNS = 8 << 10, 48
_LINE_BYTES = 64

_IMPORTS = "from sparsetile.kernels.formats.multivector import bundle_sums\n"
_BODY = """\
    start = pointer(starts + 24 * batch, np.int64)
    value, column = values + start[{VALUE}] * {value_bytes}, columns + 4 * start[{COLUMN}]
    for number in range(start[{BUNDLE}], start[3 + {BUNDLE}]):
        bundle = pointer(bundles + 8 * number, np.int32)
        rows, length = np.int64(bundle[0]), np.int64(bundle[1])
        numbers = pointer(sums, np.{value}), pointer(x, np.{x}), pointer(value, np.{value})
{branches}
        value, column = value + rows * length * {value_bytes}, column + 4 * length
        sums += rows * {width} * {value_bytes}
"""
_BRANCH = """\
        if rows == {rows}:
            bundle_sums(numbers, pointer(column, np.int32), length, {rows}, {width}, {fastmath})"""


@dataclass(frozen=True, eq=False)
class Multivector(MatrixFormat):
    rows: Numbering
    starts: np.ndarray
    bundles: np.ndarray
    """The rows and the columns of each."""
    columns: np.ndarray
    skipped: int
    touches: Touches

    @staticmethod
    def takes(kind: ProductType) -> bool:
        return kind.width > 1 and kind.x.kind != "b"

    @staticmethod
    def build(
        pattern: Pattern, rows: Numbering, columns: Numbering, skipped: int, threads: int
    ) -> "Multivector":
        starts = np.zeros((len(rows.batch_starts), 3), np.int64)
        shapes, source = np.zeros((pattern.rows, 2), np.int32), _source(pattern, rows, skipped)
        on_threads(threads, _measure, source, shapes, starts)
        np.cumsum(starts, axis=0, out=starts)
        bundles = shapes[shapes[:, 0] > 0]
        positions = np.zeros(starts[-1, _COLUMN] + _PREFETCH_COLUMNS, np.int32)
        targets = frozen(columns.position), positions
        on_threads(threads, _pack, source, starts, bundles, *targets, False)
        touches = Touches.of(starts[:, _COLUMN].copy(), positions, pattern.columns)
        return Multivector(rows, starts, bundles, positions, skipped, touches)

    def pack(
        self, pattern: Pattern, data: np.ndarray, dtype: Any, threads: int, spare: Any
    ) -> np.ndarray:
        values = aligned_zeros(self.starts[-1, _VALUE], dtype) if spare is None else spare
        source, data = _source(pattern, self.rows, self.skipped), np.ascontiguousarray(data)
        on_threads(threads, _pack, source, self.starts, self.bundles, frozen(data), values, True)
        return values

    def arrays(self) -> dict[str, np.ndarray]:
        return {"starts": self.starts, "bundles": self.bundles, "columns": self.columns}

    def source(self, kind: ProductType) -> tuple[str, str]:
        names = {"width": kind.width, "fastmath": int(kind.fastmath)}
        counts = range(variant_for(self.bundles[:, 0]), 0, -1)
        return _IMPORTS, _BODY.format(
            branches="\n".join(_BRANCH.format(rows=rows, **names) for rows in counts),
            value=kind.value.name,
            value_bytes=kind.value.itemsize,
            x=kind.x.name,
            **names,
            BUNDLE=_BUNDLE,
            COLUMN=_COLUMN,
            VALUE=_VALUE,
        )

    def bytes_before(self, value_bytes: float) -> np.ndarray:
        return self.starts @ np.array([8, 4, value_bytes])

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        rows, lengths = self.bundles.T
        firsts, counts = np.repeat(np.cumsum(lengths) - lengths, rows), np.repeat(lengths, rows)
        owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        return owners, self.columns[concatenated_ranges(firsts, counts)[1]]

    def describe(self) -> str:
        return f"vectors along the block, {self.bundles[:, 0].mean():.1f} rows to a load of x"


@intrinsic(prefer_literal=True)
def bundle_sums(
    _: Any, numbers: Any, columns: Any, length: Any, rows: Any, width: Any, fastmath: Any
) -> Any:
    """Set the sums of one bundle. `numbers` points to them, to x, and to the bundle's values.

    The block's columns are taken as many at a time as the registers have room for.
    """
    if not intrinsics.are_literal(rows, width, fastmath):
        return None
    count, total_width = rows.literal_value, width.literal_value
    dtype, x_type = numbers[0].dtype, numbers[1].dtype
    register_count, register_bytes = vector.registers()
    parts = 2 if isinstance(dtype, types.Complex) else 1
    lanes = register_bytes * parts * 8 // dtype.bitwidth
    at_once = lanes * min(4, max(1, (register_count - 3) // (parts * (count + 1))))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        sums, x, values = cgutils.unpack_tuple(builder, args[0])

        def row_of_x(entry: Any, first: Any) -> Any:
            position = builder.sext(builder.load(builder.gep(args[1], [entry])), INT64)
            return builder.gep(x, [builder.add(builder.mul(position, INT64(total_width)), first)])

        def some_columns(first: Any, wanted: int) -> None:
            sizes = {at: min(lanes, wanted - at) for at in range(0, wanted, lanes)}
            padded = {at: 1 << (size - 1).bit_length() for at, size in sizes.items()}
            totals = [
                {at: Accumulator(builder, dtype, n) for at, n in padded.items()}
                for _ in range(count)
            ]
            with intrinsics.rolled_loop(builder, args[2]) as entry:
                start = row_of_x(entry, first)
                own = builder.gep(values, [builder.mul(entry, INT64(count))])
                intrinsics.emit_prefetch(builder, own, INT64(_PREFETCH_BYTES))
                if (row_bytes := wanted * x_type.bitwidth // 8) >= _LINE_BYTES // 2:
                    later = row_of_x(builder.add(entry, INT64(_PREFETCH_COLUMNS)), first)
                    for line in range(0, row_bytes, _LINE_BYTES):
                        intrinsics.emit_prefetch(builder, later, INT64(line))
                loaded = {
                    at: Vector.load(builder, x_type, builder.gep(start, [INT64(at)]), n).cast(dtype)
                    for at, n in padded.items()
                }
                for row, of_row in enumerate(totals):
                    value = builder.load(builder.gep(own, [INT64(row)]))
                    for at, total in of_row.items():
                        spread = Vector.splat(builder, dtype, value, padded[at])
                        total.set(
                            total.get().add_product(spread, loaded[at], fastmath.literal_value)
                        )
            for row, of_row in enumerate(totals):
                for at, total in of_row.items():
                    place = builder.add(first, INT64(row * total_width + at))
                    total.get().picked(range(sizes[at])).store(builder.gep(sums, [place]))

        whole, left = divmod(total_width, at_once)
        if whole:
            with intrinsics.rolled_loop(builder, INT64(whole)) as part:
                some_columns(builder.mul(part, INT64(at_once)), at_once)
        if left:
            some_columns(INT64(whole * at_once), left)

    return types.void(numbers, columns, types.int64, rows, width, fastmath), emit


def _source(pattern: Pattern, rows: Numbering, skipped: int) -> tuple[Any, ...]:
    return pattern.indptr, pattern.indices, rows.order, rows.batch_starts, rows.continues, skipped


@compiled
def _left_out(order: np.ndarray, continues: np.ndarray, skipped: int, at: int) -> Any:
    """The range of the user's columns that the row at a position leaves out."""
    first = last = np.int64(order[at])
    while continues[first]:
        first -= 1
    while last + 1 < len(order) and continues[last + 1]:
        last += 1
    return skipped_columns(skipped, np.int64(order[at]), order[at] - first, last + 1 - first)


@compiled
def _measure(
    thread: int, threads: int, source: Any, shapes: np.ndarray, starts: np.ndarray
) -> None:
    """Give the first row of each bundle its shape. Rows of a group that are as long are alike."""
    (indptr, indices, order, batch_starts, continues, skipped), batches = source, len(starts) - 1
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        sizes, first = starts[batch + 1], 0
        for at in range(batch_starts[batch], batch_starts[batch + 1]):
            user = order[at]
            length = indptr[user + 1] - indptr[user]
            is_alike = continues[user] and not skipped and length == shapes[first, 1]
            for k in range(indptr[user], indptr[user] + length * is_alike):
                is_alike &= indices[k] == indices[k - length]
            if skipped:
                low, high = _left_out(order, continues, skipped, at)
                for k in range(indptr[user], indptr[user + 1]):
                    length -= low <= indices[k] < high
            if not is_alike:
                first, shapes[at, 1] = at, length
                sizes[_BUNDLE], sizes[_COLUMN] = sizes[_BUNDLE] + 1, sizes[_COLUMN] + length
            shapes[first, 0] += 1
            sizes[_VALUE] += length


@compiled
def _pack(
    thread: int,
    threads: int,
    source: Any,
    starts: np.ndarray,
    bundles: np.ndarray,
    given: np.ndarray,
    packed: np.ndarray,
    is_values: bool,
) -> None:
    """Pack the values that are `given` by entry, or else the positions that are, by column."""
    (indptr, indices, order, batch_starts, continues, skipped), batches = source, len(starts) - 1
    for batch in range(batches * thread // threads, batches * (thread + 1) // threads):
        at, first = batch_starts[batch], starts[batch, _VALUE if is_values else _COLUMN]
        for number in range(starts[batch, _BUNDLE], starts[batch + 1, _BUNDLE]):
            rows = bundles[number, 0] if is_values else 1
            for row in range(rows):
                user, place, low, high = order[at + row], first + row, 0, 0
                if skipped:
                    low, high = _left_out(order, continues, skipped, at + row)
                for k in range(np.uint64(indptr[user]), np.uint64(indptr[user + 1])):
                    if not low <= indices[k] < high:
                        packed[np.uint64(place)] = given[k if is_values else np.uint64(indices[k])]
                        place += rows
            at, first = at + bundles[number, 0], first + rows * bundles[number, 1]
