"""The table of matrix formats, and a matrix stored in one of them."""

import pkgutil

import numpy as np

from sparsetile.kernels.backend import modules
from sparsetile.kernels.backend.convention import MatrixRecord
from sparsetile.kernels.formats.base import MatrixFormat, ProductType
from sparsetile.kernels.formats.numbering import addresses

_TABLE = (
    "sparsetile.kernels.formats.sliced:Sliced",
    "sparsetile.kernels.formats.rowwise:Rowwise",
)
FORMATS: list[type[MatrixFormat]] = [pkgutil.resolve_name(name) for name in _TABLE]
"""A matrix gets the first that takes it, so the fastest comes first. The last takes everything."""

# The body is written into `run`. As a function of its own, LLVM would optimize it twice, and the
# inner loop of the sliced format would then spill registers.
_MODULE = """\
import numpy as np

from sparsetile.kernels.backend.intrinsics import pointer, prefetch
from sparsetile.kernels.backend.jit import inlined, kernel, unaliased
{definitions}

@kernel
def run(matrix, x, sums, turn):
    word, batch, backward = pointer(matrix, np.int64), max(turn, ~turn), turn < 0
{addresses}{body}"""


class StoredMatrix:
    """A packed pattern with its values and its compiled product, ready for kernels to call.

    `own_group` is empty, or has the starts, columns and values of an `OwnGroup`.
    """

    def __init__(
        self, storage: MatrixFormat, kind: ProductType, values: np.ndarray, *own_group: np.ndarray
    ) -> None:
        self.storage, self.values, arrays = storage, values, storage.arrays()
        fields, (definitions, body) = [*MatrixRecord._fields, *arrays], storage.source(kind)
        given = "".join(f"    {n} = word[{fields.index(n)}]\n" for n in ("values", *arrays))
        self.source = _MODULE.format(definitions=definitions, addresses=given, body=body)
        record = MatrixRecord(modules.compile_source(self.source), *addresses(values, *own_group))
        words = np.array([*record, *addresses(*arrays.values())])
        self.address, self._kept = words.ctypes.data, (words, arrays, own_group)
