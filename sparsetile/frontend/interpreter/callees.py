"""Functions in Python, as statements and explicit loops call them."""

import contextlib
import inspect
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from types import CellType, CodeType, FunctionType
from typing import Any

from sparsetile.errors import TilingError
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.source import source_of
from sparsetile.kernels.ir.refusals import NotTileable


@dataclass(frozen=True, eq=False)
class Callee:
    """All that follows from a function's code. It keeps no closure and no default alive."""

    scope: Scope
    signature: inspect.Signature
    """With None for each default."""
    names: tuple[str, ...]
    """Of its own variables. Their cells come first, then those of its closure."""
    derived: dict[Any, Any] = field(default_factory=dict)

    def cells(self, function: FunctionType, values: dict[str, Any]) -> list[CellType]:
        own = [CellType(values[name]) if name in values else CellType() for name in self.names]
        return [*own, *(function.__closure__ or ())]


class Opaque(NotTileable):
    """It runs code that we cannot see into."""

    remedy = "write that code in Python, in a file, or call it only in some iterations"


class Split(Opaque):
    """A part of the statement must be one of its own. Whoever cannot do that has a refusal."""

    def __init__(self, reason: str, node: Any = None) -> None:
        super().__init__(reason)
        self.node = node


class Enter(Split):
    """That part is a call."""

    operation: Any = None
    """If an operator makes it: that function, then its operands."""

    def __init__(
        self, text: str, function: FunctionType, callee: Callee, values: dict[str, Any]
    ) -> None:
        super().__init__(f"it calls {text}")
        self.function, self.callee, self.values = function, callee, values


_LIBRARIES = "numpy.", "scipy."
_CALLEES: weakref.WeakKeyDictionary[CodeType, dict[str, Callee | str]]
_CALLEES = weakref.WeakKeyDictionary()


def is_of_the_user(value: Any) -> bool:
    if type(value) is not FunctionType:
        return False
    module = f"{value.__globals__.get('__name__')}."
    return not module.startswith(_LIBRARIES)


def callee_of(function: FunctionType) -> Callee:
    code = function.__code__
    by_file = _CALLEES.setdefault(code, {})  # equal code in another file has other places
    if (found := by_file.get(code.co_filename)) is None:
        try:
            found = _callee_of(function)
        except TilingError as error:
            found = error.reason
        except RecursionError:
            found = "its code nests too deeply"
        by_file[code.co_filename] = found
    if isinstance(found, str):
        raise NotTileable(found)
    return found


def _callee_of(function: FunctionType) -> Callee:
    source, code = source_of(function), function.__code__
    empty = tuple(CellType() for _ in code.co_freevars)
    namespace = {k: v for k, v in function.__globals__.items() if inspect.ismodule(v)}
    bare = FunctionType(code.replace(), namespace, closure=empty)
    bare.__module__, bare.__defaults__ = function.__module__, (None,) * code.co_argcount
    keywords = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
    bare.__kwdefaults__ = dict.fromkeys(keywords)
    own = source.variables
    names = [*own, *code.co_freevars]
    closure = range(len(own), len(names))
    scope = Scope(replace(source, function=bare), source.tree.body, names, closure)
    return Callee(scope, inspect.signature(bare), own)


def current_callee(frame: Frame, function: FunctionType) -> Callee:
    frame.memory.attribute(function, "__code__")  # so that a replay notices other code
    return callee_of(function)


def defaults_of(frame: Frame, function: FunctionType) -> dict[str, Any]:
    code, memory = function.__code__, frame.memory
    values = memory.attribute(function, "__defaults__") or ()
    names = code.co_varnames[code.co_argcount - len(values) : code.co_argcount]
    found = {name: memory.item(values, k) for k, name in enumerate(names)}
    if code.co_kwonlyargcount:
        keywords = memory.attribute(function, "__kwdefaults__") or {}
        found |= {name: memory.item(keywords, name) for name in keywords}
    return found


def bound(callee: Callee, args: Any, keywords: Any, defaults: dict[str, Any]) -> dict[str, Any]:
    """The value of each parameter, in their order. None may be `*args` or `**keywords`."""
    for name, parameter in callee.signature.parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            raise NotTileable(f"it takes *{name}")
    return arguments_of(callee, args, keywords, defaults)


def arguments_of(callee: Callee, args: Any, keywords: Any, defaults: Any) -> dict[str, Any]:
    parameters = callee.signature.parameters
    try:
        given = defaults | callee.signature.bind(*args, **keywords).arguments
        for name, parameter in parameters.items():
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                given.setdefault(name, () if parameter.kind == parameter.VAR_POSITIONAL else {})
        return {name: given[name] for name in parameters}
    except (TypeError, KeyError):
        raise NotTileable("its arguments do not match its parameters") from None


@contextlib.contextmanager
def inside(frame: Frame, function: FunctionType, values: dict[str, Any]) -> Iterator[None]:
    """Let the frame evaluate the function's expressions, with these values of its locals."""
    outer = frame.cells, frame.namespace, frame.set_cells, frame.function
    frame.cells, frame.namespace = callee_of(function).cells(function, values), function.__globals__
    frame.set_cells, frame.function = set(), function
    try:
        yield
    finally:
        frame.cells, frame.namespace, frame.set_cells, frame.function = outer
