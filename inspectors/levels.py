"""Breadth-first levels as coordinates: neighbours in the graph differ by at most one in each."""

from dataclasses import dataclass

import numpy as np

from sparsetile.kernels.intrinsics import prefetch
from sparsetile.kernels.jit import compiled
from sparsetile.kernels.patterns import Pattern
from sparsetile.kernels.threads import on_threads

_UNSEEN = -1
# With this much of the graph in one level, everything is near everything, and tiles cannot help.
_SMALL_WORLD = 0.3


@dataclass(frozen=True, eq=False)
class Levels:
    order: np.ndarray
    """The vertices by `first`, then by `second`, and near ones together within those."""
    first: np.ndarray
    second: np.ndarray | None
    small_world: bool


def wavefronts(graph: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The vertices in breadth-first order from the rim of each component, and their levels."""
    level = np.full(graph.rows, _UNSEEN, np.int32)
    order = np.empty(graph.rows + 1, np.uint32)
    _search_components(graph.indptr, graph.indices, level, order)
    return order[:-1].view(np.int32), level


def levels_of(graph: Pattern, total_bytes: int, level_bytes: int, threads: int) -> Levels:
    """One coordinate, or two if a typical level would hold more than `level_bytes`."""
    order, first = wavefronts(graph)
    shares = np.bincount(first) / max(1, graph.rows)
    small_world = shares.max(initial=0) > _SMALL_WORLD
    if small_world or total_bytes * (shares**2).sum() <= level_bytes:
        return Levels(order, first, None, small_world)
    first, second = _flat_levels(graph, order, first, int(shares.argmax()), threads)
    return Levels(sorted_by(first, sorted_by(second, order)), first, second, False)


def sorted_by(keys: np.ndarray, items: np.ndarray) -> np.ndarray:
    """`items` in the order of `keys[items]`, which are small and not negative. Ties stay put."""
    result = np.empty(len(items), np.int32)
    counts = np.zeros(int(keys.max(initial=0)) + 2, np.int64)
    _counting_sort(keys.astype(np.int32, copy=False), items, counts, result)
    return result


def _flat_levels(
    graph: Pattern, order: np.ndarray, curved: np.ndarray, widest: int, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Two families of flat levels at right angles, in the component that holds the widest level.

    Levels round a point are spheres, and two families of spheres meet at all angles. But the
    difference of two squared distances is linear in space, and levels from its median are flat.
    """
    inside = np.flatnonzero(curved == widest)[:1]
    from_inside = _distances(graph, inside)
    component = np.flatnonzero(from_inside != _UNSEEN)
    from_a = curved[component] - curved[component].min()
    from_b = _distances(graph, component[[from_a.argmax()]])[component]
    off_axis = from_a + from_b - np.abs(from_a - from_b) // 2
    from_c = _distances(graph, component[[off_axis.argmax()]])[component]
    a, b, c = (np.square(distance, dtype=np.float32) for distance in (from_a, from_b, from_c))
    along, across = a - b, c - a
    along -= along.mean()
    across -= along * ((across * along).sum() / max((along * along).sum(), 1))

    def from_median(coordinate: np.ndarray) -> np.ndarray:
        upper = np.zeros(graph.rows, bool)
        upper[component] = coordinate > np.median(coordinate[:: 1 + len(coordinate) // 9999])
        cut = np.zeros(graph.rows, bool)
        _mark_cut(graph.indptr, graph.indices, upper, cut)
        signed = (np.where(upper, 1, -1) * _distances(graph, np.flatnonzero(cut)))[component]
        return signed - signed.min()

    coordinates, count = (along, across), min(threads, 2)
    shares = on_threads(count, lambda t, n: [from_median(field) for field in coordinates[t::n]])
    flat_first, flat_second = (field for share in shares for field in share)
    first, second = curved + np.int32(flat_first.max() + 1), np.zeros_like(curved)
    first[component], second[component] = flat_first, flat_second
    return first, second


def _distances(graph: Pattern, sources: np.ndarray) -> np.ndarray:
    level = np.full(graph.rows, _UNSEEN, np.int32)
    queue = np.empty(graph.rows + 1, np.uint32)
    queue[: len(sources)], level[sources] = sources, 0
    _search(graph.indptr, graph.indices, level, queue, 0, len(sources))
    return level


@compiled
def _search(
    indptr: np.ndarray,
    indices: np.ndarray,
    level: np.ndarray,
    queue: np.ndarray,
    head: int,
    tail: int,
) -> int:
    while head < tail:
        if head + 16 < tail:
            prefetch(indptr, queue[head + 16])
            ahead = indptr[queue[head + 8]]
            prefetch(indices, ahead)
            prefetch(indices, ahead + 16)
        vertex = queue[head]
        head += 1
        following = level[vertex] + 1
        for k in range(np.uint64(indptr[vertex]), np.uint64(indptr[vertex + 1])):
            # No branch here: which neighbours are new cannot be predicted.
            other = indices[k]
            known = level[other]
            queue[np.uint64(tail)] = other
            level[other] = min(np.uint32(known), np.uint32(following))
            tail += known == _UNSEEN
    return tail


@compiled
def _search_components(
    indptr: np.ndarray, indices: np.ndarray, level: np.ndarray, queue: np.ndarray
) -> None:
    done = base = np.int64(0)
    for start in range(len(level)):
        rim = start
        # The first search only finds a far vertex. On a directed graph, that may not lead back.
        for attempt in range(3):
            if level[start] != _UNSEEN:
                break
            source = rim if attempt == 1 else start
            queue[done], level[source] = source, base
            tail = _search(indptr, indices, level, queue, done, done + 1)
            rim = np.int64(queue[tail - 1])
            if attempt == 0:
                for k in range(done, tail):
                    level[queue[k]] = _UNSEEN
            else:
                done, base = tail, level[rim] + 1


@compiled
def _mark_cut(indptr: np.ndarray, indices: np.ndarray, upper: np.ndarray, cut: np.ndarray) -> None:
    for vertex in range(len(upper)):
        if upper[vertex]:
            inside = True
            for k in range(np.uint64(indptr[vertex]), np.uint64(indptr[vertex + 1])):
                inside &= upper[indices[k]]
            cut[vertex] = not inside


@compiled
def _counting_sort(
    keys: np.ndarray, items: np.ndarray, counts: np.ndarray, result: np.ndarray
) -> None:
    for item in items:
        counts[keys[item] + 1] += 1
    for key in range(1, len(counts)):
        counts[key] += counts[key - 1]
    for item in items:
        result[counts[keys[item]]] = item
        counts[keys[item]] += 1
