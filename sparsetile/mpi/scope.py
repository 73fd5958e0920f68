"""Which calls can run on distributed data."""

import functools
from collections.abc import Callable
from typing import Any

from sparsetile.executors.mpi.calls import CheckedCall
from sparsetile.executors.mpi.loops import NotLocal, local_loop
from sparsetile.kernels import ir
from sparsetile.kernels.chain import Call
from sparsetile.mpi.matrices import CsrArray


def checked(call: Call, rows: int, csr_array_of: Callable[[Any], CsrArray | None]) -> CheckedCall:
    loop = call.kernel.loop
    if call.size > rows:
        raise NotLocal(f"it has more iterations than the matrix's {rows} rows")
    found: dict[int, Any] = {slot: value.host for slot, value in enumerate(call.inputs) if value}
    found |= {slot: csr_array_of(table) for slot, table in call.tables.items()}
    if call.maps is not None:
        # The key of the maps has the fingerprint of each index array, in the order of their slots.
        fingerprints = [part for part in call.maps.key if isinstance(part, CsrArray)]  # type: ignore[attr-defined]
        if len(fingerprints) != len(slots := _index_slots(call.kernel)):
            raise NotLocal("it follows an index array that is not a distributed matrix's")
        found |= dict(zip(slots, fingerprints, strict=True))
    arrays = {slot: array for slot, array in found.items() if isinstance(array, CsrArray)}
    if len({array.matrix for array in arrays.values()}) > 1:
        raise NotLocal("it walks the rows of two matrices, other than for a plain product")
    roles = tuple(arrays[k].name if k in arrays else None for k in range(len(loop.arrays)))
    owners = [matrix.owner for matrix in call.matrices] + [a.matrix for a in arrays.values()]
    return CheckedCall(local_loop(call.kernel, roles, call.size < rows), arrays, owners)


@functools.lru_cache(1024)
def _index_slots(kernel: Any) -> list[int]:
    uses = kernel.accesses
    ends = (end for nest in uses.nests.values() for end in (nest.loop.start, nest.loop.stop))
    nodes = ir.walk(*(found.index for found in uses.maps), *ends)
    return sorted({node.array for node in nodes if isinstance(node, ir.Element)})
