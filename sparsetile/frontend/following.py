"""Follow calls outside the regions: the callee runs natively too, and hands over its own loops."""

import ast
import dis
import functools
import operator
import weakref
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from sparsetile.errors import TilingError
from sparsetile.frontend import resolving
from sparsetile.frontend.interpreter.callees import callee_of
from sparsetile.frontend.region import Region
from sparsetile.frontend.rewrite import CONTEXT, rewritten_code, with_code
from sparsetile.frontend.source import contains
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.runtime.context import Context

_PRODUCT_NAMES = {"dot", "matvec", "rmatvec", "matmul", "indptr"}
_DEEPEST = 2


class _Rewritten(NamedTuple):
    code: CodeType
    regions: list[Region]


_HAS_PRODUCT_LOOP: weakref.WeakKeyDictionary[CodeType, bool] = weakref.WeakKeyDictionary()


def follow(context: Context, called: Any, args: Any, keywords: Any) -> Callable[[], Any] | None:
    """The call of the rewritten callee, or None if that would lead to no loop worth having."""
    if called is operator.matmul:
        if (found := resolving.method_of_operator(called, *args)) is None:
            return None
        call = follow(context, *found, {})
        return call and functools.partial(_or_else, call, called, args)
    if resolving.is_decorated(called) and called._has_options:
        context.journal.reason = f"it calls {called.__name__}, which has its own options and report"
        return None
    function, args, keywords = resolving.resolved(called, args, keywords)
    if not resolving.may_step_into(function):
        return None
    if not context.steps_into(_has_product_loop(function), (function, *args, *keywords.values())):
        return None
    if (rewritten := _rewritten(function)) is None:
        return None
    inner = {CONTEXT: context.for_callee(rewritten.regions)}
    call = functools.partial(with_code(function, rewritten.code), *args, **keywords, **inner)
    return functools.partial(_then_doubt, call, context) if context.snapshot else call


def _or_else(call: Callable[[], Any], function: Any, args: Any) -> Any:
    result = call()
    return resolving.after_refusal(function, *args) if result is NotImplemented else result


def _then_doubt(call: Callable[[], Any], context: Context) -> Any:
    try:
        return call()
    finally:
        context.changes.will_write()  # for the rest of the caller's statement


def _rewritten(function: FunctionType) -> _Rewritten | None:
    try:
        callee = callee_of(function)
    except NotTileable:
        return None
    if _Rewritten not in callee.derived:
        source, found = callee.scope.source, None
        if contains(source.tree, ast.For, ast.While, ast.Call, ast.MatMult):
            try:
                found = _Rewritten(*rewritten_code(source, is_followed=True))
            except (TilingError, RecursionError):
                found = None
        callee.derived[_Rewritten] = found
    return callee.derived[_Rewritten]


def _has_product_loop(function: FunctionType, depth: int = _DEEPEST) -> bool:
    """Whether it has a loop and a product, or names a global function that does."""
    code = function.__code__
    if (found := _HAS_PRODUCT_LOOP.get(code)) is None:
        steps = [*dis.get_instructions(code)]
        loops = any("BACKWARD" in step.opname for step in steps)
        found = loops and (
            not _PRODUCT_NAMES.isdisjoint(code.co_names + code.co_varnames)
            or any(step.argrepr in ("@", "@=") for step in steps)
        )
        named = filter(resolving.may_step_into, map(function.__globals__.get, code.co_names))
        found = found or (depth > 0 and any(_has_product_loop(f, depth - 1) for f in named))  # type: ignore[arg-type]
        if found or depth == _DEEPEST:
            _HAS_PRODUCT_LOOP[code] = found
    return found
