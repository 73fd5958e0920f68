"""What a trial may use as it is: constants, streams of messages, and the code of libraries."""

import datetime
import decimal
import enum
import functools
import io
import logging
import os
import pathlib
import re
import sys
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

_SCALARS = frozenset(
    {type(None), bool, int, float, complex, str, bytes}
    | {np.dtype(code).type for code in np.typecodes["All"] if code not in "OV"}
)
_CONSTANTS = (
    *(range, type(...), type(NotImplemented), types.CodeType, types.GenericAlias, types.UnionType),
    *(np.dtype, np.number, np.bool_, np.datetime64, np.character, np.finfo, np.iinfo, np.ufunc),
    *(datetime.date, datetime.time, datetime.timedelta, datetime.tzinfo, decimal.Decimal),
    *(pathlib.PurePath, re.Pattern, logging.Logger),
    *(types.MethodDescriptorType, types.WrapperDescriptorType, types.GetSetDescriptorType),
)
# By name, because they are private, or their packages are optional or slow to import.
_CONSTANT_NAMES = {
    *("_ArrayFunctionDispatcher", "cython_function_or_method", "fortran", "SuperLU"),
    *("_tuplegetter", "itemgetter", "attrgetter", "Intracomm", "float_info", "cKDTree", "KDTree"),
}
_CONSTANT_MODULES = {"typing", "typing_extensions", "sparsetile.options", "mpi4py.MPI"}
_STANDARD_LIBRARY = pathlib.Path(os.__file__).parent
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8


def is_atom(value: Any) -> bool:
    """A quick test for the constants that large containers are full of."""
    return type(value) in _SCALARS or (type(value) is tuple and holds_only_scalars(value))


def holds_only_scalars(items: Any) -> bool:
    return _SCALARS.issuperset(map(type, items))


def is_native(kind: type) -> bool:
    """Whether the class is written in C, and so may hold more than its attributes show."""
    return not kind.__flags__ & _HEAP_TYPE or bool(kind.__flags__ & _IMMUTABLE_TYPE)


class Sharing:
    """`namespace` is that of the decorated function. Its package is the user's, wherever it is."""

    def __init__(self, namespace: Mapping[str, Any]) -> None:
        own = _package_of(namespace)
        # Our own code must know their classes, so it cannot work on copies of those.
        self._package = None if own in ("numpy", "scipy") else own
        self._library_classes: dict[int, tuple[type, bool]] = {}

    def allows(self, value: Any) -> bool:
        kind = type(value)
        if kind is object or value is sys.stdout or value is sys.stderr:
            return not issubclass(kind, io.StringIO)
        if issubclass(kind, type):  # `except` and `match` need the real ones
            return issubclass(value, BaseException | enum.Enum) or self.is_library_class(value)
        if issubclass(kind, enum.Enum):
            parts = value._value_ if type(value._value_) is tuple else (value._value_,)
            return all(is_atom(part) or self.allows(part) for part in parts)
        if issubclass(kind, types.ModuleType):
            return self.is_library(vars(value))
        if kind is types.FunctionType:  # a local one may close over the user's arrays
            is_public = "<" not in value.__qualname__ and self._is_in_library(value)
            return is_public and self.is_library(value.__globals__)
        if kind is types.BuiltinFunctionType:
            return value.__self__ is None or self.allows(value.__self__)
        if kind.__module__.startswith("numba.") and callable(value):  # it freezes what it names
            return True
        is_constant = (
            issubclass(kind, _CONSTANTS)
            or kind.__name__ in _CONSTANT_NAMES
            or kind.__module__ in _CONSTANT_MODULES
        )
        return is_constant and (self._is_in_library(kind) or is_native(kind))

    def is_library(self, namespace: Mapping[str, Any]) -> bool:
        package, file = _package_of(namespace), namespace.get("__file__")
        if package in ("sparsetile", self._package):
            return package == "sparsetile"
        return _is_installed(file) if type(file) is str else package in sys.stdlib_module_names

    def is_library_class(self, kind: type) -> bool:
        if id(kind) not in self._library_classes:
            found: Any = sys.modules.get(kind.__module__)
            for name in kind.__qualname__.split("."):
                found = getattr(found, "__dict__", {}).get(name)
            answer = is_native(kind) or (found is kind and self._is_in_library(kind))
            self._library_classes[id(kind)] = kind, answer
        return self._library_classes[id(kind)][1]

    def _is_in_library(self, definition: Any) -> bool:
        return self.is_library(getattr(sys.modules.get(definition.__module__), "__dict__", {}))


def _package_of(namespace: Mapping[str, Any]) -> str:
    return str(namespace.get("__name__")).partition(".")[0]


@functools.cache
def _is_installed(file: str) -> bool:
    path = pathlib.Path(file)
    is_package = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return is_package or path.is_relative_to(_STANDARD_LIBRARY)
