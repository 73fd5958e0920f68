"""Loops over a few numbers, such as the Givens rotations of GMRES, which Python runs on the side.

Their text shows that they reach nothing but their own variables. So if none of those belongs to
the chain, they need no graph break.
"""

import ast
import math
from typing import Any

import numpy as np

from sparsetile.frontend.interpreter.arrays import SCALARS
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.loops import kinds
from sparsetile.kernels.ir.refusals import NotTileable
from sparsetile.kernels.ir.scalar_types import NAME_OF_DTYPE
from sparsetile.runtime.cells import UNBOUND, contents
from sparsetile.runtime.reads import look_up

_MOST_ITEMS = 16_384
_SYNTAX = (
    *(ast.For, ast.If, ast.Assign, ast.AugAssign, ast.Break, ast.Continue, ast.Pass, ast.Call),
    *(ast.Name, ast.Constant, ast.Subscript, ast.Slice, ast.Tuple, ast.List, ast.Attribute),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context),
)
_ATTRIBUTES = {"conj", "conjugate", "dot", "real", "imag", "T", "sqrt", "hypot", "abs", "sign"}
_GLOBALS = range, reversed, len, abs, min, max, np, math, math.sqrt, np.sqrt


class Aside:
    def __init__(self, scope: Scope, loop: ast.For) -> None:
        names = {node.id for node in ast.walk(loop) if isinstance(node, ast.Name)}
        self.cells = [scope.cell_of[name] for name in names if name in scope.cell_of]
        self.global_names = names - scope.cell_of.keys()

    def is_apart(self, frame: Frame) -> bool:
        """If so, all that it reads is up to date. Only a chain that waits anyway is settled."""
        session, memory = frame.session, frame.memory
        if session.dry or not (session.has_waited_for_sums and session.has_all_rows):
            return False
        try:
            found = [look_up(frame.namespace, name) for name in self.global_names]
        except KeyError:
            return False
        values = (contents(frame.cells[cell]) for cell in self.cells)
        arrays = [value for value in values if value is not UNBOUND and type(value) not in SCALARS]
        if not all(any(f is g for g in _GLOBALS) for f in found):
            return False
        if not all(_is_small(array) and session.sizes.isdisjoint(array.shape) for array in arrays):
            return False
        session.settle()
        try:
            for array in arrays:
                memory.set_aside(array)
        except NotTileable:
            return False
        return True


def aside_of(scope: Scope, loop: ast.For | ast.While) -> Aside | None:
    nodes = [*ast.walk(loop)]
    is_closed = all(isinstance(node, _SYNTAX) for node in nodes) and all(
        node.attr in _ATTRIBUTES and isinstance(node.ctx, ast.Load)
        for node in nodes
        if isinstance(node, ast.Attribute)
    )
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    if not (is_closed and isinstance(loop, ast.For) and stored <= scope.cell_of.keys()):
        return None
    return None if kinds.is_indirect(loop) else Aside(scope, loop)


def _is_small(value: Any) -> bool:
    return type(value) is np.ndarray and value.size <= _MOST_ITEMS and value.dtype in NAME_OF_DTYPE
