"""How to copy the user's functions, classes and modules, which hold data too."""

import abc
import dis
import functools
import types
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from sparsetile.frontend.source import codes_in
from sparsetile.planning.replicas.objects import Recipe, ReplicaOf
from sparsetile.planning.replicas.sharing import Sharing
from sparsetile.runtime import cells

_CACHED: Any = type(functools.cache(len))
# Hooks that a copied class must lack: they would free the original's resources, or register it.
_LEFT_OUT = {"__del__", "__init_subclass__", "__dict__", "__weakref__", "__abstractmethods__"}
_CODE = types.FunctionType, staticmethod, classmethod, property
# By name, because their modules import this one.
_USERS_PARTS = {"Compiled": ("function", "rewritten"), "Plan": ("_compiled", "_bound")}


@dataclass(eq=False)
class _Namespace:
    """A module's variables. Only those that some code names are worth copying."""

    variables: dict[str, Any]
    named: set[str] = field(default_factory=set)
    is_exposed: bool = False
    """Whether the module is a value, so that any attribute in any code may be one of them."""


class Definitions:
    def __init__(self, sharing: Sharing) -> None:
        self._sharing = sharing
        self._namespaces: dict[int, _Namespace] = {}
        self.attributes: set[str] = set()
        """The names of all that the code met so far may look up."""
        self._replicas: list[types.ModuleType] = []

    @staticmethod
    def covers(value: Any) -> bool:
        return issubclass(type(value), (type, types.ModuleType, types.FunctionType))

    def named_values(self) -> Iterator[Any]:
        """The values of the modules' variables that the code met so far may use."""
        for space in self._namespaces.values():
            names = space.named | self.attributes if space.is_exposed else space.named
            yield from (space.variables[name] for name in sorted(names & space.variables.keys()))

    def release(self) -> None:
        """Functions and their globals form cycles, which would keep the copied arrays."""
        for module in self._replicas:
            vars(module).clear()

    def recipe_for(self, value: Any) -> Recipe | None:
        kind = type(value)
        if kind is types.FunctionType:
            return self.function(value)
        if kind is _Namespace:
            return self._variables(value.variables)
        if issubclass(kind, types.ModuleType):
            (space := self._namespace(vars(value))).is_exposed = True
            return Recipe(lambda module: module, (space,))
        if issubclass(kind, type):
            return _class(value)
        if kind is types.CellType:
            return _cell(value)
        if kind is types.MethodType:
            return Recipe(kind, (value.__func__, value.__self__))
        if kind in (types.BuiltinMethodType, types.MethodWrapperType):
            return Recipe(lambda owner: getattr(owner, value.__name__), (value.__self__,))
        if kind in (staticmethod, classmethod):
            return Recipe(kind, (value.__func__,))
        if kind is property:
            return Recipe(kind, (value.fget, value.fset, value.fdel))
        if kind is _CACHED:  # with an empty cache
            return Recipe(functools.lru_cache(**value.cache_parameters()), (value.__wrapped__,))
        if names := users_parts(kind):
            return _with_replicas(value, names)
        return None

    def function(self, function: Any, source: types.CodeType | None = None) -> Recipe:
        """`source` is the code as it was written, for the function on trial."""
        is_users = source is not None or not self._sharing.is_library(function.__globals__)
        space = self._namespace(function.__globals__) if is_users else None
        if space is not None:
            variables, attributes = _names(source or function.__code__)
            space.named |= variables
            self.attributes |= attributes

        def make(module: Any, *closure: types.CellType) -> types.FunctionType:
            namespace = function.__globals__ if module is None else vars(module)
            replica = types.FunctionType(
                function.__code__, namespace, function.__name__, None, closure
            )
            replica.__qualname__, replica.__module__ = function.__qualname__, function.__module__
            return replica

        parts = function.__defaults__, function.__kwdefaults__, vars(function)

        def fill(replica: Any, of: ReplicaOf) -> None:
            replica.__defaults__, replica.__kwdefaults__, replica.__dict__ = map(of, parts)

        return Recipe(make, (space, *(function.__closure__ or ())), parts, fill)

    def _namespace(self, variables: dict[str, Any]) -> _Namespace:
        return self._namespaces.setdefault(id(variables), _Namespace(variables))

    def _variables(self, variables: dict[str, Any]) -> Recipe:
        own = {name: item for name, item in variables.items() if _is_pythons(name, item)}

        def make() -> types.ModuleType:
            self._replicas.append(module := types.ModuleType(""))
            vars(module).update(own)
            return module

        def fill(module: types.ModuleType, of: ReplicaOf) -> None:
            vars(module).update({name: of(variables[name]) for name in variables.keys() - own})

        return Recipe(make, fill=fill)


def _is_pythons(name: Any, item: Any) -> bool:
    """Such as `__slots__`, `__builtins__` and `__dataclass_fields__`."""
    return str(name)[:2] == str(name)[-2:] == "__" and not issubclass(type(item), _CODE)


def _class(kind: type) -> Recipe:
    members = {
        name: item
        for name, item in vars(kind).items()
        if name not in _LEFT_OUT and name != "_abc_impl"
        if type(item) is not types.MemberDescriptorType
    }
    own = {name: item for name, item in members.items() if _is_pythons(name, item)}
    rest = {name: item for name, item in members.items() if name not in own}

    def make(meta: Any, *bases: type) -> type:
        new: Any = abc.ABCMeta.__new__ if issubclass(meta, abc.ABCMeta) else type.__new__
        return new(meta, kind.__name__, bases, own | {"__qualname__": kind.__qualname__})

    def fill(replica: type, of: ReplicaOf) -> None:
        for name, item in rest.items():
            type.__setattr__(replica, name, of(item))

    return Recipe(make, (type(kind), *kind.__bases__), rest.values(), fill)


def _cell(cell: types.CellType) -> Recipe:
    value = cells.contents(cell)
    return Recipe(types.CellType, (), (value,), lambda replica, of: cells.fill(replica, of(value)))


def users_parts(kind: type) -> tuple[str, ...]:
    """The attributes through which a decorated function or a plan reaches the user's data."""
    is_ours = kind.__module__.startswith("sparsetile.")
    return _USERS_PARTS.get(kind.__name__, ()) if is_ours else ()


def _with_replicas(value: Any, names: tuple[str, ...]) -> Recipe:
    """The other attributes, such as the inspections, are shared."""

    def make(*parts: Any) -> Any:
        replica = object.__new__(type(value))
        vars(replica).update(vars(value) | dict(zip(names, parts, strict=True)))
        return replica

    return Recipe(make, [getattr(value, name) for name in names])


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that the code may use, and the attributes. A string may be either."""
    variables, attributes = set[str](), set[str]()
    for each in codes_in(code):
        strings = {constant for constant in each.co_consts if type(constant) is str}
        keywords = (name for names in each.co_consts if type(names) is tuple for name in names)
        attributes |= {*each.co_names, *strings, *(k for k in keywords if type(k) is str)}
        steps = dis.get_instructions(each)
        variables |= {s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        if "globals" in each.co_names:
            variables |= strings
    return frozenset(variables), frozenset(attributes)
