"""The table of matrix formats, and a matrix stored in one of them."""

import pkgutil
import textwrap

import numpy as np

from sparsetile.kernels.backend import modules
from sparsetile.kernels.backend.codegen import InlinedProduct
from sparsetile.kernels.backend.convention import SCRATCH_HEADER, MatrixRecord
from sparsetile.kernels.formats.base import MatrixFormat, ProductType, ScatteringFormat
from sparsetile.kernels.formats.numbering import addresses

_TABLE = (
    "sparsetile.kernels.formats.mirrored:Mirrored",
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

from sparsetile.kernels.backend import simd
from sparsetile.kernels.backend.convention import ScatterRecord, record_at
from sparsetile.kernels.backend.intrinsics import pointer, prefetch
from sparsetile.kernels.backend.jit import inlined, kernel, unaliased
{definitions}

@kernel
{head}{addresses}{body}"""
_PRODUCT = """\
def run(matrix, x, sums, turn):
    batch, backward = max(turn, ~turn), turn < 0
"""
_SCATTER = f"""\
def run(words, first_batch, last_batch, scratch):
    (matrix, x, outbox), scratch = record_at(words, 0, ScatterRecord), scratch + {SCRATCH_HEADER}
"""
_EACH_BATCH = "    for batch in range(first_batch, last_batch):\n"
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
        record = MatrixRecord(0, *addresses(self.values, *own_group))
        self._words = np.array([*record, *addresses(*arrays.values())])
        self.address, self._kept = self._words.ctypes.data, (arrays, own_group)
        fields, fetch = [*MatrixRecord._fields, *arrays], "    {} = pointer(matrix, np.int64)[{}]\n"
        self._given = "".join(fetch.format(n, fields.index(n)) for n in ("values", *arrays))
        fused = storage.fused_source(kind)
        self.inlined = fused and InlinedProduct(*fused, self._given)
        """The product as part of a kernel, if the format has such a form."""
        self.kernels: dict[object, str] = {}
        """The source of each kernel that has been compiled for it."""
        self.sources: list[str] = []
        """Of what `compile` has made."""
        self.outbox: tuple[int, int] | None = None
        """If the format scatters: the values of its outbox, and the bytes of one."""
        if isinstance(storage, ScatteringFormat):
            outbox, scratch = storage.lengths_needed()
            self.outbox = outbox, kind.value.itemsize
            self.scratch_bytes = SCRATCH_HEADER + scratch * kind.value.itemsize

    def compile(self) -> None:
        """Make the product that kernels call, and the `scatter_code` that fills an outbox."""
        if self.sources:
            return
        sources = [self._module(_PRODUCT, *self.storage.source(self.kind))]
        if isinstance(self.storage, ScatteringFormat):
            definitions, body = self.storage.scatter_source(self.kind)
            body = _EACH_BATCH + textwrap.indent(body, "    ")
            sources.append(self._module(_SCATTER, definitions, body))
            self.scatter_code = modules.compile_source(sources[1])
        self._words[_CODE], self.sources = modules.compile_source(sources[0]), sources

    def _module(self, head: str, definitions: str, body: str) -> str:
        return _MODULE.format(definitions=definitions, head=head, addresses=self._given, body=body)
