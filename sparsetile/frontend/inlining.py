"""Evaluate the user's small functions, such as `residual(x)`, within the calling statement."""

import ast
import inspect
import weakref
from collections.abc import Callable
from dataclasses import replace
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

from sparsetile.errors import TilingError
from sparsetile.frontend import assignments
from sparsetile.frontend.expressions import Evaluator, evaluator
from sparsetile.frontend.frame import Frame, Scope
from sparsetile.frontend.source import source_of_helper
from sparsetile.runtime.signals import NotTileable

_DEEPEST = 8


class _Body(NamedTuple):
    """Assignments to local names, then a `return`: nothing that could have a side effect."""

    signature: inspect.Signature
    steps: list[Callable[[Frame], None]]
    result: Evaluator


_BODIES: weakref.WeakKeyDictionary[CodeType, _Body | None] = weakref.WeakKeyDictionary()


def call(frame: Frame, called: Any, args: list[Any], given: dict[str, Any], text: str) -> Any:
    if type(called) is MethodType:
        called, args = called.__func__, [called.__self__, *args]
    if type(called) is not FunctionType or frame.inlined >= _DEEPEST or _is_of_a_library(called):
        raise NotTileable(f"it calls {text}")
    code = called.__code__
    if code not in _BODIES:
        _BODIES[code] = _body_of(called)
    if (body := _BODIES[code]) is None:
        raise NotTileable(f"it calls {text}")
    defaults = zip(code.co_varnames[: code.co_argcount][::-1], (called.__defaults__ or ())[::-1])  # noqa: B905
    values = dict(defaults) | (called.__kwdefaults__ or {})
    values |= body.signature.bind(*args, **given).arguments
    cells = [
        CellType(assignments.bindable(frame, values[name])) if name in values else CellType()
        for name in code.co_varnames
    ]
    outer = frame.cells, frame.namespace, frame.set_cells
    frame.cells, frame.namespace = [*cells, *(called.__closure__ or ())], called.__globals__
    frame.set_cells, frame.session.is_pure = set(), False
    frame.inlined += 1
    try:
        for step in body.steps:
            step(frame)
        return body.result(frame)
    except NotTileable as refusal:
        raise type(refusal)(f"it calls {text}, in which {refusal}") from None
    finally:
        frame.cells, frame.namespace, frame.set_cells = outer
        frame.inlined -= 1


def _is_of_a_library(function: FunctionType) -> bool:
    return str(function.__module__).partition(".")[0] in ("numpy", "scipy", "sparsetile")


def _body_of(function: FunctionType) -> _Body | None:
    code = function.__code__
    if code.co_cellvars or code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS):
        return None
    try:
        source = source_of_helper(function)
    except TilingError:
        return None
    *steps, last = source.tree.body
    steps = steps[ast.get_docstring(source.tree) is not None :]
    if not (isinstance(last, ast.Return) and all(_sets_a_local(s, code) for s in steps)):
        return None
    # The scope is of a twin without the closure, whose arrays must not outlive the function.
    empty = tuple(CellType() for _ in code.co_freevars)
    source = replace(source, function=FunctionType(code.replace(), {}, closure=empty))
    scope = Scope(source, [], [*code.co_varnames, *code.co_freevars], set())
    signature = inspect.signature(function, follow_wrapped=False)
    # The defaults belong to the function, and might keep its arrays alive.
    bare = (
        p if p.default is p.empty else p.replace(default=None)
        for p in signature.parameters.values()
    )
    return _Body(
        signature.replace(parameters=list(bare)),
        [assignments.action(scope, step) for step in steps],
        evaluator(scope, last.value),
    )


def _sets_a_local(statement: ast.stmt, code: CodeType) -> bool:
    match statement:
        case ast.Assign([ast.Name(name)]):
            return name in code.co_varnames
    return False
