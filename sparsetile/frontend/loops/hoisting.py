"""Separate an explicit loop's body from the arrays, scalars and functions that it takes in."""

import ast
import copy
from typing import Any

from sparsetile.frontend.library import METHODS
from sparsetile.frontend.source import contains, names_in, subscripts_in

_PATHS = ast.Name, ast.Attribute, ast.Subscript


class Operand(ast.expr):
    """Stands in the body for an expression that is the same in every iteration."""

    _fields = ("number",)
    number: int
    text: str


class Member(ast.Attribute):
    """A function named like a method of arrays, such as `np.sum`; or None, if it is the method."""


class Hoister(ast.NodeTransformer):
    def __init__(self, body: list[ast.stmt], assigned: set[str]) -> None:
        self.assigned = assigned
        stores = (s for s in subscripts_in(*body) if isinstance(s.ctx, ast.Store))
        self.stored = {ast.unparse(self._row_first(s).value) for s in stores}
        self.operands: list[ast.expr] = []
        self._texts: list[str] = []
        self.body: list[Any] = [self.visit(copy.deepcopy(statement)) for statement in body]

    def visit(self, node: ast.AST) -> ast.AST:
        match node:
            case ast.Raise(ast.Call() as made):
                made.func = self.visit(made.func)  # type: ignore[assignment]
                return node
            case ast.Assert():
                node.test = self.visit(node.test)  # type: ignore[assignment]
                return node
            case ast.Call(ast.Attribute(base, name)) if name in METHODS:
                method, node.func = node.func, base
                if isinstance(base, _PATHS) and self._is_invariant(base):
                    member = ast.copy_location(Member(base, name, ast.Load()), node)
                    method.member = self._operand(member, ast.unparse(method))  # type: ignore[attr-defined]
                self.generic_visit(node)
                method.value, node.func = node.func, method  # type: ignore[attr-defined]
                return node
            case ast.Subscript():
                node = self._row_first(node)
        if not (_is_looked_up(node) and self._is_invariant(node)):
            return self.generic_visit(node)
        return self._operand(node, ast.unparse(node))

    def _operand(self, node: Any, text: str) -> Operand:
        if text not in self._texts:
            self.operands.append(node)
            self._texts.append(text)
        operand = ast.copy_location(Operand(), node)
        operand.number, operand.text = self._texts.index(text), text
        return operand

    def _is_invariant(self, node: ast.AST) -> bool:
        changes = any(ast.unparse(inner.value) in self.stored for inner in subscripts_in(node))
        return not (changes or names_in(node) & self.assigned or contains(node, ast.Store))

    def _row_first(self, node: ast.Subscript) -> ast.Subscript:
        """`V[t, i]` as `V[t][i]`, if only `i` changes."""
        match node.slice:
            case ast.Tuple([first, *rest]) if rest and not names_in(first) & self.assigned:
                if names_in(*rest) & self.assigned and not contains(first, ast.Slice):
                    row = ast.copy_location(ast.Subscript(node.value, first, ast.Load()), node)
                    index = rest[0] if len(rest) == 1 else ast.Tuple(rest, ast.Load())
                    return ast.copy_location(ast.Subscript(row, index, node.ctx), node)
        return node


def _is_looked_up(node: ast.AST) -> bool:
    """Whether the interpreter should work it out: a path, a length, or a test of an option."""
    match node:
        case ast.Name() | ast.Attribute() | ast.Subscript() | ast.Call(ast.Name("len")):
            return True
        case ast.Compare(_, [ast.Is() | ast.IsNot() | ast.In() | ast.NotIn()]):
            return True
        case ast.Compare(_, _, [ast.Constant(str())]):
            return True
    return False
