"""A run of statements that holds loops: replay it if it can be replayed, or else interpret it."""

import ast
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend import inlining
from sparsetile.frontend.frame import DryRunOver, Frame, Scope
from sparsetile.frontend.source import Source
from sparsetile.frontend.statements import Action, block
from sparsetile.runtime import replay
from sparsetile.runtime.context import Context
from sparsetile.runtime.session import Session, contents
from sparsetile.runtime.signals import Abort, Interrupts


class Region:
    def __init__(
        self, source: Source, body: list[ast.stmt], names: list[str], global_names: set[str]
    ) -> None:
        self.scope, self.body = Scope(source, body, names, global_names), body
        self.is_last = False

    @functools.cached_property
    def action(self) -> Action:
        return block(self.scope, self.body, None)

    def run(
        self, context: Context, names: Callable[[], Any], prints: replay.Prints
    ) -> tuple[Any] | None:
        # Python sorts the cells of a closure by name, as the scope does.
        cells, namespace = names.__closure__ or (), names.__globals__
        may_replay = context.log is None and context.session_type is None
        if may_replay and replay.replayed(self, context, cells, namespace, prints):
            return None
        try:
            with Interrupts() as interrupts:
                session = (context.session_type or Session)(
                    context, list(cells), interrupts, prints
                )
                return self._interpret(Frame(list(cells), namespace, session, inlining.call))
        except Abort as abort:
            error = abort.cause
        try:
            raise error
        finally:
            del error  # the traceback would hold the user's arrays in a cycle

    def _interpret(self, frame: Frame) -> Any:
        session = frame.session
        action = self.action
        for name, value in zip(self.scope.cell_of, map(contents, frame.cells), strict=True):
            if type(value) is np.ndarray:
                session.sizes.update(value.shape[: name in self.scope.set_names])
            elif sp.issparse(value):
                session.sizes.update(value.shape)
        try:
            outcome = action(frame)
            operands = session.operands
            session.sync()
        except Exception:
            if session.dry:  # it lacks what a skipped statement would have made
                raise DryRunOver from None
            raise
        finally:
            session.abandon()
        if session.dry and self.is_last:
            raise DryRunOver
        context = session.context
        if outcome is None and context.log is None and context.session_type is None:
            replay.record(self, session, frame.reads, operands, frame.cells, frame.set_cells)
        return outcome
