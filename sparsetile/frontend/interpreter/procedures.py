"""Calls whose result is not used. Unlike those in an expression, they may change or show things."""

import ast
from collections.abc import Callable
from types import BuiltinFunctionType
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter import arrays, calls, expressions, harmless, stores
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.interpreter.lookups import is_constant
from sparsetile.kernels.ir.scalar_types import UFUNCS


def procedure(scope: Scope, node: ast.Call) -> Callable[[Frame], Any]:
    parts, text = expressions.call_parts(scope, node), ast.unparse(node.func)

    def run(frame: Frame) -> Any:
        head, method, args, given = parts(frame)
        owner, name, function = (head, method, None) if method else (None, None, head)
        if type(function) is BuiltinFunctionType:
            owner, name = function.__self__, function.__name__
        if _has_acted(frame, owner, name, function, args, given):
            return None
        return expressions.make_call(node, text, frame, head, method, args, given)

    return run


def _has_acted(frame: Frame, owner: Any, name: Any, function: Any, args: Any, given: Any) -> bool:
    session, values = frame.session, (*args, *given.values())
    if name == "append" and type(owner) is list and not given and len(args) == 1:
        stores.append(frame, owner, *args)
    elif name == "fill" and arrays.is_queued(session, (owner,)) and is_constant(values):
        if given or len(args) != 1:
            return False
        arrays.assign(session, owner, *args)
    elif function is np.copyto and len(args) == 2 and not given and arrays.is_queued(session, args):
        arrays.update(session, "positive", *args)
    elif type(function) is np.ufunc and function in UFUNCS and given.keys() <= {"out"}:
        if len(values) != function.nin + 1:
            return False
        arrays.update(session, UFUNCS[function], values[-1], *values[:-1])
    elif not frame.is_in_try and (output := harmless.output_of(frame, function, args)):
        show, shown = output
        if not is_constant((*shown, *given.values())) or (given and show is not function):
            return False
        if show is not None:
            frame.note("prints in order, each time that a tiled stretch ends")
            frame.memory.print(calls.with_keywords(show, given), *shown, *given.values())
            frame.memory.will_change(getattr(show, "__self__", None))
    else:
        return False
    return True
