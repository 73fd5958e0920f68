"""Which calls can run on distributed data."""

from collections.abc import Callable
from typing import Any

from sparsetile.executors.mpi.calls import CheckedCall
from sparsetile.executors.mpi.loops import NotLocal, local_loop
from sparsetile.kernels.chain import Call
from sparsetile.mpi.matrices import CsrArray


def checked(call: Call, rows: int, csr_array_of: Callable[[Any], CsrArray | None]) -> CheckedCall:
    loop = call.kernel.loop
    if call.size > rows:
        raise NotLocal(f"it has more iterations than the matrix's {rows} rows")
    found: dict[int, Any] = {slot: value.host for slot, value in enumerate(call.inputs) if value}
    found |= {slot: csr_array_of(table) for slot, table in call.tables.items()}
    if call.maps is not None:
        if not all(isinstance(source, CsrArray) for source in call.maps.sources.values()):
            raise NotLocal("it follows an index array that is not a distributed matrix's")
        found |= call.maps.sources
    arrays = {slot: array for slot, array in found.items() if isinstance(array, CsrArray)}
    if len({array.matrix for array in arrays.values()}) > 1:
        raise NotLocal("it walks the rows of two matrices, other than for a plain product")
    roles = tuple(arrays[k].name if k in arrays else None for k in range(len(loop.arrays)))
    owners = [matrix.owner for matrix in call.matrices] + [a.matrix for a in arrays.values()]
    return CheckedCall(local_loop(call.kernel, roles, call.size < rows), arrays, owners)
