"""Boundary refinement: move single vertices between parts while that does not raise the cut."""

import numpy as np

from sparsetile.inspectors.graph import share_of
from sparsetile.inspectors.partitioners.coarsening import Level, strength
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.support.threads import on_threads, threads_for

_ROUNDS = 8
_FLOOR = 0.75  # of the mean: small parts tend to shrink, like small bubbles in a foam


def refine(level: Level, labels: np.ndarray, loads: np.ndarray, limit: float, threads: int) -> None:
    """Lower the cut in place, and keep the parts' `loads`. None is emptied, or outgrows `limit`."""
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
            margin += sign * strength(strengths, k)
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
    for _ in range(_ROUNDS):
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
                    ties[part] += strength(strengths, k)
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
                margins[other] += change * strength(strengths, k)
                if margins[other] <= 0 and part != best and not queued[other]:
                    queue[tail], queued[other] = other, True
                    tail = tail + 1 if tail + 1 < len(queue) else 0
            margins[vertex] = best_tie - rival_tie
        if budget < 0:
            break
