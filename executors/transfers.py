"""Kernels that move rows between the user's numbering and ours."""

import functools

from sparsetile.kernels.backend import modules

# A pass of its own is fastest if it writes in order. A tile has only its own rows to give.
_SOURCE = """\
import numpy as np

from sparsetile.kernels.backend.convention import GatherRecord, record_at
from sparsetile.kernels.backend.intrinsics import pointer, prefetch
from sparsetile.kernels.backend.jit import kernel


@kernel
def run(words, first, last, scratch):
    given = record_at(words, 0, GatherRecord)
    starts, index = pointer(given.batch_starts, np.int64), pointer(given.indices, np.int32)
    source, target = pointer(given.source, np.{unit}), pointer(given.target, np.{unit})
    low, high, width = starts[first], starts[last], given.width
    if given.indices == 0:
        for at in range(low * width, high * width):
            target[at] = source[at]
    elif width == 1:
        for row in range(low, high):
            prefetch({far}, index[min(row + 96, high - 1)])
            target[{to}] = source[{of}]
    else:
        for row in range(low, high):
            for column in range(width):
                target[{to} * width + column] = source[{of} * width + column]
"""


@functools.cache
def transfer_kernel(row_bytes: int, scatters: bool = False) -> tuple[int, int]:
    """The address of a kernel for rows of this size, and the `width` of its `GatherRecord`."""
    unit = next(size for size in (8, 4, 1) if row_bytes % size == 0)
    far, to, of = ("target", "index[row]", "row") if scatters else ("source", "row", "index[row]")
    source = _SOURCE.format(unit=f"uint{8 * unit}", far=far, to=to, of=of)
    return modules.compile_source(source), row_bytes // unit
