"""Which of the user's objects can be used without running any of the user's code."""

import types
import weakref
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
_LIBRARY_VALUES = np.dtype, np.finfo, np.iinfo, np.generic, slice, range
_BUILT_IN = "__class__", "__name__"
_HARMLESS_DESCRIPTORS = {"member_descriptor", "_tuplegetter", "function", "method_descriptor"}
_HARMLESS_DESCRIPTORS |= {
    "staticmethod",
    "classmethod",
    "TiledFunction",
    "_ArrayFunctionDispatcher",
}


def is_stored_attribute(base: Any, name: str) -> bool:
    """Whether getting it runs no code. That includes a method, which is only bound."""
    kind = type(base)
    if _forwards(kind):
        return False
    if issubclass(kind, _LIBRARY_VALUES):
        return True
    if kind is super:
        after = base.__self_class__.__mro__
        owners = after[after.index(base.__thisclass__) + 1 :]
    else:
        owners = base.__mro__ if issubclass(kind, type) else kind.__mro__
    for owner in owners:
        if name in owner.__dict__:
            member = type(owner.__dict__[name])
            if not hasattr(member, "__get__") or member.__name__ in _HARMLESS_DESCRIPTORS:
                return True
            is_overruled = not hasattr(member, "__set__") and name in own_attributes(base)
            return name in _BUILT_IN or (is_overruled and not issubclass(kind, type))
    return name in _BUILT_IN or name in own_attributes(base)


def _forwards(kind: type) -> bool:
    return isinstance(kind.__getattribute__, types.FunctionType) or kind in weakref.ProxyTypes


def own_attributes(base: Any) -> Any:
    """Its dictionary, found without any `__getattr__`."""
    try:
        return base.__getattribute__("__dict__")
    except (AttributeError, TypeError):  # the latter for a class
        return {}


def is_plain_method(base: Any, name: str) -> bool:
    return type(getattr(type(base), name, None)) is types.FunctionType and is_stored_attribute(
        base, name
    )


def lacks_attribute(base: Any, name: str, ignores_fallback: bool = False) -> bool:
    """Whether it is sure to lack it. `__getattr__` is the fallback."""
    kind = type(base)
    if _forwards(kind) or issubclass(kind, type | super):
        return False
    names = (name,) if ignores_fallback else (name, "__getattr__")
    return not any(
        n in each for n in names for each in (own_attributes(base), *map(vars, kind.__mro__))
    )


def is_known_matrix_class(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("scipy", "sparsetile")


def is_of_sparse_matrices(module: str) -> bool:
    """Whether it is a module of `scipy.sparse` itself, and not of its solvers or graph methods."""
    is_subpackage = module.startswith(("scipy.sparse.linalg", "scipy.sparse.csgraph"))
    return module.startswith("scipy.sparse.") and not is_subpackage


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
    if is_of_sparse_matrices(kind.__module__) or isinstance(value, np.dtype):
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
