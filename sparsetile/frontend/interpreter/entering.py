"""Ask for a call of a function in Python. The flow graph makes it, as a statement of its own."""

import ast
import inspect
from typing import Any, NoReturn

from sparsetile.frontend import resolving
from sparsetile.frontend.interpreter import binding, callees
from sparsetile.frontend.interpreter.callees import Enter, Opaque
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.source import contains
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.runtime.survey import Survey

_DEEPEST = 2 * 64  # each call adds two lists of variables
_LONG_CALL = 200
_VARIADIC = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


def enter(frame: Frame, function: Any, args: list[Any], given: Any, text: str) -> NoReturn:
    session = frame.session
    if not resolving.may_step_into(function) or len(session.variables.stack) > _DEEPEST:
        raise Opaque(f"it calls {text}")
    if is_fruitless(frame) and not Survey([function, *args, *given.values()]).entries:
        raise Opaque(f"it calls {text}")
    try:
        callee = callees.current_callee(frame, function)
    except NotTileable as refusal:
        raise Opaque(f"it calls {text}, and {refusal}") from None
    if not (session.has_all_rows or _is_alike_on_all_ranks(frame, callee)):
        raise Opaque(f"it calls {text}")
    code = function.__code__
    is_variadic, count = code.co_flags & _VARIADIC, code.co_argcount
    args = [
        (binding.bindable if k < count else binding.actual)(session, a) for k, a in enumerate(args)
    ]
    if len(args) == count and not (given or is_variadic or code.co_kwonlyargcount):
        values = dict(zip(callee.names, args, strict=False))
    else:
        hold = binding.actual if code.co_flags & inspect.CO_VARKEYWORDS else binding.bindable
        given = {name: hold(session, value) for name, value in given.items()}
        values = callees.arguments_of(callee, args, given, callees.defaults_of(frame, function))
    raise Enter(text, function, callee, values)


def _is_alike_on_all_ranks(frame: Frame, callee: callees.Callee) -> bool:
    """Only a formula is. Any other function may test the rank, and must be one break for all."""
    tree = callee.scope.source.tree
    *steps, last = tree.body[ast.get_docstring(tree) is not None :] or tree.body
    is_formula = isinstance(last, ast.Return) and all(isinstance(s, ast.Assign) for s in steps)
    has_result = not isinstance(frame.session.statement.plain.node, ast.Expr)
    return is_formula and has_result and not contains(tree, ast.IfExp, ast.BoolOp)


def operate(frame: Frame, operation: Any, method: Any, args: list[Any]) -> NoReturn:
    try:
        function, args, given = resolving.resolved(method, args, {})
        enter(frame, function, args, given, getattr(function, "__qualname__", "an operator"))
    except Enter as call:
        call.operation = operation
        raise


def is_fruitless(frame: Frame) -> bool:
    """Whether this is a call that has queued nothing, and has had a graph break or run for long.

    A callback that draws or saves is one. To follow it into its library would only cost time.
    """
    session, caller = frame.session, frame.caller
    if caller is None or session.emitted > caller.emitted or session.context.is_strict:
        return False
    balance = session.balance
    return balance.breaks > caller.breaks or balance.statements > caller.statements + _LONG_CALL
