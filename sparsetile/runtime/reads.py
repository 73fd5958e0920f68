"""The values that a run of a region read, and a quick test that the next would read the same."""

import functools
import weakref
from collections.abc import Callable
from types import CodeType, MethodType, ModuleType
from typing import Any

import numpy as np

from sparsetile.kernels.ir.scalar_types import NAME_OF_CLASS

CELL, GLOBAL, ATTRIBUTE, ITEM = range(4)
_PLAIN = {*NAME_OF_CLASS, str, range, type(None)}
_MOST_READS = 512

Reader = Callable[[Any, dict[str, Any]], list[Any] | None]


class Reads:
    """The values, each with the way to get it again."""

    def __init__(self) -> None:
        self.paths: dict[tuple[int, Any, Any], int] = {}
        self.values: list[Any] = []
        self.number_of: dict[int, int] = {}
        self.is_complete = True
        self.conditions: set[Callable[[], bool]] = set()
        """Further conditions that a replay must check."""

    def abandon(self) -> None:
        """No replay will be recorded, so keep nothing alive for it."""
        self.is_complete, self.values, self.number_of = False, [], {}

    def note(self, kind: int, base: Any, key: Any, value: Any) -> None:
        """A cell or a global with a `base` is that function's, not the region's."""
        if not self.is_complete:
            return
        if base is not None or kind >= ATTRIBUTE:
            if type(base) is tuple and is_plain(base):
                return
            base = self.number_of.get(id(base))
            self.is_complete &= base is not None and type(key) in (str, int)
        if self.is_complete and (kind, base, key) not in self.paths:
            if _is_known_by_identity(value):
                self.is_complete &= type(value) is not MethodType  # each read makes a new one
                self.number_of.setdefault(id(value), len(self.values))
            elif not is_plain(value):
                self.is_complete &= id(value) not in self.number_of
                self.number_of[id(value)] = len(self.values)
            self.paths[kind, base, key] = len(self.values)
            self.values.append(value)
            self.is_complete &= len(self.values) < _MOST_READS

    def reader(self) -> Reader:
        """A function of cells and globals: the values, or None if one differs. It may raise.

        It is written out as straight code, which takes half the time of a loop over the paths.
        """
        lines, constants = [], []

        def constant(value: Any) -> str:
            constants.append(value)
            return f"c{len(constants) - 1}"

        for number, ((kind, base, key), value) in enumerate(
            zip(self.paths, self.values, strict=True)
        ):
            v, key_name = f"v{number}", constant(key)
            cells = "cells" if base is None else f"v{base}.__closure__"
            namespace = "namespace" if base is None else f"v{base}.__globals__"
            path = {
                CELL: f"{cells}[{key_name}].cell_contents",
                GLOBAL: f"look_up({namespace}, {key_name})",
                ATTRIBUTE: f"getattr(v{base}, {key_name})",
                ITEM: f"v{base}[{key_name}]",
            }[kind]
            lines += [f"{v} = {path}", f"if {_differs(v, value, constant)}: return None"]
        lines += [f"if not {constant(condition)}(): return None" for condition in self.conditions]
        lines.append(f"return [{', '.join(f'v{k}' for k in range(len(self.values)))}]")
        return _reader_factory(tuple(lines), len(constants))(*constants)


def look_up(namespace: dict[str, Any], name: str) -> Any:
    if name in namespace:
        return namespace[name]
    builtins = namespace["__builtins__"]
    return (builtins if isinstance(builtins, dict) else vars(builtins))[name]


def is_plain(value: Any) -> bool:
    """Whether it cannot change, so that a run may have computed with it directly."""
    if type(value) is tuple:
        return all(map(is_plain, value))
    return type(value) in _PLAIN or isinstance(value, np.dtype)


def _is_known_by_identity(value: Any) -> bool:
    return callable(value) or type(value) in (ModuleType, CodeType)


def _differs(v: str, value: Any, constant: Callable[[Any], str]) -> str:
    """The test that the variable `v` cannot stand in for this value."""
    if is_plain(value):
        name = constant(value)
        return f"{v} is not {name} and not is_identical({v}, {name})"
    if _is_known_by_identity(value):
        try:  # a function may close over the very matrix whose end should free the replay
            return f"{v} is None or {v} is not {constant(weakref.ref(value))}()"
        except TypeError:
            return f"{v} is not {constant(value)}"
    # All that was learned of any other object is in the reads that start from it.
    tests = [f"type({v}) is not {constant(type(value))}"]
    if type(value) is np.ndarray:
        names = "shape", "strides", "dtype"
        tests += [f"{v}.{name} != {constant(getattr(value, name))}" for name in names]
    return " or ".join(tests)


def _is_identical(value: Any, other: Any) -> bool:
    """Equal values can give different results: 0.0 and -0.0, or (1,) and (1.0,)."""
    kind = type(value)
    if kind is not type(other):
        return False
    if kind is tuple:
        return len(value) == len(other) and all(map(_is_identical, value, other))
    if value != other:
        return False
    if kind is int or (isinstance(value, float) and value):
        return True
    return kind is range or repr(value) == repr(other)


@functools.lru_cache(256)
def _reader_factory(lines: tuple[str, ...], constants: int) -> Callable[..., Reader]:
    names = ", ".join(f"c{number}" for number in range(constants))
    body = "".join(f"        {line}\n" for line in lines)
    source = f"def factory({names}):\n    def read(cells, namespace):\n{body}    return read"
    namespace: dict[str, Any] = {"look_up": look_up, "is_identical": _is_identical}
    exec(source, namespace)
    return namespace["factory"]
