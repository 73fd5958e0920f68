"""What a statement may do, as far as its text tells. What is not listed may do anything."""

import ast
import builtins
import cmath
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparsetile.frontend.resolving import may_step_into

_READING_METHODS = """diagonal copy astype conj conjugate dot sum mean max min any all ravel flatten
reshape transpose item tolist append format""".split()  # noqa: SIM905
_READING_NAMES = """array asarray ascontiguousarray copy zeros ones empty full arange linspace
zeros_like ones_like empty_like full_like where dot vdot inner sum mean max min any all allclose
result_type finfo errstate""".split()  # noqa: SIM905
_READING_FUNCTIONS = {
    *(getattr(np, name) for name in _READING_NAMES),
    *(f for module in (math, cmath) for f in vars(module).values() if callable(f)),
    *(len, range, abs, min, max, int, float, complex, bool, round, isinstance, print, slice),
    *(np.linalg.norm, time.time, time.perf_counter),
}
_PASSIVE = (
    *(ast.Name, ast.Constant, ast.Attribute, ast.Subscript, ast.Slice, ast.Tuple, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Dict, ast.keyword),
    *(ast.JoinedStr, ast.FormattedValue, ast.withitem, ast.NamedExpr),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context),
    *(ast.Assign, ast.AnnAssign, ast.Expr, ast.Return, ast.Assert, ast.Raise, ast.Pass),
    *(ast.If, ast.With, ast.Try, ast.Global, ast.Nonlocal, ast.AugAssign, ast.Call),
)
_ANYTHING = "will_write()"
_Path = tuple[str, tuple[str, ...]]


class Effects:
    def __init__(self, namespace: dict[str, Any], local_names: set[str]) -> None:
        self.namespace, self.local_names = namespace, local_names

    def writes(self, node: ast.AST) -> list[str]:
        """Calls of the context's methods that cover its writes. Inner statements do not count."""
        found = dict.fromkeys(self._writes(node))
        return [_ANYTHING] if _ANYTHING in found else list(found)

    def _writes(self, node: ast.AST) -> list[str]:
        match node:
            case ast.Lambda() | ast.FunctionDef(decorator_list=[]):
                return []
            case ast.AugAssign(ast.Name(name)) | ast.Subscript(ast.Name(name), _, ast.Store()):
                own = [f"will_write({name})"]
            case ast.Attribute(ast.Name(name), attribute, ast.Store()):
                own = [f"will_set({name}, {attribute!r})"]
            case ast.AugAssign(ast.Attribute()):
                own = [_ANYTHING]
            case ast.Call() if not self._only_reads(node):
                own = [_ANYTHING]
            case ast.withitem(manager) if not isinstance(manager, ast.Call):
                own = [_ANYTHING]
            case ast.Subscript(ctx=ast.Store()) | ast.Attribute(ctx=ast.Store()):
                own = [_ANYTHING]
            case _:
                own = [] if isinstance(node, _PASSIVE) else [_ANYTHING]
        parts = ast.iter_child_nodes(node)
        inner = (part for part in parts if not isinstance(part, ast.stmt | ast.excepthandler))
        return own + [call for part in inner for call in self._writes(part)]

    def uses(self, node: ast.AST) -> list[str]:
        """Calls that tell the context of each operand, which may be an object that runs code."""
        found = (f"will_use({name}, {path!r})" for name, path in self._operands(node))
        return [] if _ANYTHING in self.writes(node) else list(dict.fromkeys(found))

    def _operands(self, node: ast.AST, is_passed_on: bool = True) -> Iterator[_Path]:
        """Each variable with the attributes read from it, unless it is only passed on."""
        root, path = node, tuple[str, ...]()
        while isinstance(root, ast.Attribute):
            path, root = (root.attr, *path), root.value
        if isinstance(root, ast.Name):
            is_set = isinstance(getattr(node, "ctx", None), ast.Store)
            is_used = len(path) > is_set or not (is_passed_on or is_set)
            if is_used and self._global(node) is None:
                yield root.id, path[: len(path) - is_set]
        elif not isinstance(node, ast.Lambda | ast.FunctionDef):
            passes_on = is_passed_on and isinstance(node, ast.Return | ast.Assign | ast.Tuple)
            for part in ast.iter_child_nodes(node):
                if not isinstance(part, ast.stmt | ast.excepthandler):
                    yield from self._operands(part, passes_on)

    def is_library(self, function: ast.expr) -> bool:
        """Whether it names a class, or a function that has no Python to follow."""
        found = self._global(function)
        return found is not None and not may_step_into(found)

    def _only_reads(self, call: ast.Call) -> bool:
        if any(keyword.arg in ("out", "key", None) for keyword in call.keywords):
            return False
        function, count = self._global(call.func), len(call.args)
        if isinstance(function, np.ufunc):
            return count == function.nin
        if function is not None:  # a later argument may be `out`
            has_no_out = count <= 2 or function is np.where or function.__module__ == "builtins"
            return function in _READING_FUNCTIONS and has_no_out
        return getattr(call.func, "attr", None) in _READING_METHODS and count <= 1

    def _global(self, node: ast.AST) -> Any:
        """The function or module that a dotted name stands for now, if it is a library's."""
        found = None
        if isinstance(node, ast.Attribute):
            found = getattr(self._global(node.value), node.attr, None)
        elif isinstance(node, ast.Name) and node.id not in self.local_names:
            found = self.namespace.get(node.id, getattr(builtins, node.id, None))
        kinds = type(np), type(len), type(np.sum), type(np.ones), np.ufunc, type
        return found if isinstance(found, kinds) else None
