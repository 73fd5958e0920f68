"""The load of any top-left corner of a sparse matrix, in O(log^2 n) time and O(m log n) space.

It is a Fenwick tree over the columns that remembers its past: each node lists the rows that changed
it, with its sum after each.
"""

from typing import NamedTuple

import numpy as np

from sparsetile.inspectors.graph import weight_of
from sparsetile.inspectors.partitioners.rectilinear.loads import Arrays, Entries
from sparsetile.kernels.backend.jit import compiled


class PrefixSums(NamedTuple):
    """Node t has the versions `starts[t]` to `starts[t + 1]` of `rows` and `sums`."""

    starts: np.ndarray
    rows: np.ndarray
    sums: np.ndarray


def prefix_sums(entries: Entries) -> PrefixSums:
    nodes = entries.shape[1] + 1
    ends, last_row = np.zeros(nodes, np.int64), np.full(nodes, -1)
    _count_versions(entries.indptr, entries.indices, last_row, ends)
    starts = np.concatenate(([0], ends.cumsum()))
    tree = PrefixSums(starts, np.empty(starts[-1], np.uint32), np.empty(starts[-1], np.int64))
    _record_versions(entries.arrays, tree, starts[:-1].copy())
    return tree


@compiled
def corner_load(
    starts: np.ndarray, rows: np.ndarray, sums: np.ndarray, height: int, width: int
) -> int:
    """The load of the first `height` rows within the first `width` columns."""
    load, node = 0, width
    while node > 0:
        low, high = starts[node], starts[node + 1]
        while low < high:
            middle = (low + high) >> 1
            if rows[middle] < height:
                low = middle + 1
            else:
                high = middle
        if low > starts[node]:
            load += sums[low - 1]
        node &= node - 1
    return load


@compiled
def _count_versions(
    indptr: np.ndarray, indices: np.ndarray, last_row: np.ndarray, counts: np.ndarray
) -> None:
    for row in range(len(indptr) - 1):
        for k in range(indptr[row], indptr[row + 1]):
            node = indices[k] + 1
            while node < len(counts) and last_row[node] != row:
                last_row[node] = row
                counts[node] += 1
                node += node & -node


@compiled
def _record_versions(arrays: Arrays, tree: PrefixSums, ends: np.ndarray) -> None:
    starts, rows, sums = tree
    indptr, indices, loads = arrays
    for row in range(len(indptr) - 1):
        for k in range(indptr[row], indptr[row + 1]):
            node = indices[k] + 1
            while node < len(ends):
                end = ends[node]
                if end == starts[node] or rows[end - 1] != row:
                    rows[end], sums[end] = row, sums[end - 1] if end > starts[node] else 0
                    ends[node] = end = end + 1
                sums[end - 1] += weight_of(loads, k)
                node += node & -node
