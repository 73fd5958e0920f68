"""PETSc's binary files: matrices and vectors one after another, in big-endian numbers.

A file does not say how wide its integers and scalars are. The first class identifier shows the
one, and the other is whichever makes the objects end where the file does. Real doubles and
complex singles are equally wide, so only their values tell them apart.
"""

import struct
from functools import partial
from typing import IO

import numpy as np

from sparsetile import progress
from sparsetile.readers import assembly, memory, scalar_kinds
from sparsetile.readers.errors import ContentError
from sparsetile.readers.problem import Variable

_MATRIX, _VECTOR, _INDEX_SET = 1211216, 1211214, 1211218
_DENSE = -1  # in place of the number of entries
_SCALARS = ">f8", ">c16", ">f4"
_READINGS = {"real": ">f8", "complex": ">c8"}
_CUT_SHORT = "the PETSc file is truncated or damaged: an array is cut short"
_VECTOR_NAMES = "b", "x0"  # in the order of PETSc's own examples


def recognises(head: bytes) -> bool:
    return _integer_type(head) is not None


def variables(file: IO[bytes], wanted: str | None) -> dict[str, Variable]:
    """The matrices are A, A2 and so on, and the vectors b, x0, v3 and so on.

    If the `wanted` name starts with a key of `_READINGS`, so do all, and they are read that way.
    """
    data = memoryview(file.read())
    integer = _integer_type(bytes(data[:8])) or ""
    if (reading := (wanted or "").partition(".")[0]) in _READINGS:
        found = _walk(_Numbers(data, integer, _READINGS[reading]))
        return {f"{reading}.{name}": variable for name, variable in found.items()}
    errors = []
    for scalar in _SCALARS:
        try:
            found = _walk(numbers := _Numbers(data, integer, scalar))
        except ContentError as error:
            errors.append(error)
            continue
        if scalar == _READINGS["real"] and _are_complex(numbers.arrays):
            progress.remark("the PETSc file is read as complex singles")
            return _walk(_Numbers(data, integer, _READINGS["complex"]))
        return found
    raise errors[0]


def _are_complex(arrays: list[np.ndarray]) -> bool:
    verdict = scalar_kinds.are_complex_singles(arrays)
    if verdict is None:
        raise ContentError(
            "the PETSc file may hold real doubles or complex singles; choose with FILE:real or "
            "FILE:complex, or for a vector with FILE:real.b or FILE:complex.b"
        )
    return verdict


def _integer_type(head: bytes) -> str | None:
    for code, dtype in ((">i", ">i4"), (">q", ">i8")):
        if head.startswith(tuple(struct.pack(code, kind) for kind in (_MATRIX, _VECTOR))):
            return dtype
    return None


class _Numbers:
    def __init__(self, data: memoryview, integer: str, scalar: str) -> None:
        self.rest, self._integer, self._scalar = data, np.dtype(integer), np.dtype(scalar)
        self.arrays: list[np.ndarray] = []
        """The scalars that have been taken."""

    def integers(self, count: int) -> np.ndarray:
        return self._take(count, self._integer)

    def scalars(self, count: int) -> np.ndarray:
        values = self._take(count, self._scalar)
        # Once an array is followed by another object, its type of scalar is proved.
        if self._scalar.itemsize == 4 and not self.arrays and not self.rest and _are_halves(values):
            raise ContentError(_CUT_SHORT)
        self.arrays.append(values)
        return values

    def _take(self, count: int, dtype: np.dtype) -> np.ndarray:
        size = count * dtype.itemsize
        if not 0 <= size <= len(self.rest):
            raise ContentError(_CUT_SHORT)
        taken, self.rest = self.rest[:size], self.rest[size:]
        return np.frombuffer(taken, dtype)


def _are_halves(singles: np.ndarray) -> bool:
    """Doubles that are cut off half way fit as singles, but then every other one is 0 or noise."""
    sizes = np.abs(singles[1::2])
    is_noise = ~(sizes < 1e25) | ((sizes > 0) & (sizes < 1e-25))
    return len(sizes) > 1 and (not sizes.any() or is_noise.mean() > 0.1)


def _walk(numbers: _Numbers) -> dict[str, Variable]:
    matrices: list[Variable] = []
    vectors: list[Variable] = []
    while len(numbers.rest):
        kind, rows = numbers.integers(2).tolist()
        if kind == _MATRIX:
            matrices.append(_matrix(numbers, rows))
        elif kind == _VECTOR:
            vectors.append(_dense(numbers, rows, 1))
        elif kind == _INDEX_SET:
            numbers.integers(rows)
        else:
            raise ContentError(
                "the PETSc file is damaged, or holds more than matrices, vectors and index sets"
            )
    names = [*_VECTOR_NAMES, *(f"v{number}" for number in range(3, len(vectors) + 1))]
    found = {f"A{number}" if number > 1 else "A": A for number, A in enumerate(matrices, 1)}
    return found | dict(zip(names, vectors, strict=False))


def _matrix(numbers: _Numbers, rows: int) -> Variable:
    columns, entries = numbers.integers(2).tolist()
    if min(rows, columns) < 0:
        raise ContentError("the PETSc file is damaged: a matrix has a negative size")
    if entries == _DENSE:
        return _dense(numbers, rows, columns)
    arrays = numbers.integers(rows), numbers.integers(entries), numbers.scalars(entries)
    return Variable((rows, columns), True, partial(_load_sparse, (rows, columns), *arrays))


def _dense(numbers: _Numbers, rows: int, columns: int) -> Variable:
    values = numbers.scalars(rows * columns)
    memory.check_matrix((rows, columns), 0)
    load = partial(assembly.as_floats, values.reshape(rows, columns))
    return Variable((rows, columns), False, load)


def _load_sparse(
    shape: tuple[int, int], lengths: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> assembly.Matrix:
    pointers = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    columns = columns.astype(columns.dtype.newbyteorder("="))
    if len(columns) and not 0 <= columns.min() <= columns.max() < shape[1]:
        raise ContentError(f"a column index is outside the matrix's {shape[1]:,} columns")
    return assembly.from_columns(shape[::-1], pointers, columns, values).T
