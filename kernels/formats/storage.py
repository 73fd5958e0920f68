"""The table of matrix formats, and a matrix stored in one of them."""

import pkgutil

import numpy as np

from sparsetile.kernels.backend import modules
from sparsetile.kernels.backend.codegen import InlinedProduct
from sparsetile.kernels.backend.convention import MatrixRecord
from sparsetile.kernels.formats.base import MatrixFormat, ProductType
from sparsetile.kernels.formats.numbering import addresses

_TABLE = (
    "sparsetile.kernels.formats.sliced:Sliced",
    "sparsetile.kernels.formats.multivector:Multivector",
    "sparsetile.kernels.formats.rowwise:Rowwise",
)
FORMATS: list[type[MatrixFormat]] = [pkgutil.resolve_name(name) for name in _TABLE]
"""A matrix gets the first that takes it, so the fastest comes first. The last takes everything."""

# The body is written into `run`. As a function of its own, LLVM would optimize it twice, and the
# inner loop of the sliced format would then spill registers.
_MODULE = """\
import numpy as np

from sparsetile.kernels.backend import vector_functions
from sparsetile.kernels.backend.intrinsics import pointer, prefetch
from sparsetile.kernels.backend.jit import inlined, kernel, unaliased
{definitions}

@kernel
def run(matrix, x, sums, turn):
    batch, backward = max(turn, ~turn), turn < 0
{addresses}{body}"""
_CODE = MatrixRecord._fields.index("code")


class StoredMatrix:
    """A packed pattern with its values, ready for kernels to multiply by.

    `packed` has the `values`, and whatever else depends on them. `own_group` is empty, or has the
    starts, columns and values of an `OwnGroup`.
    """

    def __init__(
        self,
        storage: MatrixFormat,
        kind: ProductType,
        packed: dict[str, np.ndarray],
        *own_group: np.ndarray,
    ) -> None:
        self.storage, self.kind, self.values = storage, kind, packed["values"]
        arrays = storage.arrays() | {name: a for name, a in packed.items() if name != "values"}
        fields = [*MatrixRecord._fields, *arrays]
        fetch = "    {} = pointer(matrix, np.int64)[{}]\n"
        given = "".join(fetch.format(name, fields.index(name)) for name in ("values", *arrays))
        definitions, body = storage.source(kind)
        self.source = _MODULE.format(definitions=definitions, addresses=given, body=body)
        fused = storage.fused_source(kind)
        self.inlined = fused and InlinedProduct(*fused, given)
        """The product as part of a kernel, if the format has such a form."""
        self.kernels: set[object] = set()
        """Those that have been compiled for it."""
        record = MatrixRecord(0, *addresses(self.values, *own_group))
        self._words = np.array([*record, *addresses(*arrays.values())])
        self.address, self._kept = self._words.ctypes.data, (arrays, own_group)

    def compile(self) -> None:
        """Make the product that kernels call."""
        self._words[_CODE] = modules.compile_source(self.source)
