"""Where a batch of a fixed vector repeats one value, as weights often do, read only its start."""

from typing import Any

import numpy as np

from sparsetile.kernels.backend.intrinsics import pointer
from sparsetile.kernels.backend.jit import inlined

_UNKNOWN, _UNIFORM, _VARIED = range(3)
_WIDEST_VECTOR = 32


@inlined
def row_mask(verdicts: int, batch: int, units: Any, low: int, high: int, each: int) -> int:
    """A mask for the rows' places in the batch: 0 if all have the same bits, or else -1.

    An element is `each` of the `units`. `verdicts` is 0, or the address of a byte for each batch,
    which is zero when the job starts. The job must not write the vector.
    """
    if verdicts == 0 or high - low < _WIDEST_VECTOR:
        return -1
    verdict = pointer(verdicts + batch, np.uint8)
    if verdict[0] == _UNKNOWN:
        verdict[0] = _UNIFORM
        for at in range((low + 1) * each, high * each):
            if units[at] != units[at - each]:
                verdict[0] = _VARIED
                break
    return 0 if verdict[0] == _UNIFORM else -1
