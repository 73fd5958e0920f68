"""The state of a running region or call, and what its statements have in common."""

import ast
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.journal import Note
from sparsetile.frontend.source import Source, names_in, root_of
from sparsetile.runtime.session import Session, StrictBreak

BREAK, CONTINUE = "break", "continue"
# How a statement ends: None to go on, one of the above, or a tuple with the value to return.
Outcome = str | tuple[Any] | None
SELDOM = "move it out of the loop, or run it only in some iterations"
_NOT_TRAPPING = frozenset(("ignore", "warn"))


class DryRunOver(BaseException):
    """A plan has seen what it can see without running anything."""


def traps_floating_point() -> bool:
    """Whether `np.errstate` asks for more than warnings, which only NumPy itself can give."""
    return not _NOT_TRAPPING.issuperset(np.geterr().values())


class Caller(NamedTuple):
    """Where a call came from, with the session's state at its start."""

    frame: "Frame"
    statement: Any
    rounds: Any
    operation: tuple[Any, list[CellType]] | None
    """If an operator made the call: that function, and its operands."""
    emitted: int
    breaks: int
    statements: int


class Frame:
    """The region's variables are the cells of the user's own function. A call has new cells."""

    def __init__(
        self,
        scope: "Scope",
        cells: list[CellType],
        namespace: dict[str, Any],
        session: Session,
        function: FunctionType | None = None,
        caller: Caller | None = None,
    ) -> None:
        self.scope, self.cells, self.namespace, self.session = scope, cells, namespace, session
        self.memory, self.function, self.caller = session.memory, function, caller
        self.set_cells: set[int] = set()
        self.compute: Callable[..., Any] = session.compute
        """Applies a pure function to scalars, now or when they are known."""
        self.result: tuple[Any] | None = None
        self.skipped: set[str] = set()
        """The variables that plain Python would have set, if this were not a dry run."""
        self.grow()

    def grow(self) -> None:
        """Add cells for the scope's latest temporaries."""
        while len(self.cells) < len(self.scope.cell_of):
            self.cells.append(CellType())

    @property
    def is_foreign(self) -> bool:
        """Whether its code was only reached through a call. Such code never raises our errors."""
        return self.caller is not None or self.session.context.is_followed

    @property
    def is_in_try(self) -> bool:
        """Whether a `try` of this call or of a caller may be round the statement at hand."""
        return bool(self.scope.handlers or (self.caller and self.caller.frame.is_in_try))

    def set(self, cell: int, value: Any) -> None:
        if cell in self.scope.closure:
            self.memory.reads.is_complete = False
            self.session.variables.borrow(self.cells[cell])
        self.cells[cell].cell_contents = value
        self.set_cells.add(cell)

    def sync(self) -> None:
        self.memory.reads.abandon()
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
            self.session.is_trapping = traps_floating_point()

    def note(self, remark: str) -> None:
        """For the report, about the statement at hand."""
        self.scope.note(self, self.session.statement.plain.node, remark)

    def graph_break(self, node: ast.AST, effect: str, reason: str, remedy: str) -> None:
        """Bring all up to date, because of a statement that the queue cannot take."""
        self.sync()
        session, scope = self.session, self.scope
        note = scope.note(self, node, "")
        note.remark, note.remedy, note.count = f"{effect}: {reason}", remedy, note.count + 1
        session.balance.breaks += 1
        if session.context.is_strict:
            raise StrictBreak(scope.source.error(node, reason, remedy))


class Scope:
    def __init__(
        self, source: Source, body: list[ast.stmt], names: list[str], closure: range | None = None
    ) -> None:
        self.source = source
        self.cell_of = {name: number for number, name in enumerate(names)}
        self.is_called, self.closure = closure is not None, closure or range(0)
        """In a called function: the cells that are those of its closure."""
        loops = [n for s in body for n in ast.walk(s) if isinstance(n, ast.For | ast.While)]
        self.rebound_names = names_in(*loops, context=ast.Store)
        self.changed_names = _changed_names(loops)
        """Names whose arrays the region's loops may write."""
        self.set_names: set[str] = set()
        """Names of arrays that loops over a sparse structure write."""
        self.handlers: list[Any] = []
        """One for each `try` that the interpreter takes, the inner ones first."""
        self._places: dict[int, tuple[str, str]] = {}

    def temporary(self) -> str:
        self.cell_of[name := f"_sparsetile_{len(self.cell_of)}"] = len(self.cell_of)
        return name

    def note(self, frame: Frame, node: Any, remark: str) -> Note:
        """A remark does not replace the account of a graph break."""
        if (place := self._places.get(node.lineno)) is None:
            place = self._places[node.lineno] = self.source.place(node), self.source.text(node)
        notes = frame.session.context.journal.notes
        note = notes.get(place) or notes.setdefault(place, Note(remark))
        note.remark = note.remark if note.count else remark
        return note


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
