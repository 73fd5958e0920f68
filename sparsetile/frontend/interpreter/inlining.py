"""Evaluate the user's small functions, such as `residual(x)`, within the calling statement."""

import ast
from collections.abc import Callable
from types import MethodType
from typing import Any, NamedTuple

from sparsetile.frontend.interpreter import assignments, callees
from sparsetile.frontend.interpreter.expressions import Evaluator, evaluator
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.kernels.ir.refusals import NotTileable

_DEEPEST = 8


class _Body(NamedTuple):
    """Assignments to local names, then a `return`: nothing that could have a side effect."""

    steps: list[Callable[[Frame], None]]
    result: Evaluator


def call(frame: Frame, called: Any, args: list[Any], given: dict[str, Any], text: str) -> Any:
    if type(called) is MethodType:
        called, args = called.__func__, [called.__self__, *args]
    if not callees.is_of_the_user(called) or frame.inlined >= _DEEPEST:
        raise NotTileable(f"it calls {text}")
    try:
        callee = callees.current_callee(frame, called)
    except NotTileable:
        raise NotTileable(f"it calls {text}") from None
    if _Body not in callee.derived:
        callee.derived[_Body] = _body_of(callee.scope)
    if (body := callee.derived[_Body]) is None:
        raise NotTileable(f"it calls {text}")
    try:
        values = callees.bound(callee, args, given, callees.defaults_of(frame, called))
        values = {name: assignments.bindable(frame, value) for name, value in values.items()}
        with callees.inside(frame, called, values):
            for step in body.steps:
                step(frame)
            return body.result(frame)
    except NotTileable as refusal:
        raise type(refusal)(f"it calls {text}, in which {refusal}") from None


def _body_of(scope: Scope) -> _Body | None:
    tree, code = scope.source.tree, scope.source.function.__code__
    *steps, last = tree.body
    steps = steps[ast.get_docstring(tree) is not None :]
    if code.co_cellvars or not isinstance(last, ast.Return):
        return None
    if not all(_sets_one_of(step, code.co_varnames) for step in steps):
        return None
    return _Body([assignments.action(scope, step) for step in steps], evaluator(scope, last.value))


def _sets_one_of(statement: ast.stmt, names: tuple[str, ...]) -> bool:
    match statement:
        case ast.Assign([ast.Name(name)]):
            return name in names
    return False
