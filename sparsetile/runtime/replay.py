"""Run a region again without interpreting it, when all that it reads is as it was.

The first run notes every variable, attribute and item that it reads. If it then amounts to one job,
later runs repeat those reads, compare, and launch the job on the new arrays.
"""

import weakref
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from types import CellType
from typing import Any

import numpy as np

from sparsetile.executors.buffers import Buffer, Pool
from sparsetile.executors.program import Program
from sparsetile.runtime.context import Context
from sparsetile.runtime.operands import Operands, address_of, memory_key, overlap
from sparsetile.runtime.reads import ITEM, Reader, Reads, is_plain
from sparsetile.runtime.session import UNBOUND, Session, contents, fill
from sparsetile.runtime.signals import Interrupts
from sparsetile.runtime.store import Entry

_KEPT = 4
# Holding Ctrl-C back takes some microseconds, which only a longer run can spare.
_LONG_COST = 1e6

Prints = dict[int, tuple[np.ndarray, Hashable]]


@dataclass(frozen=True, eq=False, slots=True)
class Replay:
    read: Reader
    prints: list[tuple[int, Hashable]]
    apart: list[tuple[int, int]]
    """Pairs of arrays that must not overlap."""
    written: list[int]
    loaded: list[int]
    """The other arrays that the job reads."""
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
    spare: list[tuple[list[Buffer], list[int]]] = field(default_factory=list)
    """A short run keeps its buffers, with their addresses."""

    def run(self, context: Context, cells: Any, namespace: dict[str, Any], prints: Prints) -> bool:
        try:
            values = self.read(cells, namespace)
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
        try:
            buffers, slots = self.spare.pop()
        except IndexError:
            buffers = [*map(self.pool.take, self.slot_bytes)]
            slots = [buffer.address for buffer in buffers[:-1]]
        hosts = [address_of(values[number]) for number in self.hosts]
        self.program.run([*slots, *hosts, *self.words, buffers[-1].address])
        for cell, number, constant in self.variables:
            fill(cells[cell], constant if number is None else values[number])
        if self.is_long:
            for buffer in buffers:
                self.pool.give(buffer)
        else:
            self.spare.append((buffers, slots))

    def _fits(self, values: list[Any], context: Context, prints: Prints) -> bool:
        for first, second in self.apart:
            a, b = values[first], values[second]
            if (a is b or a.base is not None or b.base is not None) and overlap(a, b):
                return False
        for number in self.written:
            if not values[number].flags.carray:  # writable and aligned
                return False
        for number in self.loaded:
            if not values[number].flags.aligned:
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


def replayed(
    region: Any, context: Context, cells: Any, namespace: dict[str, Any], prints: Prints
) -> bool:
    """Run the region if an earlier run fits. Fingerprints taken on the way stay in `prints`."""
    for known in _candidates(context, region):
        if known.run(context, cells, namespace, prints):
            return True
    return False


def _candidates(context: Context, region: Any) -> Iterator[Replay]:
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
    hosts = [number_of[id(array)] for array in run.hosts]
    bases = (base for kind, base, _ in reads.paths if kind == ITEM)
    others = {base for base in bases if _has_scalar_items(reads.values[base])}
    others |= {given[id(array)] for array in used if id(array) in reads.number_of}
    prints = {key: found for key, (_, found) in operands.prints.items() if key in operands.watched}
    snapshot = context.snapshot
    is_held = snapshot is not None and prints.keys() <= snapshot.prints.keys()
    replay = Replay(
        reads.reader(),
        [(given[key], found) for key, found in prints.items()],
        [(a, b) for a in written for b in others if a != b],
        written,
        [number for number in hosts if number < len(reads.values) and number not in written],
        diagonals,
        [(array.shape, array.dtype) for array in fresh],
        hosts,
        variables,
        [] if is_held else [given[id(item)] for item in operands.anchors if id(item) in given],
        weakref.ref(run.entry),
        run.linked.program,
        run.entry.pool,
        run.linked.slot_bytes,
        run.words,
        run.linked.is_open_ended or run.linked.cost + sum(run.linked.slot_bytes) > _LONG_COST,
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


def _variables(
    cells: list[CellType], set_cells: set[int], number_of: dict[int, int]
) -> list[tuple[int, int | None, Any]] | None:
    variables: list[tuple[int, int | None, Any]] = []
    for cell in set_cells:
        value = contents(cells[cell])
        if value is UNBOUND or is_plain(value):
            variables.append((cell, None, value))
        elif id(value) in number_of:
            variables.append((cell, number_of[id(value)], None))
        else:
            return None
    return variables
