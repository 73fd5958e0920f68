"""A run of statements that holds loops: replay it, interpret it, or leave it to plain Python."""

import ast
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetile.executors.interrupts import Abort, Interrupts
from sparsetile.frontend.control import stack
from sparsetile.frontend.control.flow import flow_graph
from sparsetile.frontend.control.outer_loops import why_plain
from sparsetile.frontend.control.rounding import keeps_bits, rounds_alike
from sparsetile.frontend.control.statements import Exits, Statement
from sparsetile.frontend.interpreter.callees import Split
from sparsetile.frontend.interpreter.frame import DryRunOver, Frame, Scope, traps_floating_point
from sparsetile.frontend.loops import kinds
from sparsetile.frontend.source import Source
from sparsetile.runtime import replay
from sparsetile.runtime.cells import contents, contents_of
from sparsetile.runtime.context import Context
from sparsetile.runtime.session import Session
from sparsetile.runtime.speculation import Rollback
from sparsetile.runtime.survey import Survey
from sparsetile.runtime.verdicts import Verdicts

# In entries. Below the first, one iteration shows that nothing can be gained. Above the second,
# trying again costs too little to matter.
_TINY, _LARGE = 100_000, 4_000_000
# A run that can be replayed has only lost once its replays have been of no use so many times.
_REPLAYS_IN_VAIN = 8
# To follow a call and replay its loop takes as long as so many small statements in NumPy.
_CALLS_OF_A_REPLAY = 16
_NOTHING_TO_GAIN = "an earlier call with such arguments found nothing to queue"


class Region:
    def __init__(self, source: Source, body: list[ast.stmt], names: list[str]) -> None:
        self.scope, self.body = Scope(source, body, names), body
        self.is_last = False
        self._losing = Verdicts()
        """The kinds of values on which plain Python is faster, each with the reason."""
        self._replays_in_vain = 0

    @functools.cached_property
    def first(self) -> Statement | None:
        return flow_graph(self.scope, self.body, Exits(None))

    def run(self, context: Context, names: Callable[[], Any]) -> Any:
        # Python sorts the cells of a closure by name, as the scope does.
        cells, namespace = names.__closure__ or (), names.__globals__
        may_replay = context.may_replay() and not traps_floating_point()
        if may_replay and replay.replayed(self, context, cells, namespace):
            self._replays_in_vain = 0
            return None
        if context.is_followed and context.is_dry:
            context.log.is_partial = True  # type: ignore[union-attr]
            raise DryRunOver  # its caller would go on with arrays that were never computed
        survey = Survey([*contents_of(cells), *map(namespace.get, self._global_names)])
        key = context.tiling.threads, *survey.kinds
        if context.is_tiered and context.is_free and (reason := self._losing.find(key, survey)):
            context.journal.left_plain(reason, survey.size)
            return False
        context.journal.has_interpreted = True
        try:
            with Interrupts() as interrupts:
                first, session = self.first, context.open_session(list(cells), interrupts)
                frame = Frame(self.scope, session.variables.stack[-1], namespace, session)
                session.sizes |= survey.sizes
                result, is_replayable = self._interpret(context, frame, first, cells)
            if context.is_tiered and self._has_lost(session, survey, is_replayable):
                context.journal.has_lost = True
                self._losing[key] = (
                    why_plain(session.balance) if session.emitted else _NOTHING_TO_GAIN
                )
            return result
        except Abort as abort:
            error = abort.cause
        try:
            raise error
        finally:
            del error  # the traceback would hold the user's arrays in a cycle

    def _interpret(
        self, context: Context, frame: Frame, first: Statement | None, cells: Any
    ) -> tuple[Any, bool]:
        session = frame.session
        for name in self.scope.set_names & self.scope.cell_of.keys():
            if type(value := contents(frame.cells[self.scope.cell_of[name]])) is np.ndarray:
                session.sizes.update(value.shape[:1])
        session.frame, session.is_trapping = frame, traps_floating_point()
        try:
            usage = _follow(session, first)
        except BaseException:
            session.give_up()
            raise
        finally:
            session.frame = None  # the two would make a cycle
        is_last = self.is_last or (context.is_followed and session.emitted)
        if is_last and context.log and context.log.is_planning:
            raise DryRunOver
        is_brief = (
            context.is_followed and context.is_tiered and session.emitted < _CALLS_OF_A_REPLAY
        )
        is_replayable = frame.result is None and context.may_replay() and not is_brief
        if is_replayable:
            is_replayable = replay.record(self, context, session, usage, cells, frame.set_cells)
        return frame.result, is_replayable

    def _has_lost(self, session: Session, survey: Survey, is_replayable: bool) -> bool:
        """Whether later calls with such values had better run as plain Python from the start."""
        size, balance = survey.size, session.balance
        has_shown = balance.rounds > 1 or (size < _TINY and (session.emitted or balance.breaks))
        is_settled = has_shown and (0 < size < _LARGE or balance.has_rivals)
        if not (is_settled and balance.is_loss()) or session.is_trapping:
            return False
        self._replays_in_vain += is_replayable
        if is_replayable and self._replays_in_vain < _REPLAYS_IN_VAIN:
            return False
        return not self._has_explicit_loops and keeps_bits(session, self._rounds_alike, survey)

    @functools.cached_property
    def _global_names(self) -> list[str]:
        """Those that it uses as values, and not only to call."""
        nodes = [node for statement in self.body for node in ast.walk(statement)]
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        used = {n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in called}
        return sorted(used - self.scope.cell_of.keys())

    @functools.cached_property
    def _has_explicit_loops(self) -> bool:
        nodes = (node for statement in self.body for node in ast.walk(statement))
        return any(isinstance(node, ast.For) and kinds.is_indirect(node) for node in nodes)

    @functools.cached_property
    def _rounds_alike(self) -> bool:
        loops = (
            s if isinstance(s, ast.For | ast.While) else ast.Module([s], []) for s in self.body
        )
        return all(map(rounds_alike, loops))


def _follow(session: Session, statement: Statement | None) -> replay.Usage:
    """Interpret to the end, going back wherever the session finds that it ran ahead in vain."""
    memory, rollback, error = session.memory, None, None
    while True:
        try:
            if rollback is not None:
                lost, rollback = rollback, None
                resumed, session.rounds, session.frame = lost.position
                session.begin(resumed, resumed.where)
                statement = resumed.resume(session.frame, lost)
            elif error is not None:
                (handler, caught), error = error, None
                session.begin(handler, handler.where)
                statement = handler.catch(session.frame, caught)
            _run(session, statement)
            vectors, watched = [*memory.vectors.values()], [*memory.watched.values()]
            usage = replay.Usage(session.operands, vectors, watched)
            session.sync()
            return usage
        except Rollback as found:
            rollback = found.with_traceback(None)
        except Exception as raised:
            if (found_handler := stack.handler_for(session)) is None:
                raise
            error = found_handler, raised
        finally:
            lost = caught = None


def _run(session: Session, statement: Statement | None) -> None:
    while statement is not None or session.frame.caller is not None:
        if statement is None:
            statement = stack.leave(session)
        elif statement.pieces is not None:
            statement = statement.pieces
            session.frame.grow()
        else:
            session.begin(statement, statement.where)
            try:
                statement = statement.run(session.frame)
                continue
            except Split as found:
                call = found.with_traceback(None)
            statement = stack.enter(session.frame, session.statement, call)
            session.frame.grow()
            del call
