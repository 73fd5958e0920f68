"""Call a function on copies, to learn what it would do."""

import ast
import contextlib
import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetile.errors import TilingError
from sparsetile.runtime.context import Context, Limit, Log
from sparsetile.runtime.shadows import Shadows

Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class Trials:
    """`function` is the rewritten form of `tree`. The exceptions `endings` end a trial early."""

    def __init__(
        self,
        function: types.FunctionType,
        tree: ast.FunctionDef,
        arguments: Arguments,
        endings: tuple[type[BaseException], ...],
    ) -> None:
        self.function, self.endings = function, endings
        self.names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        self.arguments = _without_callbacks(function, _callback_names(tree), arguments)

    def run(
        self, context_for: Callable[[tuple[Any, ...], Log], Context], limit: Limit | None
    ) -> tuple[Log, Shadows]:
        """Without a limit, the run is dry: its loops are inspected and linked, but not run."""
        try:
            log, shadows = self._run(context_for, limit, Shadows(lends=True))
            if not log.met_read_only:
                return log, shadows
        except TilingError:
            raise
        except Exception:  # perhaps it writes to a matrix, so it needs its own
            pass
        return self._run(context_for, limit, Shadows(lends=False))

    def _run(self, context_for: Any, limit: Limit | None, shadows: Shadows) -> tuple[Log, Shadows]:
        log = Log(dry=limit is None, limit=limit)
        if limit:
            limit.restart()
        args, keywords = shadows.of(self.arguments)
        function = shadows.function(self.function, sorted(self.names))
        context = context_for((*args, *keywords.values()), log)
        with contextlib.suppress(*self.endings), np.errstate(**_without_warnings()):
            function(*args, **keywords, _sparsetile_=context)
        shadows.release()
        context.log = (
            None  # the log's calls refer to the context, and a cycle would outlive the plan
        )
        for launch in log.launches:  # let the copies go
            for call in (op.call for step in launch.steps for op in step.operations if op.call):
                call.inputs = call.outputs = []
        return log, shadows


def _without_warnings() -> dict[str, Any]:
    """Other settings stay, for they decide whether the loops are compiled."""
    return {kind: "ignore" for kind, action in np.geterr().items() if action == "warn"}


def _callback_names(tree: ast.FunctionDef) -> set[str]:
    """Names that the function calls, and never for a result."""
    nodes = list(ast.walk(tree))
    statements = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    calls = [
        (node.func.id, id(node) in statements)
        for node in nodes
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    ]
    return {name for name, _ in calls} - {name for name, is_statement in calls if not is_statement}


def _without_callbacks(function: Any, names: set[str], arguments: Arguments) -> Arguments:
    def given(name: Any, value: Any) -> Any:
        return _do_nothing if name in names and callable(value) else value

    args, keywords = arguments
    parameters = inspect.getfullargspec(function).args + [""] * len(args)
    return tuple(map(given, parameters, args)), {k: given(k, v) for k, v in keywords.items()}


def _do_nothing(*args: Any, **keywords: Any) -> None:
    pass
