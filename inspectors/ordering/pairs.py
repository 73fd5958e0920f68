"""Levels for lists of pairs, found on the far smaller set that the pairs point into.

A neighbour list has some fifty pairs an atom. So the searches run on the atoms, each pair being an
edge between them, and a pair then takes the coordinates midway between its ends. Triples and longer
tuples go the same way.
"""

from dataclasses import dataclass

import numpy as np

from sparsetile.inspectors.ordering.levels import Levels, by_coordinates
from sparsetile.inspectors.ordering.links import Link
from sparsetile.inspectors.ordering.sorting import sorted_by
from sparsetile.kernels.formats.patterns import Pattern

# A shorter list, such as the edges of a mesh, costs little as vertices of the graph.
_FEWEST_PER_ELEMENT = 8


@dataclass(frozen=True, eq=False)
class PairList:
    """A set that nothing points into. Each of `ends` has one index for each of its elements."""

    ends: list[Pattern]

    @staticmethod
    def of(size: int, links: list[Link]) -> "PairList | None":
        own = [link for link in links if link.pattern.rows == size]
        if not own or any(link.pattern.columns == size for link in links):
            return None
        for link in own:
            is_short = size < _FEWEST_PER_ELEMENT * link.pattern.columns
            if link.is_matrix or is_short or (np.diff(link.pattern.indptr) != 1).any():
                return None
        return PairList([link.pattern for link in own])

    def edges(self) -> list[Link]:
        """From the first end of each pair to its other ends."""
        first, *others = self.ends
        keys = first.indices.view(np.int32)
        order = sorted_by(keys, np.arange(first.rows, dtype=np.int32))
        indptr = np.append(0, np.cumsum(np.bincount(keys, minlength=first.columns)))
        return [Link(Pattern.trusted(indptr, e.indices[order], e.columns), False) for e in others]

    def vertices(self, groups: dict[int, np.ndarray | None], offsets: dict[int, int]) -> np.ndarray:
        """The vertex at each end, for each pair."""
        found = []
        for end in self.ends:
            members: np.ndarray = end.indices.view(np.int32)
            if (starts := groups[end.columns]) is not None:
                members = np.repeat(np.arange(len(starts) - 1), np.diff(starts))[members]
            found.append(members + offsets[end.columns])
        return np.stack(found)


def with_pairs(levels: Levels, lists: list[np.ndarray]) -> Levels:
    """The levels, with further vertices for pairs. `lists` has the `vertices` of each list."""

    def midway(coordinate: np.ndarray) -> np.ndarray:
        """Doubled, so that it stays whole."""
        ends = (coordinate[vertices] for vertices in lists)
        return np.concatenate([2 * coordinate, *(at.min(axis=0) + at.max(axis=0) for at in ends)])

    rank = np.empty_like(levels.order)
    rank[levels.order] = np.arange(len(rank))
    near = np.concatenate([rank, *(rank[vertices].min(axis=0) for vertices in lists)])
    order = sorted_by(near, np.arange(len(near), dtype=np.int32))
    coordinates = np.stack([midway(coordinate) for coordinate in levels.coordinates])
    return Levels(by_coordinates(coordinates, order), coordinates, levels.small_world)
