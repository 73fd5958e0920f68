"""The user's own functions, as statements and explicit loops call them."""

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
    """All that follows from a function's code. It keeps none of the function's values alive."""

    scope: Scope
    signature: inspect.Signature
    """With None for each default."""
    derived: dict[Any, Any] = field(default_factory=dict)


_LIBRARIES = "numpy.", "scipy."
_CALLEES: weakref.WeakKeyDictionary[CodeType, dict[str, Callee]] = weakref.WeakKeyDictionary()


def is_of_the_user(value: Any) -> bool:
    if type(value) is not FunctionType:
        return False
    module = f"{value.__globals__.get('__name__')}."
    return not module.startswith(_LIBRARIES)


def callee_of(function: FunctionType) -> Callee:
    code = function.__code__
    by_file = _CALLEES.setdefault(code, {})  # equal code in another file has other places
    if code.co_filename not in by_file:
        try:
            source = source_of(function)
        except TilingError as error:
            raise NotTileable(error.reason) from None
        empty = tuple(CellType() for _ in code.co_freevars)
        bare = FunctionType(code.replace(), {}, closure=empty)
        bare.__defaults__ = (None,) * code.co_argcount
        keywords = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
        bare.__kwdefaults__ = dict.fromkeys(keywords)
        names = [*code.co_varnames, *code.co_freevars]
        scope = Scope(replace(source, function=bare), [], names, set())
        by_file[code.co_filename] = Callee(scope, inspect.signature(bare))
    return by_file[code.co_filename]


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
    """The value of each parameter, in their order."""
    parameters = callee.signature.parameters
    for name, parameter in parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            raise NotTileable(f"it takes *{name}")
    try:
        given = defaults | callee.signature.bind(*args, **keywords).arguments
        return {name: given[name] for name in parameters}
    except (TypeError, KeyError):
        raise NotTileable("its arguments do not match its parameters") from None


@contextlib.contextmanager
def inside(frame: Frame, function: FunctionType, values: dict[str, Any]) -> Iterator[None]:
    """Let the frame evaluate the function's expressions, with these values of its locals."""
    names = function.__code__.co_varnames
    cells = [CellType(values[name]) if name in values else CellType() for name in names]
    outer = frame.cells, frame.namespace, frame.set_cells, frame.function
    frame.cells, frame.namespace = [*cells, *(function.__closure__ or ())], function.__globals__
    frame.set_cells, frame.function = set(), function
    frame.inlined += 1
    try:
        yield
    finally:
        frame.cells, frame.namespace, frame.set_cells, frame.function = outer
        frame.inlined -= 1
