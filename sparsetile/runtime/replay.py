"""Run a region again without interpreting it, when all that it reads is as it was.

The first run notes every variable, attribute and item that it reads. If it then amounts to one job,
later runs repeat those reads, compare, and launch the job on the new arrays.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from types import CellType
from typing import Any

import numpy as np

from sparsetile.executors.buffers import Pool
from sparsetile.executors.program import Program
from sparsetile.kernels.scalar_types import NAME_OF_CLASS
from sparsetile.runtime.context import Context
from sparsetile.runtime.operands import Operands, overlap
from sparsetile.runtime.session import UNBOUND, Session, contents, fill

CELL, GLOBAL, ATTRIBUTE, ITEM = range(4)
_ARRAY, _EQUAL, _SAME, _KIND = range(4)
_PLAIN = {*NAME_OF_CLASS, str, range, type(None), np.dtype}
_MOST_READS = 512
_KEPT = 4

Prints = dict[int, tuple[np.ndarray, Hashable]]


class Reads:
    """The values that a run took from outside, each with the way to get it again."""

    def __init__(self) -> None:
        self.paths: dict[tuple[int, Any, Any], int] = {}
        self.values: list[Any] = []
        self.number_of: dict[int, int] = {}
        self.is_complete = True

    def note(self, kind: int, base: Any, key: Any, value: Any) -> None:
        if kind >= ATTRIBUTE:
            if _is_plain_tuple(base):
                return
            base = self.number_of.get(id(base))
            self.is_complete &= base is not None and type(key) in (str, int)
        if self.is_complete and (kind, base, key) not in self.paths:
            if type(value) not in _PLAIN and not callable(value):
                self.is_complete &= id(value) not in self.number_of
                self.number_of[id(value)] = len(self.values)
            self.paths[kind, base, key] = len(self.values)
            self.values.append(value)
            self.is_complete &= len(self.values) < _MOST_READS


@dataclass(frozen=True, eq=False)
class Replay:
    checks: list[tuple[int, Any, Any, type, int, Any]]
    prints: list[tuple[int, Hashable]]
    apart: list[tuple[int, int]]
    """Pairs of arrays that must not overlap."""
    written: list[int]
    fresh: list[tuple[tuple[int, ...], Any]]
    """The arrays to create. They are numbered after the values read."""
    hosts: list[int]
    variables: list[tuple[int, int | None, Any]]
    """Each cell that the run sets: to a numbered value, or else to a constant."""
    program: Program
    pool: Pool
    slot_bytes: list[int]

    def run(self, context: Context, cells: Any, namespace: dict[str, Any], prints: Prints) -> bool:
        try:
            values = self._read(cells, namespace)
        except Exception:
            return False
        if values is None:
            return False
        for first, second in self.apart:
            a, b = values[first], values[second]
            if (a is b or a.base is not None or b.base is not None) and overlap(a, b):
                return False
        for number in self.written:
            if not values[number].flags.writeable:
                return False
        for number, expected in self.prints:
            array = values[number]
            if id(array) not in prints:
                prints[id(array)] = array, context.fingerprint(array)
            if prints[id(array)][1] != expected:
                return False
        values += [np.empty(shape, dtype) for shape, dtype in self.fresh]
        buffers = [self.pool.take(size) for size in self.slot_bytes]
        addresses = [buffer.address for buffer in buffers]
        addresses[-1:-1] = [values[number].ctypes.data for number in self.hosts]
        self.program.run(addresses)
        for buffer in buffers:
            self.pool.give(buffer)
        for cell, number, constant in self.variables:
            fill(cells[cell], constant if number is None else values[number])
        return True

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
                # The two zeros are equal, but can give different results.
                if value != expected or (not value and repr(value) != repr(expected)):
                    return None
            elif test == _SAME and value is not expected:
                return None
            values.append(value)
        return values


def look_up(namespace: dict[str, Any], name: str) -> Any:
    if name in namespace:
        return namespace[name]
    builtins = namespace["__builtins__"]
    return (builtins if isinstance(builtins, dict) else vars(builtins))[name]


def replays_of(context: Context, region: Any) -> list[Replay]:
    if context.snapshot:
        return context.snapshot.replays.get(region, [])
    key = region, context.tiling, context.settings
    return [replay for entry in context.store.entries for replay in entry.replays.get(key, ())]


def record(
    region: Any, session: Session, reads: Reads, operands: Operands, cells: Any, set_cells: set[int]
) -> None:
    """Keep a finished run for replay, if it can be replayed."""
    linked, context = session.engine.last, session.context
    if not (session.is_pure and reads.is_complete and session.engine.launches == 1 and linked):
        return
    fresh = [array for array in session.outputs.values() if id(array) not in reads.number_of]
    number_of = reads.number_of | {id(a): len(reads.values) + k for k, a in enumerate(fresh)}
    homes = [vector.home for vector in operands.homes.values()]
    used = [*homes, *operands.watched.values()]
    if (
        any(id(array) not in reads.number_of for array in used)
        or any(id(array) not in number_of for array in linked.hosts)
        or any(vector.value.host is not None for vector in session.outputs)
    ):
        return
    variables = _variables(cells, set_cells, number_of)
    if variables is None:
        return
    written = [number_of[id(a)] for a in session.outputs.values() if id(a) in reads.number_of]
    bases = (base for kind, base, _ in reads.paths if kind == ITEM)
    read_in_place = {base for base in bases if _has_scalar_items(reads.values[base])}
    others = {number_of[id(array)] for array in used} | read_in_place
    replay = Replay(
        [
            (*path, type(value), *_test(value))
            for path, value in zip(reads.paths, reads.values, strict=True)
        ],
        [
            (number_of[key], found)
            for key, (_, found) in operands.prints.items()
            if key in operands.watched
        ],
        [(a, b) for a in written for b in others if a != b],
        written,
        [(array.shape, array.dtype) for array in fresh],
        [number_of[id(array)] for array in linked.hosts],
        variables,
        linked.program,
        linked.entry.pool,
        linked.slot_bytes,
    )
    key = region if context.snapshot else (region, context.tiling, context.settings)
    kept = (context.snapshot or linked.entry).replays
    if len(kept) > 4 * _KEPT:
        kept.clear()
    kept[key] = [replay, *kept.get(key, [])][:_KEPT]


def _has_scalar_items(value: Any) -> bool:
    return type(value) is np.ndarray and value.ndim == 1


def _test(value: Any) -> tuple[int, Any]:
    if type(value) is np.ndarray:
        return _ARRAY, (value.shape, value.strides, value.dtype, value.flags.aligned)
    if type(value) in _PLAIN or isinstance(value, np.dtype) or _is_plain_tuple(value):
        return _EQUAL, value
    # All that was learned of any other object is in the reads that start from it.
    return (_SAME, value) if callable(value) else (_KIND, None)


def _is_plain_tuple(value: Any) -> bool:
    return type(value) is tuple and all(type(item) is int for item in value)


def _variables(
    cells: list[CellType], set_cells: set[int], number_of: dict[int, int]
) -> list[tuple[int, int | None, Any]] | None:
    variables: list[tuple[int, int | None, Any]] = []
    for cell in set_cells:
        value = contents(cells[cell])
        if value is UNBOUND or type(value) in _PLAIN:
            variables.append((cell, None, value))
        elif id(value) in number_of:
            variables.append((cell, number_of[id(value)], None))
        else:
            return None
    return variables
