"""The statements of a region as a flow graph. Each runs, and gives the one that follows.

The interpreter's whole position is one statement, the `Round` of each loop round it, and its
`Frame`. So it can be put back to any statement that it has run ahead of.
"""

import ast
import copy
import functools
from typing import Any, NamedTuple

from sparsetile.errors import UntiledWarning
from sparsetile.frontend.control.plain import UNTILED, Plain, attempt
from sparsetile.frontend.interpreter import assignments, procedures
from sparsetile.frontend.interpreter.binding import bindable
from sparsetile.frontend.interpreter.expressions import evaluator, truth
from sparsetile.frontend.interpreter.frame import BREAK, Frame, Outcome, Scope
from sparsetile.frontend.source import contains, multiplies_matrices
from sparsetile.runtime.cells import UNBOUND, fill
from sparsetile.runtime.speculation import Pending, Rollback


class Exits(NamedTuple):
    """What follows a statement: as a rule, after `break`, and after `continue`. None is the end."""

    after: "Statement | None"
    after_break: "Statement | None" = None
    after_continue: "Statement | None" = None


class Statement:
    pieces: "Statement | None" = None
    """What runs in its place, once it has been split round a call."""

    def __init__(self, scope: Scope, node: ast.stmt | ast.expr, exits: Exits) -> None:
        self.plain, self.where, self.exits = Plain(scope, node), scope.source.place(node), exits

    def run(self, frame: Frame) -> "Statement | None":
        raise NotImplementedError

    def refuse(self, frame: Frame, refusal: Exception) -> "Statement | None":
        return self.follow(frame, self.plain(frame, refusal))

    def resume(self, frame: Frame, rollback: Rollback) -> "Statement | None":
        """Run as plain Python what the queue could not, and so raise the very error, if any."""
        if (fault := rollback.fault) is None:
            return self.follow(frame, self.plain(frame, None))
        try:
            outcome = self.plain(frame, fault.message)
        except Exception as error:
            error.add_note(f"in the loop at {fault.where}")
            raise
        self.plain.warn(UntiledWarning(f"this ran as plain Python, because of: {fault.message}"))
        return self.follow(frame, outcome)

    def follow(self, frame: Frame, outcome: Outcome) -> "Statement | None":
        if outcome is None:
            return self.exits.after
        if isinstance(outcome, str):
            return self.exits.after_break if outcome == BREAK else self.exits.after_continue
        frame.result = outcome
        return None


class Simple(Statement):
    @functools.cached_property
    def fast(self) -> Any:
        """Made at its first run: much of a solver's text is for options that are off."""
        return assignments.action(self.plain.scope, self.plain.node)  # type: ignore[arg-type]

    def run(self, frame: Frame) -> Statement | None:
        outcome = attempt(frame, self.fast, self.plain)
        return self.exits.after if outcome is None else self.follow(frame, outcome)


class Forget(Statement):
    """Lets go of the temporaries of a statement that has been split."""

    def __init__(self, whole: Statement, cells: list[int], after: Statement | None) -> None:
        self.plain, self.where, self.cells, self.after = whole.plain, whole.where, cells, after

    def run(self, frame: Frame) -> Statement | None:
        for cell in self.cells:
            fill(frame.cells[cell], UNBOUND)
        return self.after


class Returning(Statement):
    """From a call that the interpreter has entered. The result may stay in the queue."""

    def __init__(self, scope: Scope, node: ast.Return, exits: Exits) -> None:
        super().__init__(scope, node, exits)
        value = evaluator(scope, node.value)
        match node.value:
            case ast.Call(ast.Attribute(_, "append") | ast.Name("print")) as call:  # in a lambda
                value = procedures.procedure(scope, call)
        self.fast = lambda frame: (bindable(frame.session, value(frame)),)

    def run(self, frame: Frame) -> Statement | None:
        return self.follow(frame, attempt(frame, self.fast, self.plain))


class Leaving(Statement):
    """`return` from the region, `raise`, or an assertion that has failed."""

    def run(self, frame: Frame) -> Statement | None:
        node = self.plain.node
        if frame.session.dry and isinstance(node, ast.Assert):
            return self.exits.after
        if frame.session.dry and frame.caller:  # a made-up scalar may have led here
            frame.session.context.log.is_partial = True
        if multiplies_matrices(node):
            frame.note(f"{UNTILED}: its product is in a `return`")
        return self.follow(frame, self.plain(frame, None))


class Test(Statement):
    """One that would leave its loop, if `is_exit`, counts as false for as long as it is pending."""

    def __init__(
        self, scope: Scope, node: ast.expr, if_true: Any, if_false: Any, is_exit: bool
    ) -> None:
        super().__init__(scope, node, Exits(if_false))
        self.if_true, self.is_exit = if_true, is_exit

    @functools.cached_property
    def fast(self) -> Any:
        return truth(self.plain.scope, self.plain.node)  # type: ignore[arg-type]

    def run(self, frame: Frame) -> Statement | None:
        session, value = frame.session, attempt(frame, self.fast, self.plain)
        if type(value) is Pending and not value.known and self.is_exit:
            session.temporaries.clear()
            session.assume_false(value)
            frame.note("the tiles run ahead of this test, and come back if it holds")
            return self.exits.after
        return self.follow(frame, session.force(value))

    def resume(self, frame: Frame, rollback: Rollback) -> Statement | None:
        return self.if_true if rollback.holds else super().resume(frame, rollback)

    def follow(self, frame: Frame, outcome: Any) -> Statement | None:
        return self.if_true if outcome else self.exits.after


def test_of(scope: Scope, node: ast.expr, if_true: Any, if_false: Any, is_exit: bool) -> Statement:
    """An exit on `a or b` becomes two tests; `(norm := ...) < tol`, an assignment and a test."""
    parts, needs_all = parts_of(node)
    if is_exit and parts and not needs_all:
        return tests_in_turn(scope, node, if_true, if_false, is_exit)
    if not contains(node, ast.NamedExpr):
        return Test(scope, node, if_true, if_false, is_exit)
    holder = parent = ast.Expr(copy.deepcopy(node))
    field = "value"
    while isinstance(first := getattr(parent, field), ast.Compare | ast.UnaryOp):
        parent, field = first, "left" if isinstance(first, ast.Compare) else "operand"  # type: ignore[assignment]
    if not isinstance(first, ast.NamedExpr):
        return Test(scope, node, if_true, if_false, is_exit)
    setattr(parent, field, ast.copy_location(ast.Name(first.target.id, ast.Load()), first))
    assignment = ast.copy_location(ast.Assign([first.target], first.value), first)
    return Simple(scope, assignment, Exits(Test(scope, holder.value, if_true, if_false, is_exit)))


def parts_of(test: ast.expr) -> tuple[list[ast.expr], bool]:
    """The tests that an `and` or an `or` is made of, if it is one, and whether all must hold."""
    match test:
        case ast.BoolOp(op, parts):
            return parts, isinstance(op, ast.And)
        case ast.UnaryOp(ast.Not(), operand):
            parts, needs_all = parts_of(operand)
            return [*map(negated, parts)], not needs_all
    return [], False


def tests_in_turn(
    scope: Scope, node: ast.expr, if_true: Any, if_false: Any, is_exit: bool
) -> Statement:
    """A test for each of its parts, so that each can be run ahead of, and evaluated by a job."""
    parts, needs_all = parts_of(node)
    first = test_of(scope, parts[-1], if_true, if_false, is_exit)
    for part in reversed(parts[:-1]):
        yes, no = (first, if_false) if needs_all else (if_true, first)
        first = test_of(scope, part, yes, no, is_exit and not needs_all)
    return first


def negated(test: ast.expr) -> ast.expr:
    return ast.copy_location(ast.UnaryOp(ast.Not(), test), test)
