"""The cost of moving a task, for the local searches."""

import numpy as np

from sparsetile.kernels.backend.jit import inlined

Adjacency = tuple[np.ndarray, np.ndarray, np.ndarray]


@inlined
def migration_change(origin: int, source: int, target: int) -> int:
    """1 for a task that leaves its origin, -1 for one that returns, and otherwise 0."""
    return (1 if source == origin else 0) - (1 if target == origin else 0)


@inlined
def cut_change(adjacency: Adjacency, owner: np.ndarray, task: int, target: int) -> float:
    """How many more bytes are cut once `task` has moved to the part `target`."""
    indptr, indices, shared = adjacency
    source, change = owner[task], 0.0
    for k in range(indptr[task], indptr[task + 1]):
        part = owner[indices[k]]
        change += shared[k] * ((part == source) - (part == target))
    return change


@inlined
def excess_change(source_load: float, target_load: float, amount: float, limit: float) -> float:
    """How much more load lies above `limit` once `amount` has gone from one part to the other."""
    before = max(source_load - limit, 0.0) + max(target_load - limit, 0.0)
    after = max(source_load - amount - limit, 0.0) + max(target_load + amount - limit, 0.0)
    return after - before
