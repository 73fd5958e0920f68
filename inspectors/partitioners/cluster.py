"""The size-bounded greedy clustering of the SSCA#2 benchmark, for graphs made of cliques."""

import numpy as np

from sparsetile.inspectors.graph import Graph
from sparsetile.inspectors.partitioners.coarsening import FREE, Level, level_of
from sparsetile.inspectors.partitioners.folding import HEAVIEST_PART, fold_by_adjacency
from sparsetile.inspectors.partitioners.heap import Heap, drop_top, new_heap, push
from sparsetile.kernels.backend.jit import compiled

_LINKS_LOOKED_AT = 64  # enough to tell a member of the clique from an outsider, even at a hub


def cluster(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    level = level_of(graph)
    mean = level.weights.sum() / parts
    clusters = greedy_clusters(graph, mean, least=mean / 2, seed=seed)
    return fold_by_adjacency(level, clusters, parts, HEAVIEST_PART * mean)


def greedy_clusters(graph: Graph, most: float, least: float = 0.0, seed: int = 0) -> np.ndarray:
    """The cluster of each vertex. None weighs over `most`, unless it is a single vertex.

    A cluster starts at the free vertex of highest degree, and takes the vertex with most links to
    it until it is full. Then it shrinks back to where it had the fewest outside links for its size,
    which is at the end of a clique, but not to below `least`.
    """
    shuffled = np.random.default_rng(seed).permutation(graph.size)
    origins = shuffled[np.argsort(-np.diff(graph.indptr)[shuffled], kind="stable")]
    clusters, members = np.full(graph.size, FREE), np.empty(graph.size, np.uint32)
    state = clusters, members, new_heap(graph.size)
    _grow_clusters(level_of(graph), origins, float(most), float(least), *state)
    return clusters.view(np.int32)


@compiled
def _grow_clusters(
    level: Level,
    origins: np.ndarray,
    most: float,
    least: float,
    clusters: np.ndarray,
    members: np.ndarray,
    heap: Heap,
) -> None:
    indptr, indices, _, weights = level
    items, keys, slots = heap
    count = 0
    for origin in origins:
        if clusters[origin] != FREE:
            continue
        adjacent = push(items, keys, slots, 0, origin, 0.0)
        size, weight, links, best_size, best_ratio = 0, 0.0, 0, 0, np.inf
        while adjacent and (size == 0 or weight + weights[items[0]] <= most):
            vertex = items[0]
            adjacent = drop_top(items, keys, slots, adjacent)
            for k in range(indptr[vertex], indptr[vertex + 1]):
                other = indices[k]
                if clusters[other] == count:
                    links -= 1
                elif clusters[other] == FREE and other != vertex:
                    key = keys[slots[other] - 1] + 1 if slots[other] else 1.0
                    adjacent, links = push(items, keys, slots, adjacent, other, key), links + 1
            members[size], clusters[vertex] = vertex, count
            size, weight = size + 1, weight + weights[vertex]
            if size == 1:
                _favour_triangles(indptr, indices, vertex, heap, adjacent)
            if weight < least or links / size <= best_ratio:
                best_size, best_ratio = size, links / size if weight >= least else np.inf
        for place in range(best_size, size):
            clusters[members[place]] = FREE
        for place in range(adjacent):
            slots[items[place]] = 0
        count += 1


@compiled
def _favour_triangles(
    indptr: np.ndarray, indices: np.ndarray, origin: int, heap: Heap, adjacent: int
) -> None:
    """The origin's neighbours have one link each, so rank them by the neighbours they share."""
    items, keys, slots = heap
    for k in range(indptr[origin], indptr[origin + 1]):
        vertex = indices[k]
        if slots[vertex]:
            shared = 0
            for other in indices[indptr[vertex] : indptr[vertex + 1]][:_LINKS_LOOKED_AT]:
                shared += slots[other] != 0
            key = 1 + shared / (_LINKS_LOOKED_AT + 1)
            if key > keys[slots[vertex] - 1]:
                push(items, keys, slots, adjacent, vertex, key)
