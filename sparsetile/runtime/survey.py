"""A quick look at the matrices and arrays that some values lead to. It runs none of their code."""

import functools
import itertools
from collections.abc import Iterable
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.formats.matrices import ARRAY_NAMES
from sparsetile.runtime.cells import contents

_DEEPEST, _MOST_OBJECTS, _MOST_PARTS = 5, 48, 48
_NUMBERS = {int, float, np.float64, np.int64, object, range}
_OPTIONS = {bool, str, type(None)}


class Survey:
    def __init__(self, values: Iterable[Any]) -> None:
        self.sizes: set[int] = set()
        """The rows and columns of the matrices."""
        self.matrices: list[Any] = []
        self.entries = self.items = self.indices = 0
        """Of the largest matrix, the largest array, and the largest array of integers."""
        self.length = 0
        """Of the longest list or dictionary."""
        self.is_partial = False
        """Whether it has passed over matrices, which may be of any size."""
        self.kinds: list[Any] = []
        """Values of the same kinds take the same paths, and about as long, in most functions."""
        self._seen: set[int] = set()
        for _ in range(_DEEPEST):
            if not (values := self._visit(values)):
                break

    @property
    def size(self) -> int:
        return max(self.entries, self.items)

    def _visit(self, values: Iterable[Any]) -> list[Any]:
        """Returns what they hold."""
        inner: list[Any] = []
        for value in values:
            kind: Any = type(value)
            if kind in _NUMBERS:
                continue
            if kind in _OPTIONS:
                self.kinds.append(value)
            elif kind is np.ndarray:
                self._array(value)
            elif id(value) not in self._seen and len(self._seen) < _MOST_OBJECTS:
                self._seen.add(id(value))
                self.kinds.append(value.__code__ if kind is FunctionType else kind)
                inner += self._parts(value, kind)
            elif id(value) not in self._seen:
                self.is_partial |= _role(kind) == _MATRIX
        return inner

    def _array(self, array: np.ndarray) -> None:
        size, dtype = array.size, array.dtype
        self.kinds += dtype, size.bit_length()
        self.items = max(self.items, size)
        if dtype.kind in "iu":
            self.indices = max(self.indices, size)

    def _parts(self, value: Any, kind: type) -> Iterable[Any]:
        if kind is tuple or kind is list or kind is dict:
            self.kinds.append(len(value).bit_length())
            self.length = max(self.length, len(value))
            is_long = len(value) > _MOST_PARTS
            items = value.values() if kind is dict else value
            if not is_long:
                return items
            first = next(iter(items))
            self.is_partial |= isinstance(first, sp.sparray | sp.spmatrix)
            return (first,)
        if kind is MethodType:
            return value.__self__, value.__func__
        if kind is FunctionType:
            named = map(value.__globals__.get, value.__code__.co_names)
            data = (each for each in named if not callable(each) and type(each) is not ModuleType)
            return *map(contents, value.__closure__ or ()), *(value.__defaults__ or ()), *data
        if kind is functools.partial:
            return value.func, *value.args, *value.keywords.values()
        if (role := _role(kind)) is _MATRIX:
            self._matrix(value)
        elif role is _SUBCLASS:
            self._array(np.asarray(value))
        elif role is _OBJECT:
            held = object.__getattribute__(value, "__dict__")
            return itertools.islice(held.values(), _MOST_PARTS)
        return ()

    def _matrix(self, matrix: Any) -> None:
        self.sizes.update(shape := matrix.shape)
        self.matrices.append(matrix)
        data = matrix.data if matrix.format in ARRAY_NAMES else None
        entries = data.size if type(data) is np.ndarray else shape[0]
        self.entries = max(self.entries, entries, 1)
        self.kinds += getattr(data, "dtype", None), entries.bit_length()


_MATRIX, _SUBCLASS, _OBJECT = range(3)


@functools.lru_cache(1024)
def _role(kind: Any) -> int | None:
    if issubclass(kind, sp.sparray | sp.spmatrix):
        return _MATRIX if kind.__module__.startswith("scipy.") else None
    if issubclass(kind, np.ndarray):
        return _SUBCLASS
    owner = next((base for base in kind.__mro__ if "__dict__" in vars(base)), None)
    is_stored = owner and type(vars(owner)["__dict__"]).__name__.endswith("_descriptor")
    return _OBJECT if is_stored and not issubclass(kind, type | ModuleType) else None
