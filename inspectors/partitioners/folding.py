"""From any number of pieces to exactly the parts asked for."""

import heapq
from collections.abc import Iterator

import numpy as np

from sparsetile.inspectors.graph import unsigned, weight_of
from sparsetile.inspectors.ordering.sorting import grouped
from sparsetile.inspectors.partitioners.coarsening import FREE, Level
from sparsetile.inspectors.partitioners.heap import Heap, drop_top, new_heap, push
from sparsetile.kernels.backend.jit import compiled

HEAVIEST_PART = 1.15  # over the mean


def fold_by_size(
    pieces: np.ndarray, loads: np.ndarray, weights: np.ndarray, parts: int
) -> np.ndarray:
    """The heaviest pieces adopt the rest: the lightest of them takes the heaviest orphan."""
    if len(loads) < parts:
        return fill_empty_parts(pieces, weights, parts)
    by_weight = np.argsort(loads, kind="stable")
    adopters, orphans = np.sort(by_weight[-parts:]), by_weight[:-parts][::-1]
    part_of = np.empty(len(loads), np.int32)
    part_of[adopters] = np.arange(parts)
    part_of[orphans] = part_of[by_weight[-parts:]][np.arange(len(orphans)) % parts]
    return part_of.take(pieces)


def fold_by_adjacency(level: Level, pieces: np.ndarray, parts: int, limit: float) -> np.ndarray:
    """The heaviest pieces share out the vertices of the rest, as far as `limit` leaves room."""
    loads = np.bincount(pieces, level.weights)
    if len(loads) <= parts:
        return unsigned(fill_empty_parts(pieces, level.weights, parts))
    adopters = np.sort(np.argsort(-loads, kind="stable")[:parts])
    part_of = np.full(len(loads), FREE)
    part_of[adopters] = np.arange(parts)
    labels, loads = part_of.take(pieces), loads[adopters]
    orphans = np.flatnonzero(labels == FREE).astype(np.uint32)
    queue, queued = orphans.copy(), labels == FREE
    _adopt_neighbours(level, limit, labels, loads, queue, queued, np.zeros(parts, np.int64))
    orphans = orphans[labels[orphans] == FREE]
    _adopt_strangers(level, limit, labels, loads, orphans, queue, new_heap(parts))
    return labels


def fill_empty_parts(labels: np.ndarray, weights: np.ndarray, parts: int) -> np.ndarray:
    """Give each empty part half of the heaviest part that has a vertex to spare."""
    labels = labels.astype(np.int32)
    sizes = np.bincount(labels, minlength=parts)
    if sizes.all():
        return labels
    starts, members = grouped(unsigned(labels), parts)
    before = np.concatenate(([0.0], weights[members].cumsum()))
    halves = halvings(starts, np.bincount(labels, weights, parts), before)
    for empty in np.flatnonzero(sizes == 0):
        labels[members[next(halves)]] = empty
    return labels


def halvings(cuts: np.ndarray, loads: np.ndarray, before: np.ndarray) -> Iterator[slice]:
    """Halve the heaviest run of items again and again, and yield each upper half.

    The first runs lie between the `cuts`, and weigh `loads`. `before` has the running weight.
    """
    runs = [(-loads[k], int(cuts[k]), int(cuts[k + 1])) for k in np.flatnonzero(np.diff(cuts) > 1)]
    heapq.heapify(runs)
    while runs:
        _, first, end = heapq.heappop(runs)
        middle = int(before.searchsorted((before[first] + before[end]) / 2))
        middle = min(max(middle, first + 1), end - 1)
        yield slice(middle, end)
        for low, high in (first, middle), (middle, end):
            if high - low > 1:
                heapq.heappush(runs, (before[low] - before[high], low, high))


@compiled
def _adopt_neighbours(
    level: Level,
    limit: float,
    labels: np.ndarray,
    loads: np.ndarray,
    queue: np.ndarray,
    queued: np.ndarray,
    ties: np.ndarray,
) -> None:
    """Each free vertex joins the adjacent part with room that it is most tied to, if any."""
    indptr, indices, strengths, weights = level
    head, tail = 0, len(queue)
    while head < tail:
        vertex = queue[head % len(queue)]
        head, queued[vertex] = head + 1, False
        best, best_tie = FREE, 0
        for k in range(indptr[vertex], indptr[vertex + 1]):
            part = labels[indices[k]]
            if part != FREE and loads[part] + weights[vertex] <= limit:
                ties[part] += weight_of(strengths, k)
                if ties[part] > best_tie:
                    best, best_tie = part, ties[part]
        if best == FREE:
            continue
        labels[vertex] = best
        loads[best] += weights[vertex]
        for k in range(indptr[vertex], indptr[vertex + 1]):
            other = indices[k]
            if labels[other] != FREE:
                ties[labels[other]] = 0
            elif not queued[other] and loads[best] + weights[other] <= limit:
                queue[tail % len(queue)], queued[other] = other, True
                tail += 1


@compiled
def _adopt_strangers(
    level: Level,
    limit: float,
    labels: np.ndarray,
    loads: np.ndarray,
    orphans: np.ndarray,
    queue: np.ndarray,
    heap: Heap,
) -> None:
    """The lightest part takes a free vertex, and as much around it as fits, until none is left."""
    indptr, indices, _, weights = level
    items, keys, slots = heap
    for part in range(len(loads)):
        push(items, keys, slots, part, part, -loads[part])
    for origin in orphans:
        if labels[origin] != FREE:
            continue
        lightest = items[0]
        queue[0], labels[origin] = origin, lightest
        load, head, tail = loads[lightest] + weights[origin], 0, 1
        while head < tail:
            for k in range(indptr[queue[head]], indptr[queue[head] + 1]):
                other = indices[k]
                if labels[other] == FREE and load + weights[other] <= limit:
                    queue[tail], labels[other] = other, lightest
                    load, tail = load + weights[other], tail + 1
            head += 1
        loads[lightest] = load
        push(items, keys, slots, drop_top(items, keys, slots, len(loads)), lightest, -load)
