"""Kernels that move rows between the user's numbering and ours."""

import functools

from sparsetile.kernels.backend import modules

# The words are: where each batch starts, an index for each row, the source, the target, and the
# units in a row. Writing in order and reading at random suits both directions.
_SOURCE = """\
import numpy as np

from sparsetile.kernels.backend.intrinsics import pointer, prefetch
from sparsetile.kernels.backend.jit import kernel


@kernel
def run(words, first, last, scratch):
    word = pointer(words, np.int64)
    starts, index, width = pointer(word[0], np.int64), pointer(word[1], np.int32), word[4]
    source, target = pointer(word[2], np.{unit}), pointer(word[3], np.{unit})
    low, high = starts[first], starts[last]
    if word[1] == 0:
        for at in range(low * width, high * width):
            target[at] = source[at]
    elif width == 1:
        for row in range(low, high):
            prefetch(source, index[min(row + 96, high - 1)])
            target[row] = source[index[row]]
    else:
        for row in range(low, high):
            for column in range(width):
                target[row * width + column] = source[index[row] * width + column]
"""


@functools.cache
def gather_kernel(row_bytes: int) -> tuple[int, int]:
    """The address of a kernel for rows of this size, and its units in a row. Index 0 copies."""
    unit = next(size for size in (8, 4, 1) if row_bytes % size == 0)
    return modules.compile_source(_SOURCE.format(unit=f"uint{8 * unit}")), row_bytes // unit
