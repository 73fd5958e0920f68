"""The state of a running region, and what its statements have in common."""

import ast
from collections.abc import Callable, Hashable
from types import CellType
from typing import Any

import numpy as np

from sparsetile.frontend.source import Source, names_in, root_of
from sparsetile.runtime.reads import Reads
from sparsetile.runtime.session import Pending, Session, resolved
from sparsetile.runtime.signals import OutOfDate

BREAK, CONTINUE = "break", "continue"
# How a statement ends: None to go on, one of the above, or a tuple with the value to return.
Outcome = str | tuple[Any] | None


class DryRunOver(BaseException):
    """A plan has seen what it can see without running anything."""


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
        self.call_inline, self.inlined = call_inline, 0
        """Calls a function of the user's within a statement; and how many such calls are open."""
        self.reads = Reads()
        self.set_cells: set[int] = set()
        self.compute: Callable[..., Any] = session.compute
        """Applies a pure function to scalars, now or when they are known."""
        self.statement: Any = None
        """The one at hand, as a `Plain`."""
        self.stored: dict[Hashable, tuple[Any, Any, Any]] = {}
        """The container, key and value of the latest store to each place, if it is in the queue."""
        self.skipped: set[str] = set()
        """The variables that plain Python would have set, if this were not a dry run."""
        self._made: dict[Hashable, Any] = {}
        self._made_for = session.operands

    def set(self, cell: int, value: Any) -> None:
        self.cells[cell].cell_contents = value
        self.set_cells.add(cell)

    def sync(self) -> None:
        session = self.session
        session.is_pure = False
        if session.context.log:
            session.context.log.synced = True
        session.sync()

    def made(self, key: Hashable, make: Callable[[], Any], most: int = 16) -> Any:
        """An array or matrix of the interpreter's own, kept until plain Python next runs."""
        if self._made_for is not self.session.operands:
            self._made, self._made_for = {}, self.session.operands
        if key not in self._made:
            if len(self._made) >= most:
                raise OutOfDate("it makes a new array or matrix each time, and they fill memory")
            self.session.is_pure = False
            self._made[key] = make()
        return self._made[key]

    def note_store(self, container: Any, key: Any, value: Any) -> None:
        place = self._place(container, key)
        if self.session.dry or type(value) is Pending:
            self.stored[place] = container, key, value
        else:
            self.stored.pop(place, None)

    def just_stored(self, container: Any, key: Any) -> tuple[Any] | None:
        """Spares `history[-1]` the wait for the `append` before it. A dry run has only these."""
        holder, stored_key, value = self.stored.get(self._place(container, key), (None,) * 3)
        if holder is container and type(stored_key) is type(key) and stored_key == key:
            return (resolved(value),) if self.session.dry or not value.known else None
        return None

    def _place(self, container: Any, key: Any) -> Hashable:
        """Stores to different places cannot overwrite each other. Any two arrays might overlap."""
        if type(container) is np.ndarray:
            return None
        return id(container), key if type(key) is str or self.session.dry else None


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
        self.captured_names = _captured_names(source.tree)
        """Names that the function's inner functions read."""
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


def _captured_names(function: ast.FunctionDef) -> set[str]:
    nodes = (node for statement in function.body for node in ast.walk(statement))
    captured = set()
    for inner in (node for node in nodes if isinstance(node, ast.FunctionDef | ast.Lambda)):
        own = {node.arg for node in ast.walk(inner) if isinstance(node, ast.arg)}
        captured |= names_in(inner) - names_in(inner, context=ast.Store) - own
    return captured
