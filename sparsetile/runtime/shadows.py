"""Copies of a call's arguments, so that a plan can try the function without changing them."""

import copy
import types
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.matrices import ARRAY_NAMES
from sparsetile.kernels.patterns import frozen

_DEEPEST = 6
_SHARED = type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType


class Shadows:
    """Arrays are copied. Matrices are too big for that, so they become read-only if `lends`."""

    def __init__(self, lends: bool) -> None:
        self.lends = lends
        self.arrays: list[np.ndarray] = []
        self.matrices: list[Any] = []
        """The originals that were met."""
        self._made: dict[int, Any] = {}

    def of(self, value: Any, depth: int = 0) -> Any:
        if id(value) not in self._made:
            self._made[id(value)] = value if depth > _DEEPEST else self._copy(value, depth + 1)
        return self._made[id(value)]

    def release(self) -> None:
        self._made.clear()

    def _copy(self, value: Any, depth: int) -> Any:
        if isinstance(value, np.ndarray):
            self.arrays.append(value)
            return value.copy(order="K") if value.flags.writeable else value
        if sp.issparse(value):
            return self._matrix(value)
        if type(value) in (list, tuple):
            return type(value)(self.of(item, depth) for item in value)
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return value._make(self.of(item, depth) for item in value)
        if type(value) is dict:
            return {key: self.of(item, depth) for key, item in value.items()}
        if isinstance(value, _SHARED):
            return value
        try:
            self._made[id(value)] = twin = copy.copy(value)
        except Exception:  # such as a file or a lock
            return value
        if twin is not value:
            slots = (
                name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ())
            )
            for name in (*getattr(value, "__dict__", ()), *slots):
                if not name.startswith("__") and hasattr(value, name):
                    object.__setattr__(twin, name, self.of(getattr(value, name), depth))
        return twin

    def _matrix(self, matrix: Any) -> Any:
        self.matrices.append(matrix)
        self.arrays += (getattr(matrix, name) for name in ARRAY_NAMES.get(matrix.format, ()))
        if matrix.format not in ("csr", "csc", "bsr"):
            return copy.deepcopy(matrix)
        twin = copy.copy(matrix)
        for name in ARRAY_NAMES[matrix.format]:
            array = getattr(matrix, name)
            setattr(twin, name, frozen(array) if self.lends else array.copy())
        return twin
