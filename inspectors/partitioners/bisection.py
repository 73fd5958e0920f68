"""Recursive bisection into any number of parts, and the judging of trial cuts on samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsetile.inspectors.graph import Graph, unsigned
from sparsetile.kernels.backend.jit import compiled, inlined
from sparsetile.kernels.support.threads import on_threads, threads_for

_SAMPLED_VERTICES = 1000
_FEWEST_VERTICES_FOR_THREADS = 2000  # in smaller subgraphs, threads mostly wait for the GIL


@dataclass(frozen=True)
class Subgraph:
    """Vertices that are to become `parts` parts, numbered from `first_part`.

    `places` is shared by all subgraphs: it lays them end to end, this one from `offset`.
    """

    graph: Graph
    vertices: np.ndarray
    places: np.ndarray
    offset: int
    first_part: int
    parts: int
    seed: int

    @property
    def share(self) -> float:
        """The fraction of the weight that belongs on the low side."""
        return self.parts // 2 / self.parts

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.first_part, self.parts])

    @cached_property
    def weights(self) -> np.ndarray:
        weights = None if self.graph.weights is None else self.graph.weights[self.vertices]
        return weights if weights is not None and weights.any() else np.ones(len(self.vertices))

    @cached_property
    def points(self) -> np.ndarray:
        assert self.graph.coords is not None
        return self.graph.coords.take(self.vertices, axis=0)

    @cached_property
    def sample(self) -> np.ndarray:
        """Some vertices, by their place in the subgraph."""
        size = len(self.vertices)
        if size <= _SAMPLED_VERTICES:
            return np.arange(size)
        return self.rng.choice(size, _SAMPLED_VERTICES, replace=False)

    @cached_property
    def sampled_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Enough edges that a cut through a mesh, of about sqrt(n) or more, meets hundreds."""
        size = len(self.vertices)
        wanted = 32 * size**0.5 * np.log2(size)
        fraction = wanted * self.graph.size / (size * len(self.graph.indices) + 1)
        if fraction >= 1:
            return self.edges_from(np.arange(size))
        return self.edges_from(np.flatnonzero(self.rng.random(size) < fraction))

    def edges_from(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both ends of the edges from the chosen vertices to others of the subgraph, by place."""
        indptr, vertices = self.graph.indptr, self.vertices[chosen]
        tails, heads = np.empty((2, int((indptr[vertices + 1] - indptr[vertices]).sum())), np.int32)
        arrays = indptr, self.graph.indices, self.vertices, self.places, chosen, tails, heads
        count = _inner_edges(*arrays, self.offset)
        return tails[:count], heads[:count]

    def cut_sizes(self, features: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """For up to 63 directions, the sampled edges cut by halving `features @ direction`."""
        directions = np.ascontiguousarray(directions.T)
        trials = directions.shape[1]
        sampled = np.einsum("ft,sf->ts", directions, features[self.sample], order="C")
        if self.graph.weights is None:
            rank = int(self.share * len(self.sample))
            thresholds = np.partition(sampled, rank, axis=1)[:, rank].copy()
        else:
            order = sampled.argsort(axis=1)
            below = self.weights[self.sample][order].cumsum(axis=1)
            ranks = (below < self.share * below[:, -1:]).sum(axis=1)
            thresholds = sampled[np.arange(trials), order[np.arange(trials), ranks]]
        cuts, sides = np.zeros(trials, np.int64), np.full(len(features), -1)
        scratch = np.empty(trials)
        _count_cuts(features, directions, thresholds, *self.sampled_edges, sides, scratch, cuts)
        # A direction along which many points coincide cuts nothing, but does not halve them either.
        tied = (sampled == thresholds[:, None]).sum(axis=1) - 1
        return cuts + (4 * tied > len(self.sample)) * (len(self.sampled_edges[0]) + 1)


def bisect_recursively(
    graph: Graph, parts: int, seed: int, threads: int, keys_of: Callable[[Subgraph], np.ndarray]
) -> np.ndarray:
    """Halve each subgraph by weight, in the order of its `keys_of`, until there are `parts`."""
    graph = Graph(unsigned(graph.indptr), unsigned(graph.indices), graph.weights, graph.coords)
    labels, places = np.empty(graph.size, np.int32), np.arange(graph.size, dtype=np.int32)
    subgraphs = [Subgraph(graph, places.copy(), places, 0, 0, parts, seed)]
    threads = threads_for(graph.size + len(graph.indices), threads)

    def halve_some(thread: int, threads: int) -> list[Subgraph]:
        own = subgraphs[thread::threads]
        return [half for subgraph in own for half in _halves(subgraph, keys_of(subgraph))]

    while subgraphs:
        large = len(subgraphs[0].vertices) >= _FEWEST_VERTICES_FOR_THREADS
        shares = on_threads(min(threads, len(subgraphs)) if large else 1, halve_some)
        subgraphs = []
        for half in (half for share in shares for half in share):
            places[half.vertices] = np.arange(half.offset, half.offset + len(half.vertices))
            if half.parts == 1:
                labels[half.vertices] = half.first_part
            else:
                subgraphs.append(half)
    return labels


def _halves(subgraph: Subgraph, keys: np.ndarray) -> tuple[Subgraph, Subgraph]:
    low_parts = subgraph.parts // 2
    high_parts = subgraph.parts - low_parts

    def low_count(order: np.ndarray) -> int:
        weights = subgraph.weights[order]
        middles = weights.cumsum() - weights / 2
        count = int(middles.searchsorted(subgraph.share * weights.sum()))
        return min(max(count, low_parts), len(keys) - high_parts)

    order = keys.argsort()
    # Ties at the cut go by number, which on a grid keeps the boundary straight.
    ordered = keys[order]
    at_cut = ordered[low_count(order)]
    order[ordered.searchsorted(at_cut) : ordered.searchsorted(at_cut, "right")].sort()
    count = low_count(order)
    is_low = np.zeros(len(keys), bool)
    is_low[order[:count]] = True
    low = replace(subgraph, vertices=subgraph.vertices[is_low], parts=low_parts)
    high = replace(subgraph, vertices=subgraph.vertices[~is_low], parts=high_parts)
    return low, replace(high, offset=low.offset + count, first_part=low.first_part + low_parts)


@compiled
def _inner_edges(
    indptr: np.ndarray,
    indices: np.ndarray,
    vertices: np.ndarray,
    places: np.ndarray,
    chosen: np.ndarray,
    tails: np.ndarray,
    heads: np.ndarray,
    offset: int,
) -> int:
    count = 0
    for tail in chosen:
        for k in range(indptr[vertices[tail]], indptr[vertices[tail] + 1]):
            head = places[indices[k]] - offset
            if 0 <= head < len(vertices) and head != tail:
                tails[count], heads[count] = tail, head
                count += 1
    return count


@compiled
def _count_cuts(
    features: np.ndarray,
    directions: np.ndarray,
    thresholds: np.ndarray,
    tails: np.ndarray,
    heads: np.ndarray,
    sides: np.ndarray,
    keys: np.ndarray,
    cuts: np.ndarray,
) -> None:
    """`sides` holds a bit for each trial, and is worked out only for the vertices that are met."""
    for edge in range(len(tails)):
        for vertex in tails[edge], heads[edge]:
            if sides[vertex] < 0:
                sides[vertex] = _sides(features, vertex, directions, thresholds, keys)
        differing = sides[tails[edge]] ^ sides[heads[edge]]
        if differing:
            for trial in range(len(cuts)):
                cuts[trial] += differing >> trial & 1


@inlined
def _sides(
    features: np.ndarray, row: int, directions: np.ndarray, thresholds: np.ndarray, keys: np.ndarray
) -> np.int64:
    for trial in range(len(keys)):
        keys[trial] = 0.0
    for feature in range(len(directions)):
        value = features[row, feature]
        for trial in range(len(keys)):
            keys[trial] += value * directions[feature, trial]
    bits = np.int64(0)
    for trial in range(len(keys)):
        bits |= np.int64(keys[trial] < thresholds[trial]) << trial
    return bits
