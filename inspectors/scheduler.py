"""Choose an executor for a list of steps, cut the list into passes, and schedule each."""

import functools
import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors import machine
from sparsetile.inspectors.inspection import Inspection
from sparsetile.inspectors.schedule import Schedule, grown, schedule_of
from sparsetile.inspectors.seeds import Partitioner, level_seeds, partition_seeds
from sparsetile.inspectors.steps import Step
from sparsetile.kernels.chain import Sequence

_DEEPEST = 32
_DEEPEST_FROM_PARTS = 16
# Costs are in matrix entries. Below these, meeting at a barrier and waking threads do not pay.
_STEP_COST_PER_THREAD = 5_000
_RUN_COST_PER_THREAD = 100_000
_LEAST_REUSE = 0.15
_LEAST_PARALLELISM, _AMPLE_PARALLELISM = 1.1, 1.5
_CHUNK_BYTES = 512 << 10
_PIECES_PER_TASK = 4
_TILES_PER_THREAD = 3
_LEVELS_PER_TILE = 10
_KEPT_SCHEDULES = 64

Kinds = tuple[Sequence, ...]


@dataclass(frozen=True)
class Tiling:
    """The options that shape schedules, with `threads` settled."""

    executor: str
    partitioner: Partitioner
    tile_bytes: int | None
    depth: int | None
    threads: int
    coords: np.ndarray | None = field(compare=False)
    coords_key: object = None


class Choice(NamedTuple):
    executor: str
    threads: int
    reason: str


class Pass(NamedTuple):
    """Consecutive steps under one schedule. All threads meet at its end."""

    schedule: Schedule
    first_step: int
    steps: int


class Scheduler:
    def __init__(self, inspection: Inspection, tiling: Tiling) -> None:
        self.inspection, self.tiling = inspection, tiling
        self.tile_bytes = tiling.tile_bytes or self._default_tile_bytes()
        self.schedules: dict[tuple[str, int, Kinds], Schedule] = {}
        self._parallelisms: dict[Schedule, float] = {}

    def choose(self, steps: list[Step], cost: float) -> Choice:
        asked, threads, inspection = self.tiling.executor, self.tiling.threads, self.inspection
        kinds = {step.sequence for step in steps}
        if asked == "serial":
            return Choice("serial", 1, "asked for")
        if (asked == "tiled" or any(kinds)) and inspection.graph is None:
            return Choice("serial", 1, "nearly all iterations write to one place")
        if asked != "auto":
            return Choice(asked, threads, "asked for")
        worth = min(cost / max(1, len(steps)) / _STEP_COST_PER_THREAD, cost / _RUN_COST_PER_THREAD)
        threads = max(1, min(threads, int(worth)))
        untiled = "doall" if threads > 1 else "serial"
        fits = inspection.total_bytes <= 1.5 * machine.cache_for(threads)
        if threads == 1 and fits:
            return Choice("serial", 1, "too little work to share between threads")
        if len(steps) < 2:
            return Choice(untiled, threads, "a single step has nothing to reuse")
        if max(kinds) >= Sequence.FORWARD:
            return self._choose_for_ordered(steps, threads, untiled)
        if fits:
            return Choice(untiled, threads, "the data fits in the cache")
        if inspection.layout.small_world or inspection.graph is None:
            return Choice(
                untiled, threads, "all rows are a few links apart, so tiles cannot stay small"
            )
        reuse = self._depth_and_reuse[1]
        if reuse < _LEAST_REUSE:
            return Choice(
                untiled, threads, f"tiles would find only {reuse:.0%} of their data cached"
            )
        return Choice(
            "tiled", threads, f"the data exceeds the cache, and tiles reuse {reuse:.0%} of it"
        )

    def _choose_for_ordered(self, steps: list[Step], threads: int, untiled: str) -> Choice:
        """The order leaves only so much parallelism, within a sweep and between sweeps."""
        ordered = [step for step in steps if step.sequence >= Sequence.FORWARD][:1]
        within, across = (
            min(
                self._parallelism(each.schedule)
                for each in self.passes(part, Choice(name, threads, ""))
            )
            for name, part in (("doall", ordered), ("tiled", steps))
        )
        if max(within, across) < _LEAST_PARALLELISM:
            return Choice("serial", 1, "the order of the rows leaves no parallelism")
        ample = _AMPLE_PARALLELISM * threads
        # In the user's order, a sweep must run far ahead of the next, which leaves little to reuse.
        reuses = not self.inspection.layout.directional and across >= ample
        if reuses or (within < ample and across > within):
            return Choice("tiled", threads, "the sweeps follow each other as a pipeline")
        return Choice(untiled, threads, "the stretches of one sweep already run side by side")

    def _parallelism(self, schedule: Schedule) -> float:
        if schedule not in self._parallelisms:
            sizes = schedule.task_sums(self.inspection.block_bytes)
            self._parallelisms[schedule] = sizes.sum() / sizes[schedule.critical_path(sizes)].sum()
        return self._parallelisms[schedule]

    def passes(self, steps: list[Step], choice: Choice) -> list[Pass]:
        if choice.executor == "doall":
            cuts = list(range(len(steps) + 1))
        elif choice.executor == "serial":
            cuts = [*range(0, len(steps), _DEEPEST), len(steps)]
        else:
            cuts = self._tiled_cuts(steps)
        kinds = tuple(step.sequence for step in steps)
        return [
            Pass(self.schedule(choice.executor, choice.threads, kinds[a:b]), a, b - a)
            for a, b in itertools.pairwise(cuts)
        ]

    def schedule(self, executor: str, threads: int, kinds: Kinds) -> Schedule:
        found = self.schedules.get((executor, threads, kinds))
        if found is None:
            if executor == "tiled" or (executor == "doall" and any(kinds)):
                _ = self.inspection.graph  # timed as a stage of its own
            with self.inspection.stages.timing("schedule"):
                found = getattr(self, f"_{executor}")(np.array(kinds, np.int64), threads)
            if len(self.schedules) >= _KEPT_SCHEDULES:
                self.schedules.clear()
                self._parallelisms.clear()
            self.schedules[executor, threads, kinds] = found
        return found

    def _default_tile_bytes(self) -> int:
        threads = self.tiling.threads
        share = machine.cache_for(threads) // max(threads, 2)
        if self.inspection.layout.second is None and self.tiling.partitioner == "levels":
            # Where levels are thin, half the room gives nearly the same reuse, more surely.
            levels = np.bincount(self.inspection.layout.first, self.inspection.block_bytes)
            share = int(
                np.clip(_LEVELS_PER_TILE * levels @ levels / levels.sum(), share // 2, share)
            )
        return max(1, min(share, self.inspection.total_bytes // (_TILES_PER_THREAD * threads)))

    def _tiled_cuts(self, steps: list[Step]) -> list[int]:
        turns, direction = [0], Sequence.ANY
        for number, step in enumerate(steps):
            if step.sequence >= Sequence.FORWARD and self.inspection.layout.directional:
                # A backward sweep starts where the forward one ends, so no tile can span both.
                if direction and step.sequence != direction:
                    turns.append(number)
                direction = step.sequence
        cuts, depth = [], self.tiling.depth
        for first, last in itertools.pairwise([*turns, len(steps)] if steps else []):
            if depth is None:
                count = -((first - last) // self._depth_and_reuse[0]) if last - first > 2 else 1
                cuts += [first + (last - first) * k // count for k in range(count)]
            else:
                spans = [(s.iteration - steps[first].iteration) // depth for s in steps[first:last]]
                cuts += (first + np.flatnonzero(np.diff(spans, prepend=-1))).tolist()
        return [*cuts, len(steps)]

    def _serial(self, kinds: np.ndarray, threads: int) -> Schedule:
        tiles = np.zeros((len(kinds), self.inspection.layout.blocks), np.int32)
        return schedule_of(tiles, None, kinds, None)

    def _doall(self, kinds: np.ndarray, threads: int) -> Schedule:
        inspection, sizes = self.inspection, self.inspection.block_bytes
        each = int(np.clip(inspection.total_bytes // (threads * _CHUNK_BYTES), 1, 8))
        count = threads * each * (2 if kinds[0] else 1)
        chunk = (np.cumsum(sizes) - sizes // 2 - 1) * count // max(1, inspection.total_bytes)
        chunk = np.maximum(chunk, 0)
        if kinds[0] == Sequence.ANY:
            schedule = schedule_of(chunk[None], None, kinds, None)
            return replace(schedule, homes=np.arange(schedule.tiles) * threads // schedule.tiles)
        if kinds[0] == Sequence.EXCLUSIVE:
            tiles = _by_colour(chunk, inspection.graph)
        else:
            stretch = inspection.layout.stretch
            tiles = stretch.max() - stretch if kinds[0] == Sequence.BACKWARD else stretch
        return schedule_of(tiles[None], inspection.graph, kinds, self._pieces)

    def _tiled(self, kinds: np.ndarray, threads: int) -> Schedule:
        if len(kinds) == 1 and self.tiling.depth is None:
            return self._doall(kinds, threads)
        return schedule_of(self._tiles(kinds), self.inspection.graph, kinds, self._pieces)

    def _tiles(self, kinds: np.ndarray) -> np.ndarray:
        inspection = self.inspection
        backward = inspection.layout.directional and Sequence.BACKWARD in kinds
        if self.tiling.partitioner == "levels":
            seeds = level_seeds(
                *(inspection.layout, inspection.graph, inspection.block_bytes),
                steps=len(kinds),
                tile_bytes=self.tile_bytes,
                backward=backward,
            )
        else:
            parts = self._parts.max() - self._parts if backward else self._parts
            seeds = np.broadcast_to(parts, (len(kinds), len(parts)))
        return grown(seeds, inspection.graph, kinds)

    @functools.cached_property
    def _pieces(self) -> np.ndarray:
        return np.arange(self.inspection.layout.blocks) // _PIECES_PER_TASK

    @functools.cached_property
    def _parts(self) -> np.ndarray:
        inspection = self.inspection
        return partition_seeds(
            *(inspection.layout, inspection.graph, inspection.block_bytes),
            partitioner=self.tiling.partitioner,
            parts=min(-(-inspection.total_bytes // self.tile_bytes), inspection.layout.blocks),
            coords=self.tiling.coords,
            threads=self.tiling.threads,
        )

    @functools.cached_property
    def _depth_and_reuse(self) -> tuple[int, float]:
        """The steps that a tile should span, and the share of its data that is then cached."""
        from_levels = self.tiling.partitioner == "levels"
        steps = 8 if from_levels else _DEEPEST_FROM_PARTS
        _ = self.inspection.graph
        with self.inspection.stages.timing("schedule"):
            reuse = self._reuse(self._tiles(np.zeros(steps, np.int64)))
        if from_levels:
            return _DEEPEST, float(reuse[1:].mean())
        # Tiles grown from parts swell with every step, so there is a best depth.
        means = np.cumsum(reuse) / np.arange(1, steps + 1)
        return max(2, int(means.argmax()) + 1), float(means.max())

    def _reuse(self, tiles: np.ndarray) -> np.ndarray:
        """For each step, the share of the data that its tile, or a concurrent one, just touched."""
        sizes, threads = self.inspection.block_bytes, self.tiling.threads
        room, shares = 2 * machine.cache_for(threads) / threads, [0.0]
        for before, now in itertools.pairwise(tiles):
            fits = np.bincount(now, sizes)[now] <= room
            shares.append(
                (sizes * fits) @ np.maximum(0, 1 - (now - before) / threads) / sizes.sum()
            )
        return np.array(shares)


def _by_colour(chunk: np.ndarray, graph: sp.csr_array) -> np.ndarray:
    """Renumber chunks of blocks so that those which follow each other do not conflict."""
    member = sp.csr_array((np.ones(len(chunk), bool), (chunk, np.arange(len(chunk)))))
    conflicts = (member @ graph @ member.T).toarray()
    colour = np.full(len(conflicts), -1)
    for number, row in enumerate(conflicts):
        colour[number] = np.setdiff1d(np.arange(len(colour)), colour[row])[0]
    return np.argsort(np.argsort(colour, kind="stable"))[chunk]
