"""Which machine code runs a call: its loop round a call of the product, or the two as one."""

import functools
from typing import Any

from sparsetile.kernels.backend import codegen, modules
from sparsetile.kernels.backend.vector_statements import NotPlain
from sparsetile.kernels.chain import Call, Kernel
from sparsetile.kernels.formats.storage import StoredMatrix

# The pair compiles for a second, anew for each loop. A smaller matrix would never repay that.
LEAST_ENTRIES = 100_000


def code_of(call: Call, matrices: list[Any]) -> int:
    """The address of a kernel for the call, with these stored forms of its matrices."""
    packed = [matrix for matrix in matrices if isinstance(matrix, StoredMatrix)]
    inlined = len(packed) == 1 and call.matrices[0].entries >= LEAST_ENTRIES and packed[0].inlined
    fused = inlined and _fused_source(call.kernel, inlined)
    address = modules.compile_source(fused) if fused else call.kernel.address
    for matrix in packed:
        if not fused:
            matrix.compile()
        matrix.kernels[call.kernel] = fused or call.kernel.source
    return address


def is_compiled(call: Call, matrices: list[Any]) -> bool:
    if matrices and isinstance(matrices[0], StoredMatrix):
        return all(call.kernel in matrix.kernels for matrix in matrices)
    return call.kernel.is_compiled


@functools.lru_cache(1024)
def _fused_source(kernel: Kernel, product: codegen.InlinedProduct) -> str | None:
    if kernel.may_fail or kernel.accesses.carried or kernel.accesses.maps:
        return None
    try:
        return codegen.fused(kernel.loop, kernel.accesses, product)
    except NotPlain:
        return None
