"""Build the flow graph of a region from its syntax, back to front."""

import ast
from collections.abc import Set
from typing import Any

from sparsetile.frontend.control.outer_loops import Loop
from sparsetile.frontend.control.plain import ARGUMENT
from sparsetile.frontend.control.statements import (
    Exits,
    Leaving,
    Returning,
    Simple,
    Statement,
    negated,
    test_of,
)
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.source import contains, names_in


class Handler(Statement):
    """The `except` clauses of a `try`. Any error comes from plain Python, so they run there too."""

    def __init__(self, scope: Scope, node: ast.Try, exits: Exits) -> None:
        again = ast.copy_location(ast.Raise(ast.Name(ARGUMENT, ast.Load())), node)
        clauses = ast.copy_location(ast.Try([again], node.handlers, [], []), node)
        super().__init__(scope, clauses, exits)
        first, last = node.body[0], node.body[-1]
        self.span: Any = (first.lineno, first.col_offset), (last.end_lineno, last.end_col_offset)

    @staticmethod
    def of(scope: Scope, node: Any) -> "Handler | None":
        place = node.lineno, node.col_offset
        return next((each for each in scope.handlers if each.span[0] <= place < each.span[1]), None)

    def catch(self, frame: Frame, error: Exception) -> Statement | None:
        return self.follow(frame, self.plain(frame, None, error))


def flow_graph(
    scope: Scope, body: list[ast.stmt], exits: Exits, flags: Set[str] = frozenset()
) -> Statement | None:
    """The first statement. `flags` are the names that the test of the `while` around it reads."""
    for node in reversed(body):
        exits = exits._replace(after=_statement(scope, node, exits, flags))
    return exits.after


def _statement(scope: Scope, node: ast.stmt, exits: Exits, flags: Set[str]) -> Statement | None:
    is_in_loop = exits.after_break is not None
    match node:
        case (
            ast.Pass()
            | ast.Global()
            | ast.Nonlocal()
            | ast.Expr(ast.Constant())
            | ast.AnnAssign(ast.Name(), _, None)
        ):
            return exits.after
        case ast.Break():
            return exits.after_break
        case ast.Continue():
            return exits.after_continue
        case ast.Return() if scope.is_called:
            return Returning(scope, node, exits)
        case ast.Return(ast.Call() as call) if not is_in_loop:  # the call may hold the loop
            name = ast.copy_location(ast.Name(scope.temporary(), ast.Load()), node)
            steps = ast.Assign([ast.Name(name.id, ast.Store())], call), ast.Return(name)
            return flow_graph(scope, [ast.copy_location(step, node) for step in steps], exits)
        case ast.Try(body, handlers, otherwise, []) if _is_plain_try(body, handlers):
            rest = exits._replace(after=flow_graph(scope, otherwise, exits, flags))
            first_statement = flow_graph(scope, body, rest, flags)
            scope.handlers.append(Handler(scope, node, exits))
            return first_statement
        case ast.Return() | ast.Raise():
            return Leaving(scope, node, exits)
        case ast.Assert(test, message):
            failure = ast.copy_location(ast.Assert(ast.Constant(False), message), node)
            fail = Leaving(scope, failure, exits)
            checked = test_of(
                scope, negated(test), fail, exits.after, is_in_loop or scope.is_called
            )
            return checked if __debug__ else exits.after
        case ast.Assign([_, _, *_] as targets, ast.Constant() | ast.Name() as value):
            singles: list[ast.stmt] = [ast.Assign([target], value) for target in targets]
            return flow_graph(scope, [ast.copy_location(each, node) for each in singles], exits)
        case ast.If(test, first, second):
            sets_flag = any(_sets(statement, flags) for statement in first)
            if _leaves(second) and not (_leaves(first) or sets_flag):
                test, first, second = negated(test), second, first
            branches = flow_graph(scope, first, exits), flow_graph(scope, second, exits)
            raises = scope.is_called and bool(first) and isinstance(first[-1], ast.Raise)
            is_exit = raises or (is_in_loop and (sets_flag or _leaves(first)))
            return test_of(scope, test, *branches, is_exit=is_exit)
        case ast.For() | ast.While():
            loop = Loop(scope, node, exits, flow_graph(scope, node.orelse, exits))
            flags = names_in(node.test) if isinstance(node, ast.While) else set()
            loop.connect(flow_graph(scope, [*loop.binding, *node.body], loop.inner_exits, flags))
            return loop
    return Simple(scope, node, exits)


def _is_plain_try(body: list[ast.stmt], handlers: list[ast.ExceptHandler]) -> bool:
    """Ctrl-C, and a bad index in an explicit loop, are not raised by the statement at fault."""
    caught = [handler.type or ast.Name("BaseException", ast.Load()) for handler in handlers]
    has_loop = any(contains(statement, ast.For, ast.While) for statement in body)
    return not (has_loop or names_in(*caught) & {"BaseException", "KeyboardInterrupt"})


def _leaves(body: list[ast.stmt]) -> bool:
    ends_so = bool(body) and isinstance(body[-1], ast.Break | ast.Return | ast.Raise)
    return ends_so and not any(contains(statement, ast.Continue) for statement in body)


def _sets(statement: ast.stmt, flags: Set[str]) -> bool:
    match statement:
        case ast.Assign([ast.Name(name)], ast.Constant()):
            return name in flags
    return False
