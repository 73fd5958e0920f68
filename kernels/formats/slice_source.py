"""The numba source that goes through one batch of the sliced format, run by run."""

from typing import Any

import numpy as np

from sparsetile.kernels.backend.vector import LANES
from sparsetile.kernels.formats import slice_packing as packing
from sparsetile.kernels.formats.base import ProductType
from sparsetile.kernels.formats.slice_sums import CODED, FASTMATH

# In bytes. A backward sweep still goes up through each batch, so it must look past a whole one.
_PREFETCH_AHEAD, _PREFETCH_BEHIND = 12 << 10, 96 << 10
_SLICES_AT_ONCE = 4

_DEFINITIONS = """\
from sparsetile.kernels.formats.slice_sums import gathered_sums, shifted_sums


@inlined
def slice_at(x, values, offsets, masks, codes):
    numbers = pointer(x, np.{x_type}), pointer(values, np.{value_type})
    indices = pointer(offsets, np.{offset_type}), pointer(masks, np.uint8)
    return *numbers, *indices, pointer(codes, np.uint32)
"""
_STORE = """

@inlined
def finish(totals, given, row, count, sums):
    simd.store(given, row, sums)
    return totals
"""
# `stream` is the address of the next values, or of their codes.
_BODY = """\
    ahead = -{behind} if backward else {ahead}
    start = pointer(starts + 8 * {NEXT} * batch, np.int64)
    near_x, stream = x + start[{BASE}] * {x_bytes}, {stream}
    offset, mask, row = offsets + start[{OFFSET}] * {offset_bytes}, masks + start[{MASK}], 0
    line = start[{NEXT} + {LINE} if backward else {LINE}]
    last_line = start[{NEXT} + {LINE}]
    pace = (last_line - line) * 64 // max(1, start[{NEXT} + {MASK}] - start[{MASK}]) + 1
    for number in range(start[{RUN}], start[{NEXT} + {RUN}]):
        run = pointer(runs + {run_bytes} * number, np.int32)
        rows, span, lanes = {rows}, np.int64(run[{SPAN}]), np.int64(run[{USED}])
        width, count = np.int64(run[{WIDTH}]), np.int64(run[{SLICES}])
        if span == {SHIFTED}:
            shifted_x, moves = near_x, {moves}
            stream += {header}
            while count >= {many} and lanes == 8 and {is_alike}:
                arrays = slice_at(shifted_x, {given})
                several = shifted_sums(arrays, (width, 8, ahead), {many}, {style})
                totals = finish(totals, given, row, 8 * {many}, several)
                row, count = row + 8 * {many}, count - {many}
                shifted_x += 8 * {many} * {x_bytes}
                stream += moves * {many} * width * {full_bytes}
            for _ in range(count):
                one = shifted_sums(slice_at(shifted_x, {given}), (width, lanes, ahead), 1, {style})
                totals = finish(totals, given, row, lanes, one)
                row, shifted_x = row + lanes, shifted_x + lanes * {x_bytes}
                stream += moves * width * {vector_bytes}
            stream += (1 - moves) * width * {vector_bytes}
            offset, mask = offset + width * {offset_bytes}, mask + width
            continue
        vectors = width * span * rows
        share = pace * vectors // 64 + 1
        if rows == 1 and lanes == 8:
            for k in range(line, min(line + share * count, last_line)):
                prefetch(pointer(x, np.{x_type}), {line_elements} * pointer(lines, np.int32)[k])
            line += share * count
            for _ in range(count):
                one = gathered_sums(slice_at(near_x, {given}), (width, 8, ahead), 1, 1, {style})
                totals = finish(totals, given, row, 8, one)
                row, stream = row + 8, stream + width * {full_bytes}
                offset, mask = offset + width * 8 * {offset_bytes}, mask + width
            continue
        for _ in range(count):
            for k in range(line, min(line + share, last_line)):
                prefetch(pointer(x, np.{x_type}), {line_elements} * pointer(lines, np.int32)[k])
            arrays = slice_at(near_x, {given})
{branches}
            row, line, stream = row + lanes * rows, line + share, stream + vectors * {vector_bytes}
            offset, mask = offset + width * lanes * {offset_bytes}, mask + vectors
"""
_BRANCH = """\
            {keyword} rows == {rows} and span == {span} and lanes == {lanes}:
                sums{rows} = gathered_sums(arrays, (width, {lanes}, ahead), {rows}, {span}, {style})
                totals = finish(totals, given, row, {lanes} * {rows}, sums{rows})"""


def stored(kind: ProductType, offset_type: np.dtype[Any], most_rows: int) -> tuple[str, str]:
    """The source of `MatrixFormat.source`."""
    definitions, body = fused(kind, offset_type, most_rows)
    start = f"    totals, given = 0, pointer(sums, np.{kind.value.name})\n"
    return definitions + _STORE, start + body


def fused(kind: ProductType, offset_type: np.dtype[Any], most_rows: int) -> tuple[str, str]:
    """The source of `MatrixFormat.fused_source`, for lanes of up to `most_rows` rows."""
    style, size = CODED * kind.is_coded + FASTMATH * kind.fastmath, kind.value.itemsize
    # Full slices get code of their own, in which every stride is a constant.
    shapes = [(rows, rows, str(LANES)) for rows in range(most_rows, 1, -1)]
    shapes += [(rows, span, "lanes") for rows in range(most_rows, 0, -1) for span in {1, rows}]
    branches = (
        _BRANCH.format(keyword="elif" if k else "if", rows=r, span=s, lanes=lanes, style=style)
        for k, (r, s, lanes) in enumerate(shapes)
    )
    names: dict[str, object] = {
        "stream": f"values + start[{packing.VALUE}] * {size}",
        "given": "stream, offset, mask, 0",
        "moves": 1,
        "header": 0,
        "is_alike": True,
        "vector_bytes": f"lanes * {size}",
        "full_bytes": LANES * size,
    }
    if kind.is_coded:
        names = {
            "stream": "codes + pointer(code_starts, np.int64)[2 * batch + 1]",
            "given": "values + pointer(code_starts, np.int64)[2 * batch], offset, mask, stream",
            "moves": "1 - np.int64(pointer(stream, np.uint32)[0])",
            "header": 4,
            "is_alike": "not moves",
            "vector_bytes": 4,
            "full_bytes": 4,
        }
    for role, dtype in {"value": kind.value, "x": kind.x, "offset": offset_type}.items():
        names |= {f"{role}_type": dtype.name, f"{role}_bytes": dtype.itemsize}
    return _DEFINITIONS.format(**names), _BODY.format(
        branches="\n".join(branches),
        ahead=_PREFETCH_AHEAD,
        behind=_PREFETCH_BEHIND,
        many=_SLICES_AT_ONCE,
        style=style,
        line_elements=packing.LINE_ELEMENTS,
        rows=f"np.int64(run[{packing.ROWS}])" if most_rows > 1 else 1,
        run_bytes=4 * len(packing.FIELDS),
        NEXT=len(packing.COLUMNS),  # from a batch's row of `starts` to that of the next
        SHIFTED=packing.SHIFTED,
        **packing.COLUMNS,
        **packing.FIELDS,
        **names,
    )
