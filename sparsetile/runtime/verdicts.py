"""Remember the kinds of values on which plain Python is faster, so that trying costs only once."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.formats.validation import checked_matrix
from sparsetile.kernels.support.bounded import BoundedCache
from sparsetile.runtime.survey import Survey

_MOST_VERDICTS = 256
_INT32 = np.dtype(np.int32)


class Verdicts(BoundedCache[Hashable, Any]):
    def __init__(self) -> None:
        super().__init__(_MOST_VERDICTS)

    def find(self, key: Hashable, survey: Survey) -> Any:
        """None if a matrix is damaged: SciPy would crash on it, where the tiers name the fault."""
        found = None if survey.is_partial else self.get(key)
        return found if found and all(map(_is_sound, survey.matrices)) else None


def _is_sound(matrix: Any) -> bool:
    try:
        if (kind := matrix.format) == "csr" or kind == "csc":
            indptr, indices, shape = matrix.indptr, matrix.indices, matrix.shape
            if indptr.dtype is indices.dtype is _INT32 and indptr.ndim == indices.ndim == 1:
                rows, columns = shape if kind == "csr" else shape[::-1]
                return _are_in_range(indptr, indices, rows, columns, len(matrix.data))
        return checked_matrix(matrix, 1) is not None
    except (AttributeError, TypeError, ValueError):
        return False


@compiled
def _are_in_range(indptr: Any, indices: Any, rows: int, columns: int, values: int) -> bool:
    if len(indptr) != rows + 1 or indptr[0] < 0 or indptr[rows] > min(len(indices), values):
        return False
    falls, most = False, np.uint32(0)
    for row in range(rows):
        falls |= indptr[row + 1] < indptr[row]
    for k in range(len(indices)):
        most = max(most, np.uint32(indices[k]))
    return not falls and bool(most < columns or len(indices) == 0)
