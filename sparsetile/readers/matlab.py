"""The numeric arrays of a MAT file.

Version 4 is read by SciPy. Versions 5 to 7 are not, because one damaged type tag makes
`scipy.io.loadmat` crash the interpreter. Version 7.3 is HDF5, with every array transposed.
"""

import contextlib
import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io

from sparsetile.kernels.support.extras import require
from sparsetile.readers import assembly, memory
from sparsetile.readers.errors import ContentError, decoding
from sparsetile.readers.problem import Variable
from sparsetile.readers.streams import Stream

_HEADER_BYTES = 128
_V5_MARKS, _V73_MARKS = (b"\0\1IM", b"\1\0MI"), (b"\0\2IM", b"\2\0MI")
_ELEMENT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_ELEMENT_TYPES |= {12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED = 14, 15
_STRUCT_CLASS, _SPARSE_CLASS, _DENSE_CLASSES = 2, 5, range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_DEEPEST_STRUCT = 4

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def recognises(head: bytes) -> bool:
    return head[124:128] in (*_V5_MARKS, *_V73_MARKS) or _is_v4(head)


@contextlib.contextmanager
def variables(stream: Stream) -> Iterator[dict[str, Variable]]:
    """They can be loaded until the block ends."""
    version, file = stream.head[124:128], stream.random_access()
    if version in _V73_MARKS:
        h5py = require("h5py", "hdf5", "reading a MAT v7.3 file")
        with decoding("MAT v7.3 file"), h5py.File(file, "r") as root:
            yield dict(_walk_hdf5(root, ""))
    else:
        yield _variables_v5(file) if version in _V5_MARKS else _variables_v4(file)


def _is_v4(head: bytes) -> bool:
    """It has no signature: only the header of its first variable."""
    if len(head) <= 20:
        return False
    for byte_order, first_kind in (("<", 0), (">", 1000)):
        kind, _, _, imaginary, name_bytes = struct.unpack_from(f"{byte_order}5I", head)
        if 0 <= kind - first_kind < 60 and imaginary < 2 and 1 < name_bytes <= 64:
            return True
    return False


def _variables_v4(file: IO[bytes]) -> dict[str, Variable]:
    # From memory, a header that claims too much gets a short read and not a huge buffer.
    with decoding("MAT v4 file"), warnings.catch_warnings(action="error"):
        arrays = scipy.io.loadmat(io.BytesIO(file.read()), spmatrix=False)
    return {
        name: Variable(array.shape, not isinstance(array, np.ndarray), partial(_checked, array))
        for name, array in arrays.items()
        if array.ndim == 2 and array.dtype.kind in "iufc"
    }


def _checked(array: Any) -> assembly.Matrix:
    memory.check_matrix(array.shape, 0)
    return array


class _Elements:
    """A run of tagged elements, read in order."""

    def __init__(self, data: memoryview, byte_order: str) -> None:
        self.rest, self.byte_order = data, byte_order

    def take(self) -> tuple[int, memoryview]:
        if len(self.rest) < 8:
            raise ContentError("the MAT file is truncated or damaged: an element is missing")
        kind, size = struct.unpack_from(f"{self.byte_order}II", self.rest)
        if kind >> 16:  # up to four bytes share the tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        else:
            start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(self.rest)):
            raise ContentError("the MAT file is truncated or damaged: an element is cut short")
        payload, self.rest = self.rest[start : start + size], self.rest[end:]
        return kind, payload

    def inside(self, data: memoryview) -> "_Elements":
        return _Elements(data, self.byte_order)

    def numbers(self, bytes_if_length: int | None = None) -> np.ndarray:
        kind, payload = self.take()
        if kind not in _ELEMENT_TYPES:
            raise ContentError(f"the MAT file is damaged: {kind} is not a type of number")
        element = "u1" if len(payload) == bytes_if_length else _ELEMENT_TYPES[kind]
        with decoding("MAT file"):
            return np.frombuffer(payload, self.byte_order + element)

    def counts(self, at_least: int) -> list[int]:
        numbers = self.numbers()
        if len(numbers) < at_least or numbers.dtype.kind == "f" or numbers.min() < 0:
            raise ContentError("the MAT file is damaged: an array has no valid size")
        return numbers.tolist()


def _variables_v5(file: IO[bytes]) -> dict[str, Variable]:
    data = memoryview(file.read())
    elements = _Elements(data[_HEADER_BYTES:], "<" if data[126:128] == b"IM" else ">")
    found: dict[str, Variable] = {}
    while len(elements.rest):
        kind, payload = elements.take()
        if kind == _COMPRESSED:
            kind, payload = elements.inside(_inflate(payload, elements.byte_order)).take()
        if kind != _ARRAY:
            raise ContentError("the MAT file is damaged: it holds something that is no variable")
        found.update(_walk(elements.inside(payload), ()))
    return found


def _inflate(payload: memoryview, byte_order: str) -> memoryview:
    with decoding("MAT file"):
        tag = zlib.decompressobj().decompress(payload[:4096], 8)
        size = 8 + struct.unpack(f"{byte_order}II", tag)[1]
        memory.check_bytes(2 * size, "unpacking a variable")
        inflater = zlib.decompressobj()
        data = inflater.decompress(payload, size + 8)
    if not inflater.eof:  # so the checksum was not reached
        raise ContentError("the MAT file is damaged: a variable does not end where it should")
    return memoryview(data)


def _walk(array: _Elements, path: tuple[str, ...]) -> Iterator[tuple[str, Variable]]:
    """Text, cells and objects are passed over. Only at the top does an array name itself."""
    if not len(array.rest):
        return
    flags = array.counts(1)[0]
    array_class = flags & 0xFF
    if array_class not in (_STRUCT_CLASS, _SPARSE_CLASS, *_DENSE_CLASSES):
        return
    shape = tuple(array.counts(2))
    own_name = _name(array.take()[1])
    path = path or (own_name,)
    if len(shape) != 2 or not path[0]:
        return
    if array_class != _STRUCT_CLASS:
        sparse = array_class == _SPARSE_CLASS
        body, load = array.rest, _load_sparse if sparse else _load_dense
        yield (
            ".".join(path),
            Variable(shape, sparse, lambda: load(array.inside(body), shape, flags)),
        )
    elif shape == (1, 1) and len(path) < _DEEPEST_STRUCT:
        width, names = max(array.counts(1)[0], 1), array.take()[1]
        for start in range(0, len(names), width):
            field = array.inside(array.take()[1])
            yield from _walk(field, (*path, _name(names[start : start + width])))


def _name(padded: memoryview) -> str:
    return bytes(padded).partition(b"\0")[0].decode(errors="replace")


def _load_values(array: _Elements, flags: int, count: int, stored: int) -> np.ndarray:
    # MATLAB writes the values of a logical sparse matrix as bytes, but tags them as doubles.
    parts = [array.numbers(bytes_if_length=stored if flags & _LOGICAL_FLAG else None)]
    if flags & _COMPLEX_FLAG:
        parts.append(array.numbers())
    if not all(count <= len(part) <= stored for part in parts):
        raise ContentError("the MAT file is damaged: an array's values do not match its size")
    parts = [assembly.as_floats(part[:count]) for part in parts]
    return np.column_stack(parts).view(complex)[:, 0] if len(parts) == 2 else parts[0]


def _load_dense(array: _Elements, shape: tuple[int, int], flags: int) -> assembly.Matrix:
    count = math.prod(shape)
    memory.check_matrix(shape, 0)
    return _load_values(array, flags, count, count).reshape(shape, order="F")


def _load_sparse(array: _Elements, shape: tuple[int, int], flags: int) -> assembly.Matrix:
    rows, pointers = array.numbers(), array.numbers()
    if not len(pointers) or pointers.dtype.kind == "f" or pointers[-1] < 0:
        raise ContentError("the MAT file is damaged: a matrix has no valid pointers")
    count = int(pointers[-1])  # there may be room for more
    values = _load_values(array, flags, count, max(len(rows), 1))
    return assembly.from_columns(shape, pointers, rows[:count], values)


def _walk_hdf5(group: Any, scope: str) -> Iterator[tuple[str, Variable]]:
    for name in group:
        item = group[name]
        matlab_class = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode()
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            yield scope + name, Variable(shape, True, partial(_load_hdf5_sparse, item, shape))
        elif matlab_class == "struct" and hasattr(item, "keys"):
            if scope.count(".") + 1 < _DEEPEST_STRUCT:
                yield from _walk_hdf5(item, f"{scope}{name}.")
        elif matlab_class.startswith(_NUMERIC_CLASSES) and item.ndim == 2:
            yield scope + name, Variable(item.shape[::-1], False, partial(_load_hdf5, item))


def _load_hdf5(dataset: Any) -> np.ndarray:
    memory.check_bytes(2 * dataset.nbytes, f"the array {dataset.name}")
    values = dataset[()].T
    if values.dtype.names:
        pairs = np.stack([values["real"], values["imag"]], axis=-1)
        return np.ascontiguousarray(pairs, float).view(complex)[..., 0]
    return values


def _load_hdf5_sparse(group: Any, shape: tuple[int, int]) -> assembly.Matrix:
    pointers = _load_hdf5(group["jc"])
    if "ir" not in group:  # a matrix of zeros
        return assembly.from_columns(shape, pointers, np.empty(0, int), np.empty(0))
    rows, values = (_load_hdf5(group[name])[: int(pointers[-1])] for name in ("ir", "data"))
    return assembly.from_columns(shape, pointers, rows, values)
