"""Step into a call, come back from it, and unwind for an error."""

import ast
import contextlib
import threading
from types import CellType
from typing import Any

from sparsetile.frontend import resolving
from sparsetile.frontend.control.flow import Handler, flow_graph
from sparsetile.frontend.control.rounding import may_round_otherwise
from sparsetile.frontend.control.splitting import CannotSplit, Splitter, holds
from sparsetile.frontend.control.statements import (
    Exits,
    Forget,
    Statement,
    Test,
    parts_of,
    test_of,
    tests_in_turn,
)
from sparsetile.frontend.interpreter import binding, entering
from sparsetile.frontend.interpreter.callees import Callee, Enter, Opaque, Split
from sparsetile.frontend.interpreter.frame import Caller, Frame
from sparsetile.runtime.cells import contents
from sparsetile.runtime.session import Session

# Flow graphs are shared by all threads, and grow as they run.
_CHANGING = threading.RLock()


def enter(frame: Frame, statement: Statement, call: Split) -> Statement | None:
    """The callee's first statement; or the first piece of this one, if it must be split."""
    session = frame.session
    if not (isinstance(call, Enter) and _is_whole(frame, statement, call.node)):
        with _CHANGING:
            if statement.pieces is None:
                with contextlib.suppress(CannotSplit):
                    statement.pieces = _split(frame, statement, call.node)
        return statement.pieces or statement.refuse(frame, call)
    callee, function, balance = call.callee, call.function, session.balance
    first, is_exact = callee.derived.get(Statement) or _prepared(callee)
    session.rounds_as_numpy &= is_exact
    counts = session.emitted, balance.breaks, balance.statements
    operation = call.operation and (call.operation[0], [*map(CellType, call.operation[1:])])
    caller = Caller(frame, statement, session.rounds, operation, *counts)
    cells = callee.cells(function, call.values)
    session.frame = Frame(callee.scope, cells, function.__globals__, session, function, caller)
    session.variables.stack += operation[1] if operation else [], cells
    return first


def _prepared(callee: Callee) -> tuple[Statement | None, bool]:
    with _CHANGING:
        if Statement not in callee.derived:
            tree = callee.scope.source.tree
            first = flow_graph(callee.scope, tree.body, Exits(None))
            callee.derived[Statement] = first, not may_round_otherwise(tree)
    return callee.derived[Statement]


def _is_whole(frame: Frame, statement: Statement, call: Any) -> bool:
    """Whether all that is left to do after the call is to bind or return its result."""
    match statement.plain.node:
        case ast.Assign([ast.Name(name)], value):
            return value is call and name in frame.scope.cell_of
        case ast.Expr(value) | ast.Return(value) | ast.Assign([ast.Attribute() as value]):
            return value is call
    return False


def _split(frame: Frame, statement: Statement, call: Any) -> Statement | None:
    scope, node = frame.scope, statement.plain.node
    if call is None or not holds(node, call):
        raise CannotSplit
    splitter = Splitter(frame, call)

    def forgetting(after: Statement | None) -> Statement:
        return Forget(statement, [scope.cell_of[name] for name in splitter.temporaries], after)

    if not isinstance(statement, Test):
        pieces, exits = splitter.statements(node), statement.exits
        return flow_graph(scope, pieces, exits._replace(after=forgetting(exits.after)))
    yes, no, is_exit = statement.if_true, statement.exits.after, statement.is_exit
    test: Any = node
    if parts_of(test)[0]:
        return tests_in_turn(scope, test, yes, no, is_exit)
    rest = splitter.without_call(node)
    last = test_of(scope, rest, forgetting(yes), forgetting(no), is_exit)
    return flow_graph(scope, splitter.before, Exits(last))


def leave(session: Session) -> Statement | None:
    """The call at hand has come to its end. Returns the statement that follows it."""
    frame = session.frame
    (value,), frame.result = frame.result or (None,), None
    if value is NotImplemented and frame.caller.operation:
        function, operands = frame.caller.operation
        frame.sync()
        value = frame.call_plain(resolving.after_refusal, function, *map(contents, operands))
    is_fruitless, caller = entering.is_fruitless(frame), _pop(session)
    statement, outer = caller.statement, caller.frame
    if is_fruitless:
        statement.plain.count_refusal(session, Opaque(f"it calls {frame.function.__name__}"))
    elif session.refusals:
        session.refusals.pop(statement.plain, None)
    node = statement.plain.node
    if isinstance(node, ast.Return):
        outer.result = (value,)
        return None
    if isinstance(node, ast.Assign) and isinstance(target := node.targets[0], ast.Name):
        outer.set(outer.scope.cell_of[target.id], value)
    return statement.exits.after


def _pop(session: Session) -> Caller:
    frame, variables = session.frame, session.variables
    # An inner function may outlast the call.
    for name in frame.scope.cell_of.keys() & frame.function.__code__.co_cellvars:
        if binding.is_deferred(contents(cell := frame.cells[frame.scope.cell_of[name]])):
            variables.borrow(cell)
    variables.stack = variables.stack[:-2]
    session.frame, session.rounds = frame.caller.frame, frame.caller.rounds
    return frame.caller


def handler_for(session: Session) -> Handler | None:
    """Unwind to the innermost `try` round the statement that has raised, if there is one."""
    frame, statement = session.frame, session.statement
    while (found := Handler.of(frame.scope, statement.plain.node)) is None:
        if frame.caller is None:
            return None
        frame, statement = frame.caller.frame, frame.caller.statement
    while session.frame is not frame:
        _pop(session)
    return found
