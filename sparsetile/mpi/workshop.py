"""One rank's inspection of its rows and ghosts, and the running of a superstep of a chain on it."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsetile.executors.buffers import Buffer
from sparsetile.executors.inspections import Entry, Settings
from sparsetile.executors.program import Program, link
from sparsetile.inspectors.distributed import phases
from sparsetile.inspectors.distributed.supersteps import Superstep
from sparsetile.inspectors.inspection import Needs, inspect
from sparsetile.inspectors.tiling.scheduler import Pass, Scheduler, Tiling
from sparsetile.kernels.backend.codegen import identity
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.chain import Call
from sparsetile.kernels.formats.patterns import frozen
from sparsetile.kernels.ir.scalar_types import dtype_of
from sparsetile.kernels.support.threads import on_threads, threads_for
from sparsetile.mpi.halos import Halo
from sparsetile.runtime.context import Launch

_KEPT_SCHEDULES = 256
_JOINS = {"sum": np.add, "maximum": np.maximum, "minimum": np.minimum}
_JOINS |= {"max": np.fmax, "min": np.fmin}

Holds = tuple[int, ...]


class Job(NamedTuple):
    """The passes of a superstep: as they were scheduled, and as they run around the halo's arrival."""

    superstep: Superstep
    scheduler: Scheduler
    choice: Any
    whole: list[Pass]
    early: list[Pass]
    late: list[Pass]

    @property
    def calls(self) -> list[Call]:
        return [op.call for step in self.superstep.steps for op in step.operations if op.call]


class Workshop:
    def __init__(self, halo: Halo, needs: Needs, settings: Settings, threads: int) -> None:
        inspection, _ = inspect(needs, block_bytes=settings[0], reorder=False, threads=threads)
        self.entry, self.inspection = Entry(inspection, settings), inspection
        self.size, self.numbers, blocking = halo.size, halo.numbers, inspection.blocking
        self.numbering, self.depth = blocking.numberings[halo.size], halo.depth
        self.links = halo.links.renumbered(self.numbering.position)
        self.levels = Buffer(halo.size)
        self.load(halo.levels, self.levels)
        blocks, levels = blocking.block_of_positions(halo.size), self.levels.bytes[: halo.size]
        self._nearest = np.full(blocking.blocks, 255, np.uint8)
        np.minimum.at(self._nearest, blocks, levels)
        self._ghost_blocks, self._ghost_levels = blocks[levels > 0], levels[levels > 0]
        self._stored: dict[Any, Any] = {}
        self._tilings: dict[Tiling, Tiling] = {}
        self._phases: dict[Any, tuple[list[Pass], list[Pass]]] = {}

    def prepare(self, calls: list[Call]) -> None:
        for call in calls:
            if not call.kernel.is_compiled:
                with self.inspection.stages.timing("compile"):
                    _ = call.kernel.address
            for pair in call.products():
                if pair not in self._stored:
                    self._stored[pair] = self.entry.stored(*pair)

    def scheduler(self, tiling: Tiling, rows: int, ranks_on_node: int) -> Scheduler:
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
        return self.entry.scheduler(self._tilings[tiling])

    def job(self, superstep: Superstep, scheduler: Scheduler) -> Job:
        cost = 0.0
        for step, of_step in zip(superstep.steps, superstep.reaches, strict=True):
            for operation, reach in zip(step.operations, of_step, strict=True):
                if operation.call is not None:
                    operation.call.scalars[-1] = reach
                    cost += operation.call.cost
        choice = scheduler.choose(superstep.steps, cost)
        whole = scheduler.passes(superstep.steps, choice)
        reaches, arriving = (
            tuple(map(max, superstep.reaches)),
            max(superstep.stale.values(), default=0),
        )
        key = *whole, reaches, arriving, choice.threads
        if key not in self._phases:
            if len(self._phases) >= _KEPT_SCHEDULES:
                self._phases.clear()
            self._phases[key] = self._split(whole, reaches, arriving, choice.threads)
        return Job(superstep, scheduler, choice, whole, *self._phases[key])

    def launch(
        self, job: Job, buffer_shapes: list[tuple[int, int]], before: Holds, after: Holds
    ) -> Launch:
        """A plan reports the superstep as it is before its split, and checks it as it is after."""
        arriving = {slot: np.zeros(self.size, bool) for slot in job.superstep.stale}
        for slot, depth in job.superstep.stale.items():
            for incoming in self.links.incoming:
                arriving[slot][incoming.within(depth)] = True
        new_arrays = {
            call: {k for k, given in enumerate(call.inputs) if given is None} for call in job.calls
        }
        ghosts = arriving, self.levels.bytes[: self.size], self.depth
        split = phases.Split(job.early, job.late, *ghosts, before, after, new_arrays)
        program = self._linked(job, job.whole, buffer_shapes)
        return Launch(job.scheduler, job.superstep.steps, program, None, split)

    def run(
        self,
        job: Job,
        passes: list[Pass],
        buffer_shapes: Any,
        buffers: list[Buffer],
        totals: "Totals",
    ) -> float:
        """Returns the seconds that the kernels took."""
        if not passes:
            return 0.0
        program, calls = self._linked(job, passes, buffer_shapes), job.calls
        for call in calls:  # most batches are in the other phase
            for partials, reduction in zip(call.partials, call.kernel.loop.reductions, strict=True):
                partials.fill(identity(reduction))
        scratch, started = self.entry.pool.take(program.scratch_bytes), time.perf_counter()
        program.run([buffer.address for buffer in (*buffers, scratch)])
        seconds = time.perf_counter() - started
        self.entry.pool.give(scratch)
        for call in calls:
            totals.add(call)
        return seconds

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

    def _linked(
        self, job: Job, passes: list[Pass], buffer_shapes: list[tuple[int, int]]
    ) -> Program:
        steps = job.superstep.steps
        return link(steps, buffer_shapes, [], [], job.scheduler, job.choice, passes, self._stored)

    def _split(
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


class Totals:
    """This rank's share of every reduction of some calls, as the bytes of one message."""

    def __init__(self, calls: list[Call]) -> None:
        reductions = [(call, r) for call in calls for r in call.kernel.loop.reductions]
        self._cells: dict[Call, list[np.ndarray]] = {}
        for call, reduction in reductions:
            cell = np.full(1, identity(reduction), dtype_of(reduction.type))
            self._cells.setdefault(call, []).append(cell)

    def add(self, call: Call) -> None:
        parts = call.kernel.loop.reductions, call.partials, self._cells.get(call, ())
        with np.errstate(all="ignore"):
            for reduction, partials, cell in zip(*parts, strict=True):
                join = _JOINS[reduction.kind]
                join(cell, join.reduce(partials, dtype=cell.dtype), out=cell)

    def message(self) -> list[np.ndarray]:
        return [cell.view(np.uint8) for cells in self._cells.values() for cell in cells]

    def of_ranks(self, messages: np.ndarray) -> dict[Call, list[np.ndarray]]:
        """For each call and reduction, the shares in these messages."""
        at = 0
        return {
            call: [
                messages[:, at : (at := at + cell.itemsize)].copy().view(cell.dtype).ravel()
                for cell in cells
            ]
            for call, cells in self._cells.items()
        }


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
