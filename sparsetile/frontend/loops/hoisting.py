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


class Updated(ast.Attribute):
    """The array of `self.centre += v`, which Python then stores where it was."""


class Unpacked(ast.Subscript):
    """One of the `count` items of `indptr, indices, data = matrix`."""

    count: int


Passed = dict[int | str, int | None]
"""The arguments of a call, by position or keyword, with the number of each that is an operand."""


class Hoister(ast.NodeTransformer):
    def __init__(
        self, body: list[ast.stmt], assigned: set[str], objects: frozenset[str] = frozenset()
    ) -> None:
        """`objects` are names that hold neither numbers nor arrays."""
        self.assigned, self.objects = assigned, objects
        body = _without_aliases(copy.deepcopy(body), assigned)
        stores = (s for s in subscripts_in(*body) if isinstance(s.ctx, ast.Store))
        self.stored = {ast.unparse(self._row_first(s).value) for s in stores}
        self.operands: list[ast.expr] = []
        self.calls: dict[int, Passed] = {}
        """For each operand that is called. Calls that pass different operands share none."""
        self._keys: list[tuple[str, Any]] = []
        self.body: list[Any] = [self.visit(statement) for statement in body]

    def visit(self, node: ast.AST) -> ast.AST:
        match node:
            case ast.Raise(ast.Call() as made):
                made.func = self.visit(made.func)  # type: ignore[assignment]
                return node
            case ast.Assign([ast.Tuple(targets)], ast.Name() | ast.Attribute() as whole) if (
                names_in(whole) & self.objects and self._is_invariant(whole)
            ):
                parts = (self._item(whole, k, len(targets)) for k in range(len(targets)))
                node.targets = [self.visit(node.targets[0])]  # type: ignore[list-item]
                node.value = ast.Tuple([*parts], ast.Load())
                return node
            case ast.AugAssign(ast.Attribute(base, name)) if self._is_invariant(base):
                array = ast.copy_location(Updated(base, name, ast.Load()), node)
                operand = self._operand(array, f"{ast.unparse(base)}.{name}, to be updated")
                node.target = ast.Subscript(operand, ast.Slice(), ast.Store())
                node.value = self.visit(node.value)  # type: ignore[assignment]
                return node
            case ast.Assert():
                node.test = self.visit(node.test)  # type: ignore[assignment]
                return node
            case ast.Call(ast.Attribute(base, name)) if name in METHODS:
                method: Any = node.func
                passed = self._arguments(node)
                if isinstance(base, _PATHS) and self._is_invariant(base):
                    member = ast.copy_location(Member(base, name, ast.Load()), node)
                    method.member = self._operand(member, ast.unparse(method), passed)
                method.value = self.visit(base)
                return node
            case ast.Call(function) if isinstance(function, _PATHS) and self._is_invariant(
                function
            ):
                if not (_is_looked_up(node) and self._is_invariant(node)):
                    node.func = self._operand(
                        function, ast.unparse(function), self._arguments(node)
                    )
                    return node
            case ast.Subscript():
                node = self._row_first(node)
        if not (_is_looked_up(node) and self._is_invariant(node)):
            return self.generic_visit(node)
        return self._operand(node, ast.unparse(node))

    def _item(self, whole: ast.expr, number: int, count: int) -> Operand:
        item = ast.copy_location(Unpacked(whole, ast.Constant(number), ast.Load()), whole)
        item.count = count
        return self._operand(item, f"item {number} of the {count} in {ast.unparse(whole)}")

    def _arguments(self, call: Any) -> Passed:
        for keyword in call.keywords:
            keyword.value = self.visit(keyword.value)
        call.args = [*map(self.visit, call.args)]
        given = [*enumerate(call.args), *((k.arg, k.value) for k in call.keywords)]
        for _, arg in given:
            if isinstance(arg, ast.Constant) and isinstance(arg.value, str):  # a helper's option
                arg.operand = self._operand(copy.copy(arg), ast.unparse(arg))  # type: ignore[attr-defined]
        return {place: getattr(getattr(a, "operand", a), "number", None) for place, a in given}

    def _operand(self, node: Any, text: str, passed: Passed | None = None) -> Operand:
        if (key := (text, passed)) not in self._keys:
            self.operands.append(node)
            self._keys.append(key)
        operand = ast.copy_location(Operand(), node)
        operand.number, operand.text = self._keys.index(key), text
        if passed is not None:
            self.calls[operand.number] = passed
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


def _without_aliases(body: list[ast.stmt], assigned: set[str]) -> list[ast.stmt]:
    """Write out names such as `A = self.A`, for a variable of a kernel cannot hold an object."""
    nodes = [node for statement in body for node in ast.walk(statement)]
    stores = [n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
    holders = [node.value for node in nodes if isinstance(node, ast.Attribute | ast.keyword)]
    holders += [arg for node in nodes if isinstance(node, ast.Call) for arg in node.args]
    candidates = {n.id for n in holders if isinstance(n, ast.Name) and stores.count(n.id) == 1}
    paths: dict[str, ast.expr] = {}

    class WrittenOut(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.AST:
            return copy.deepcopy(paths.get(node.id, node))

    result: list[ast.stmt] = []
    for statement in map(WrittenOut().visit, body):
        match statement:
            case ast.Assign([ast.Name(name)], ast.Attribute() as path) if name in candidates:
                is_plain = not (
                    contains(path, ast.Subscript, ast.Call) or names_in(path) & assigned
                )
                if is_plain and name not in names_in(*result):
                    paths[name] = path
                    continue
        result.append(statement)
    return result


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
