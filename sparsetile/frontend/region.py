"""A run of statements that holds loops: replay it if it can be replayed, or else interpret it."""

import ast
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.executors.interrupts import Abort, Interrupts
from sparsetile.frontend.control.flow import flow_graph
from sparsetile.frontend.control.statements import Exits, Statement
from sparsetile.frontend.interpreter import inlining
from sparsetile.frontend.interpreter.frame import DryRunOver, Frame, Scope, traps_floating_point
from sparsetile.frontend.source import Source
from sparsetile.runtime import replay
from sparsetile.runtime.cells import contents
from sparsetile.runtime.context import Context
from sparsetile.runtime.speculation import Rollback


class Region:
    def __init__(
        self, source: Source, body: list[ast.stmt], names: list[str], global_names: set[str]
    ) -> None:
        self.scope, self.body = Scope(source, body, names, global_names), body
        self.is_last = False

    @functools.cached_property
    def first(self) -> Statement | None:
        return flow_graph(self.scope, self.body, Exits(None))

    def run(self, context: Context, names: Callable[[], Any]) -> tuple[Any] | None:
        # Python sorts the cells of a closure by name, as the scope does.
        cells, namespace = names.__closure__ or (), names.__globals__
        may_replay = context.may_replay() and not traps_floating_point()
        if may_replay and replay.replayed(self, context, cells, namespace):
            return None
        try:
            with Interrupts() as interrupts:
                session = context.open_session(list(cells), interrupts)
                return self._interpret(
                    context, Frame(list(cells), namespace, session, inlining.call)
                )
        except Abort as abort:
            error = abort.cause
        try:
            raise error
        finally:
            del error  # the traceback would hold the user's arrays in a cycle

    def _interpret(self, context: Context, frame: Frame) -> Any:
        session = frame.session
        first = self.first
        for name, value in zip(self.scope.cell_of, map(contents, frame.cells), strict=True):
            if type(value) is np.ndarray:
                session.sizes.update(value.shape[: name in self.scope.set_names])
            elif sp.issparse(value):
                session.sizes.update(value.shape)
        try:
            usage = _follow(frame, first)
        except BaseException:
            session.give_up()
            raise
        if session.dry and self.is_last:
            raise DryRunOver
        if frame.result is None and context.may_replay():
            replay.record(self, context, session, usage, frame.set_cells)
        return frame.result


def _follow(frame: Frame, statement: Statement | None) -> replay.Usage:
    """Interpret to the end, going back wherever the session finds that it ran ahead in vain."""
    session, memory, rollback = frame.session, frame.memory, None
    while True:
        try:
            if rollback is not None:
                resumed, session.rounds = rollback.position
                session.begin(resumed, resumed.where)
                statement = resumed.resume(frame, rollback)
            while statement is not None:
                session.begin(statement, statement.where)
                statement = statement.run(frame)
            vectors, watched = [*memory.vectors.values()], [*memory.watched.values()]
            usage = replay.Usage(session.operands, vectors, watched)
            session.sync()
            return usage
        except Rollback as lost:
            rollback = lost.with_traceback(None)
