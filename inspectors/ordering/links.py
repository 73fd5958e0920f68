"""The patterns through which a chain's loops reach from set to set, joined into graphs."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors.ordering.groups import contracted
from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.formats.patterns import Pattern


@dataclass(frozen=True, eq=False)
class Link:
    """Iterations over one set reach into another, or the same."""

    pattern: Pattern
    is_matrix: bool
    written: bool = False
    carried: bool = False


def _embedded(pattern: Pattern, row: int, column: int, shape: tuple[int, int]) -> sp.csr_array:
    """The pattern as a block of a larger matrix."""
    indptr = np.pad(pattern.indptr, (row, shape[0] - row - pattern.rows), mode="edge")
    indices = pattern.indices.view(np.int32) + np.int32(column)
    return sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape=shape)


def vertex_graph(
    links: list[Link], groups: dict[int, np.ndarray | None], offsets: dict[int, int], count: int
) -> Pattern:
    """The undirected graph on the groups of all sets."""
    sizes = [(link.pattern.rows, link.pattern.columns) for link in links]
    patterns = [
        contracted(link.pattern, groups[rows], groups[columns])
        for link, (rows, columns) in zip(links, sizes, strict=True)
    ]
    if len(groups) == len(links) == 1 and _looks_symmetric(patterns[0].indptr, patterns[0].indices):
        return patterns[0]
    union = sp.csr_array((count, count), dtype=bool)
    for pattern, (rows, columns) in zip(patterns, sizes, strict=True):
        union = union + _embedded(pattern, offsets[rows], offsets[columns], (count, count))
    return Pattern.of(union + union.T)


@compiled
def _looks_symmetric(indptr: np.ndarray, indices: np.ndarray) -> bool:
    """A sample is enough: levels only guide the tiles, and growth keeps them right."""
    rows = len(indptr) - 1
    for row in range(0, rows, 1 + rows // 500):
        for k in range(indptr[row], min(indptr[row + 1], indptr[row] + 8)):
            mirrored = False
            for back in range(indptr[indices[k]], indptr[indices[k] + 1]):
                mirrored |= indices[back] == row
            if not mirrored:
                return False
    return True


def conflicts(size: int, links: list[Link], groups: np.ndarray | None) -> tuple[Pattern, Pattern]:
    """What each iteration reads, and writes, of the arrays that carry a dependence."""
    carried = [link for link in links if link.carried and link.pattern.rows == size]
    if groups is not None:
        carried = [Link(contracted(link.pattern, groups, groups), True) for link in carried]
        size = len(groups) - 1
    sets = list(dict.fromkeys([size, *(link.pattern.columns for link in carried)]))
    offsets, shape = dict(zip(sets, np.cumsum([0, *sets]), strict=False)), (size, sum(sets))

    def union(patterns: list[Pattern]) -> Pattern:
        if len(patterns) == len(sets) == 1:
            return patterns[0]
        blocks = (_embedded(p, 0, offsets[p.columns], shape) for p in patterns)
        return Pattern.of(sum(blocks, sp.csr_array(shape, dtype=bool)))

    reads = union([link.pattern for link in carried if not link.written])
    return reads, union([link.pattern for link in carried if link.written])
