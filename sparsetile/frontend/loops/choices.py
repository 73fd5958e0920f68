"""Lower the expressions of which Python may skip a part: `and`, `or` and `... if ... else`."""

import ast
from collections.abc import Callable

from sparsetile.frontend.loops import optionals, scalars
from sparsetile.frontend.loops.state import Lowering, NeedsStatements
from sparsetile.kernels import ir

Side = Callable[[], ir.Expr]


def chosen(at: Lowering, test: ir.Expr, first: Side, second: Side) -> ir.Expr:
    """`first() if test else second()`. It becomes a statement if a side needs any."""
    if isinstance(test, ir.Constant):
        return first() if test.value else second()
    try:
        return scalars.either(test, _as_expression(at, first), _as_expression(at, second))
    except NeedsStatements:
        return _as_statement(at, test, first, second)


def _as_statement(at: Lowering, test: ir.Expr, first: Side, second: Side) -> ir.Expr:
    if at.prelude is None:
        raise NeedsStatements
    name = at.variables.temporary()

    def statements(side: Side) -> list[ir.Node]:
        nodes: list[ir.Node] = []
        with at.having(prelude=nodes):
            value = side()
        return nodes + at.variables.bind(name, value)

    at.before(at.branch(test, lambda: statements(first), lambda: statements(second)))
    return at.variables.number(name)


def joined_tests(at: Lowering, op: ast.boolop, head: ir.Expr, tail: Side) -> ir.Expr:
    """`head and tail()`, or `head or tail()`, of truth values."""
    is_and = isinstance(op, ast.And)
    if isinstance(head, ir.Constant):
        return tail() if head.value == is_and else head
    try:
        return ir.Apply("bool", "and" if is_and else "or", (head, _as_expression(at, tail)))
    except NeedsStatements:
        sides = (lambda: scalars.as_type(tail(), "bool"), lambda: scalars.constant(not is_and))
        return _as_statement(at, head, *sides[:: 1 if is_and else -1])


def joined_values(at: Lowering, op: ast.boolop, head: ir.Expr, tail: Side) -> ir.Expr:
    """The same of numbers, where the result is one of the two."""
    order = 1 if isinstance(op, ast.And) else -1
    if not isinstance(head, optionals.Optional):
        try:
            last = _as_expression(at, tail)
            return ir.shared(lambda x: scalars.either(scalars.truth(x), *(last, x)[::order]), head)
        except NeedsStatements:
            pass
    held = at.variables.number(at.named(head).id)
    return chosen(at, optionals.truth(held), *(tail, lambda: held)[::order])


def _as_expression(at: Lowering, side: Side) -> ir.Expr:
    with at.having(certain=False, prelude=None):
        value = side()
    if isinstance(value, optionals.Optional):  # only a variable can hold its two parts
        raise NeedsStatements
    return value
