"""Run a region again without interpreting it, when all that it reads is as it was.

The first run notes every variable, attribute and item that it reads. If it then amounts to one job,
later runs repeat those reads, compare, and launch the job on the new arrays.
"""

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from types import CellType
from typing import Any

import numpy as np

from sparsetile.executors.buffers import Pool
from sparsetile.executors.program import Program
from sparsetile.kernels.scalar_types import NAME_OF_CLASS
from sparsetile.runtime.context import Context
from sparsetile.runtime.operands import Operands, memory_key, overlap
from sparsetile.runtime.session import UNBOUND, Session, contents, fill
from sparsetile.runtime.signals import Interrupts
from sparsetile.runtime.store import Entry

CELL, GLOBAL, ATTRIBUTE, ITEM = range(4)
_ARRAY, _EQUAL, _SAME, _KIND = range(4)
_PLAIN = {*NAME_OF_CLASS, str, range, type(None)}
_MOST_READS = 512
_KEPT = 4
# Holding Ctrl-C back takes some microseconds, which only a longer run can spare.
_LONG_SECONDS = 0.002

Prints = dict[int, tuple[np.ndarray, Hashable]]


class Reads:
    """The values that a run took from outside, each with the way to get it again."""

    def __init__(self) -> None:
        self.paths: dict[tuple[int, Any, Any], int] = {}
        self.values: list[Any] = []
        self.number_of: dict[int, int] = {}
        self.is_complete = True
        self.conditions: set[Callable[[], bool]] = set()
        """What else the run took for granted."""

    def note(self, kind: int, base: Any, key: Any, value: Any) -> None:
        if not self.is_complete:
            return
        if kind >= ATTRIBUTE:
            if type(base) is tuple and _is_plain(base):
                return
            base = self.number_of.get(id(base))
            self.is_complete &= base is not None and type(key) in (str, int)
        if self.is_complete and (kind, base, key) not in self.paths:
            if not _is_plain(value) and not callable(value):
                self.is_complete &= id(value) not in self.number_of
                self.number_of[id(value)] = len(self.values)
            self.paths[kind, base, key] = len(self.values)
            self.values.append(value)
            self.is_complete &= len(self.values) < _MOST_READS


@dataclass(frozen=True, eq=False, slots=True)
class Replay:
    checks: list[tuple[int, Any, Any, type, int, Any]]
    conditions: tuple[Callable[[], bool], ...]
    prints: list[tuple[int, Hashable]]
    apart: list[tuple[int, int]]
    """Pairs of arrays that must not overlap."""
    written: list[int]
    diagonals: list[np.ndarray]
    """They follow from arrays with prints, and are numbered after the values read."""
    fresh: list[tuple[tuple[int, ...], Any]]
    """The arrays to create. They are numbered last."""
    hosts: list[int]
    variables: list[tuple[int, int | None, Any]]
    """Each cell that the run sets: to a numbered value, or else to a constant."""
    anchors: list[int]
    entry: weakref.ref[Entry]
    program: Program
    pool: Pool
    slot_bytes: list[int]
    words: list[int]
    is_long: bool

    def run(self, context: Context, cells: Any, namespace: dict[str, Any], prints: Prints) -> bool:
        try:
            values = self._read(cells, namespace)
        except Exception:
            return False
        if values is None or not self._fits(values, context, prints):
            return False
        if self.anchors and (entry := self.entry()):
            context.store.keep(entry, [values[number] for number in self.anchors])
        values += self.diagonals
        for shape, dtype in self.fresh:
            values.append(np.empty(shape, dtype))
        if self.is_long:
            with Interrupts():
                self._launch(values, cells)
        else:
            self._launch(values, cells)
        return True

    def _launch(self, values: list[Any], cells: Any) -> None:
        buffers = [*map(self.pool.take, self.slot_bytes)]
        addresses = [buffer.address for buffer in buffers]
        addresses[-1:-1] = [values[number].ctypes.data for number in self.hosts] + self.words
        self.program.run(addresses)
        for cell, number, constant in self.variables:
            fill(cells[cell], constant if number is None else values[number])
        for buffer in buffers:
            self.pool.give(buffer)

    def _read(self, cells: Any, namespace: dict[str, Any]) -> list[Any] | None:
        values: list[Any] = []
        for kind, base, key, exact_type, test, expected in self.checks:
            if kind == CELL:
                value = cells[key].cell_contents
            elif kind == ATTRIBUTE:
                value = getattr(values[base], key)
            else:
                value = look_up(namespace, key) if kind == GLOBAL else values[base][key]
            if type(value) is not exact_type:
                return None
            if test == _ARRAY:
                if (value.shape, value.strides, value.dtype, value.flags.aligned) != expected:
                    return None
            elif test == _EQUAL:
                if value is not expected and not _is_identical(value, expected):
                    return None
            elif test == _SAME and value is not expected():
                return None
            values.append(value)
        for condition in self.conditions:
            if not condition():
                return None
        return values

    def _fits(self, values: list[Any], context: Context, prints: Prints) -> bool:
        for first, second in self.apart:
            a, b = values[first], values[second]
            if (a is b or a.base is not None or b.base is not None) and overlap(a, b):
                return False
        for number in self.written:
            if not values[number].flags.writeable:
                return False
        held = context.snapshot.prints if context.snapshot else prints
        for number, expected in self.prints:
            array = values[number]
            found = held.get(id(array)) or prints.get(id(array))
            if found is None:
                found = prints[id(array)] = array, context.fingerprint(array)
            if found[1] is not expected and found[1] != expected:
                return False
        return True


def look_up(namespace: dict[str, Any], name: str) -> Any:
    if name in namespace:
        return namespace[name]
    builtins = namespace["__builtins__"]
    return (builtins if isinstance(builtins, dict) else vars(builtins))[name]


def replays_of(context: Context, region: Any) -> Any:
    """Those of a plan's own matrices come first, and are enough for most of its calls."""
    if context.snapshot:
        yield from context.snapshot.replays.get(region, ())
    key = _key(context, region)
    for entry in context.store.entries:
        yield from entry.replays.get(key, ())


def record(
    region: Any, session: Session, reads: Reads, operands: Operands, cells: Any, set_cells: set[int]
) -> None:
    """Keep a finished run for replay, if it can be replayed."""
    if not (session.is_pure and reads.is_complete and session.engine.launches == 1):
        return
    run, context = session.engine.last, session.context
    if run is None or not run.linked.is_reusable or _has_two_names(reads.values):
        return
    diagonals = [array for _, made in operands.diagonals.values() for array in made]
    given = reads.number_of | {id(a): len(reads.values) + k for k, a in enumerate(diagonals)}
    fresh = [array for array in session.outputs.values() if id(array) not in given]
    first_fresh = len(reads.values) + len(diagonals)
    number_of = given | {id(array): first_fresh + k for k, array in enumerate(fresh)}
    used = [*(vector.home for vector in operands.homes.values()), *operands.watched.values()]
    variables = _variables(cells, set_cells, number_of)
    if (
        variables is None
        or any(id(array) not in given for array in used)
        or any(id(array) not in number_of for array in run.hosts)
        or any(vector.value.host is not None for vector in session.outputs)
    ):
        return
    written = [given[id(array)] for array in session.outputs.values() if id(array) in given]
    bases = (base for kind, base, _ in reads.paths if kind == ITEM)
    others = {base for base in bases if _has_scalar_items(reads.values[base])}
    others |= {given[id(array)] for array in used if id(array) in reads.number_of}
    prints = {key: found for key, (_, found) in operands.prints.items() if key in operands.watched}
    snapshot = context.snapshot
    is_held = snapshot is not None and prints.keys() <= snapshot.prints.keys()
    replay = Replay(
        [
            (*path, type(value), *_test(value))
            for path, value in zip(reads.paths, reads.values, strict=True)
        ],
        tuple(reads.conditions),
        [(given[key], found) for key, found in prints.items()],
        [(a, b) for a in written for b in others if a != b],
        written,
        diagonals,
        [(array.shape, array.dtype) for array in fresh],
        [number_of[id(array)] for array in run.hosts],
        variables,
        [] if is_held else [given[id(item)] for item in operands.anchors if id(item) in given],
        weakref.ref(run.entry),
        run.linked.program,
        run.entry.pool,
        run.linked.slot_bytes,
        run.words,
        session.engine.seconds > _LONG_SECONDS,
    )
    kept = snapshot.replays if snapshot and is_held else run.entry.replays
    key = region if is_held else _key(context, region)
    if len(kept) > 4 * _KEPT:
        kept.clear()
    kept[key] = [replay, *kept.get(key, [])][:_KEPT]


def _key(context: Context, region: Any) -> Hashable:
    homes = context.snapshot.homes.values() if context.snapshot else ()
    return region, context.tiling, context.settings, *homes


def _has_two_names(values: list[Any]) -> bool:
    """Two views of the same elements were one array to the run, but need not be to the next."""
    arrays = [value for value in values if type(value) is np.ndarray]
    return len({memory_key(array)[:-1] for array in arrays}) < len(arrays)


def _has_scalar_items(value: Any) -> bool:
    return type(value) is np.ndarray and value.ndim == 1


def _test(value: Any) -> tuple[int, Any]:
    if type(value) is np.ndarray:
        return _ARRAY, (value.shape, value.strides, value.dtype, value.flags.aligned)
    if _is_plain(value):
        return _EQUAL, value
    if not callable(value):  # all that was learned of it is in the reads that start from it
        return _KIND, None
    try:  # a function may close over the very matrix whose end should free this
        return _SAME, weakref.ref(value)
    except TypeError:
        return _SAME, lambda: value


def _is_plain(value: Any) -> bool:
    """Whether it cannot change, so that a run may have computed with it directly."""
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return type(value) in _PLAIN or isinstance(value, np.dtype)


def _is_identical(value: Any, other: Any) -> bool:
    """Equal values can give different results: 0.0 and -0.0, or (1,) and (1.0,)."""
    kind = type(value)
    if kind is not type(other):
        return False
    if kind is tuple:
        return len(value) == len(other) and all(map(_is_identical, value, other))
    if value != other:
        return False
    is_simple = kind is int or (value != 0 and isinstance(value, float))
    return is_simple or repr(value) == repr(other)


def _variables(
    cells: list[CellType], set_cells: set[int], number_of: dict[int, int]
) -> list[tuple[int, int | None, Any]] | None:
    variables: list[tuple[int, int | None, Any]] = []
    for cell in set_cells:
        value = contents(cells[cell])
        if value is UNBOUND or _is_plain(value):
            variables.append((cell, None, value))
        elif id(value) in number_of:
            variables.append((cell, number_of[id(value)], None))
        else:
            return None
    return variables
