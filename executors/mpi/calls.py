"""The calls of a chain, which speak of whole matrices and vectors, as one rank runs them."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsetile.executors.mpi.halos import Halo
from sparsetile.executors.mpi.loops import LocalLoop
from sparsetile.executors.mpi.matrices import MatrixShare
from sparsetile.kernels import maps
from sparsetile.kernels.backend.codegen import identity
from sparsetile.kernels.chain import Call, IterationOrder, Value
from sparsetile.kernels.formats.matrices import Matrix
from sparsetile.kernels.formats.patterns import Pattern
from sparsetile.kernels.ir.scalar_types import dtype_of

_JOINS = {"sum": np.add, "maximum": np.maximum, "minimum": np.minimum}
_JOINS |= {"max": np.fmax, "min": np.fmin}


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
        key = matrix_id, _ = matrix.owner._identity, matrix.skips_diagonal
        if key not in self._matrices:
            extended, size = self.extended[matrix_id], self.size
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
        matrix_id = array.matrix._identity
        table = getattr(self.extended[matrix_id].rows, array.name)
        if array.name != "indices":
            return table
        if matrix_id not in self._columns:
            self._columns[matrix_id] = self.numbers.astype(array.dtype)[table]
        return self._columns[matrix_id]

    def _maps(self, known: CheckedCall) -> maps.Maps:
        kernel, size = known.loop.kernel, self.size
        matrix_id = next(iter(known.csr_arrays.values())).matrix._identity
        rows = self.extended[matrix_id].rows
        hosts = {slot: getattr(rows, array.name) for slot, array in known.csr_arrays.items()}
        tables = functools.partial(maps.tabulate, kernel.loop, kernel.accesses, [size], hosts, [])
        return maps.Maps((kernel, matrix_id), len(rows.data), False, tables, {})


class Totals:
    """This rank's share of every reduction of some calls, as the bytes of one message."""

    def __init__(self, calls: list[Call]) -> None:
        self._cells = {
            call: [np.full(1, identity(r), dtype_of(r.type)) for r in call.kernel.loop.reductions]
            for call in calls
        }

    @contextlib.contextmanager
    def adding(self, calls: list[Call]) -> Iterator[None]:
        """Round a run of some batches of these calls. The other batches must count for nothing."""
        parts: list[Any] = []
        for call in calls:
            parts += zip(call.kernel.loop.reductions, call.partials, self._cells[call], strict=True)
        for reduction, partials, _ in parts:
            partials.fill(identity(reduction))
        yield
        with np.errstate(all="ignore"):
            for reduction, partials, cell in parts:
                join = _JOINS[reduction.kind]
                join(cell, join.reduce(partials, dtype=cell.dtype), out=cell)

    def made_up(self) -> dict[Call, list[np.ndarray]]:
        """In place of `of_ranks`, for a dry run."""
        return {call: [*map(np.ones_like, cells)] for call, cells in self._cells.items()}

    def message(self) -> list[np.ndarray]:
        return [cell.view(np.uint8) for cells in self._cells.values() for cell in cells]

    def of_ranks(self, messages: np.ndarray) -> dict[Call, list[np.ndarray]]:
        """For each call and reduction, the shares in these messages."""
        at = 0
        return {
            call: [
                messages[:, at : (at := at + cell.itemsize)].copy().view(cell.dtype).ravel()
                for cell in cells
            ]
            for call, cells in self._cells.items()
        }
