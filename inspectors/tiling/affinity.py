"""Give tiles preferred threads from their measured times."""

import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors.balancers import balance
from sparsetile.inspectors.tiling.domains import with_preferred_threads
from sparsetile.inspectors.tiling.schedule import Schedule


def shared_bytes(schedule: Schedule, graph: sp.csr_array, block_bytes: np.ndarray) -> sp.csr_array:
    """Between each two tiles: the blocks that one hands to the other, and those side by side."""
    tiles = schedule.task_tile[schedule.task_of_blocks()]
    rows = np.repeat(np.arange(len(block_bytes)), np.diff(graph.indptr))
    share = (block_bytes / np.diff(graph.indptr))[rows]
    givers = np.concatenate([tiles[:-1].ravel(), tiles[0, rows]])
    takers = np.concatenate([tiles[1:].ravel(), tiles[0, graph.indices]])
    sizes = np.concatenate([np.tile(block_bytes, len(tiles) - 1), share]) * (givers != takers)
    one_way = sp.csr_array((sizes, (givers, takers)), shape=(schedule.tiles,) * 2)
    return sp.csr_array(one_way + one_way.T)


def with_affinity(
    schedule: Schedule, shared: sp.csr_array, task_seconds: np.ndarray, threads: int, method: str
) -> Schedule:
    loads = np.bincount(schedule.task_tile, task_seconds)
    # Consecutive tiles run at the same time, so they start on different threads.
    in_turn = np.arange(schedule.tiles) % threads
    previous = schedule.affinity if schedule.affinity[0] >= 0 else in_turn
    affinity = balance(shared, loads, threads, previous=previous, method=method)
    return with_preferred_threads(schedule, affinity, threads)
