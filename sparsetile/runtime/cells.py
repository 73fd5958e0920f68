"""The variables that may hold what is still in the queue. Each is the cell of a closure."""

import itertools
from collections.abc import Iterable
from types import CellType
from typing import Any, NamedTuple

UNBOUND = object()
_EMPTY: Any = CellType()


def contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return UNBOUND


def contents_of(cells: Iterable[CellType]) -> list[Any]:
    """Faster than `contents`. An empty cell sorts before any other, whatever that holds."""
    return [UNBOUND if _EMPTY >= cell else cell.cell_contents for cell in cells]  # noqa: SIM300


def fill(cell: CellType, value: Any) -> None:
    cell.cell_contents = value
    if value is UNBOUND:
        del cell.cell_contents


class Attribute(NamedTuple):
    """One that a variable stands for, until the next sync."""

    base: Any
    name: str
    cell: CellType


class Saved(NamedTuple):
    stack: tuple[list[CellType], ...]
    values: list[list[Any]]


class Variables:
    """Those of the region, of each call that it is in, and some that it has *borrowed*."""

    def __init__(self, cells: list[CellType]) -> None:
        self.borrowed: list[CellType] = []
        self._originals: dict[int, Any] = {}
        self.stack: tuple[list[CellType], ...] = self.borrowed, cells
        self.attributes: dict[tuple[int, str], Attribute] = {}

    def cells(self) -> list[CellType]:
        return [*itertools.chain(*self.stack)]

    def borrow(self, cell: CellType) -> None:
        """A cell that outlasts its call, before it is set."""
        if id(cell) not in self._originals:
            self._originals[id(cell)] = contents(cell)
            self.borrowed.append(cell)

    def attribute(self, base: Any, name: str) -> CellType:
        if (key := (id(base), name)) not in self.attributes:
            self.attributes[key] = Attribute(base, name, cell := CellType())
            self.borrow(cell)
        return self.attributes[key].cell

    def give_back(self) -> list[Attribute]:
        """The borrowed cells hold plain values again. The caller must store the attributes."""
        attributes = [*self.attributes.values()]
        self.borrowed.clear()
        self._originals.clear()
        self.attributes.clear()
        return attributes

    def saved(self) -> Saved:
        return Saved(self.stack, [*map(contents_of, self.stack)])

    def restore(self, saved: Saved) -> None:
        while len(self.borrowed) > len(saved.values[0]):
            cell = self.borrowed.pop()
            fill(cell, self._originals.pop(id(cell)))
        for key in [k for k, a in self.attributes.items() if id(a.cell) not in self._originals]:
            del self.attributes[key]
        self.stack = saved.stack
        for cells, values in zip(saved.stack, saved.values, strict=True):
            # A statement that has been split since has added temporaries.
            for cell, value in zip(
                cells, itertools.chain(values, itertools.repeat(UNBOUND)), strict=False
            ):
                fill(cell, value)
