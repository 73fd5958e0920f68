"""What each iteration of a loop really touches, for the checker.

Everything here comes from the loop's body and from the arrays whose addresses its kernel is given.
It uses none of the summaries that schedules are made from, since those are what is being checked.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from sparsetile.inspectors.inspection import Inspection, storage_key
from sparsetile.inspectors.tiling.steps import NO_SLOT, Operation
from sparsetile.kernels import ir
from sparsetile.kernels.chain import Call
from sparsetile.kernels.formats.base import ScatteringFormat
from sparsetile.kernels.formats.patterns import concatenated_ranges
from sparsetile.kernels.ir import accesses

# How an iteration finds an element. A route is `OWN`, or one of these, the size of the loop's set,
# that of the array's, and the key of the indices.
MATRIX, GROUP, TABLE, OUTBOX = "matrix", "group", "table", "outbox"
Route = tuple[Any, ...]
OWN: Route = ()
Pairs = tuple[np.ndarray, np.ndarray]

_ENTRIES_AT_ONCE = 1 << 20


class Use(NamedTuple):
    array: int
    route: Route
    writes: bool
    increments: bool = False


_COPY = [Use(0, OWN, False), Use(1, OWN, True)]
_STORE = _COPY[:1]
"""Nothing else in the passes touches the array that it writes."""


def carried_arrays(uses: list[Use]) -> set[int]:
    """Those through which one iteration may see another, so that their order matters."""
    written = {use.array for use in uses if use.writes}
    far = {use.array for use in uses if use.route != OWN}
    return written & far & {use.array for use in uses if not use.increments}


class Footprints:
    def __init__(self, inspection: Inspection) -> None:
        self.inspection, self.blocking = inspection, inspection.blocking
        self._uses: dict[Hashable, list[Use]] = {}
        self._entries: dict[Route, Pairs] = {}
        own = np.arange(self.blocking.blocks)
        self._block_pairs = {OWN: (own, own)}

    def of_operation(self, operation: Operation) -> list[tuple[int, Use]]:
        """Each use, with its slot. A batch's part of an outbox counts as the batch's own."""
        call, slots = operation.call, operation.slots
        if pair := operation.scattered:
            route = MATRIX, *pair[0].shape, storage_key(*pair)
            return [(slots[0], Use(0, route, False)), (slots[1], Use(1, OWN, True))]
        uses = self.uses(call) if operation.output is None else _STORE
        found = [(slots[use.array], use) for use in uses]
        for number, pair in enumerate(call.products() if call else ()):
            if isinstance(self.inspection.storages[key := storage_key(*pair)], ScatteringFormat):
                outbox = Use(NO_SLOT, (OUTBOX, *pair[0].shape, key), False)
                found.append((operation.outboxes[number], outbox))
        return found

    def uses(self, call: Call | None) -> list[Use]:
        """None is a copy."""
        if call is None:
            return _COPY
        matrices = [storage_key(*pair) for pair in call.products()]
        key = call.kernel, call.size, call.maps and call.maps.key, *matrices
        if key not in self._uses:
            self._uses[key] = list(dict.fromkeys(self._of_body(call) + self._of_products(call)))
        return self._uses[key]

    def blocks(self, size: int) -> np.ndarray:
        """The block that runs each position of a set."""
        starts = self.blocking.numberings[size].batch_starts[self.blocking.block_batches]
        return np.searchsorted(starts, np.arange(size), side="right") - 1

    def entries(self, route: Route, size: int) -> Pairs:
        """For each access of a loop of `size`, the positions of its iteration and element."""
        if route == OWN:
            return np.arange(size), np.arange(size)
        if route not in self._entries:
            self._entries[route] = self._read(route)
        return self._entries[route]

    def rows_that_touch(self, route: Route, marked: np.ndarray) -> np.ndarray:
        """Which iterations reach a `marked` element, in a loop over the same set."""
        if route == OWN:
            return marked
        rows, elements = self.entries(route, len(marked))
        found = np.zeros_like(marked)
        found[rows[marked[elements]]] = True
        return found

    def block_pairs(self, route: Route) -> Pairs:
        """Blocks, each with a block whose elements it touches."""
        if route not in self._block_pairs:
            _, loop_size, array_size, _ = route
            rows, elements = self.entries(route, loop_size)
            runner, owner = self.blocks(loop_size), self.blocks(array_size)
            count = self.blocking.blocks
            pairs = [np.zeros(0, np.int64)]
            for first in range(0, len(rows), _ENTRIES_AT_ONCE):
                part = slice(first, first + _ENTRIES_AT_ONCE)
                pairs.append(np.unique(runner[rows[part]] * count + owner[elements[part]]))
            self._block_pairs[route] = np.divmod(np.unique(np.concatenate(pairs)), count)
        return self._block_pairs[route]

    def _of_body(self, call: Call) -> list[Use]:
        loop, maps = call.kernel.loop, call.kernel.accesses.maps
        columns = {(m.index, m.set): number for number, m in enumerate(maps)}
        nodes = accesses.evaluated(loop, set(call.kernel.accesses.nests), *loop.body)
        stores = {id(node.target): node for node in nodes if isinstance(node, ir.Store)}
        found = []
        for node in nodes:
            if isinstance(node, ir.Element) and not loop.arrays[node.array].table:
                route, store = OWN, stores.get(id(node))
                if not accesses.is_own(loop, node):
                    assert call.maps is not None
                    column = columns[node.index, loop.arrays[node.array].set]
                    size = self.inspection.tables[call.maps.key].columns[column].size
                    route = TABLE, call.size, size, (call.maps.key, column, maps[column].level)
                increments = store is not None and store.increment
                found.append(Use(node.array, route, store is not None, increments))
                if increments and route == OWN:
                    found.append(Use(node.array, route, False, increments))
        return found

    def _of_products(self, call: Call) -> list[Use]:
        found = []
        for (matrix, kind), product in zip(call.products(), call.kernel.loop.products, strict=True):
            key = storage_key(matrix, kind)
            if isinstance(self.inspection.storages[key], ScatteringFormat):
                continue  # an operation of its own reads x
            kinds = [MATRIX, GROUP] if key in self.inspection.own_groups else [MATRIX]
            found += [Use(product.array, (each, *matrix.shape, key), False) for each in kinds]
        return found

    def _read(self, route: Route) -> Pairs:
        kind, size, _, key = route
        if kind == MATRIX:
            return self.inspection.storages[key].entries()
        if kind == OUTBOX:
            return self.inspection.storages[key].collected()  # type: ignore[attr-defined]
        if kind == GROUP:
            group = self.inspection.own_groups[key]
            rows, places = _inner(np.arange(size), np.arange(size), group.starts)
            return rows, group.columns[places]
        maps, column, level = key
        tables, nests = self.inspection.tables[maps], []
        while level:
            nests.append(tables.levels[level].starts)
            level = tables.levels[level].parent
        rows = places = np.arange(size, dtype=np.int32)
        for starts in reversed(nests):
            rows, places = _inner(rows, places, starts)
        targets = tables.columns[column].targets[places]
        return rows[targets >= 0], targets[targets >= 0]


def _inner(rows: np.ndarray, places: np.ndarray, starts: np.ndarray) -> Pairs:
    """The iterations of `for p in range(starts[place], starts[place + 1])`, each with its row."""
    counts = np.maximum(0, starts[places + 1] - starts[places])
    return np.repeat(rows, counts), concatenated_ranges(starts[places], counts)[1]
