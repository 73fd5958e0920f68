"""What a statement may do, as far as its text tells. What is not listed may do anything."""

import ast
import builtins
import cmath
import math
import time
from typing import Any

import numpy as np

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
_ROUNDED_ALIKE = {"norm", "dot", "vdot", "abs", "sqrt", "sum", "max", "min", "copy", "float", "len"}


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

    def _only_reads(self, call: ast.Call) -> bool:
        if any(keyword.arg in ("out", "key", None) for keyword in call.keywords):
            return False
        function, count = self._global(call.func), len(call.args)
        if isinstance(function, np.ufunc):
            return count == function.nin
        if function is not None:  # a later argument may be `out`
            is_short = count <= 2 or getattr(builtins, function.__name__, np.where) is function
            return function in _READING_FUNCTIONS and is_short
        return getattr(call.func, "attr", None) in _READING_METHODS and count <= 1

    def _global(self, node: ast.expr) -> Any:
        """The function or module that a dotted name stands for now, if it is a library's."""
        found = None
        if isinstance(node, ast.Attribute):
            found = getattr(self._global(node.value), node.attr, None)
        elif isinstance(node, ast.Name) and node.id not in self.local_names:
            found = self.namespace.get(node.id, getattr(builtins, node.id, None))
        kinds = type(np), type(len), type(np.sum), type(np.ones), np.ufunc, type
        return found if isinstance(found, kinds) else None


def rounds_alike(loop: ast.For | ast.While) -> bool:
    """Whether NumPy gives our bits in the parts of a loop that its first iterations may skip."""
    skips = any(isinstance(node, ast.Continue) for node in ast.walk(loop))
    parts = (node for statement in loop.body for node in ast.walk(statement))
    optional = [
        n for n in parts if skips or isinstance(n, ast.If | ast.For | ast.While | ast.IfExp)
    ]
    stores = (
        node
        for part in optional
        for node in ast.walk(part)
        if isinstance(node, ast.Assign | ast.AugAssign | ast.AnnAssign | ast.IfExp)
        or (isinstance(node, ast.Expr) and ast.unparse(node).startswith(("np.", "numpy.")))
    )
    return all(_rounds_alike(node) for store in stores for node in ast.walk(store))


def _rounds_alike(node: ast.AST) -> bool:
    match node:
        case ast.Call(function):
            return ast.unparse(function).rpartition(".")[2] in _ROUNDED_ALIKE
        case ast.BinOp(_, ast.Pow(), exponent) | ast.AugAssign(_, ast.Pow(), exponent):
            return getattr(exponent, "value", None) in (2, 0.5)
        case ast.BinOp(left, ast.MatMult()):
            return not isinstance(left, ast.BinOp)
    return True
