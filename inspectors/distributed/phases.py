"""Split a rank's schedule in two: what can run while a halo is on its way, and what must wait.

Blocks of ghost rows drop out of both once no later step needs them.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from sparsetile.inspectors.tiling.schedule import Schedule, schedule_of
from sparsetile.inspectors.tiling.scheduler import Pass
from sparsetile.kernels.chain import Call


@dataclass(frozen=True, eq=False)
class Split:
    """How a rank really runs some steps, for the checker."""

    early: list[Pass]
    late: list[Pass]
    arriving: dict[int, np.ndarray]
    """For each slot that is exchanged between the two, whether each position is overwritten."""
    levels: np.ndarray
    """Of each position: 0 for the rank's own rows, and up to `depth` for ghosts."""
    depth: int
    held_before: tuple[int, ...]
    held_after: tuple[int, ...]
    """The level up to which each slot is taken to be right."""
    new_arrays: dict[Call, set[int]]
    """The arrays of each call that have no earlier value."""


def hops_from(graph: sp.csr_array, sources: np.ndarray) -> np.ndarray:
    """How far each block is from the nearest of those that `sources` marks."""
    if not sources.any():
        return np.full(len(sources), np.inf)
    arrays = np.ones(graph.nnz), graph.indices, graph.indptr.astype(np.int32)
    links = sp.csr_array(arrays, graph.shape)
    return dijkstra(links, indices=np.flatnonzero(sources), unweighted=True, min_only=True)


def phases_of(
    reaches: tuple[int, ...], nearest: np.ndarray, hops: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each step and block, whether it runs before the halo arrives, and whether after.

    Step s needs the ghosts up to level `reaches[s]`. A block's `nearest` row has that level, and
    the block is `hops` from one that receives values. None means that none does.
    """
    # Steps wait only for the step before, so a block may not miss one and then come back.
    falling = np.maximum.accumulate(reaches[::-1])[::-1]
    runs = nearest <= falling[:, None]
    if hops is None:
        return np.zeros_like(runs), runs
    early = runs & (hops > 1 + np.arange(len(reaches))[:, None])
    return early, runs & ~early


def restricted(schedule: Schedule, kept: np.ndarray, graph: sp.csr_array | None) -> Schedule:
    """The same tiles, with only the `kept` steps and blocks. No step may be an ordered one."""
    if kept.all():
        return schedule
    tiles = np.where(kept, schedule.task_tile[schedule.task_of_blocks()], schedule.tiles)
    # What is left out makes a last tile, which no other can wait for.
    full = schedule_of(tiles, graph, np.zeros(len(kept), np.int64), None)
    tasks, remaining = full.tile_tasks[-2], np.unique(tiles[kept])
    return replace(
        full,
        tile_tasks=full.tile_tasks[:-1],
        task_tile=full.task_tile[:tasks],
        task_step=full.task_step[:tasks],
        task_ranges=full.task_ranges[: tasks + 1],
        task_waits=full.task_waits[: tasks + 1],
        affinity=schedule.affinity[remaining],
        domain=schedule.domain[remaining],
        gang=schedule.gang[remaining],
    )
