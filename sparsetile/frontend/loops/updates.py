"""Short arrays that a loop updates by name: `centre += pos[i]`, or `low = np.minimum(low, pos[i])`.

Syntax cannot tell these from reductions into numbers. Once a name is seen to hold an array, the
loop is rewritten to store into all its elements.
"""

import ast
import contextlib
import copy
from collections.abc import Iterator
from typing import Any

from sparsetile.frontend.interpreter.expressions import Evaluator, evaluator
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.loops.headers import Counted
from sparsetile.frontend.loops.operands import LONGEST_WHOLE, length_of
from sparsetile.frontend.loops.reductions import reduction_of, reductions
from sparsetile.frontend.source import contains
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.runtime.arrays import Vector


class Updates:
    def __init__(self, scope: Scope, header: Counted) -> None:
        self.scope, self.header, loop = scope, header, header.loop
        nodes = list(ast.walk(loop))
        # These make a new array, and a copy can stand for that if every iteration comes to one.
        folds = [s for s in loop.body if isinstance(s, ast.Assign) and _makes_array(s)]
        self.rebound = {ast.unparse(fold.targets[0]) for fold in folds} & {*reductions(loop.body)}
        if contains(loop, ast.Continue):
            self.rebound = set()
        updated = {id(node.target) for node in nodes if isinstance(node, ast.AugAssign)}
        allowed = {id(f.targets[0]) for f in folds if ast.unparse(f.targets[0]) in self.rebound}
        stores = [n for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
        others = {
            n.id for n in stores if id(n) not in (allowed if n.id in self.rebound else updated)
        }
        names = sorted(({node.id for node in stores} - others) & scope.cell_of.keys())
        self.variables = {name: evaluator(scope, ast.Name(name)) for name in names}

    @contextlib.contextmanager
    def arrays(self, frame: Frame) -> Iterator[frozenset[str]]:
        """The names that hold short arrays. Those that the loop rebinds get a copy, if it runs."""
        found = {name: _short_array(frame, variable) for name, variable in self.variables.items()}
        found = {name: array for name, array in found.items() if array is not None}
        cells = {self.scope.cell_of[name]: found[name] for name in self.rebound & found.keys()}
        if Vector in map(type, cells.values()):
            raise OutOfDate("it makes a new array of one that the tiles compute")
        copies = {cell: frame.memory.contents(array).copy() for cell, array in cells.items()}
        originals = {cell: frame.cells[cell].cell_contents for cell in cells}
        try:
            for cell, array in copies.items():
                frame.set(cell, array)
            yield frozenset(found)
        except Exception:
            for cell, array in originals.items():
                frame.set(cell, array)
            raise

    def rewritten(self, names: frozenset[str]) -> Counted:
        def whole(target: ast.expr, is_rebound: bool) -> Any:
            if getattr(target, "id", None) not in names:
                return target
            name = ast.Name(ast.unparse(target), ast.Load())
            found = ast.copy_location(ast.Subscript(name, ast.Slice(), ast.Store()), target)
            found.is_rebound = is_rebound  # type: ignore[attr-defined]
            return found

        loop = copy.deepcopy(self.header.loop)
        for node in list(ast.walk(loop)):
            if isinstance(node, ast.AugAssign):
                node.target = whole(node.target, False)
            elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) in names:
                if isinstance(node.value, ast.BinOp) and (fold := reduction_of(node)):
                    node.value = ast.BinOp(whole(node.targets[0], False), node.value.op, fold.term)
                    node.value.left.ctx = ast.Load()  # type: ignore[attr-defined]
                node.targets = [whole(node.targets[0], True)]
        return self.header._replace(loop=ast.fix_missing_locations(loop))


def _short_array(frame: Frame, variable: Evaluator) -> Any:
    try:
        value = variable(frame)
    except NotTileable:
        return None
    return value if 0 <= length_of(value) <= LONGEST_WHOLE else None


def _makes_array(statement: ast.stmt) -> bool:
    return getattr(reduction_of(statement), "kind", None) in ("sum", "maximum", "minimum")
