"""Full sparse tile growth, and the task graph of the tiles.

Step s may run on a block once step s - 1 has run on all its neighbours. That rule does not depend
on what the steps compute, so one schedule serves every chain whose steps have the same
`orders`: an array with the `IterationOrder` of each step.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.backend.convention import ScheduleRecord
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.chain import IterationOrder

_ANY, _EXCLUSIVE, _FORWARD, _BACKWARD = map(int, IterationOrder)


@dataclass(frozen=True, eq=False)
class Schedule:
    """A tile is a list of tasks that run in order. A task does one step on some ranges of blocks.

    `tile_tasks`, `task_ranges` and `task_waits` are offsets, as `indptr` is in CSR.
    """

    tile_tasks: np.ndarray
    task_tile: np.ndarray
    task_step: np.ndarray
    task_ranges: np.ndarray
    ranges: np.ndarray
    """The first block of each range, and the one after its last. A backward step runs it back."""
    task_waits: np.ndarray
    waits: np.ndarray
    """Tasks of other tiles that must be done first."""
    affinity: np.ndarray
    """The thread that each tile prefers, or -1."""
    domain: np.ndarray
    """The cache domain whose threads run each tile, unless others have nothing to do."""
    gang: np.ndarray
    """Consecutive tiles with the same number here keep in step, and so act as one wide tile."""
    words: np.ndarray = field(init=False)
    """For the workers: a `ScheduleRecord`, which lies at `address`."""
    address: int = field(init=False)

    @property
    def tiles(self) -> int:
        return len(self.tile_tasks) - 1

    def __post_init__(self) -> None:
        arrays = {name: array.ctypes.data for name, array in vars(self).items()}
        counts = self.tiles, self.domain.max(initial=0) + 1, len(np.unique(self.gang))
        words = np.array(ScheduleRecord(*counts, **arrays))
        object.__setattr__(self, "words", words)
        object.__setattr__(self, "address", words.ctypes.data)

    def task_sums(self, per_block: np.ndarray) -> np.ndarray:
        before = np.concatenate([[0], np.cumsum(per_block)])
        return np.add.reduceat(np.diff(before[self.ranges]).ravel(), self.task_ranges[:-1])

    def task_of_blocks(self) -> np.ndarray:
        """The task of each step and block."""
        result = np.full((self.task_step.max() + 1, self.ranges.max()), -1)
        tasks = np.repeat(np.arange(len(self.task_step)), np.diff(self.task_ranges))
        for task, (first, last) in zip(tasks.tolist(), self.ranges.tolist(), strict=True):
            result[self.task_step[task], first:last] = task
        return result

    def predecessors(self, task: int) -> list[int]:
        others = self.waits[self.task_waits[task] : self.task_waits[task + 1]].tolist()
        return others if task == self.tile_tasks[self.task_tile[task]] else [task - 1, *others]

    def earliest_finish(self, costs: np.ndarray) -> list[float]:
        """When each task could end, given any number of threads."""
        finish = costs.astype(float).tolist()
        for task in range(len(finish)):
            if earlier := self.predecessors(task):
                finish[task] += max(map(finish.__getitem__, earlier))
        return finish

    def critical_path(self, costs: np.ndarray) -> list[int]:
        """The costliest chain of tasks that wait for each other."""
        finish = self.earliest_finish(costs)
        path = [int(np.argmax(finish))]
        while earlier := self.predecessors(path[-1]):
            path.append(max(earlier, key=finish.__getitem__))
        return path[::-1]


def grown(
    seeds: np.ndarray,
    graph: sp.csr_array,
    orders: np.ndarray,
    narrower: tuple[sp.csr_array, np.ndarray] | None = None,
) -> np.ndarray:
    """The tile of each step and block: its seed, or the latest tile that it depends on.

    `narrower` is a part of the graph, and a mask of the steps whose dependences it holds.
    """
    tiles = np.array(seeds, np.int32, order="C")
    part, uses_part = narrower or (graph, np.zeros(len(orders), bool))
    for step, order in enumerate(orders.tolist()):
        links = part if uses_part[step] else graph
        _grow(links.indptr, links.indices, order, step, tiles)
    return tiles


def schedule_of(
    tiles: np.ndarray, graph: sp.csr_array | None, orders: np.ndarray, bundle: np.ndarray | None
) -> Schedule:
    """Tasks and their waits. An ordered step has a task for each `bundle` of blocks in a tile."""
    steps, blocks = tiles.shape
    used = np.bincount(tiles.ravel()) > 0
    tiles = (np.cumsum(used) - 1).astype(np.int32)[tiles]
    if bundle is None:
        bundle = np.zeros(blocks, np.int64)
    # Runs of consecutive blocks in one task, listed in the order in which they run.
    is_first = np.ones((steps, blocks), bool)
    is_first[:, 1:] = tiles[:, 1:] != tiles[:, :-1]
    is_first[orders >= _FORWARD, 1:] |= bundle[1:] != bundle[:-1]
    flat = np.flatnonzero(is_first)
    (step, first), length = np.divmod(flat, blocks), np.diff(flat, append=tiles.size)
    tile = tiles.ravel()[flat]
    order = np.lexsort((np.where(orders[step] == _BACKWARD, -first, first), step, tile))
    part = np.where(orders[step] >= _FORWARD, bundle[first], 0)
    keys = np.stack([tile, step, part])[:, order]
    opens = np.append(True, (keys[:, 1:] != keys[:, :-1]).any(axis=0))
    task_tile, task_step = np.ascontiguousarray(keys[:2, opens])
    task_ranges = np.append(np.flatnonzero(opens), len(order))
    ranges = np.stack([first[order], (first + length)[order]], axis=1)
    tile_tasks = np.searchsorted(task_tile, np.arange(task_tile[-1] + 2))

    task_waits, waits = np.zeros(len(task_tile) + 1, np.int64), np.zeros(0, np.int64)
    if graph is not None:
        run_task = np.empty(len(order), np.int32)
        run_task[order] = np.cumsum(opens) - 1
        task_of = np.repeat(run_task, length).reshape(steps, blocks)
        tasks = task_tile, task_step, task_ranges, ranges
        waits = _list_waits((graph.indptr, graph.indices), orders, task_of, tasks, task_waits)
    each = np.arange(len(tile_tasks) - 1)
    placing = np.full_like(each, -1), np.zeros_like(each), each
    return Schedule(
        tile_tasks, task_tile, task_step, task_ranges, ranges, task_waits, waits, *placing
    )


@compiled
def _grow(
    indptr: np.ndarray, indices: np.ndarray, iteration_order: int, step: int, tiles: np.ndarray
) -> None:
    now, before, blocks = tiles[step], tiles[step - 1], tiles.shape[1]
    for turn in range(blocks):
        block = blocks - 1 - turn if iteration_order == _BACKWARD else turn
        latest = now[block]
        neighbours = range(np.uint64(indptr[block]), np.uint64(indptr[block + 1]))
        if step:
            for k in neighbours:
                latest = max(latest, before[np.uint32(indices[k])])
        if iteration_order >= _FORWARD:
            for k in neighbours:
                if (indices[k] < block) == (iteration_order == _FORWARD):
                    latest = max(latest, now[indices[k]])
        now[block] = latest


@compiled
def _list_waits(
    graph: Any, orders: np.ndarray, task_of: np.ndarray, tasks: Any, task_waits: np.ndarray
) -> np.ndarray:
    """Each task waits for the last task that it needs of each earlier tile."""
    (indptr, indices), (task_tile, task_step, task_ranges, ranges) = graph, tasks
    tiles = task_tile[-1] + 1
    waits, at = np.empty(tiles, np.int64), 0
    entry_of = np.zeros(tiles, np.int64)
    for task in range(len(task_tile)):
        if at + tiles > len(waits):
            longer = np.empty(2 * len(waits), np.int64)
            for k in range(at):
                longer[k] = waits[k]
            waits = longer
        step, tile = task_step[task], task_tile[task]
        for source in range(max(step - 1, 0), step + (orders[step] != _ANY)):
            others = task_of[source]
            for run in range(task_ranges[task], task_ranges[task + 1]):
                first, last = indptr[ranges[run, 0]], indptr[ranges[run, 1]]
                for k in range(np.uint64(first), np.uint64(last)):
                    other = others[np.uint32(indices[k])]
                    if task_tile[other] < tile:
                        entry = entry_of[task_tile[other]] - 1
                        if entry < task_waits[task]:
                            waits[at] = other
                            entry_of[task_tile[other]] = at = at + 1
                        else:
                            waits[entry] = max(waits[entry], other)
        task_waits[task + 1] = at
    return waits[:at]
