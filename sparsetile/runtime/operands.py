"""Matrices, diagonals and index tables made from the user's arrays, valid until the next sync."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsetile.executors.interrupts import Abort
from sparsetile.kernels.formats import matrices
from sparsetile.kernels.formats.matrices import ARRAY_NAMES, WHOLE, Csr, Matrix, Source
from sparsetile.kernels.formats.validation import checked_matrix
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.kernels.ir.scalar_types import NAME_OF_DTYPE
from sparsetile.kernels.maps import Maps
from sparsetile.runtime.arrays import memory_key
from sparsetile.runtime.memory import UserMemory
from sparsetile.runtime.speculation import attempted


class Operands:
    def __init__(self, memory: UserMemory) -> None:
        self.memory, self.context = memory, memory.context
        self.anchors: list[Any] = []
        self.diagonals: dict[Hashable, tuple[tuple[np.ndarray, ...], Any]] = {}
        self.maps: dict[Hashable, Maps] = {}
        self.adjoined: dict[int, Any] = {}
        """The `LinearOperator`s whose adjoints have been made, by their identities."""
        self._matrices: dict[Hashable, tuple[Any, Matrix]] = {}
        self._made: dict[Hashable, Any] = {}

    def made(self, key: Hashable, make: Callable[[], Any], most: int = 16) -> Any:
        """An array or matrix of the interpreter's own, from constants and watched arrays."""
        if key not in self._made:
            if len(self._made) >= most:
                raise OutOfDate("it makes a new array or matrix each time, and they fill memory")
            self.memory.reads.is_complete = False
            self._made[key] = attempted(make)
        return self._made[key]

    def scipy_matrix(self, matrix: Any, transposed: bool) -> Matrix:
        read, key = self.memory.attribute, (id(matrix), transposed)
        if key not in self._matrices:
            held = matrix if read(matrix, "format") in ARRAY_NAMES else read(matrix, "tocsr")()
            arrays = tuple(read(held, name) for name in ARRAY_NAMES[held.format])
            source, shape = Source(held.format, arrays), read(held, "shape")
            if transposed and held.format in matrices.TRANSPOSED:
                source, shape = matrices.transposed(source), shape[::-1]
            same = source.format, shape, *map(memory_key, source.arrays)  # as each `A.T` is
            if same not in self._matrices:
                self._matrices[same] = source, self._matrix(source, shape, matrix)
            found = self._matrices[same][1]
            if transposed and held.format not in matrices.TRANSPOSED:
                found = self.scipy_matrix(self.made(key, lambda: _transposed(held, found)), False)
            self._matrices[key] = matrix, found
        return self._matrices[key][1]

    def csr_matrix(
        self, arrays: tuple[np.ndarray, ...], shape: tuple[int, int], kept: int
    ) -> Matrix:
        key = *map(id, arrays), shape, kept
        if key not in self._matrices:
            if kept == WHOLE:
                found = self._matrix(Source("rows", arrays), shape, arrays[-1])
            else:
                found = self.csr_matrix(arrays, shape, WHOLE).part(kept)
            self._matrices[key] = arrays, found
        return self._matrices[key][1]

    def diagonal(self, arrays: tuple[np.ndarray, ...], rows: int, summed: bool) -> Any:
        key = *map(id, arrays), rows, summed
        if key not in self.diagonals:
            indptr, indices, data = arrays
            for array in arrays:
                self.memory.fingerprint(array)
            indptr = indptr if len(indptr) == rows + 1 else indptr[: rows + 1]
            self.diagonals[key] = (
                arrays,
                self.memory.changes.diagonal_of(indptr, indices, data, summed),
            )
        return self.diagonals[key][1]

    def _matrix(self, source: Source, shape: Any, owner: Any) -> Matrix:
        kind, arrays, changes = source.format, source.arrays, self.memory.changes
        if len(shape) != 2 or not all(shape) or arrays[-1].dtype not in NAME_OF_DTYPE:
            raise NotTileable(f"a matrix of {arrays[-1].dtype} and shape {shape} is not supported")
        for array in arrays:
            self.memory.watch(array)
        found = matrices.matrix_of(source, shape, changes.fingerprint, owner)
        # The next matrix may be built on this one's indices, and then only needs packing.
        self.anchors += (_base(arrays[-2]),) if kind == "rows" else (_base(arrays[-2]), owner)

        def checked_csr() -> Csr:
            if (axes := arrays[-1].ndim) != {"bsr": 3, "dia": 2}.get(kind, 1):
                raise ValueError(f"the data of a {kind} matrix cannot have {axes} axes")
            changes.check_unchanged(arrays)
            return found.csr()

        fastmath, threads = self.context.settings.fastmath, self.context.tiling.threads
        return replace(found, csr=checked_csr, fastmath=fastmath, threads=threads)


def _transposed(matrix: Any, own: Matrix) -> Any:
    """SciPy follows the indices unchecked."""
    try:
        checked_matrix(matrix)
    except ValueError:
        try:
            own.csr()
        except (IndexError, ValueError) as error:
            raise Abort(error) from None
    return matrix.transpose()


def _base(array: np.ndarray) -> np.ndarray:
    return array.base if isinstance(array.base, np.ndarray) else array
