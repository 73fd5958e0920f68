"""Copies of all that a call can reach, so that a plan can try the function and change nothing."""

import copy
import functools
import io
import types
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.matrices import ARRAY_NAMES
from sparsetile.kernels.patterns import frozen
from sparsetile.runtime.session import UNBOUND, contents
from sparsetile.runtime.signals import TrialOver

_DEEPEST = 24
_SHARED = (
    *(type, types.ModuleType, types.FunctionType, io.IOBase),
    *(int, float, complex, str, bytes, np.generic),
)
_GENERATORS = np.random.Generator, np.random.RandomState


class Shadows:
    """Arrays are copied. Matrices are too big for that, so they become read-only if `lends`."""

    def __init__(self, lends: bool) -> None:
        self.lends = lends
        self.arrays: list[np.ndarray] = []
        self.matrices: list[Any] = []
        """The originals that were met."""
        self._made: dict[int, tuple[Any, Any]] = {}

    def of(self, value: Any, depth: int = 0) -> Any:
        if isinstance(value, _SHARED) or depth > _DEEPEST:
            return value
        if id(value) not in self._made:
            self._made[id(value)] = value, self._copy(value, depth + 1)
        return self._made[id(value)][1]

    def function(self, function: types.FunctionType, names: Iterable[str]) -> types.FunctionType:
        """With copies of its defaults, of the variables it closes over, and of these globals."""
        namespace = dict(function.__globals__)
        namespace |= {name: self.of(namespace[name]) for name in names if name in namespace}
        closure = tuple(
            types.CellType() if value is UNBOUND else types.CellType(self.of(value))
            for value in map(contents, function.__closure__ or ())
        )
        defaults = self.of(function.__defaults__)
        twin = types.FunctionType(function.__code__, namespace, None, defaults, closure)
        twin.__kwdefaults__ = self.of(function.__kwdefaults__)
        return twin

    def release(self) -> None:
        self._made.clear()

    def _copy(self, value: Any, depth: int) -> Any:
        of = functools.partial(self.of, depth=depth)
        if hasattr(type(value), "_shadow"):  # distributed arguments copy themselves
            return value._shadow()
        if isinstance(value, np.ndarray):
            self.arrays.append(value)
            return value.copy(order="K") if value.flags.writeable else value
        if sp.issparse(value):
            return self._matrix(value)
        if isinstance(value, tuple):
            kind: Any = type(value)
            make = tuple if kind is tuple else getattr(kind, "_make", None)
            return make(map(of, value)) if make else value
        if isinstance(value, types.MethodType):
            return types.MethodType(value.__func__, of(value.__self__))
        if isinstance(value, types.BuiltinMethodType):
            owner = of(value.__self__)
            return value if owner is value.__self__ else getattr(owner, value.__name__)
        if isinstance(value, functools.partial):
            return functools.partial(of(value.func), *of(value.args), **of(value.keywords))
        if isinstance(value, _GENERATORS):
            return copy.deepcopy(value)
        if isinstance(value, Iterator):
            return _Untouched()
        return self._object(value, of)

    def _object(self, value: Any, of: Any) -> Any:
        if hasattr(type(value), "__del__"):  # the end of a copy would release what it holds
            return value
        try:
            twin = copy.copy(value)
        except Exception:  # such as a lock
            return value
        self._made[id(value)] = value, twin
        if twin is value:
            return value
        if isinstance(value, list | deque | dict):
            for key, item in list(value.items() if isinstance(value, dict) else enumerate(value)):
                twin[key] = of(item)
        slots = (name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ()))
        for name in (*getattr(value, "__dict__", ()), *slots):
            if not name.startswith("__") and hasattr(value, name):
                object.__setattr__(twin, name, of(getattr(value, name)))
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


class _Untouched:
    """Stands for an iterator, whose items are the real call's to take."""

    def __iter__(self) -> "_Untouched":
        return self

    def __next__(self) -> Any:
        raise TrialOver
