"""Breadth-first levels as coordinates: neighbours in the graph differ by at most one in each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsetile.inspectors.ordering.sorting import sorted_by
from sparsetile.kernels.backend.intrinsics import prefetch
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.formats.patterns import Pattern
from sparsetile.kernels.support.threads import on_threads

_UNSEEN = -1
# With this much of the graph in one level, everything is near everything, and tiles cannot help.
_SMALL_WORLD = 0.3
_WELL_CUT = 16


@dataclass(frozen=True, eq=False)
class Levels:
    order: np.ndarray
    """The vertices by `first`, then by `second`, and near ones together within those."""
    first: np.ndarray
    second: np.ndarray | None
    small_world: bool


def wavefronts(graph: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices in breadth-first order from the rim of each component, and their levels.

    Also, for each level, whether it is the first of a component.
    """
    level, is_root = np.full(graph.rows, _UNSEEN, np.int32), np.zeros(graph.rows, bool)
    order = np.empty(graph.rows + 1, np.uint32)
    _search_components(graph.indptr, graph.indices, level, order, is_root)
    return order[:-1].view(np.int32), level, is_root


def levels_of(graph: Pattern, total_bytes: int, level_bytes: int, threads: int) -> Levels:
    """One coordinate, or two if a typical level would hold more than `level_bytes`."""
    order, first, is_root = wavefronts(graph)
    shares = np.bincount(first) / max(1, graph.rows)
    small_world = shares.max(initial=0) > _SMALL_WORLD
    if small_world or total_bytes * (shares**2).sum() <= level_bytes:
        return Levels(order, first, None, small_world)
    component_of_level = np.cumsum(is_root[: len(shares)])
    members = np.flatnonzero((component_of_level == component_of_level[shares.argmax()])[first])
    flat = _flat_levels(graph, members, first[members] - first[members].min(), threads)
    first, second = first + np.int32(flat[0].max() + 1), np.zeros_like(first)
    first[members], second[members] = flat
    return Levels(sorted_by(first, sorted_by(second, order)), first, second, False)


def _flat_levels(
    graph: Pattern, members: np.ndarray, from_a: np.ndarray, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Two families of flat levels at right angles, for the vertices of one component.

    Levels round a point are spheres, and two families of spheres meet at all angles. But the
    difference of two squared distances is linear in space, so levels from its zero are flat.
    """

    def levels_from_zero(coordinate: np.ndarray) -> np.ndarray:
        upper, cut = np.zeros((2, graph.rows), bool)
        upper[members] = is_upper = coordinate > 0
        _mark_cut(graph.indptr, graph.indices, upper, cut)
        distance = _distances(graph, np.flatnonzero(cut))[members]
        signed = np.where(is_upper, distance, -distance)
        return signed - signed.min()

    from_b = _distances(graph, members[[from_a.argmax()]])[members]
    off_axis = from_a + from_b - np.abs(from_a - from_b) // 2
    first, from_c = _side_by_side(
        threads,
        lambda: levels_from_zero(from_a - from_b),
        lambda: _distances(graph, members[[off_axis.argmax()]])[members],
    )

    def across(coordinate: np.ndarray) -> np.ndarray:
        means = np.bincount(first, coordinate) / np.maximum(1, np.bincount(first))
        return levels_from_zero(coordinate - means[first])

    # On a grid, distances are not those of space, but the user's numbering is a coordinate.
    seconds = _side_by_side(
        threads,
        lambda: across(np.square(from_c, dtype=float) - np.square(from_a, dtype=float)),
        lambda: across(members.astype(float)),
    )
    second = min([*seconds, from_c], key=lambda candidate: _crowding(first, candidate))
    if _crowding(first, second) * _WELL_CUT > _crowding(first, 0 * first):
        # A body with holes or branches has no such coordinates. Go outward from a path through it.
        on_path = members[from_a + from_b == (from_a + from_b).min()]
        from_path = _distances(graph, on_path)[members]
        second = min(second, from_path, key=lambda candidate: _crowding(first, candidate))
    return first, second


def _side_by_side(threads: int, *searches: Callable[[], np.ndarray]) -> list[np.ndarray]:
    if threads < len(searches):
        return [search() for search in searches]
    return on_threads(len(searches), lambda thread, _: searches[thread]())


def _crowding(first: np.ndarray, second: np.ndarray) -> float:
    """Grows with the number of vertices that share both coordinates."""
    cell = first.astype(np.int64) * (second.max() + 1) + second
    return float(np.square(np.bincount(cell % len(cell)), dtype=float).sum())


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
    indptr: np.ndarray,
    indices: np.ndarray,
    level: np.ndarray,
    queue: np.ndarray,
    is_root: np.ndarray,
) -> None:
    done = base = np.int64(0)
    for start in range(len(level)):
        rim = np.int64(start)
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
                is_root[base] = True
                done, base = tail, level[rim] + 1


@compiled
def _mark_cut(indptr: np.ndarray, indices: np.ndarray, upper: np.ndarray, cut: np.ndarray) -> None:
    for vertex in range(len(upper)):
        if upper[vertex]:
            inside = True
            for k in range(np.uint64(indptr[vertex]), np.uint64(indptr[vertex + 1])):
                inside &= upper[indices[k]]
            cut[vertex] = not inside
