"""Inspections kept between calls, for as long as the data that they describe is alive."""

import functools
import weakref
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.accounts import Account
from sparsetile.executors.buffers import Pool
from sparsetile.executors.pace import Pace
from sparsetile.inspectors.inspection import Inspection, Needs, inspect, storage_key
from sparsetile.inspectors.tiling.schedule import Schedule
from sparsetile.inspectors.tiling.scheduler import Scheduler, Tiling
from sparsetile.kernels.chain import ProductType
from sparsetile.kernels.formats.matrices import Csr, Matrix
from sparsetile.kernels.formats.storage import StoredMatrix
from sparsetile.kernels.support.bounded import BoundedCache

_MOST_ENTRIES = 16
_MOST_SCHEDULERS = 8
_MOST_PROGRAMS = 64
_MOST_REPLAYED = 16
_MOST_ACCOUNTS = 256


class Settings(NamedTuple):
    """The options that shape an inspection."""

    block_bytes: int
    reorder: bool
    fastmath: bool


class Entry:
    """An inspection, with all that is only of use together with it."""

    def __init__(self, needs: Needs, settings: Settings, threads: int) -> None:
        block_bytes, reorder, _ = settings
        inspection, csrs = inspect(needs, reorder=reorder, block_bytes=block_bytes, threads=threads)
        self._hold(inspection, settings)
        maps = (call.maps for call in needs.examples if call.maps is not None)
        self.maps |= {each.key: (each.entries, each.carries) for each in maps}
        for matrix, kind in (pair for call in needs.examples for pair in call.products()):
            source, csr = csrs[matrix.pattern_key]
            self.stored(matrix, kind, csr if source.values_key == matrix.values_key else None)

    def _hold(self, inspection: Inspection, settings: Settings) -> None:
        self.inspection, self.settings, self.pool = inspection, settings, Pool()
        self.maps: dict[Hashable, tuple[int, bool]] = {}
        """For each loop with index arrays: its iterations, and whether their order matters."""
        self.call: weakref.ref[Any] | None = None
        """The last call to take it under "auto"."""
        self.has_come_back = False
        """Whether a matrix like its own has come again, after the last one died."""
        self.anchors: dict[int, weakref.ref[Any]] = {}
        self.replays = BoundedCache[Hashable, list[Any]](_MOST_REPLAYED)
        self.programs = BoundedCache[Hashable, Any](_MOST_PROGRAMS)
        """By the structure of their queues."""
        self._schedulers = BoundedCache[Tiling, Scheduler](_MOST_SCHEDULERS)
        self._packed: weakref.WeakValueDictionary[Hashable, StoredMatrix]
        self._packed = weakref.WeakValueDictionary()
        self._latest: dict[tuple[Hashable, int], tuple[weakref.ref[Any], StoredMatrix]] = {}

    @property
    def is_wanted_again(self) -> bool:
        """A matrix that dies during the call was built by it, and the next will build its like."""
        return self.has_come_back or (self.call is not None and self.call() is not None)

    def shed(self) -> None:
        """Keep only what depends on the pattern."""
        self.pool = Pool()
        self.replays.clear()
        if self._latest:
            self.programs.clear()
            self._latest = {}

    def covers(self, keys: set[Hashable], settings: Settings, exactly: bool = False) -> bool:
        has = self.inspection.keys
        return self.settings == settings and (keys == has if exactly else keys <= has)

    def scheduler(self, tiling: Tiling) -> Scheduler:
        found = self._schedulers.get(tiling)
        if found is None:
            found = self._schedulers[tiling] = Scheduler(self.inspection, tiling)
        return found

    def stored(self, matrix: Matrix, kind: ProductType, csr: Csr | None = None) -> StoredMatrix:
        """The matrix's values, packed. New ones take the memory of those that they replace."""
        layout_key = storage_key(matrix, kind)
        found = self._packed.get((layout_key, matrix.values_key))
        place = layout_key, id(matrix.owner)
        if found is None or self._latest.get(place, (None, None))[1] is not found:
            spare = self._evict(place, found)
            if found is None:
                found = self.inspection.store(matrix, kind, csr or matrix.csr(), spare)
                self._packed[layout_key, matrix.values_key] = found
        self._latest[place] = weakref.ref(matrix.owner), found
        return found

    def _evict(self, place: tuple[Hashable, int], kept: StoredMatrix | None) -> np.ndarray | None:
        """Drop the old values of this owner and of dead ones. Returns some that nothing uses."""
        spare = None
        for other, owner in [(key, held[0]) for key, held in list(self._latest.items())]:
            if other == place or (other[0] == place[0] and owner() is None):
                _, old = self._latest.pop(other, (None, None))
                if old is not None and old is not kept:
                    self.replays.clear()
                    self.programs.clear()
                    values, is_in_use = None if old.kind.is_coded else old.values, weakref.ref(old)
                    del old
                    if is_in_use() is None:  # by a plan, or by a call on another thread
                        spare = values
        return spare


class InspectionCache:
    """The entries of one function, the most recently used first."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.pace = Pace()
        self.accounts = BoundedCache[Hashable, Account](_MOST_ACCOUNTS)
        self._diagonals: dict[int, tuple[Any, Any, weakref.ref[Any]]] = {}

    @functools.cached_property
    def in_place(self) -> "InspectionCache":
        return InspectionCache()

    def diagonal(self, matrix: Any, key: Any, find: Callable[[], Any]) -> Any:
        """The result of `find`, kept for as long as the matrix lives and has this key."""
        known = self._diagonals.get(place := id(matrix))
        if known is None or known[0] != key:
            store = weakref.ref(self)

            def release(_: object) -> None:
                if (alive := store()) is not None:
                    alive._diagonals.pop(place, None)

            known = self._diagonals[place] = key, find(), weakref.ref(matrix, release)
        return known[1]

    def find(self, keys: set[Hashable], settings: Settings, exactly: bool = False) -> Entry | None:
        return next((e for e in self.entries if e.covers(keys, settings, exactly)), None)

    def keep(self, entry: Entry, anchors: Iterable[Any]) -> None:
        """Keep the entry until all its anchors are gone."""
        if (entries := self.entries)[:1] != [entry]:
            others = [other for other in entries if other is not entry]
            self.entries = [entry, *others][:_MOST_ENTRIES]
        for anchor in anchors:
            if (key := id(anchor)) not in entry.anchors:
                gone = functools.partial(_release, weakref.ref(self), weakref.ref(entry), key)
                entry.anchors[key] = weakref.ref(anchor, gone)

    def drop(self, entry: Entry) -> None:
        self.entries = [other for other in self.entries if other is not entry]

    def release(self, entry: Entry) -> None:
        """Its last anchor has died. At most one such entry stays."""
        if entry.is_wanted_again:
            entry.shed()
            self.entries = [other for other in self.entries if other.anchors or other is entry]
        else:
            self.drop(entry)


@dataclass(eq=False)
class PlanInspections:
    planned: InspectionCache = field(default_factory=InspectionCache)
    widened: InspectionCache = field(default_factory=InspectionCache)
    """Those that calls have needed since, for statements that planning did not come to."""
    affinity: dict[Schedule, Schedule] = field(default_factory=dict)
    """Schedules with measured preferred threads, to use in place of the scheduler's."""


def _release(cache_ref: Any, entry_ref: Any, anchor: int, _: object) -> None:
    """Given only weak references, so an entry's memory goes at once, with no cycle to collect."""
    if (entry := entry_ref()) is not None:
        entry.anchors.pop(anchor, None)
        if not entry.anchors and (cache := cache_ref()) is not None:
            cache.release(entry)
