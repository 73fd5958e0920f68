"""The user's arrays and matrices while a chain uses them, and how they overlap."""

from collections.abc import Callable, Hashable
from ctypes import addressof, c_char
from dataclasses import replace
from typing import Any

import numpy as np

from sparsetile.kernels.chain import Value
from sparsetile.kernels.maps import Maps
from sparsetile.kernels.matrices import ARRAY_NAMES, WHOLE, Csr, Matrix, matrix_of
from sparsetile.kernels.scalar_types import NAME_OF_DTYPE
from sparsetile.runtime.context import Context
from sparsetile.runtime.signals import NotTileable, OutOfDate

_OVERLAP_EFFORT: Any = 1000
_first_byte: Any = c_char.from_buffer


class Vector:
    """Stands for one NumPy array: the user's `home`, or one that the plain function would make."""

    __slots__ = ("home", "value")

    def __init__(self, value: Value, home: np.ndarray | None = None) -> None:
        self.value, self.home = value, home

    @property
    def is_ahead(self) -> bool:
        """Whether its value has not been written to an array yet."""
        return self.home is None or self.value.host is not self.home


def overlap(first: Any, second: Any) -> bool:
    return np.may_share_memory(first, second) and np.may_share_memory(
        first, second, _OVERLAP_EFFORT
    )


class Operands:
    def __init__(self, context: Context, prints: dict[int, tuple[np.ndarray, Hashable]]) -> None:
        self.context = context
        self.homes: dict[Hashable, Vector] = {}
        self.watched: dict[int, np.ndarray] = {}
        """Arrays that queued calls read in place, or that an inspection stands for."""
        self.prints = prints
        self.trusts_snapshot = True
        """Until plain Python has run between the loops, and perhaps changed a matrix."""
        self.anchors: list[Any] = []
        self.diagonals: dict[Hashable, tuple[tuple[np.ndarray, ...], Any]] = {}
        self.maps: dict[Hashable, Maps] = {}
        self._by_identity: dict[int, Vector] = {}
        self._matrices: dict[Hashable, tuple[Any, Matrix]] = {}

    def known(self, array: np.ndarray) -> Vector | None:
        return self._by_identity.get(id(array)) or self.homes.get(memory_key(array))

    def admit(self, array: np.ndarray) -> Vector:
        if array.dtype not in NAME_OF_DTYPE:
            raise NotTileable(f"arrays of {array.dtype} are not supported")
        if not array.ndim or not array.size:
            raise NotTileable("an array is empty, or has no axis")
        self.check_current(array)
        vector = Vector(Value(array.shape, array.dtype, array), array)
        self.homes[memory_key(array)] = self._by_identity[id(array)] = vector
        return vector

    def keep_only(self, vectors: Any) -> None:
        self.homes = {key: vector for key, vector in self.homes.items() if vector in vectors}
        self._by_identity = {id(vector.home): vector for vector in self.homes.values()}

    def is_behind(self, array: np.ndarray) -> bool:
        return any(v.is_ahead and overlap(array, v.home) for v in self.homes.values())

    def check_current(self, array: np.ndarray) -> None:
        if self.is_behind(array):
            raise OutOfDate("it reads part of an array that the tiles are changing")

    def check_unshared(self, array: np.ndarray, own: Vector | None = None) -> None:
        if not array.flags.writeable:
            raise NotTileable("it writes to a read-only array")
        others = [vector.home for vector in self.homes.values() if vector is not own]
        if any(overlap(array, other) for other in (*others, *self.watched.values())):
            raise OutOfDate("it writes to memory that the tiles use under another name")

    def watch(self, array: np.ndarray) -> None:
        if id(array) not in self.watched:
            self.check_current(array)
            self.watched[id(array)] = array

    def fingerprint(self, array: np.ndarray) -> Hashable:
        self.watch(array)
        if id(array) not in self.prints:
            if not self.trusts_snapshot:
                self.context.verify_snapshot(array)
            self.prints[id(array)] = array, self.context.fingerprint(array)
        return self.prints[id(array)][1]

    def scipy_matrix(
        self, matrix: Any, transposed: bool, read: Callable[[Any, str], Any]
    ) -> Matrix:
        """`read` gets an attribute, and notes that it did."""
        if (id(matrix), transposed) not in self._matrices:
            if transposed:
                found = self.scipy_matrix(matrix, False, read).transposed()
            else:
                source = (
                    matrix if read(matrix, "format") in ARRAY_NAMES else read(matrix, "tocsr")()
                )
                arrays = tuple(read(source, name) for name in ARRAY_NAMES[source.format])
                found = self._matrix(source.format, arrays, read(source, "shape"), matrix)
            self._matrices[id(matrix), transposed] = matrix, found
        return self._matrices[id(matrix), transposed][1]

    def csr_matrix(
        self, arrays: tuple[np.ndarray, ...], shape: tuple[int, int], kept: int
    ) -> Matrix:
        key = *map(id, arrays), shape, kept
        if key not in self._matrices:
            if kept == WHOLE:
                found = self._matrix("rows", arrays, shape, arrays[-1])
            else:
                found = self.csr_matrix(arrays, shape, WHOLE).part(kept)
            self._matrices[key] = arrays, found
        return self._matrices[key][1]

    def diagonal(self, arrays: tuple[np.ndarray, ...], rows: int, summed: bool) -> Any:
        key = *map(id, arrays), rows, summed
        if key not in self.diagonals:
            indptr, indices, data = arrays
            for array in arrays:
                self.fingerprint(array)
            indptr = indptr if len(indptr) == rows + 1 else indptr[: rows + 1]
            self.diagonals[key] = arrays, self.context.diagonal_of(indptr, indices, data, summed)
        return self.diagonals[key][1]

    def _matrix(self, kind: str, arrays: tuple[np.ndarray, ...], shape: Any, owner: Any) -> Matrix:
        if len(shape) != 2 or not all(shape) or arrays[-1].dtype not in NAME_OF_DTYPE:
            raise NotTileable(f"a matrix of {arrays[-1].dtype} and shape {shape} is not supported")
        found = matrix_of(kind, arrays, [*map(self.fingerprint, arrays)], shape, owner)
        # The next matrix may be built on this one's indices, and then only needs packing.
        self.anchors += (_base(arrays[-2]),) if kind == "rows" else (_base(arrays[-2]), owner)
        context = self.context

        def checked_csr() -> Csr:
            if (axes := arrays[-1].ndim) != {"bsr": 3, "dia": 2}.get(kind, 1):
                raise ValueError(f"the data of a {kind} matrix cannot have {axes} axes")
            context.check_unchanged(arrays)
            return found.csr()

        return replace(found, csr=checked_csr)


def address_of(array: np.ndarray) -> int:
    """Of a contiguous array. `array.ctypes` takes three times as long."""
    try:
        return addressof(_first_byte(array))
    except TypeError:  # it is read-only
        return array.ctypes.data


def _base(array: np.ndarray) -> np.ndarray:
    return array.base if type(array.base) is np.ndarray else array


def memory_key(array: np.ndarray) -> tuple[Any, ...]:
    return array.ctypes.data, array.shape, array.strides, array.dtype, array.flags.writeable
