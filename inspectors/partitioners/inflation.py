"""Greedy inflation: each piece takes the vertex most tied to it, and starts beside older pieces."""

import numpy as np

from sparsetile.inspectors.partitioners.coarsening import FREE, Level, strength
from sparsetile.inspectors.partitioners.heap import drop_top, new_heap, push
from sparsetile.kernels.jit import compiled

P = dict(wall=0.5, round=0.3, fill=1.0)

def inflate_greedily(level: Level, target: float, seed: int) -> tuple[np.ndarray, int]:
    """The piece of each vertex, and how many pieces there are. None weighs much over `target`."""
    pieces = np.full(level.size, FREE)
    degrees = np.diff(level.indptr.view(np.int32))
    if len(level.strengths):
        degrees = np.diff(np.concatenate(([0], level.strengths.cumsum()))[level.indptr])
    scores = np.zeros((level.size, 3), np.float32)
    scores[:, 0] = 1 / np.maximum(degrees, 1)
    frontier = np.empty(level.size, np.uint32)
    start = seed * 2654435761 % level.size
    count = _inflate(*level, target * P["fill"], start, pieces, scores, frontier, *new_heap(level.size), P["wall"], P["round"])
    return pieces, count


@compiled
def _inflate(
    indptr: np.ndarray,
    indices: np.ndarray,
    strengths: np.ndarray,
    weights: np.ndarray,
    target: float,
    start: int,
    pieces: np.ndarray,
    scores: np.ndarray,
    frontier: np.ndarray,
    items: np.ndarray,
    keys: np.ndarray,
    slots: np.ndarray,
    _WALL, _ROUND
) -> int:
    size = len(weights)
    count = head = tail = scanned = 0
    while scanned < size:
        if head < tail:
            origin, head = np.int64(frontier[head]), head + 1
        else:
            origin, scanned = (start + scanned) % size, scanned + 1
        if pieces[origin] != FREE:
            continue
        waiting, weight = push(items, keys, slots, 0, origin, 0.0), 0.0
        while waiting and (weight == 0 or weight + weights[items[0]] / 2 <= target):
            vertex = items[0]
            waiting = drop_top(items, keys, slots, waiting)
            pieces[vertex] = count
            weight += weights[vertex]
            lateness = _ROUND * weight / target
            for k in range(indptr[vertex], indptr[vertex + 1]):
                other = indices[k]
                if pieces[other] == FREE:
                    if slots[other] == 0:
                        scores[other, 2] = _WALL * scores[other, 1] - lateness
                    tie = strength(strengths, k) * scores[other, 0]
                    scores[other, 2] += tie
                    if scores[other, 1] == 0:
                        frontier[tail], tail = other, tail + 1
                    scores[other, 1] += tie
                    waiting = push(items, keys, slots, waiting, other, scores[other, 2])
        for place in range(waiting):
            slots[items[place]] = 0
        count += 1
    return count
