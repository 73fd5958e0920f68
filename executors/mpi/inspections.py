"""One rank's inspection of its rows and ghosts, and the schedules of its supersteps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.buffers import Buffer
from sparsetile.executors.inspections import Entry, Settings
from sparsetile.executors.mpi.halos import Halo
from sparsetile.inspectors.distributed import phases
from sparsetile.inspectors.distributed.supersteps import Superstep
from sparsetile.inspectors.inspection import Needs
from sparsetile.inspectors.tiling.scheduler import Pass, Scheduler, Tiling
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.chain import Call
from sparsetile.kernels.formats.patterns import frozen
from sparsetile.kernels.support.bounded import BoundedCache
from sparsetile.kernels.support.threads import on_threads, threads_for

_KEPT_SCHEDULES = 256

Holds = tuple[int, ...]


class Scheduled(NamedTuple):
    """The passes of a superstep: as a whole, and split round the arrival of the halo."""

    superstep: Superstep
    scheduler: Scheduler
    choice: Any
    whole: list[Pass]
    early: list[Pass]
    late: list[Pass]

    @property
    def calls(self) -> list[Call]:
        return [op.call for step in self.superstep.steps for op in step.operations if op.call]


class RankEntry(Entry):
    def __init__(self, halo: Halo, needs: Needs, settings: Settings, threads: int) -> None:
        super().__init__(needs, settings, threads)
        self.size, self.numbers, blocking = halo.size, halo.numbers, self.inspection.blocking
        self.numbering, self.depth = blocking.numberings[halo.size], halo.depth
        self.links = halo.links.renumbered(self.numbering.position)
        levels = self.levels = halo.levels[self.numbering.order]
        blocks = blocking.block_of_positions(halo.size)
        self._nearest = np.full(blocking.blocks, 255, np.uint8)
        np.minimum.at(self._nearest, blocks, levels)
        self._ghost_blocks, self._ghost_levels = blocks[levels > 0], levels[levels > 0]
        self._tilings: dict[Tiling, Tiling] = {}
        self._phases = BoundedCache[Any, tuple[list[Pass], list[Pass]]](_KEPT_SCHEDULES)

    def rank_scheduler(self, tiling: Tiling, rows: int, ranks_on_node: int) -> Scheduler:
        if tiling not in self._tilings:
            coords = tiling.coords
            if coords is not None and len(coords) != rows:
                raise ValueError(f"coords has {len(coords)} points, but the matrix {rows} rows")
            # The ranks of one node share its cache, as the threads of one process would.
            rivals = replace(tiling, threads=tiling.threads * ranks_on_node)
            self._tilings[tiling] = replace(
                tiling,
                tile_bytes=Scheduler(self.inspection, rivals).tile_bytes,
                coords=None if coords is None else coords[self.numbers],
            )
        return self.scheduler(self._tilings[tiling])

    def scheduled(self, superstep: Superstep, scheduler: Scheduler) -> Scheduled:
        cost = 0.0
        for step, of_step in zip(superstep.steps, superstep.reaches, strict=True):
            for operation, reach in zip(step.operations, of_step, strict=True):
                if operation.call is not None:
                    operation.call.scalars[-1] = reach
                    cost += operation.call.cost
        choice = scheduler.choose(superstep.steps, cost)
        whole = scheduler.passes(superstep.steps, choice)
        reaches = tuple(map(max, superstep.reaches))
        arriving = max(superstep.stale.values(), default=0)
        key = *whole, reaches, arriving, choice.threads
        if key not in self._phases:
            self._phases[key] = self._phases_of(whole, reaches, arriving, choice.threads)
        return Scheduled(superstep, scheduler, choice, whole, *self._phases[key])

    def split(self, each: Scheduled, before: Holds, after: Holds) -> phases.Split:
        """What the checker needs to know of the two phases."""
        arriving = {slot: np.zeros(self.size, bool) for slot in each.superstep.stale}
        for slot, depth in each.superstep.stale.items():
            for incoming in self.links.incoming:
                arriving[slot][incoming.within(depth)] = True
        new_arrays = {
            call: {k for k, given in enumerate(call.inputs) if given is None} for call in each.calls
        }
        ghosts = arriving, self.levels, self.depth
        return phases.Split(each.early, each.late, *ghosts, before, after, new_arrays)

    def view(self, buffer: Buffer) -> np.ndarray:
        return buffer.bytes[: buffer.size].reshape(self.size, -1)

    def load(self, rows: np.ndarray, buffer: Buffer) -> None:
        """`rows` may lack the ghosts."""
        source = np.require(rows, requirements=["C", "A"]).reshape(len(rows), -1).view(np.uint8)
        self._gather(source, self.numbering.order, self.view(buffer))

    def store(self, buffer: Buffer, rows: np.ndarray) -> None:
        target = np.require(rows, requirements=["C", "A"])
        raw = target.reshape(len(rows), -1).view(np.uint8)
        self._gather(self.view(buffer), self.numbering.position, raw)
        if target is not rows:
            rows[...] = target

    def _gather(self, source: np.ndarray, index: np.ndarray, target: np.ndarray) -> None:
        unit = next(f"u{size}" for size in (8, 4, 1) if source.shape[1] % size == 0)
        threads = threads_for(len(target), self.inspection.threads)
        on_threads(threads, _gather_rows, frozen(source.view(unit)), index, target.view(unit))

    def _phases_of(
        self, whole: list[Pass], reaches: tuple[int, ...], arriving: int, threads: int
    ) -> tuple[list[Pass], list[Pass]]:
        graph, hops = self.inspection.graph, None
        receives = np.zeros(len(self._nearest), bool)
        receives[self._ghost_blocks[self._ghost_levels <= arriving]] = True
        with self.inspection.stages.timing("schedule"):
            if receives.any() and graph is not None:
                hops = phases.hops_from(graph, receives)

            def passes(kept: np.ndarray) -> Iterator[Pass]:
                for each in whole:
                    if (part := kept[each.first_step : each.first_step + each.steps]).any():
                        waits = graph if threads > 1 else None  # one thread goes tile by tile
                        yield each._replace(schedule=phases.restricted(each.schedule, part, waits))

            early, late = phases.phases_of(reaches, self._nearest, hops)
            return list(passes(early)), list(passes(late))


@compiled
def _gather_rows(
    thread: int, threads: int, source: np.ndarray, index: np.ndarray, target: np.ndarray
) -> None:
    rows, width = target.shape
    for row in range(rows * thread // threads, rows * (thread + 1) // threads):
        origin = np.uint32(min(index[row], len(source) - 1))
        if width == 1:
            target[np.uint32(row), 0] = source[origin, 0]
        else:
            for column in range(width):
                target[row, column] = source[origin, column]
