"""Call a function on copies, to learn what it would do."""

import ast
import contextlib
import inspect
import linecache
import traceback
import types
import warnings
from pathlib import PurePath
from typing import Any

import numpy as np

from sparsetile.compiled import Compiled
from sparsetile.errors import TilingError
from sparsetile.executors.journal import Journal, Note
from sparsetile.executors.log import Limit, Log, TrialOver
from sparsetile.frontend.interpreter.frame import DryRunOver
from sparsetile.frontend.source import Source
from sparsetile.kernels.backend.switch import JIT_IS_DISABLED, is_jit_disabled
from sparsetile.options import Options
from sparsetile.planning.replicas.copier import Replicas
from sparsetile.planning.replicas.withheld import TrialStopped
from sparsetile.runtime.snapshot import Snapshot

Arguments = tuple[tuple[Any, ...], dict[str, Any]]
_ENDINGS = DryRunOver, TrialOver


class Trials:
    """Calls of a function, as it is now, on copies of these arguments."""

    def __init__(self, compiled: Compiled, arguments: Arguments) -> None:
        self.compiled, self.function = compiled, compiled.refreshed()
        tree = compiled.tree
        self.source = Source(self.function, tree, lines=[]).code_of(tree)
        """The function as it was written. Rewriting has moved its loops out of its code."""
        self.written = _written_modules(tree, self.function)
        self.arguments = _without_callbacks(self.function, _callback_names(tree), arguments)

    def run(
        self, options: Options, limit: Limit | None = None, snapshot: Snapshot | None = None
    ) -> tuple[Log, Replicas]:
        """Without a limit, the run is dry: its loops are inspected and linked, but not run."""
        if is_jit_disabled():
            return Log(reason=JIT_IS_DISABLED), Replicas(shares_matrices=False)
        try:
            log, replicas = self._run(options, limit, snapshot, Replicas(shares_matrices=True))
            if not log.met_read_only:
                return log, replicas
        except TilingError:
            raise
        except Exception:  # perhaps it writes to a matrix, so it needs its own
            pass
        return self._run(options, limit, snapshot, Replicas(shares_matrices=False))

    def _run(
        self, options: Options, limit: Limit | None, snapshot: Snapshot | None, replicas: Replicas
    ) -> tuple[Log, Replicas]:
        log = Log(dry=limit is None, limit=limit)
        if limit:
            limit.restart()
        try:
            copies = replicas.of_call(self.function, self.source, self.arguments, self.written)
            with copies as (function, (args, keywords)):
                context = self.compiled.context(options, (*args, *keywords.values()), snapshot, log)
                try:
                    with contextlib.suppress(*_ENDINGS), np.errstate(**_without_warnings()):
                        context.call(function, args, keywords)
                finally:  # the log's calls refer to the context, and a cycle would outlive the plan
                    context.log, context.changes.log, context.journal = None, None, Journal()
        except TrialStopped as stop:
            self._note_stop(log, stop)
        for launch in log.launches:  # let the copies go
            for call in (op.call for step in launch.steps for op in step.operations if op.call):
                call.inputs = call.outputs = []
        return log, replicas

    def _note_stop(self, log: Log, stop: TrialStopped) -> None:
        code = self.function.__code__
        frames = traceback.walk_tb(stop.__traceback__)
        lines = [line for frame, line in frames if frame.f_code.co_filename == code.co_filename]
        line = lines[-1] if lines else code.co_firstlineno
        place = f"{PurePath(code.co_filename).name}:{line}"
        text = linecache.getline(code.co_filename, line).strip()
        log.reason = f"planning stopped at {place}: {stop}"
        log.notes[place, text] = Note(f"planning stops here, and a real call goes on: {stop}")
        log.synced = True  # what follows may change a matrix, so the plan takes no snapshot
        if not log.is_planning:
            warnings.warn(f"a timed run on copies stopped at {place}: {stop}", stacklevel=2)


def _written_modules(tree: ast.FunctionDef, function: types.FunctionType) -> list[Any]:
    """The modules among the globals whose attributes the function sets or deletes."""
    targets = (n for n in ast.walk(tree) if isinstance(n, ast.Attribute))
    bases = (n.value for n in targets if not isinstance(n.ctx, ast.Load))
    values = (function.__globals__.get(n.id) for n in bases if isinstance(n, ast.Name))
    return [value for value in values if type(value) is types.ModuleType]


def _without_warnings() -> dict[str, Any]:
    """Other settings stay, for they decide whether the loops are compiled."""
    return {kind: "ignore" for kind, action in np.geterr().items() if action == "warn"}


def _callback_names(tree: ast.FunctionDef) -> set[str]:
    """Names that the function calls, and never for a result."""
    nodes = list(ast.walk(tree))
    statements = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    calls: Any = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    return {c.func.id for c in calls} - {c.func.id for c in calls if id(c) not in statements}


def _without_callbacks(function: Any, names: set[str], arguments: Arguments) -> Arguments:
    def given(name: Any, value: Any) -> Any:
        return _do_nothing if name in names and callable(value) else value

    args, keywords = arguments
    parameters = inspect.getfullargspec(function).args + [""] * len(args)
    return tuple(map(given, parameters, args)), {k: given(k, v) for k, v in keywords.items()}


def _do_nothing(*args: Any, **keywords: Any) -> None:
    pass
