"""The indices of an explicit loop, worked out for every iteration before the loop runs."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetile.kernels import ir
from sparsetile.kernels.backend.convention import Arguments
from sparsetile.kernels.formats.numbering import Numbering, Touches
from sparsetile.kernels.formats.patterns import Pattern, concatenated_ranges
from sparsetile.kernels.ir.accesses import WRITE, Accesses, Map
from sparsetile.kernels.ir.index_evaluation import Evaluator
from sparsetile.kernels.ir.refusals import NeedsPython

NOWHERE = -1


@dataclass(frozen=True, eq=False)
class Level:
    """The iterations of an inner loop: where each outer iteration's start, and their values."""

    parent: int
    starts: np.ndarray
    counts: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Column:
    """An index map's target in each iteration of its level, in a set of `size`, or `NOWHERE`."""

    map: Map
    size: int
    targets: np.ndarray


@dataclass(frozen=True, eq=False)
class Tables:
    """The inner loops and index maps of a loop of `size` iterations."""

    size: int
    levels: dict[int, Level]
    columns: list[Column]

    def starts(self, level: int) -> np.ndarray:
        """Where each iteration of the loop itself begins among the iterations of `level`."""
        if level == 0:
            return np.arange(self.size + 1)
        return self.levels[level].starts[self.starts(self.levels[level].parent)]

    def pattern(self, column: Column) -> Pattern:
        starts, valid = self.starts(column.map.level), column.targets != NOWHERE
        if valid.all():
            return Pattern.trusted(starts, column.targets, column.size)
        before = np.concatenate([[0], np.cumsum(valid)])
        return Pattern.trusted(before[starts], column.targets[valid], column.size)

    def renumbered(self, numberings: dict[int, Numbering]) -> "Tables":
        orders, levels = {0: numberings[self.size].order}, {}
        for number, level in self.levels.items():
            parents = orders[level.parent]
            lengths = np.diff(level.starts)[parents]
            starts, orders[number] = concatenated_ranges(level.starts[parents], lengths)
            counts = None if level.counts is None else level.counts[orders[number]]
            levels[number] = Level(level.parent, starts, counts)
        columns = []
        for column in self.columns:
            position = np.append(numberings[column.size].position, np.int32(NOWHERE))
            targets = position[column.targets[orders[column.map.level]]]
            columns.append(Column(column.map, column.size, targets))
        return Tables(self.size, levels, columns)

    def touches(self, batch_starts: np.ndarray) -> list[Touches]:
        return [
            Touches.of(self.starts(c.map.level)[batch_starts], c.targets, c.size, c.map.written)
            for c in self.columns
        ]

    def words(self, places: Arguments) -> list[tuple[int, int]]:
        """The words of a kernel's arguments that these tables fill, each with its address."""
        arrays = [(places.maps[slot], column.targets) for slot, column in enumerate(self.columns)]
        for number, level in self.levels.items():
            counts = level.starts if level.counts is None else level.counts
            arrays += zip(places.nests[number], (level.starts, counts), strict=True)
        return [(at, array.ctypes.data) for at, array in arrays]


@dataclass(frozen=True, eq=False)
class Maps:
    """Stands for a loop's tables, which are only made when no inspection has them."""

    key: Hashable
    entries: int
    carries: bool
    """Whether some iteration really touches what another writes, other than by an increment."""
    tables: Callable[[], Tables]
    sources: dict[int, Hashable]
    """The fingerprint of each index array, by its slot."""
    is_listed: bool = False
    """Whether the tables are made already, and cost nothing."""


def tabulate(
    loop: ir.Loop, uses: Accesses, sizes: Sequence[int], arrays: dict[int, Any], scalars: list[Any]
) -> Tables:
    """Evaluate and check every index. `sizes` has the size of each set."""
    limit = max(50_000_000, 32 * max([*sizes, *(array.size for array in arrays.values())]))
    scopes = {0: _Scope({0: np.arange(sizes[0])}, arrays, scalars)}
    if loop.active is not None:
        scopes[0].active = scopes[0].evaluate(loop.active)[0]
    levels = {}
    for number, nest in uses.nests.items():
        starts, scopes[number] = scopes[nest.parent].inner(nest.loop, limit)
        counts = scopes[number].counters[number] if nest.counted else None
        levels[number] = Level(nest.parent, starts, counts)
    columns = [Column(m, sizes[m.set], scopes[m.level].targets(m, sizes[m.set])) for m in uses.maps]
    return Tables(sizes[0], levels, columns)


def carries(loop: ir.Loop, uses: Accesses, tables: Tables) -> bool:
    """Whether two iterations meet in an element of an array that the loop both reads and writes."""
    for set_ in {loop.arrays[array].set for array in uses.carried}:
        columns = [c for c in tables.columns if c.map.carried and c.map.set == set_]
        patterns = [(tables.pattern(column), column.map.written) for column in columns]
        touches = [(p.row_of_entries(), p.indices, written) for p, written in patterns]
        if set_ == 0:
            own = np.arange(tables.size)
            touches.append((own, own, any(uses.modes[array] & WRITE for array in uses.carried)))
        writer = np.full(columns[0].size if columns else tables.size, NOWHERE)
        for iterations, elements, written in touches:
            if written:
                writer[elements] = iterations
        for iterations, elements, _ in touches:
            if ((writer[elements] != iterations) & (writer[elements] != NOWHERE)).any():
                return True
    return False


class _Scope(Evaluator):
    """The iterations of one level."""

    def __init__(self, counters: dict[int, np.ndarray], arrays: Any, scalars: list[Any]) -> None:
        super().__init__(counters, arrays, scalars)
        self.active = np.ones(len(counters[0]), bool)

    def inner(self, loop: ir.For, limit: int) -> tuple[np.ndarray, "_Scope"]:
        (start, start_valid, _), (stop, stop_valid, _) = map(self.evaluate, (loop.start, loop.stop))
        if (self.active & np.logical_not(start_valid & stop_valid)).any():
            raise self.error("the bounds of an inner loop lie outside their array", loop.certain)
        start = np.broadcast_to(start, self.active.shape).astype(np.int64)
        lengths = np.maximum(-((start - stop.astype(np.int64)) // loop.step), 0) * self.active
        if lengths.sum(dtype=float) > limit:
            raise NeedsPython(f"its inner loops make more than {limit:,} iterations")
        starts, steps = concatenated_ranges(np.zeros_like(lengths), lengths)
        counters = {level: np.repeat(values, lengths) for level, values in self.counters.items()}
        counters[loop.level] = np.repeat(start, lengths) + loop.step * steps
        return starts, _Scope(counters, self.arrays, self.scalars)

    def targets(self, map_: Map, size: int) -> np.ndarray:
        values, known, _ = self.evaluate(map_.index)
        values = np.broadcast_to(values, self.active.shape)
        valid = known & (values >= -size) & (values < size)
        if map_.certain and (wrong := self.active & ~valid).any():
            at = wrong.argmax()
            cause = f"index {values[at]} is out of bounds for an array of length {size}"
            if not np.broadcast_to(known, wrong.shape)[at]:
                cause = "an index array is read out of bounds"
            raise self.error(f"{cause}, in iteration {self.counters[0][at]}", True)
        valid &= self.active
        targets = values.astype(np.int32)
        if (negative := valid & (targets < 0)).any():
            targets[negative] += size
            # A -1 for "no neighbour" would tie its iteration to the last element for nothing.
            reached, is_known, _ = self.evaluate(map_.reached)
            valid &= reached.astype(bool) | np.logical_not(is_known)
        targets[~valid] = NOWHERE
        return targets

    def error(self, message: str, is_certain: bool) -> Exception:
        if self.has_failed_check:
            return NeedsPython("an index or a slice is beyond what compiled code can compute")
        return IndexError(message) if is_certain else NeedsPython(message)
