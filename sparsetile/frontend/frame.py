"""The variables of a running region, and plain Python that runs on them."""

import ast
import copy
from collections.abc import Callable
from types import CellType, CodeType, FunctionType
from typing import Any

from sparsetile.frontend.source import Source
from sparsetile.runtime.replay import Reads
from sparsetile.runtime.session import Session
from sparsetile.runtime.signals import NotTileable, OutOfDate

BREAK, CONTINUE = "break", "continue"
# How a statement ends: None to go on, one of the above, or a tuple with the value to return.
Outcome = str | tuple[Any] | None

_WRAPPER = """\
def outer({names}):
    def plain():
        {declarations}
        for _sparsetile_once in (0,):
            pass
            return None
        else:
            return "continue"
        return "break"
"""


class DryRunOver(BaseException):
    """A plan has seen what it can see without running anything."""


class Frame:
    """The region's variables are the cells of the user's own function."""

    __slots__ = ("cells", "namespace", "reads", "session", "set_cells")

    def __init__(self, cells: list[CellType], namespace: dict[str, Any], session: Session) -> None:
        self.cells, self.namespace, self.session = cells, namespace, session
        self.reads = Reads()
        self.set_cells: set[int] = set()

    def set(self, cell: int, value: Any) -> None:
        self.cells[cell].cell_contents = value
        self.set_cells.add(cell)

    def sync(self) -> None:
        session = self.session
        session.is_pure = False
        if session.context.log:
            session.context.log.synced = True
        session.sync()


class Scope:
    """What the statements of a region have in common."""

    def __init__(self, source: Source, names: list[str], global_names: set[str]) -> None:
        self.source, self.global_names = source, global_names
        self.cell_of = {name: number for number, name in enumerate(names)}
        self.changed_names: set[str] = set()
        """Names whose arrays the region's loops may write."""

    def note(self, frame: Frame, node: ast.AST, remark: str) -> None:
        if log := frame.session.context.log:
            log.notes[self.source.place(node), self.source.text(node)] = remark


class Plain:
    """A statement or an expression, to run as the undecorated function would."""

    def __init__(self, scope: Scope, node: ast.stmt | ast.expr) -> None:
        self.scope, self.node = scope, node
        self._code: CodeType | None = None

    def __call__(self, frame: Frame, reason: str | None) -> Any:
        """The outcome of a statement, or the value of an expression."""
        frame.sync()
        if reason is not None:
            self.scope.note(frame, self.node, f"runs untiled, as plain Python: {reason}")
        if frame.session.dry:
            if isinstance(self.node, ast.expr | ast.Return | ast.Raise):
                raise DryRunOver
            return None
        code = self._code = self._code or self._compile()
        closure = tuple(frame.cells[self.scope.cell_of[name]] for name in code.co_freevars)
        with frame.session.interrupts.allowed():
            outcome = FunctionType(code, frame.namespace, None, None, closure)()
        return outcome[0] if isinstance(self.node, ast.expr) else outcome

    def _compile(self) -> CodeType:
        scope, node = self.scope, copy.deepcopy(self.node)
        declarations = [f"nonlocal {name}" for name in scope.cell_of]
        declarations += [f"global {name}" for name in scope.global_names]
        module: Any = ast.parse(
            _WRAPPER.format(
                names=", ".join(scope.cell_of), declarations="; ".join([*declarations, "pass"])
            )
        )
        for part in ast.walk(module):
            ast.copy_location(part, node)
        statement = (
            ast.copy_location(ast.Return(node), node) if isinstance(node, ast.expr) else node
        )
        module.body[0].body[0].body[-2].body[0] = _Embed().visit(statement)
        code = compile(ast.fix_missing_locations(module), scope.source.file, "exec")
        for _ in range(2):
            code = next(constant for constant in code.co_consts if isinstance(constant, CodeType))
        return code.replace(co_name=scope.source.function.__name__)


def attempt(frame: Frame, fast: Callable[[Frame], Any], plain: Plain) -> Any:
    """Queue a statement or expression; failing that, run it as plain Python.

    Real errors go this way too, so that Python itself raises them, with the arrays up to date.
    """
    for is_retry in (False, True):
        frame.session.temporaries.clear()
        try:
            return fast(frame)
        except NotTileable as refusal:
            reason, may_help = str(refusal), isinstance(refusal, OutOfDate)
        except Exception as error:
            reason, may_help = f"{type(error).__name__}: {error}", False
        if is_retry or not may_help:
            break
        plain.scope.note(frame, plain.node, f"ends a tiled stretch: {reason}")
        frame.sync()
    return plain(frame, reason)


class _Embed(ast.NodeTransformer):
    """Make a statement fit the wrapper, whose variables are all nonlocal."""

    def visit_Return(self, node: ast.Return) -> ast.AST:
        node.value = ast.Tuple([node.value or ast.Constant(None)], ast.Load())
        return node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        plain = ast.Pass() if node.value is None else ast.Assign([node.target], node.value)
        return ast.copy_location(plain, node)

    def visit_Global(self, node: ast.AST) -> ast.AST:
        return ast.copy_location(ast.Pass(), node)

    visit_Nonlocal = visit_Global

    def visit_FunctionDef(self, node: ast.AST) -> ast.AST:
        return node

    visit_AsyncFunctionDef = visit_ClassDef = visit_FunctionDef
