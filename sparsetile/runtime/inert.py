"""Which of the user's objects can be used without running any of the user's code."""

import types
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.ir.scalar_types import NAME_OF_CLASS

_INERT = {*NAME_OF_CLASS, str, type(None), range, slice, type, sp.csr_array, sp.csr_matrix}
_IN_ANY_CLASS = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__annotations__", "__slots__"),
    *("__firstlineno__", "__static_attributes__", "__init__", "__repr__", "__str__"),
    *("__slotnames__", "__abstractmethods__", "_abc_impl"),
}
_FEW_ITEMS = 16


def is_stored_attribute(base: Any, name: str) -> bool:
    """Whether getting it runs no code."""
    kind = type(base)
    if isinstance(kind.__getattribute__, types.FunctionType):
        return False
    member = getattr(kind, name, None)
    if hasattr(member, "__get__"):
        return type(member).__name__ in ("member_descriptor", "_tuplegetter")
    return member is not None or name in getattr(base, "__dict__", ())


def is_known_matrix_class(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("scipy", "sparsetile")


def overrides_scipy(kind: type) -> bool:
    """Whether a subclass of a SciPy matrix replaces something, and so may have its own product."""
    known = [base for base in kind.__mro__ if is_known_matrix_class(base)]
    added = (base for base in kind.__mro__ if not any(base in k.__mro__ for k in known))
    names = {name for base in added for name in vars(base)} - _IN_ANY_CLASS
    return any(hasattr(base, name) for base in known for name in names)


def is_inert(value: Any, attributes: tuple[str, ...] = (), depth: int = 2) -> bool:
    """Whether `value.first.second` runs only libraries' code, also as an operand or if indexed."""
    kind = type(value)
    if kind is np.ndarray:
        return not value.dtype.hasobject
    if kind in _INERT and not (kind is type and attributes):
        return True
    if kind.__module__.startswith("scipy.sparse._") or isinstance(value, np.dtype):
        return True
    if attributes:
        if kind is list and attributes == ("append",):
            return True
        name, rest = attributes[0], attributes[1:]
        return is_stored_attribute(value, name) and is_inert(getattr(value, name, None), rest)
    if kind in (list, tuple, dict) and depth and len(value) <= _FEW_ITEMS:
        items = value.values() if kind is dict else value
        return all(is_inert(item, (), depth - 1) for item in items)
    return False
