"""Run a region again without interpreting it, when all that it reads is as it was.

The first run notes every variable, attribute and item that it reads. If it then amounts to one job,
later runs repeat those reads, compare, and launch the job on the new arrays.
"""

import weakref
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from types import CellType
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.accounts import Account
from sparsetile.executors.buffers import Buffer, Pool, address_of
from sparsetile.executors.inspections import Entry
from sparsetile.executors.interrupts import Interrupts
from sparsetile.executors.journal import Outline
from sparsetile.executors.program import Fault, Program, Supervisor
from sparsetile.runtime.arrays import Vector, memory_key, overlap
from sparsetile.runtime.cells import UNBOUND, contents, fill
from sparsetile.runtime.context import Context
from sparsetile.runtime.operands import Operands
from sparsetile.runtime.reads import ITEM, Reader, is_plain
from sparsetile.runtime.session import Session

_KEPT = 4
# Holding Ctrl-C back takes some microseconds, which only a longer run can spare.
_LONG_COST = 1e6


class Usage(NamedTuple):
    """What a run used, taken before its last write-back."""

    operands: Operands
    vectors: list[Vector]
    watched: list[np.ndarray]


@dataclass(frozen=True, eq=False, slots=True)
class Replay:
    read: Reader
    fingerprints: list[tuple[int, Hashable]]
    apart: list[tuple[int, int]]
    """Pairs of arrays that must not overlap."""
    written: list[int]
    loaded: list[int]
    """The other arrays that the job reads."""
    diagonals: list[np.ndarray]
    """They follow from arrays with fingerprints, and are numbered after the values read."""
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
    is_supervised: bool
    outline: Outline | None
    account: Account | None
    sweeps: float
    spare: list[tuple[list[Buffer], list[int]]] = field(default_factory=list)
    """A short run keeps its buffers, with their addresses."""

    def run(self, context: Context, cells: Any, namespace: dict[str, Any]) -> bool:
        try:
            values = self.read(cells, namespace)
        except Exception:
            return False
        if values is None or not self._fits(values, context):
            return False
        if self.account and not self.account.admits_replay(self.sweeps):
            return False
        if self.anchors and (entry := self.entry()):
            cache = context.inspections.in_place if self.account else context.inspections
            cache.keep(entry, [values[number] for number in self.anchors])
        context.journal.ran(self.outline)
        values += self.diagonals
        for shape, dtype in self.fresh:
            values.append(np.empty(shape, dtype))
        if context.snapshot:
            for number in self.written:
                context.snapshot.will_write(values[number])
        if not self.is_long:
            return self._launch(values, cells, None)
        with Interrupts() as interrupts:
            return self._launch(values, cells, interrupts.supervise if self.is_supervised else None)

    def _launch(self, values: list[Any], cells: Any, supervise: Supervisor | None) -> bool:
        """False after a fault: nothing is written, and the interpreter can find its cause."""
        try:
            buffers, slots = self.spare.pop()
        except IndexError:
            buffers = [*map(self.pool.take, self.slot_bytes)]
            slots = [buffer.address for buffer in buffers[:-1]]
        hosts = [address_of(values[number]) for number in self.hosts]
        try:
            self.program.run([*slots, *hosts, *self.words, buffers[-1].address], None, supervise)
        except Fault:
            return False
        for cell, number, constant in self.variables:
            fill(cells[cell], constant if number is None else values[number])
        if self.is_long:
            for buffer in buffers:
                self.pool.give(buffer)
        else:
            self.spare.append((buffers, slots))
        return True

    def _fits(self, values: list[Any], context: Context) -> bool:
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
        for number, expected in self.fingerprints:
            found = context.changes.fingerprint(values[number])
            if found is not expected and found != expected:
                return False
        return True


def replayed(region: Any, context: Context, cells: Any, namespace: dict[str, Any]) -> bool:
    """Run the region if an earlier run fits."""
    for known in _candidates(context, region):  # noqa: SIM110
        if known.run(context, cells, namespace):
            return True
    return False


def _candidates(context: Context, region: Any) -> Iterator[Replay]:
    """Those of a plan's own matrices come first, and are enough for most of its calls."""
    if context.snapshot:
        yield from context.snapshot.replays.get(region, ())
    key = _key(context, region)
    for entry in context.inspections.entries:
        yield from entry.replays.get(key, ())
    for entry in context.inspections.in_place.entries:
        yield from entry.replays.get(key, ())


def record(
    region: Any,
    context: Context,
    session: Session,
    usage: Usage,
    cells: Any,
    set_cells: set[int],
) -> bool:
    """Keep a finished run for replay. Returns whether it can be replayed."""
    reads, operands = session.memory.reads, usage.operands
    target: Any = session.target
    if not (reads.is_complete and target.launches == 1):
        return False
    run = target.last_run
    if not run.linked.is_reusable or _has_two_names(reads.values):
        return False
    diagonals = [array for _, made in operands.diagonals.values() for array in made]
    given = reads.number_of | {id(a): len(reads.values) + k for k, a in enumerate(diagonals)}
    fresh = [array for array in session.outputs.values() if id(array) not in given]
    first_fresh = len(reads.values) + len(diagonals)
    number_of = given | {id(array): first_fresh + k for k, array in enumerate(fresh)}
    used = [*(vector.backing for vector in usage.vectors), *usage.watched]
    variables = _variables(cells, set_cells, number_of)
    if (
        variables is None
        or any(id(array) not in given for array in used)
        or any(id(array) not in number_of for array in run.hosts)
        or any(vector.value.host is not None for vector in session.outputs)
    ):
        return False
    written = [given[id(array)] for array in session.outputs.values() if id(array) in given]
    hosts = [number_of[id(array)] for array in run.hosts]
    bases = (base for kind, base, _ in reads.paths if kind == ITEM)
    others = {base for base in bases if _has_scalar_items(reads.values[base])}
    others |= {given[id(array)] for array in used if id(array) in reads.number_of}
    snapshot = context.snapshot
    known = context.changes.known | (snapshot.fingerprints if snapshot else {})
    hashed = () if run.account and not diagonals else usage.watched
    fingerprints = {id(a): known[id(a)][1] for a in hashed if id(a) in known}
    is_held = snapshot is not None and fingerprints.keys() <= snapshot.fingerprints.keys()
    replay = Replay(
        reads.reader(),
        [(given[key], found) for key, found in fingerprints.items()],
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
        run.linked.is_supervised or run.linked.cost + sum(run.linked.slot_bytes) > _LONG_COST,
        run.linked.is_supervised,
        run.linked.outline,
        run.account,
        run.sweeps,
    )
    kept = snapshot.replays if snapshot and is_held else run.entry.replays
    key = region if is_held else _key(context, region)
    kept[key] = [replay, *kept.get(key, [])][:_KEPT]
    return True


def _key(context: Context, region: Any) -> Hashable:
    snapshot = context.snapshot
    plan = (snapshot.token, *snapshot.affinity.values()) if snapshot else ()
    return region, context.tiling, context.settings, *plan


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
    for cell in (cell for cell in set_cells if cell < len(cells)):  # the others are temporaries
        value = contents(cells[cell])
        if value is UNBOUND or is_plain(value):
            variables.append((cell, None, value))
        elif id(value) in number_of:
            variables.append((cell, number_of[id(value)], None))
        else:
            return None
    return variables
