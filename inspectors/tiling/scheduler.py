"""Choose an executor for a list of steps, cut the list into passes, and schedule each."""

import functools
import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors.inspection import Inspection
from sparsetile.inspectors.ordering.levels import typical_size
from sparsetile.inspectors.tiling import domains
from sparsetile.inspectors.tiling.schedule import Schedule, grown, schedule_of
from sparsetile.inspectors.tiling.seeds import Partitioner, partition_seeds
from sparsetile.inspectors.tiling.steps import Step
from sparsetile.inspectors.tiling.windows import Windows
from sparsetile.kernels.chain import IterationOrder
from sparsetile.kernels.support import machine
from sparsetile.kernels.support.bounded import BoundedCache

_DEEPEST = 32
_SAMPLED_STEPS = 8
# Costs are in matrix entries. Below these, meeting at a barrier and waking threads do not pay.
_STEP_COST_PER_THREAD = 5_000
_RUN_COST_PER_THREAD = 100_000
_LEAST_REUSE = 0.15
_HUB_SHARE = 0.1
_LEAST_PARALLELISM, _AMPLE_PARALLELISM, _WANTED_PARALLELISM = 1.1, 1.5, 2.5
_REFINEMENTS, _NO_GAIN, _LEAST_GAIN = (2, 4, 8), 1.02, 1.1
_CHUNK_BYTES, _MOST_CHUNKS = 512 << 10, 2048
_BLOCKS_PER_ORDERED_TASK = 4
_TILES_PER_THREAD = 3
_LEVELS_PER_TILE = 10
# A thread whose tile must wait starts on a further one, which needs room too.
_TILES_IN_FLIGHT_PER_THREAD = 4 / 3
_KEPT_SCHEDULES = 64

_FITS = "the data fits in the cache"
_EXCEEDS = "the data exceeds the cache that it can count on"
_SINGLE_STEP = "a single step has nothing to reuse"
_PIPELINE = "the steps follow each other as a pipeline"
_NO_GRAPH = "too many blocks write to the same places for their conflicts to be listed"

Orders = tuple[IterationOrder, ...]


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

    @functools.cached_property
    def is_default(self) -> bool:
        """Whether nothing has been asked for that needs an inspection."""
        shaping = self.executor, self.partitioner, self.tile_bytes, self.depth
        return shaping == ("auto", "levels", None, None)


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
        self.schedules = BoundedCache[Hashable, Schedule](_KEPT_SCHEDULES)
        self._parallelisms: dict[Hashable, float] = {}

    def choose(self, steps: list[Step], cost: float) -> Choice:
        """The executor and threads for steps whose whole `cost` is given in matrix entries."""
        asked, threads = self.tiling.executor, self.tiling.threads
        steps = [step for step in steps if not step.scatters]
        if asked == "serial":
            return Choice("serial", 1, "asked for")
        has_conflicts = any(step.iteration_order for step in steps)
        if (asked == "tiled" or has_conflicts) and self.inspection.graph is None:
            return _untiled(1 if has_conflicts else threads, self._hub or _NO_GRAPH)
        if asked != "auto":
            return Choice(asked, threads, "asked for")
        choice = self._choose_for(steps, useful := useful_threads(len(steps), cost, threads))
        if choice.threads == useful < threads:
            return choice._replace(reason=f"{choice.reason}; too little work for more threads")
        return choice

    def _choose_for(self, steps: list[Step], threads: int) -> Choice:
        inspection = self.inspection
        strictest = max((step.iteration_order for step in steps), default=IterationOrder.ANY)
        fits = inspection.total_bytes <= 1.5 * machine.cache_for(threads)
        if threads == 1 and fits:
            return _untiled(threads, _FITS)
        if strictest == IterationOrder.EXCLUSIVE and threads > 1:
            return self._choose_for_scatters(steps, threads)
        if len(steps) < 2:
            return _untiled(threads, _SINGLE_STEP)
        if strictest.is_ordered:
            return self._choose_for_ordered(steps, threads)
        if fits:
            return _untiled(threads, _FITS)
        if inspection.blocking.small_world:
            return _untiled(threads, "many rows are a few links apart, so tiles cannot stay small")
        if inspection.graph is None:
            return _untiled(threads, self._hub or _NO_GRAPH)
        if len(self._tiled_cuts(steps)) > len(steps):
            return _untiled(threads, f"at this depth, {_SINGLE_STEP}")
        reuse = self._reuse
        if reuse < _LEAST_REUSE:
            reason = f"tiles would find only about {reuse:.0%} of their data cached"
            return _untiled(threads, reason)
        return Choice("tiled", threads, f"{_EXCEEDS}, and tiles reuse about {reuse:.0%} of it")

    def _choose_for_scatters(self, steps: list[Step], threads: int) -> Choice:
        """Tiles need no barrier between steps, but have less parallelism than coloured chunks."""
        cuts = itertools.pairwise(self._tiled_cuts(steps))
        part = next(steps[a:b] for a, b in cuts if any(step.iteration_order for step in steps[a:b]))
        across = self._parallelism_of(part, "tiled", threads) if len(part) > 1 else 0
        if across >= _LEAST_PARALLELISM * threads:
            return Choice("tiled", threads, _PIPELINE)
        within = self._parallelism_of(part, "doall", threads)
        if max(within, across) < _LEAST_PARALLELISM:
            crowded = "blocks that write to the same places leave no parallelism"
            return Choice("serial", 1, self._hub or crowded)
        if across > within:
            return Choice("tiled", threads, _PIPELINE)
        if len(part) < 2:
            return _untiled(threads, _SINGLE_STEP)
        found = f"{within:.2f} against {across:.2f}"
        return _untiled(threads, f"coloured chunks have the parallelism that tiles lack, {found}")

    @functools.cached_property
    def _hub(self) -> str | None:
        """The reason for many conflicts, if it is that one element takes many of the writes."""
        columns = (c for tables in self.inspection.tables.values() for c in tables.columns)
        written = (c.targets[c.targets >= 0] for c in columns if c.map.written)
        counts = ((np.bincount(t).max(), len(t)) for t in written if len(t))
        busiest, total = max(counts, default=(0, 1))
        if busiest < _HUB_SHARE * total:
            return None
        return f"{busiest:,} of the {total:,} writes through an index go to one place"

    def _choose_for_ordered(self, steps: list[Step], threads: int) -> Choice:
        """The order leaves only so much parallelism, within a sweep and between sweeps."""
        ordered = [step for step in steps if step.iteration_order.is_ordered][:1]
        sweep = self.passes(ordered, Choice("doall", threads, ""))
        within = min(self._parallelism(each.schedule) for each in sweep)
        sweeps = self.passes(steps, Choice("tiled", threads, ""))
        across = min(self._parallelism(each.schedule) for each in sweeps)
        if max(within, across) < _LEAST_PARALLELISM:
            return Choice("serial", 1, "the order of the rows leaves no parallelism between blocks")
        ample = _AMPLE_PARALLELISM * threads
        # In the user's order, a sweep must run far ahead of the next, which leaves little to reuse.
        reuses = not self.inspection.blocking.directional and across >= ample
        if reuses or (within < ample and across > within):
            return Choice("tiled", threads, _PIPELINE if threads > 1 else _EXCEEDS)
        if threads == 1:
            return _untiled(threads, "in this order of the rows, tiles are not expected to gain")
        return _untiled(threads, "the sections of one sweep already run side by side")

    def _parallelism(self, schedule: Schedule) -> float:
        """Work over span: the bytes of all tasks, over those on the critical path."""
        if schedule not in self._parallelisms:
            sizes = schedule.task_sums(self.inspection.block_bytes)
            self._parallelisms[schedule] = sizes.sum() / sizes[schedule.critical_path(sizes)].sum()
        return self._parallelisms[schedule]

    def _parallelism_of(self, steps: list[Step], executor: str, threads: int) -> float:
        """Counting what each step costs: a light one that overlaps a heavy one saves little."""
        calls = [[op.call for op in step.operations if op.call] for step in steps]
        loops = [tuple((c.size, c.maps and c.maps.key, c.cost) for c in each) for each in calls]
        key = executor, threads, *(step.iteration_order for step in steps), *loops
        if key not in self._parallelisms:
            costs = {each: self._block_costs(each) for each in set(loops)}
            work = span = 0.0
            for schedule, first, count in self.passes(steps, Choice(executor, threads, "")):
                of_steps = [costs[each] for each in loops[first : first + count]]
                tasks = np.bincount(schedule.task_of_blocks().ravel(), np.concatenate(of_steps))
                work, span = work + tasks.sum(), span + tasks[schedule.critical_path(tasks)].sum()
            self._parallelisms[key] = work / span
        return self._parallelisms[key]

    def _block_costs(self, loops: tuple[tuple[int, Hashable, float], ...]) -> np.ndarray:
        """Each loop's cost, shared out by its iterations and those of its inner loops."""
        costs = np.ones(self.inspection.blocking.blocks)
        for size, maps, cost in loops:
            before = starts = self.inspection.blocking.block_starts(size)
            if tables := self.inspection.tables.get(maps):
                before = starts + sum(tables.starts(level)[starts] for level in tables.levels)
            costs += cost * np.diff(before) / max(1, before[-1])
        return costs

    def _fine_enough(self, schedule_for: Callable[[int], Schedule], threads: int) -> Schedule:
        """Scatters keep large tasks apart, so divide those by 2, 4, ... while threads lack work."""
        best = schedule_for(1)
        for parts in _REFINEMENTS if threads > 1 else ():
            if self._parallelism(best) >= _WANTED_PARALLELISM * threads:
                break
            finer = schedule_for(parts)
            gain = self._parallelism(finer) / self._parallelism(best)
            if gain > _LEAST_GAIN:
                best = finer
            elif gain < _NO_GAIN and self._parallelism(best) > _LEAST_PARALLELISM:
                break
        return best

    def passes(self, steps: list[Step], choice: Choice) -> list[Pass]:
        """The steps, cut where all threads must meet, with a schedule for each part."""
        if choice.executor == "doall":
            cuts = list(range(len(steps) + 1))
        elif choice.executor == "serial":
            cuts = [*range(0, len(steps), _DEEPEST), len(steps)]
        else:
            # A step that scatters moves with the one that collects, and the two count as one.
            ends = [0, *(number + 1 for number, step in enumerate(steps) if not step.scatters)]
            cuts = [ends[cut] for cut in self._tiled_cuts([s for s in steps if not s.scatters])]
        orders, found = tuple(step.iteration_order for step in steps), []
        for a, b in itertools.pairwise(cuts):
            own = range(a + 1, b) if choice.executor == "tiled" else ()
            collecting = tuple(k - a for k in own if steps[k - 1].scatters and not orders[k])
            schedule = self.schedule(choice.executor, choice.threads, orders[a:b], collecting)
            found.append(Pass(schedule, a, b - a))
        return found

    def schedule(
        self, executor: str, threads: int, orders: Orders, collecting: tuple[int, ...] = ()
    ) -> Schedule:
        """The `collecting` steps need the one before only from the blocks that send to theirs."""
        found = self.schedules.get(key := (executor, threads, orders, collecting))
        if found is None:
            if executor == "tiled" or (executor == "doall" and any(orders)):
                _ = self.inspection.graph  # timed as a stage of its own
            with self.inspection.stages.timing("schedule"):
                tiled = functools.partial(self._tiled, collecting=collecting)
                make: Any = {"serial": self._serial, "doall": self._doall, "tiled": tiled}
                found = make[executor](np.array(orders, np.int64), threads)
                self._parallelisms.clear()
            self.schedules[key] = found
        return found

    def _default_tile_bytes(self) -> int:
        threads = self.tiling.threads
        cache, coordinates = machine.cache_for(threads), self.inspection.blocking.coordinates
        share = int(cache / max(2, _TILES_IN_FLIGHT_PER_THREAD * threads))
        if in_gangs := domains.tile_bytes_in_gangs(threads):
            share = in_gangs
        elif len(coordinates) == 1:
            # Where levels are thin, less room gives nearly the same reuse, more surely.
            wanted = _LEVELS_PER_TILE * typical_size(coordinates[0], self.inspection.block_bytes)
            share = int(np.clip(wanted, cache // (2 * max(2, threads)), share))
        return max(1, min(share, self.inspection.total_bytes // (_TILES_PER_THREAD * threads)))

    def _tiled_cuts(self, steps: list[Step]) -> list[int]:
        """The first step of each tiled pass, then the number of steps."""
        turns, direction = [0], IterationOrder.ANY
        for number, step in enumerate(steps):
            if step.iteration_order.is_ordered and self.inspection.blocking.directional:
                # A backward sweep starts where the forward one ends, so no tile can span both.
                if direction and step.iteration_order != direction:
                    turns.append(number)
                direction = step.iteration_order
        cuts, depth = [], self.tiling.depth
        for first, last in itertools.pairwise([*turns, len(steps)] if steps else []):
            if depth is None:
                count = -((first - last) // _DEEPEST)
                cuts += [first + (last - first) * k // count for k in range(count)]
            else:
                spans = [(s.iteration - steps[first].iteration) // depth for s in steps[first:last]]
                cuts += (first + np.flatnonzero(np.diff(spans, prepend=-1))).tolist()
        return [*cuts, len(steps)]

    def _serial(self, orders: np.ndarray, threads: int) -> Schedule:
        tiles = np.zeros((len(orders), self.inspection.blocking.blocks), np.int32)
        return schedule_of(tiles, None, orders, None)

    def _doall(self, orders: np.ndarray, threads: int) -> Schedule:
        inspection = self.inspection
        each = int(np.clip(inspection.total_bytes // (threads * _CHUNK_BYTES), 1, 8))
        if orders[0] == IterationOrder.ANY:
            schedule = schedule_of(self._chunks(threads * each)[None], None, orders, None)
            return domains.in_shares(schedule, threads)
        if orders[0] == IterationOrder.EXCLUSIVE:

            def coloured(parts: int) -> Schedule:
                tiles = _by_colour(self._chunks(2 * threads * each * parts), inspection.graph)
                return schedule_of(tiles[None], inspection.graph, orders, None)

            return self._fine_enough(coloured, threads)
        section = inspection.blocking.section
        tiles = section.max() - section if orders[0] == IterationOrder.BACKWARD else section
        return schedule_of(tiles[None], inspection.graph, orders, self._bundles)

    def _chunks(self, count: int) -> np.ndarray:
        """The chunk of each block, for chunks of equal bytes."""
        sizes, count = self.inspection.block_bytes, min(count, _MOST_CHUNKS)
        middles = np.maximum(0, np.cumsum(sizes) - sizes // 2 - 1)
        return middles * count // max(1, self.inspection.total_bytes)

    def _tiled(self, orders: np.ndarray, threads: int, collecting: tuple[int, ...]) -> Schedule:
        if len(orders) == 1 and self.tiling.depth is None:
            return self._doall(orders, threads)

        def tiled(parts: int) -> Schedule:
            tile_bytes = max(1, self.tile_bytes // parts)
            tiles, gang, domain = self._tiles(np.delete(orders, collecting), tile_bytes, threads)
            if collecting:
                collects = np.isin(np.arange(len(orders)), collecting)
                narrower = self.inspection.senders, collects
                tiles = tiles[np.cumsum(~collects) - 1]
                tiles = grown(tiles, self.inspection.graph, orders, narrower)
            schedule = schedule_of(tiles, self.inspection.graph, orders, self._bundles)
            gang = gang[np.flatnonzero(np.bincount(tiles.ravel()))]
            return replace(schedule, domain=domain[gang], gang=gang)

        is_free = self.tiling.tile_bytes is None and self.tiling.partitioner == "levels"
        if is_free and orders.max() == IterationOrder.EXCLUSIVE:
            return self._fine_enough(tiled, threads)
        return tiled(1)

    def _tiles(
        self, orders: np.ndarray, tile_bytes: int, threads: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tile of each step and block, each tile's gang, and each gang's cache domain."""
        inspection, is_seeded = self.inspection, self.tiling.partitioner != "levels"
        backward = inspection.blocking.directional and IterationOrder.BACKWARD in orders
        coordinates = inspection.blocking.coordinates
        if backward:
            coordinates = coordinates.max() - coordinates
        windows = Windows(coordinates, inspection.graph, inspection.block_bytes)
        zones = domains.Zones(windows, len(orders), threads, not (is_seeded or orders.any()))
        parts = zones.of_blocks
        if is_seeded:
            seeds = self._parts.max() - self._parts if backward else self._parts
            parts = grown(parts + seeds, inspection.graph, orders)
        members = 1 if orders.any() else domains.gang_size(threads, tile_bytes)
        gangs = windows.cut(parts, members * tile_bytes)
        tiles = windows.cut(gangs, tile_bytes) if members > 1 else gangs
        gang = np.zeros(tiles.max() + 1, np.int64)
        gang[tiles] = gangs
        return grown(tiles, inspection.graph, orders), gang, zones.domains_of(gangs)

    @functools.cached_property
    def _bundles(self) -> np.ndarray:
        """The blocks that share a task in an ordered step have the same number here."""
        return np.arange(self.inspection.blocking.blocks) // _BLOCKS_PER_ORDERED_TASK

    @functools.cached_property
    def _parts(self) -> np.ndarray:
        """The seed partition: a part for each block."""
        tiling = self.tiling
        return partition_seeds(
            self.inspection, tiling.partitioner, self.tile_bytes, tiling.coords, tiling.threads
        )

    @functools.cached_property
    def _reuse(self) -> float:
        """The share of a step's data that its gang, or a concurrent one, has just touched."""
        sizes, threads = self.inspection.block_bytes, self.tiling.threads
        _ = self.inspection.graph
        with self.inspection.stages.timing("schedule"):
            sample = np.zeros(_SAMPLED_STEPS, np.int64)
            tiles, gang, _ = self._tiles(sample, self.tile_bytes, threads)
        members = domains.gang_size(threads, self.tile_bytes)
        at_once = domains.crew_of(threads) if members == 1 else 1
        room, shares = 2 * machine.cache_for(1) / at_once, []
        for before, now in itertools.pairwise(gang[tiles]):
            fits = np.bincount(now, sizes)[now] <= room
            recent = np.maximum(0, 1 - (now - before) / at_once)
            shares.append((sizes * fits) @ recent / sizes.sum())
        return float(np.mean(shares))


def useful_threads(steps: int, cost: float, threads: int) -> int:
    worth = min(cost / max(1, steps) / _STEP_COST_PER_THREAD, cost / _RUN_COST_PER_THREAD)
    return max(1, min(threads, int(worth)))


def _untiled(threads: int, reason: str) -> Choice:
    return Choice("doall" if threads > 1 else "serial", threads, reason)


def _by_colour(chunk: np.ndarray, graph: sp.csr_array) -> np.ndarray:
    """Renumber chunks of blocks so that those which follow each other do not conflict."""
    member = sp.csr_array((np.ones(len(chunk), bool), (chunk, np.arange(len(chunk)))))
    conflicts = (member @ graph @ member.T).toarray()
    colour = np.full(len(conflicts), -1)
    for number, row in enumerate(conflicts):
        colour[number] = np.setdiff1d(np.arange(len(colour)), colour[row])[0]
    return np.argsort(np.argsort(colour, kind="stable"))[chunk]
