"""A shortcut for arithmetic on variables that hold numbers, as most of a Krylov loop is."""

import ast
import copy
from collections.abc import Callable
from typing import Any

from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.source import names_in
from sparsetile.kernels.ir.scalar_types import NAME_OF_CLASS

_NUMBERS = frozenset((*NAME_OF_CLASS, str, type(None)))
_ARITHMETIC = ast.BinOp, ast.UnaryOp, ast.Compare, ast.BoolOp, ast.Name, ast.Constant
_SYMBOLS = ast.operator, ast.unaryop, ast.cmpop, ast.boolop, ast.Load
_LONGEST = 64
# A run that may be replayed must note each read. An error is left to the general way, too.
_SOURCE = """\
def make(general, numbers):
    def evaluate(frame):
        if not frame.memory.reads.is_complete:
            cells = frame.cells
            try:
                if {tests}:
                    return {value}
            except Exception:
                pass
        return general(frame)
    return evaluate
"""


def is_arithmetic(scope: Scope, node: ast.expr) -> bool:
    nodes, names = [*ast.walk(node)], names_in(node)
    is_plain = all(
        isinstance(n, _ARITHMETIC + _SYMBOLS) and type(n) is not ast.MatMult for n in nodes
    )
    return is_plain and len(nodes) < _LONGEST and bool(names) and names <= scope.cell_of.keys()


def with_shortcut(scope: Scope, node: ast.expr, general: Any) -> Callable[[Frame], Any]:
    """Python evaluates the expression itself, if all its variables hold numbers."""
    cells = sorted(scope.cell_of[name] for name in names_in(node))
    tests = " and ".join(f"type(v{k} := cells[{k}].cell_contents) in numbers" for k in cells)
    for part in ast.walk(node := copy.deepcopy(node)):
        if isinstance(part, ast.Name):
            part.id = f"v{scope.cell_of[part.id]}"
    namespace: dict[str, Any] = {}
    exec(_SOURCE.format(tests=tests, value=ast.unparse(node)), namespace)
    return namespace["make"](general, _NUMBERS)
