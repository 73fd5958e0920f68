"""ParCubed, refined: the pieces are folded by adjacency, and their boundaries are smoothed.

Vertices first join into small clumps. Inflating and folding clumps is quicker than doing so with
vertices, and moving a clump straightens a boundary where no single vertex could. Threads share only
work whose result does not depend on its order, so a seed gives the same parts at any thread count.
"""

import numpy as np

from sparsetile.inspectors.graph import Graph, share_of, weight_of
from sparsetile.inspectors.partitioners.coarsening import (
    FREE,
    SEED_STRIDE,
    Level,
    coarsen,
    level_of,
)
from sparsetile.inspectors.partitioners.folding import HEAVIEST_PART, fold_by_adjacency
from sparsetile.inspectors.partitioners.heap import Heap, drop_top, new_heap, push
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.support.threads import on_threads, threads_for

_HEAVIEST_CLUMP = 0.125  # of the mean part, so that the lightest part always has room for one
_CLUMPS_PER_PART = 30
_LEAST_SHRINKAGE = 0.8

# A free vertex scores the fraction of its edges that lead into the piece, and two corrections.
_CORNER_BONUS = 0.5  # times the fraction that lead into older pieces: leaves fewer holes
_LATENESS_PENALTY = 0.3  # times how full the piece was on reaching it: keeps the piece round

_REFINING_ROUNDS = 8
_FLOOR = 0.75  # of the mean: small parts tend to shrink, like small bubbles in a foam


def parcubed(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    level = level_of(graph)
    mean = level.weights.sum() / parts
    limit = HEAVIEST_PART * mean
    finer = []
    while level.size > _CLUMPS_PER_PART * parts:
        coarse, clumps = coarsen(level, _HEAVIEST_CLUMP * mean, threads)
        if not parts <= coarse.size < _LEAST_SHRINKAGE * level.size:
            break
        finer.append((level, clumps))
        level = coarse
    pieces = _inflate_greedily(level, mean, limit, seed)
    labels = fold_by_adjacency(level, pieces, parts, limit)
    loads = np.bincount(labels, level.weights)
    refine(level, labels, loads, limit, threads)
    for level, clumps in reversed(finer):
        labels = labels.take(clumps)
        refine(level, labels, loads, limit, threads)
    return labels.view(np.int32)


def _inflate_greedily(level: Level, target: float, limit: float, seed: int) -> np.ndarray:
    """The piece of each vertex. A piece stops near `target`, within `limit`, or when hemmed in.

    Each piece takes the vertex most tied to it, and starts beside older pieces.
    """
    pieces = np.full(level.size, FREE)
    degrees = np.diff(level.indptr.view(np.int32))
    if len(level.strengths):
        degrees = np.diff(np.concatenate(([0], level.strengths.cumsum()))[level.indptr])
    enclosed, frontier = np.zeros(level.size), np.empty(level.size, np.uint32)
    state = pieces, enclosed, frontier, new_heap(level.size)
    _inflate(level, 1 / degrees.clip(1), target, limit, seed * SEED_STRIDE % level.size, *state)
    return pieces


@compiled
def _inflate(
    level: Level,
    per_edge: np.ndarray,
    target: float,
    limit: float,
    start: int,
    pieces: np.ndarray,
    enclosed: np.ndarray,
    frontier: np.ndarray,
    heap: Heap,
) -> None:
    """`enclosed` is the fraction of a vertex's edges that lead into pieces. `frontier` queues the
    vertices in the order that pieces first touched them, and supplies the origins."""
    items, keys, slots = heap
    indptr, indices, strengths, weights = level
    size = len(weights)
    count = head = tail = scanned = 0
    while scanned < size:
        if head < tail:
            origin, head = frontier[head], head + 1
        else:
            origin, scanned = (start + scanned) % size, scanned + 1
        if pieces[origin] != FREE:
            continue
        waiting, weight = push(items, keys, slots, 0, origin, 0.0), 0.0
        while waiting:
            vertex = items[0]
            grown = weight + weights[vertex]
            if vertex != origin and (grown > limit or grown - target > target - weight):
                break
            waiting = drop_top(items, keys, slots, waiting)
            pieces[vertex], weight = count, grown
            lateness = _LATENESS_PENALTY * weight / target
            for k in range(indptr[vertex], indptr[vertex + 1]):
                other = indices[k]
                if pieces[other] == FREE:
                    if slots[other]:
                        score = keys[slots[other] - 1]
                    else:
                        score = _CORNER_BONUS * enclosed[other] - lateness
                    if enclosed[other] == 0:
                        frontier[tail], tail = other, tail + 1
                    tie = weight_of(strengths, k) * per_edge[other]
                    enclosed[other] += tie
                    waiting = push(items, keys, slots, waiting, other, score + tie)
        for place in range(waiting):
            slots[items[place]] = 0
        count += 1


def refine(level: Level, labels: np.ndarray, loads: np.ndarray, limit: float, threads: int) -> None:
    """Move single vertices between parts, in place, while that does not raise the cut.

    It keeps the parts' `loads` up to date. None is emptied, or outgrows `limit`.
    """
    margins = np.empty(level.size, np.int32)
    on_threads(threads_for(len(level.indices), threads), _margins, level, labels, margins)
    queued = margins <= 0
    queue = np.empty(level.size + 1, np.uint32)
    candidates = queued.nonzero()[0]
    queue[: len(candidates)] = candidates
    ties, met = np.zeros(len(loads), np.int64), np.empty(len(loads) + 1, np.uint32)
    state = labels, loads, margins, queue, len(candidates), queued, ties, met
    _move(level, _FLOOR * loads.sum() / len(loads), limit, *state)


@compiled
def _margins(
    thread: int, threads: int, level: Level, labels: np.ndarray, margins: np.ndarray
) -> None:
    """A lower bound on what moving each vertex would add to the cut."""
    indptr, indices, strengths, _ = level
    for vertex in share_of(thread, threads, len(labels)):
        margin, current = 0, labels[vertex]
        for k in range(indptr[vertex], indptr[vertex + 1]):
            sign = 2 * (labels[indices[k]] == current) - 1 - (indices[k] == vertex)
            margin += sign * weight_of(strengths, k)
        margins[vertex] = margin


@compiled
def _move(
    level: Level,
    floor: float,
    limit: float,
    labels: np.ndarray,
    loads: np.ndarray,
    margins: np.ndarray,
    queue: np.ndarray,
    tail: int,
    queued: np.ndarray,
    ties: np.ndarray,
    met: np.ndarray,
) -> None:
    """Visit the vertices whose margin allows a move, in rounds, for about one pass over the edges.

    Moves that leave the cut as it is are made too: they let a boundary drift until it can shorten.
    """
    indptr, indices, strengths, weights = level
    head, budget = 0, np.int64(len(indices))
    for _ in range(_REFINING_ROUNDS):
        for _ in range(tail - head if tail >= head else tail - head + len(queue)):
            vertex = queue[head]
            head = head + 1 if head + 1 < len(queue) else 0
            queued[vertex], current = False, labels[vertex]
            if margins[vertex] > 0 or loads[current] - weights[vertex] < floor:
                continue
            found = 0
            budget -= np.int64(indptr[vertex + 1] - indptr[vertex])
            for k in range(indptr[vertex], indptr[vertex + 1]):
                if indices[k] != vertex:
                    part = labels[indices[k]]
                    met[found] = part
                    found += ties[part] == 0
                    ties[part] += weight_of(strengths, k)
            current_tie, best, best_tie, rival_tie = ties[current], current, 0, 0
            for place in range(found):
                part = met[place]
                tie, ties[part] = ties[part], 0
                if part != current:
                    rival_tie = tie if tie > rival_tie else rival_tie
                    better = tie > best_tie or (tie == best_tie and loads[part] < loads[best])
                    if better and loads[part] + weights[vertex] <= limit:
                        best, best_tie = part, tie
            margins[vertex] = current_tie - rival_tie
            if best == current or best_tie < current_tie:
                continue
            labels[vertex] = best
            loads[current] -= weights[vertex]
            loads[best] += weights[vertex]
            for k in range(indptr[vertex], indptr[vertex + 1]):
                other = indices[k]
                part = labels[other]
                change = 2 * (part == best) - (part == current) - 1
                margins[other] += change * weight_of(strengths, k)
                if margins[other] <= 0 and part != best and not queued[other]:
                    queue[tail], queued[other] = other, True
                    tail = tail + 1 if tail + 1 < len(queue) else 0
            margins[vertex] = best_tie - rival_tie
        if budget < 0:
            break
