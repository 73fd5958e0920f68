"""The calls of a chain, which speak of whole matrices and vectors, as one rank runs them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsetile.kernels import ir, maps
from sparsetile.kernels.chain import Call, IterationOrder, Value
from sparsetile.kernels.formats.matrices import Matrix
from sparsetile.kernels.formats.patterns import Pattern
from sparsetile.mpi.halos import Halo
from sparsetile.mpi.loops import LocalLoop, NotLocal, local_loop
from sparsetile.mpi.matrices import CsrArray, DistributedMatrix


@dataclass(frozen=True, eq=False)
class CheckedCall:
    """A call that is known to be in scope."""

    loop: LocalLoop
    csr_arrays: dict[int, CsrArray]
    matrices: list[DistributedMatrix]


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


class LocalCalls:
    """For one halo. It keeps what the calls have in common."""

    def __init__(self, halo: Halo) -> None:
        self.size, self.numbers, self.extended = halo.size, halo.numbers, halo.matrices
        self._matrices: dict[Any, Matrix] = {}
        self._columns: dict[object, np.ndarray] = {}

    def of(
        self, call: Call, known: CheckedCall, local_value: Callable[[Value], Value], levels: Value
    ) -> Call:
        kernel, arrays = known.loop.kernel, known.csr_arrays
        inputs, outputs = (
            [None if v is None or k in arrays else local_value(v) for k, v in enumerate(values)]
            for values in (call.inputs, call.outputs)
        )
        tables = call.tables | {slot: self._table(array) for slot, array in arrays.items()}
        inputs.append(levels)
        if known.loop.needs_numbers:
            tables[len(inputs)] = self.numbers
            inputs.append(None)
        return replace(
            call,
            kernel=kernel,
            size=self.size,
            inputs=inputs,
            outputs=outputs + [None] * (len(inputs) - len(outputs)),
            scalars=[*call.scalars, call.size, 0],
            matrices=[*map(self._matrix, call.matrices)],
            tables=tables,
            maps=self._maps(known) if kernel.accesses.maps else None,
            iteration_order=IterationOrder.ANY,
            partials=[],
        )

    def _matrix(self, matrix: Matrix) -> Matrix:
        key = identity, _ = matrix.owner._identity, matrix.skips_diagonal
        if key not in self._matrices:
            extended, size = self.extended[identity], self.size
            indptr, indices, data = extended.rows
            self._matrices[key] = replace(
                matrix,
                shape=(size, size),
                entries=len(data),
                owner=extended,
                csr=lambda: (Pattern.trusted(indptr, indices, size), data),
            )
        return self._matrices[key]

    def _table(self, array: CsrArray) -> np.ndarray:
        identity = array.matrix._identity
        table = getattr(self.extended[identity].rows, array.name)
        if array.name != "indices":
            return table
        if identity not in self._columns:
            self._columns[identity] = self.numbers.astype(array.dtype)[table]
        return self._columns[identity]

    def _maps(self, known: CheckedCall) -> maps.Maps:
        kernel, size = known.loop.kernel, self.size
        identity = next(iter(known.csr_arrays.values())).matrix._identity
        rows = self.extended[identity].rows
        hosts = {slot: getattr(rows, array.name) for slot, array in known.csr_arrays.items()}
        tables = functools.partial(maps.tabulate, kernel.loop, kernel.accesses, [size], hosts, [])
        return maps.Maps((kernel, identity), len(rows.data), False, tables)
