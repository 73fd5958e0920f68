"""The calls of a chain, which speak of whole matrices and vectors, as one rank runs them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsetile.executors.mpi.halos import Halo
from sparsetile.executors.mpi.loops import LocalLoop
from sparsetile.executors.mpi.matrices import MatrixShare
from sparsetile.kernels import maps
from sparsetile.kernels.chain import Call, IterationOrder, Value
from sparsetile.kernels.formats.matrices import Matrix
from sparsetile.kernels.formats.patterns import Pattern


@dataclass(frozen=True, eq=False)
class CheckedCall:
    """A call that is known to be in scope."""

    loop: LocalLoop
    csr_arrays: dict[int, Any]
    """By slot: the indptr, indices or data of a whole matrix, with its `matrix` and `name`."""
    matrices: list[MatrixShare]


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

    def _table(self, array: Any) -> np.ndarray:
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
        return maps.Maps((kernel, identity), len(rows.data), False, tables, {})
