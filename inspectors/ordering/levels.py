"""Breadth-first levels as coordinates: neighbours in the graph differ by at most one in each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsetile.inspectors.ordering.sorting import ranks, sorted_by
from sparsetile.kernels.backend.intrinsics import prefetch
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.formats.patterns import Pattern
from sparsetile.kernels.support.threads import on_threads

_UNSEEN = -1
# With this much of the graph in one level, everything is near everything, and tiles cannot help.
_SMALL_WORLD = 0.3
_WELL_CUT = 16
_LEVELS_IN_CACHE, _TILES_IN_CACHE = 14, 2
# Tiles that find more of their data new do not repay the padding of small blocks.
_MOST_NEW = 0.85


@dataclass(frozen=True, eq=False)
class Levels:
    order: np.ndarray
    """The vertices by their coordinates, and near ones together within a *cell* of equal ones."""
    coordinates: np.ndarray
    """Of the shape (1 to 3, vertices). Cells are then levels, pencils or boxes."""
    small_world: bool


def wavefronts(graph: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices in breadth-first order from the rim of each component, and their levels.

    Also, for each level, whether it is the first of a component.
    """
    level, is_root = np.full(graph.rows, _UNSEEN, np.int32), np.zeros(graph.rows, bool)
    order = np.empty(graph.rows + 1, np.uint32)
    _search_components(graph.indptr, graph.indices, level, order, is_root)
    return order[:-1].view(np.int32), level, is_root


def levels_of(
    graph: Pattern, total_bytes: int, cache_bytes: int, block_bytes: float, threads: int
) -> Levels:
    """With as many coordinates as tiles need to stay cached, if no block is under `block_bytes`."""
    order, first, is_root = wavefronts(graph)
    shares = np.bincount(first) / max(1, graph.rows)
    small_world = shares.max(initial=0) > _SMALL_WORLD
    if small_world or _LEVELS_IN_CACHE * total_bytes * (shares**2).sum() <= cache_bytes:
        return Levels(order, first[None], small_world)
    component_of_level = np.cumsum(is_root[: len(shares)])
    members = np.flatnonzero((component_of_level == component_of_level[shares.argmax()])[first])
    flat = [*_flat_levels(graph, members, first[members] - first[members].min(), threads)]

    # A third coordinate makes tiles compact, but they then move by a whole block along it.
    pencil, tile_bytes = ranks(*flat), cache_bytes / _TILES_IN_CACHE
    tile_vertices = tile_bytes * graph.rows / total_bytes
    to_beat = min(_new_share(tile_vertices / typical_size(pencil), 2), _MOST_NEW)
    if _new_share(tile_bytes / block_bytes, 3) < to_beat:
        third = _levels_along(graph, members, pencil == np.bincount(pencil).argmax())
        if _new_share(tile_vertices / typical_size(ranks(pencil, third)), 3) < to_beat:
            flat.append(third)

    coordinates = np.zeros((len(flat), graph.rows), np.int32)
    coordinates[0] = first + flat[0].max() + 1
    coordinates[:, members] = flat
    return Levels(by_coordinates(coordinates, order), coordinates, False)


def _new_share(cells: float, dimensions: int) -> float:
    """The share of a square or cubic tile that is new after it has moved by a cell each way."""
    return float(1 - (1 - max(1, cells) ** (-1 / dimensions)) ** dimensions)


def typical_size(cell: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The mean, over all that the cells hold, of the size of its cell."""
    sizes = np.bincount(cell, weights).astype(float)
    return float(np.square(sizes).sum() / max(1, sizes.sum()))


def by_coordinates(coordinates: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    for coordinate in coordinates[::-1]:
        vertices = sorted_by(coordinate, vertices)
    return vertices


def _flat_levels(
    graph: Pattern, members: np.ndarray, from_a: np.ndarray, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Two families of flat levels at right angles, for the vertices of one component.

    Levels round a point are spheres, and two families of spheres meet at all angles. But the
    difference of two squared distances is linear in space, so levels from its zero are flat.
    """
    from_b = _distances(graph, members[[from_a.argmax()]])[members]
    off_axis = from_a + from_b - np.abs(from_a - from_b) // 2
    first, from_c = _side_by_side(
        threads,
        lambda: _levels_from_zero(graph, members, from_a - from_b),
        lambda: _distances(graph, members[[off_axis.argmax()]])[members],
    )

    def across(coordinate: np.ndarray) -> np.ndarray:
        means = np.bincount(first, coordinate) / np.maximum(1, np.bincount(first))
        return _levels_from_zero(graph, members, coordinate - means[first])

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


def _levels_along(graph: Pattern, members: np.ndarray, pencil: np.ndarray) -> np.ndarray:
    """Flat levels from the plane midway between the ends of a pencil, a mask of the members."""
    inside = np.flatnonzero(pencil)
    distances = [_distances(graph, members[inside[:1]])[members]]
    for _ in range(2):
        end = inside[distances[-1][inside].argmax()]
        distances.append(_distances(graph, members[[end]])[members])
    return _levels_from_zero(graph, members, distances[1] - distances[2])


def _levels_from_zero(graph: Pattern, members: np.ndarray, coordinate: np.ndarray) -> np.ndarray:
    upper, cut = np.zeros((2, graph.rows), bool)
    upper[members] = is_upper = coordinate > 0
    _mark_cut(graph.indptr, graph.indices, upper, cut)
    distance = _distances(graph, np.flatnonzero(cut))[members]
    signed = np.where(is_upper, distance, -distance)
    return signed - signed.min()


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
