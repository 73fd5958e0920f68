"""Multilevel coarsening: smaller graphs whose vertices stand for clumps of a larger graph's.

A *clump* is an aggregate of adjacent vertices. A vertex's *tie* to a clump or a part is the total
weight of its edges into it.
"""

from typing import NamedTuple

import numpy as np

from sparsetile.inspectors.graph import Graph, share_of, unsigned, weight_of
from sparsetile.inspectors.ordering.sorting import grouped
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.support.threads import on_threads, threads_for

FREE = np.uint32(2**32 - 1)  # the label of a vertex that is in no part yet
SEED_STRIDE = 2654435761  # a large prime: consecutive seeds start at vertices far apart


class Level(NamedTuple):
    """One graph of a multilevel hierarchy (not a breadth-first level), as compiled code takes it.

    `weights` weighs the vertices and `strengths` the edges. If that is empty, each edge weighs 1.
    """

    indptr: np.ndarray
    indices: np.ndarray
    strengths: np.ndarray
    weights: np.ndarray

    @property
    def size(self) -> int:
        return len(self.weights)


def level_of(graph: Graph) -> Level:
    weights = np.ones(graph.size) if graph.weights is None else np.array(graph.weights, np.float64)
    return Level(unsigned(graph.indptr), unsigned(graph.indices), np.empty(0, np.int32), weights)


def coarsen(level: Level, limit: float, threads: int) -> tuple[Level, np.ndarray]:
    """The graph of clumps that weigh at most `limit`, and the clump of each vertex."""
    clumps, weights = np.full(level.size, FREE), np.empty(level.size)
    ties, met = np.zeros(level.size, np.int32), np.empty(level.size + 1, np.uint32)
    count = _clump(level, limit, clumps, weights, ties, met)
    return contract(level, clumps, weights[:count], threads), clumps


def contract(level: Level, clumps: np.ndarray, weights: np.ndarray, threads: int) -> Level:
    """The graph whose vertices are the clumps, of the given weights."""
    starts, members = grouped(clumps, len(weights))
    indptr = np.zeros(len(weights) + 1, np.uint32)

    def edges(thread: int, threads: int) -> tuple[np.ndarray, np.ndarray]:
        # Pages that are never written cost nothing, so generous arrays spare a counting pass.
        indices = np.empty(len(level.indices) + 1, np.uint32)
        strengths = np.empty(len(level.indices) + 1, np.int32)
        ties = np.zeros(len(weights), np.int32)
        outputs = indptr[1:], indices, strengths
        count = _merge_edges(thread, threads, level, clumps, starts, members, ties, *outputs)
        return indices[:count], strengths[:count]

    shares = on_threads(threads_for(len(level.indices), threads), edges)
    indices, strengths = shares[0]
    if len(shares) > 1:
        indices, strengths = (np.concatenate(arrays) for arrays in zip(*shares, strict=True))
    return Level(indptr.cumsum(dtype=np.uint32), indices, strengths, weights)


@compiled
def _clump(
    level: Level,
    limit: float,
    clumps: np.ndarray,
    clump_weights: np.ndarray,
    ties: np.ndarray,
    met: np.ndarray,
) -> int:
    """A free vertex gathers its strongly tied free neighbours, or else joins an adjacent clump."""
    indptr, indices, strengths, weights = level
    count = 0
    for vertex in range(len(weights)):
        if clumps[vertex] != FREE:
            continue
        strongest, free_ties, found = 0, 0, 0
        for k in range(indptr[vertex], indptr[vertex + 1]):
            tie, other = weight_of(strengths, k), clumps[indices[k]]
            strongest = tie if tie > strongest else strongest
            if other != FREE:
                met[found] = other
                found += ties[other] == 0
                ties[other] += tie
            elif indices[k] != vertex:
                free_ties += tie
        best, best_tie = FREE, free_ties
        for other in met[:found]:
            if ties[other] > best_tie and clump_weights[other] + weights[vertex] <= limit:
                best, best_tie = other, ties[other]
            ties[other] = 0
        if best != FREE:
            clumps[vertex] = best
            clump_weights[best] += weights[vertex]
            continue
        clumps[vertex], weight = count, weights[vertex]
        for k in range(indptr[vertex], indptr[vertex + 1]):
            other = indices[k]
            strong = 2 * weight_of(strengths, k) > strongest
            if clumps[other] == FREE and strong and weight + weights[other] <= limit:
                clumps[other] = count
                weight += weights[other]
        clump_weights[count] = weight
        count += 1
    return count


@compiled
def _merge_edges(
    thread: int,
    threads: int,
    level: Level,
    clumps: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    ties: np.ndarray,
    degrees: np.ndarray,
    new_indices: np.ndarray,
    new_strengths: np.ndarray,
) -> int:
    indptr, indices, strengths, _ = level
    count = 0
    for clump in share_of(thread, threads, len(ties)):
        first = count
        ties[clump] = 1  # looks as if already met, which leaves out the self-loop
        for place in range(starts[clump], starts[clump + 1]):
            vertex = members[place]
            for k in range(indptr[vertex], indptr[vertex + 1]):
                other = clumps[indices[k]]
                new_indices[np.uint64(count)] = other
                count += ties[other] == 0
                ties[other] += weight_of(strengths, k)
        for place in range(first, count):
            new_strengths[place] = ties[new_indices[place]]
            ties[new_indices[place]] = 0
        ties[clump], degrees[clump] = 0, count - first
    return count
