"""ParCubed as Krieger and Strout published it: inflate, join, then fold by size.

Threads race for vertices, so with several of them two runs differ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsetile.inspectors.graph import Graph, share_of, unsigned
from sparsetile.inspectors.partitioners.coarsening import FREE, SEED_STRIDE
from sparsetile.inspectors.partitioners.folding import fold_by_size
from sparsetile.kernels.backend.atomics import atomic_load, atomic_store, compare_and_swap
from sparsetile.kernels.backend.jit import compiled, inlined
from sparsetile.kernels.support.threads import on_threads, threads_for

_BUSY = 2**61
_TOTAL_UNITS = 2**50

_GPART_LIMITS = 0.5, 0.75, 1.25  # of the mean part


@dataclass(frozen=True)
class Phases:
    """The part of each vertex, and how many pieces there were after each phase."""

    labels: np.ndarray
    counts: dict[str, int]


class Forest(NamedTuple):
    """A graph with its pieces, which are trees. `parents[v]` is v at a root.

    `loads[root]` is the piece's weight in whole units, or `_BUSY` while a thread merges it and for
    ever after it has ceased to be a root.
    """

    indptr: np.ndarray
    indices: np.ndarray
    parents: np.ndarray
    loads: np.ndarray


def parcubed_paper(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    return phases(graph, parts, seed, threads).labels


def phases(graph: Graph, parts: int, seed: int, threads: int) -> Phases:
    weights = _whole_weights(graph)
    limit = -(-int(weights.sum()) // parts)
    threads = threads_for(len(graph.indices), threads)
    parents, loads = np.full(graph.size, FREE), np.empty(graph.size, np.int64)
    forest = Forest(unsigned(graph.indptr), unsigned(graph.indices), parents, loads)

    def inflate(thread: int, threads: int) -> int:
        queue = np.empty(graph.size, np.uint32)
        return _inflate(thread, threads, forest, weights, queue, limit, seed * SEED_STRIDE)

    inflated = sum(on_threads(threads, inflate))
    joined = inflated - sum(on_threads(threads, join, forest, limit, 0))
    counts = {"inflate": inflated, "join": joined, "fold": parts}
    return Phases(_fold_forest(forest, weights, parts), counts)


def _whole_weights(graph: Graph) -> np.ndarray:
    """The weights as positive integers, which atomic operations can carry."""
    if graph.weights is None:
        return np.ones(graph.size, np.int64)
    return (graph.weights * (_TOTAL_UNITS / graph.weights.sum())).astype(np.int64).clip(1)


def _fold_forest(forest: Forest, weights: np.ndarray, parts: int) -> np.ndarray:
    pieces, piece_loads = np.empty_like(forest.parents), np.empty_like(forest.loads)
    count = _number_pieces(forest, pieces, piece_loads)
    return fold_by_size(pieces, piece_loads[:count], weights, parts)


@compiled
def _inflate(
    thread: int,
    threads: int,
    forest: Forest,
    weights: np.ndarray,
    queue: np.ndarray,
    limit: int,
    offset: int,
) -> int:
    """Grow a piece breadth first from each vertex of this thread's block that is still free."""
    indptr, indices, parents, loads = forest
    first, end = len(parents) * thread // threads, len(parents) * (thread + 1) // threads
    count, start = 0, first + offset % (end - first) if end > first else first
    for step in range(start, start + end - first):
        root = step if step < end else step - (end - first)
        if parents[root] != FREE or not compare_and_swap(parents, root, FREE, root):
            continue
        queue[0], load, head, tail = root, weights[root], 0, 1
        while head < tail and load < limit:
            for k in range(indptr[queue[head]], indptr[queue[head] + 1]):
                other = indices[k]
                fits = parents[other] == FREE and load + weights[other] <= limit
                if fits and compare_and_swap(parents, other, FREE, root):
                    queue[tail], load, tail = other, load + weights[other], tail + 1
            head += 1
        loads[root], count = load, count + 1
    return count


@compiled
def join(thread: int, threads: int, forest: Forest, limit: int, offset: int) -> int:
    """Merge adjacent pieces wherever the two fit in `limit`. Returns the number of merges."""
    indptr, indices, parents, loads = forest
    merges, offset = 0, offset % len(parents)
    for step in share_of(thread, threads, len(parents)):
        vertex = step + offset - (len(parents) if step + offset >= len(parents) else 0)
        root, refused = _root(parents, vertex), FREE
        if loads[root] >= limit:
            continue
        for k in range(indptr[vertex], indptr[vertex + 1]):
            parent = parents[indices[k]]
            if parent == root or parent == refused:  # noqa: SIM109 (a tuple compiles slowly)
                continue
            other = _root(parents, parent)
            mine, theirs = atomic_load(loads, root), atomic_load(loads, other)
            refused = parent
            # A thread that loses a race drops the merge, so none ever waits.
            if other == root or mine + theirs > limit:
                continue
            if not compare_and_swap(loads, root, mine, _BUSY):
                continue
            if compare_and_swap(loads, other, theirs, _BUSY):
                if theirs > mine:
                    root, other = other, root
                atomic_store(parents, other, root)
                mine, merges = mine + theirs, merges + 1
            atomic_store(loads, root, mine)
    return merges


@inlined
def _root(parents: np.ndarray, vertex: int) -> np.uint32:
    root = parents[vertex]
    while parents[root] != root:
        root = parents[root]
    return root


@compiled
def _number_pieces(forest: Forest, pieces: np.ndarray, piece_loads: np.ndarray) -> int:
    _, _, parents, loads = forest
    count = 0
    for vertex in range(len(parents)):
        if parents[vertex] == vertex:
            pieces[vertex], piece_loads[count] = count, loads[vertex]
            count += 1
    for vertex in range(len(parents)):
        pieces[vertex] = pieces[_root(parents, vertex)]
    return count


def gpart(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    """GPart, Han and Tseng's hierarchical clustering: the baseline that ParCubed is measured by.

    It is three serial passes of `join`. They seldom leave `parts` pieces, so a fold follows.
    """
    weights = _whole_weights(graph)
    parents, loads = np.arange(graph.size, dtype=np.uint32), weights.copy()
    forest = Forest(unsigned(graph.indptr), unsigned(graph.indices), parents, loads)
    for share in _GPART_LIMITS:
        limit = int(share * weights.sum() / parts)
        join(0, 1, forest, limit, seed * SEED_STRIDE)
    return _fold_forest(forest, weights, parts)
