"""Build the flow graph of a region from its syntax, back to front."""

import ast
from collections.abc import Set

from sparsetile.frontend.control.outer_loops import Loop
from sparsetile.frontend.control.statements import (
    Exits,
    Leaving,
    Simple,
    Statement,
    negated,
    test_of,
)
from sparsetile.frontend.interpreter.frame import Scope
from sparsetile.frontend.source import contains, names_in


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
        case ast.Pass() | ast.Global() | ast.Nonlocal() | ast.Expr(ast.Constant()):
            return exits.after
        case ast.Break():
            return exits.after_break
        case ast.Continue():
            return exits.after_continue
        case ast.Return() | ast.Raise():
            return Leaving(scope, node, exits)
        case ast.Assert(test, message):
            failure = ast.copy_location(ast.Assert(ast.Constant(False), message), node)
            fail = Leaving(scope, failure, exits)
            checked = test_of(scope, negated(test), fail, exits.after, is_in_loop)
            return checked if __debug__ else exits.after
        case ast.Assign([_, _, *_] as targets, ast.Constant() | ast.Name() as value):
            singles: list[ast.stmt] = [ast.Assign([target], value) for target in targets]
            return flow_graph(scope, [ast.copy_location(each, node) for each in singles], exits)
        case ast.If(test, first, second):
            sets_flag = any(_sets(statement, flags) for statement in first)
            if _leaves(second) and not (_leaves(first) or sets_flag):
                test, first, second = negated(test), second, first
            branches = flow_graph(scope, first, exits), flow_graph(scope, second, exits)
            is_exit = is_in_loop and (sets_flag or _leaves(first))
            return test_of(scope, test, *branches, is_exit=is_exit)
        case ast.For() | ast.While():
            loop = Loop(scope, node, exits, flow_graph(scope, node.orelse, exits))
            flags = names_in(node.test) if isinstance(node, ast.While) else set()
            loop.connect(flow_graph(scope, node.body, loop.inner_exits, flags))
            return loop
    return Simple(scope, node, exits)


def _leaves(body: list[ast.stmt]) -> bool:
    ends_so = bool(body) and isinstance(body[-1], ast.Break | ast.Return | ast.Raise)
    return ends_so and not any(contains(statement, ast.Continue) for statement in body)


def _sets(statement: ast.stmt, flags: Set[str]) -> bool:
    match statement:
        case ast.Assign([ast.Name(name)], ast.Constant()):
            return name in flags
    return False
