"""MAT files of version 4, which have no signature: only the header of their first variable."""

import io
import struct
import warnings
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io

from sparsetile.readers import memory
from sparsetile.readers.assembly import Matrix
from sparsetile.readers.errors import decoding
from sparsetile.readers.variables import Variable


def recognises(head: bytes) -> bool:
    if len(head) <= 20:
        return False
    for byte_order, first_kind in (("<", 0), (">", 1000)):
        kind, _, _, imaginary, name_bytes = struct.unpack_from(f"{byte_order}5I", head)
        if 0 <= kind - first_kind < 60 and imaginary < 2 and 1 < name_bytes <= 64:
            return True
    return False


def variables(file: IO[bytes]) -> dict[str, Variable]:
    # From memory, a header that claims too much gets a short read and not a huge buffer.
    with decoding("MAT v4 file"), warnings.catch_warnings(action="error"):
        arrays = scipy.io.loadmat(io.BytesIO(file.read()), spmatrix=False)
    return {
        name: Variable(array.shape, not isinstance(array, np.ndarray), partial(_checked, array))
        for name, array in arrays.items()
        if array.ndim == 2 and array.dtype.kind in "iufc"
    }


def _checked(array: Any) -> Matrix:
    memory.check_matrix(array.shape, 0)
    return array
