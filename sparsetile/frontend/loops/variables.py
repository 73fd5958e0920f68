"""The variables of one iteration of an explicit loop, or of one call of a helper function.

An index must be known before the loop runs. So integer locals that only depend on loop variables
and on index arrays are replaced by their definitions as they are read.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sparsetile.frontend.loops import optionals, rows, scalars
from sparsetile.frontend.loops.rows import CannotLower, Kind, Row, Span, Value
from sparsetile.kernels import ir
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NeedsPython

# Beyond this size, a definition is not written out again: repeated, it would grow exponentially.
# The second limit holds once an index has needed it.
_LARGEST_KNOWN, _LARGEST_NEEDED = 200, 1000


class SetSize(NamedTuple):
    number: int


class State(NamedTuple):
    known: dict[str, ir.Expr]
    holds: dict[str, str]
    arrays: dict[str, Value]


@dataclass(eq=False)
class Unit:
    """What a loop and its helper functions share."""

    arrays: list[ir.Array]
    lengths: list[int | None]
    """Of the arrays that are short enough to be used whole."""
    capacities: list[int | None]
    """Upper bounds on the lengths of the arrays that may be histograms."""
    given_scalars: int
    extra_scalars: list[int | SetSize] = field(default_factory=list)
    """Integers that follow the user's scalars."""
    written: set[int] = field(default_factory=set)
    errors: list[ir.Error] = field(default_factory=lambda: list(ir.BUILT_IN_ERRORS))
    helpers: list[ir.Helper] = field(default_factory=list)
    helper_slots: dict[Any, Any] = field(default_factory=dict)
    conditions: list[Callable[[], bool]] = field(default_factory=list)
    """What must stay true of the functions that numba has compiled for it."""
    tables: set[int] = field(default_factory=set)
    """Arrays with an index that is only known at run time."""
    written_out: int = 0
    lost_index: str | None = None
    """Why a value that could have been an index counts as only known at run time."""
    largest_known: int = _LARGEST_KNOWN

    def refuse_lost_index(self) -> None:
        if self.lost_index:
            self.largest_known = _LARGEST_NEEDED
            raise NeedsPython(self.lost_index)

    def extra_scalar(self, value: int | SetSize) -> ir.Scalar:
        if value not in self.extra_scalars:
            self.extra_scalars.append(value)
        return ir.Scalar("int", self.given_scalars + self.extra_scalars.index(value))


class Variables:
    def __init__(self, unit: Unit, is_helper: bool) -> None:
        self.unit, self.is_helper = unit, is_helper
        self.types: dict[str, str] = {}
        """A local's type is the union of all that is assigned to it."""
        self.loop_types: dict[Any, dict[str, str]] = {}
        """For each inner loop, the same of its own assignments."""
        self.array_names: set[str] = set()
        self.optional_names: set[str] = set()
        """The locals that may be None. Each has a second local, its `_flag`."""
        self.restart()

    def restart(self) -> None:
        self.known: dict[str, ir.Expr] = {}
        self.holds: dict[str, str] = {}
        """The types that each local may have at the statement at hand."""
        self.arrays: dict[str, Value] = {}
        self.open_loops: list[dict[str, str]] = []
        self.dynamic_levels: set[int] = set()
        self._temporaries = 0

    def is_static(self, value: ir.Expr) -> bool:
        """Whether the inspector can work the value out."""
        return not self.is_helper and all(
            types.kinds(node.type) <= set("biu")  # type: ignore[attr-defined]
            and not isinstance(node, ir.Local | ir.Call | ir.JittedCall)
            and not (isinstance(node, ir.Element) and node.array in self.unit.written)
            and not (isinstance(node, ir.Counter) and node.level in self.dynamic_levels)
            for node in ir.walk(value)
        )

    def widen(self, name: str, type_name: str) -> str:
        for found in (*self.open_loops, self.types):
            found[name] = types.union(found.get(name, type_name), type_name)
        return self.types[name]

    def all_types(self) -> Any:
        in_loops = {loop: dict(found) for loop, found in self.loop_types.items()}
        return dict(self.types), in_loops, set(self.optional_names)

    def read(self, name: str) -> Value:
        if name in self.arrays:
            return self.arrays[name]
        if name in self.array_names:
            reason = f"the array `{name}` depends on a branch, or on data that has changed since"
            raise CannotLower(reason, "take it just before its use")
        return self.number(name)

    def number(self, name: str) -> ir.Expr:
        local = ir.Local(self.types.get(name, "int"), name)
        value = self.known.get(name) or types.narrowed(local, self.holds.get(name, local.type))
        if name not in self.optional_names:
            return value
        number = value if name in self.types else scalars.constant(0)
        return optionals.optional(number, self.number(_flag(name)))

    def current(self, place: Any) -> Any:
        """What an item of a row holds now. Any other value stays as it is."""
        return self.number(place.name) if isinstance(place, ir.Local) else place

    def bind(self, name: str, value: Value) -> list[ir.Node]:
        if name in (self.array_names if isinstance(value, ir.Expr) else self.types):
            raise CannotLower(f"`{name}` is both a number and an array", "use two names")
        if isinstance(value, optionals.Optional):
            self.optional_names.add(name)
        if name in self.optional_names:
            return self._bind_optional(name, value)
        if isinstance(value, ir.Expr):
            return self._bind_number(name, value)
        self.array_names.add(name)
        if isinstance(value, Row) and value.kind is not Kind.VIEW:
            return self._bind_copy(name, value)
        if isinstance(value, Row) and isinstance(value.items.flat[0], ir.Local):
            raise CannotLower(f"`{name}` is a second name for a temporary array", "copy it")
        if isinstance(value, Span) and getattr(rows.sample(value), "size", 0) > _LARGEST_NEEDED:
            raise NeedsPython("it repeats too many operations on slices")
        self.arrays[name] = value
        return []

    def _bind_number(self, name: str, value: ir.Expr) -> list[ir.Node]:
        local = ir.Local(self.widen(name, value.type), name)
        self.changed(name)
        self.holds[name] = value.type
        if self.is_static(value) and self._is_small(value.size):
            self.known[name] = value
        return [ir.Assign(local, types.cast(value, local.type), name in self.known)]

    def _bind_optional(self, name: str, value: Value) -> list[ir.Node]:
        if not isinstance(value, ir.Expr):
            raise CannotLower(f"`{name}` is both None and an array", "use a flag beside it")
        number, is_none = optionals.parts(value)
        if value == optionals.NONE:  # it must not add a type to the variable's
            if name not in self.types:
                return self._bind_number(_flag(name), is_none)
            number = scalars.as_type(number, types.alternatives(self.types[name])[0])
        return self._bind_number(name, number) + self._bind_number(_flag(name), is_none)

    def _is_small(self, size: int) -> bool:
        if size > self.unit.largest_known:
            self.unit.lost_index = "an index is computed in too many steps to be inspected"
        return size <= self.unit.largest_known

    def _bind_copy(self, name: str, row: Row) -> list[ir.Node]:
        if row.kind is Kind.TUPLE and row.items.ndim > 1:
            raise CannotLower("it keeps a tuple or a list of rows", "use a name for each")
        nodes, held = self.hold_all(row.items)
        places = np.empty(held.shape, object)
        for number, index in enumerate(np.ndindex(held.shape)):
            part = f"{number}_of_{name}"
            nodes += self.bind(part, held.item(index))
            places[index] = ir.Local(self.types.get(part, "int"), part)
        self.arrays[name] = Row(places, Kind.TUPLE if row.kind is Kind.TUPLE else Kind.VIEW)
        return nodes

    def temporary(self) -> str:
        self._temporaries += 1
        return f"{self._temporaries}_held"

    def hold(self, value: ir.Expr) -> tuple[list[ir.Node], ir.Expr]:
        name = self.temporary()
        return self.bind(name, self.current(value)), self.number(name)

    def hold_all(self, items: np.ndarray) -> tuple[list[ir.Node], np.ndarray]:
        held = [self.hold(item) for item in items.flat]
        values = rows.objects([value for _, value in held]).reshape(items.shape)
        return [node for nodes, _ in held for node in nodes], values

    def changed(self, what: str | int) -> None:
        """A local, or an array, has been written."""
        self.known.pop(what, None)  # type: ignore[arg-type]
        self.arrays = {n: a for n, a in self.arrays.items() if what not in rows.depends_on(a)}

    def forget(self, rebound: set[str], updated: set[str], assigned: dict[str, str]) -> None:
        """Drop what does not hold in every iteration of an inner loop."""
        self.may_also_hold(assigned)
        changing = {*rebound, *updated, *self.unit.written}
        changing |= {name for name in self.types if name.partition("_of_")[2] in changing}
        changing |= {_flag(name) for name in self.optional_names & changing}
        self.known = {name: v for name, v in self.known.items() if name not in changing}
        self.arrays = {
            name: array
            for name, array in self.arrays.items()
            if not rows.depends_on(array) & changing and (name not in rebound or _is_local(array))
        }

    def may_also_hold(self, held: dict[str, str]) -> None:
        for name, type_name in held.items():
            self.holds[name] = types.union(self.holds.get(name, type_name), type_name)

    def state(self) -> State:
        return State(dict(self.known), dict(self.holds), dict(self.arrays))

    def restore(self, state: State) -> None:
        self.known, self.holds, self.arrays = state

    def merge(self, test: ir.Expr, if_true: State) -> None:
        """Join with the state in which the branch for a true test ended."""
        merged, is_static = {}, self.is_static(test)
        for name, first in if_true.known.items():
            if (second := self.known.get(name)) is first or second == first:
                merged[name] = first
            elif second and is_static and self._is_small(test.size + first.size + second.size):
                merged[name] = scalars.either(test, first, second)
        self.known = merged
        self.may_also_hold(if_true.holds)
        self.arrays = {n: a for n, a in self.arrays.items() if _alike(a, if_true.arrays.get(n))}

    def leave_loop(self, at_start: dict[str, Value]) -> None:
        """Every iteration must find the arrays that the first one found."""
        for name, array in at_start.items():
            if not _alike(array, self.arrays.get(name)):
                reason = f"an inner loop makes `{name}` another kind of array"
                raise CannotLower(reason, "use two names")
        self.arrays = at_start


def _flag(name: str) -> str:
    return f"0_none_{name}"


def _is_local(array: Value | None) -> bool:
    return isinstance(array, Row) and isinstance(array.items.flat[0], ir.Local)


def _alike(first: Any, second: Any) -> bool:
    if _is_local(first) and _is_local(second):
        names = [[local.name for local in row.items.flat] for row in (first, second)]
        alike = (first.items.shape, first.kind) == (second.items.shape, second.kind)
        return alike and names[0] == names[1]
    return first == second
