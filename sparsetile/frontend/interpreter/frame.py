"""The state of a running region, and what its statements have in common."""

import ast
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any

import numpy as np

from sparsetile.frontend.source import Source, names_in, root_of
from sparsetile.runtime.session import Session

BREAK, CONTINUE = "break", "continue"
# How a statement ends: None to go on, one of the above, or a tuple with the value to return.
Outcome = str | tuple[Any] | None
_NOT_TRAPPING = frozenset(("ignore", "warn"))


class DryRunOver(BaseException):
    """A plan has seen what it can see without running anything."""


def traps_floating_point() -> bool:
    """Whether `np.errstate` asks for more than warnings, which only NumPy itself can give."""
    return not _NOT_TRAPPING.issuperset(np.geterr().values())


class Frame:
    """The region's variables are the cells of the user's own function."""

    def __init__(
        self,
        cells: list[CellType],
        namespace: dict[str, Any],
        session: Session,
        call_inline: Callable[..., Any],
    ) -> None:
        self.cells, self.namespace, self.session = cells, namespace, session
        self.memory = session.memory
        self.call_inline, self.inlined = call_inline, 0
        """Calls a function of the user's within a statement; and how many such calls are open."""
        self.function: FunctionType | None = None
        """The innermost of those. `cells` then has its locals, followed by its closure."""
        self.set_cells: set[int] = set()
        self.compute: Callable[..., Any] = session.compute
        """Applies a pure function to scalars, now or when they are known."""
        self.result: tuple[Any] | None = None
        self.is_trapping = traps_floating_point()
        self.skipped: set[str] = set()
        """The variables that plain Python would have set, if this were not a dry run."""

    def set(self, cell: int, value: Any) -> None:
        self.cells[cell].cell_contents = value
        self.set_cells.add(cell)

    def sync(self) -> None:
        self.memory.reads.is_complete = False
        if self.session.context.log:
            self.session.context.log.synced = True
        self.session.sync()

    def call_plain(self, function: Callable[..., Any], *args: Any) -> Any:
        """The only way to run the user's code, which may read and change anything."""
        self.sync()
        try:
            with self.session.interrupts.allowed():
                return function(*args)
        finally:
            self.memory.will_run_anything()
            self.is_trapping = traps_floating_point()

    def note(self, remark: str) -> None:
        """For the report, about the statement at hand."""
        plain = self.session.statement.plain
        plain.scope.note(self, plain.node, remark)


class Scope:
    def __init__(
        self, source: Source, body: list[ast.stmt], names: list[str], global_names: set[str]
    ) -> None:
        self.source, self.global_names = source, global_names
        self.cell_of = {name: number for number, name in enumerate(names)}
        loops = [n for s in body for n in ast.walk(s) if isinstance(n, ast.For | ast.While)]
        self.rebound_names = names_in(*loops, context=ast.Store)
        self.changed_names = _changed_names(loops)
        """Names whose arrays the region's loops may write."""
        self.set_names: set[str] = set()
        """Names of arrays that loops over a sparse structure write."""

    def note(self, frame: Frame, node: ast.AST, remark: str) -> None:
        if log := frame.session.context.log:
            log.notes[self.source.place(node), self.source.text(node)] = remark


def _changed_names(loops: list[Any]) -> set[str]:
    nodes = [node for loop in loops for node in ast.walk(loop)]
    lookups = (n for n in nodes if isinstance(n, ast.Assign) and _is_lookup(n.value))
    bound = (target for node in lookups for target in node.targets)
    aliases = {id(n) for t in bound for n in getattr(t, "elts", [t]) if isinstance(n, ast.Name)}
    stores = (node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store))
    return {root_of(node) for node in stores if id(node) not in aliases}


def _is_lookup(node: ast.expr) -> bool:
    """As in `data = A.data`, which only gives an array a shorter name."""
    return all(isinstance(part, ast.Attribute) for part in getattr(node, "elts", [node]))
