"""`sum(... for ...)` and `next((... for ...), default)`, as the inner loops that they stand for."""

import ast
from typing import Any

from sparsetile.frontend.loops.rows import CannotLower
from sparsetile.frontend.loops.scalars import constant
from sparsetile.frontend.loops.state import Lowering
from sparsetile.kernels import ir


def total(at: Lowering, node: Any) -> ir.Expr:
    name = at.named(constant(0)).id
    _run(at, node, [ast.AugAssign(ast.Name(name, ast.Store()), ast.Add(), node.elt)])
    return at.variables.number(name)


def first(at: Lowering, node: ast.GeneratorExp, default: ir.Expr) -> ir.Expr:
    if len(node.generators) > 1:
        raise CannotLower("it takes the next item of nested loops", "write the loops out")
    name = at.named(default).id
    _run(at, node, [ast.Assign([ast.Name(name, ast.Store())], node.elt), ast.Break()])
    return at.variables.number(name)


def _run(at: Lowering, node: Any, body: list[ast.stmt]) -> None:
    def placed(statements: list[ast.stmt]) -> list[ast.stmt]:
        return [ast.copy_location(statement, node) for statement in statements]

    for part in reversed(node.generators):
        for test in reversed(part.ifs):
            body = [ast.If(test, placed(body), [])]
        body = [ast.For(part.target, part.iter, placed(body), [])]
    at.before([*at.lower_block(at, placed(body))])
