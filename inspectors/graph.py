"""The undirected graph that partitioners cut, and the routines that build and judge it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.kernels.backend.jit import compiled, inlined
from sparsetile.kernels.formats.validation import MOST_ENTRIES, checked_matrix
from sparsetile.kernels.support.threads import on_threads, threads_for


@dataclass(frozen=True)
class Graph:
    """Adjacency lists in CSR form: symmetric, in any order, and self-loops may be present."""

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray | None = None
    coords: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.indptr) - 1


def graph_of(
    matrix: Any,
    *,
    weights: np.ndarray | None = None,
    coords: np.ndarray | None = None,
    threads: int | None = None,
) -> Graph:
    """The graph with an edge i-j wherever a square matrix stores entry (i, j) or (j, i).

    It shares the index arrays of a CSR matrix whose pattern is sorted and symmetric.
    """
    matrix = checked_csr(matrix, threads)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            "only a square matrix has a graph, not one of {} x {}".format(*matrix.shape)
        )
    indptr, indices = unsigned(matrix.indptr), unsigned(matrix.indices)
    scans = on_threads(threads_for(matrix.nnz, threads), _scan_symmetry, indptr, indices)
    if sum(skew for skew, _ in scans) % 2**64 or any(unsorted for _, unsorted in scans):
        stored = np.ones(len(indices), bool), indices.astype(np.int32), indptr.astype(np.int32)
        pattern = type(matrix)(stored, shape=matrix.shape)
        pattern.sum_duplicates()
        pattern = pattern + pattern.T
        indptr, indices = unsigned(pattern.indptr), unsigned(pattern.indices)
    return Graph(indptr.view(np.int32), indices.view(np.int32)[: indptr[-1]], weights, coords)


def checked_csr(matrix: Any, threads: int | None = None) -> Any:
    """A sparse or dense matrix as a `csr_array` whose indices compiled code may trust."""
    if not sp.issparse(matrix):
        dense = np.asarray(matrix)
        if dense.ndim != 2 or dense.dtype.kind not in "biufc":
            raise TypeError(f"expected a sparse matrix or a 2D array, not {type(matrix).__name__}")
        matrix = sp.csr_array(dense)
    if matrix.ndim != 2:
        raise ValueError(f"expected a matrix, not a sparse array of shape {matrix.shape}")
    matrix = sp.csr_array(checked_matrix(matrix, threads))
    if max(matrix.nnz, *matrix.shape) > MOST_ENTRIES:
        raise ValueError(f"the matrix has more than {MOST_ENTRIES} rows, columns or entries")
    return matrix


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Indices as uint32, which spares compiled code the test for negative ones."""
    return np.require(indices, np.int32, ("C", "A", "W")).view(np.uint32)


def edge_cut(graph: Graph, labels: np.ndarray, threads: int | None = None) -> int:
    """The number of edges between different parts."""
    if len(labels) != graph.size:
        raise ValueError(f"{len(labels)} labels do not fit a graph of {graph.size} vertices")
    arrays = unsigned(graph.indptr), unsigned(graph.indices), unsigned(labels)
    return sum(on_threads(threads_for(len(graph.indices), threads), _count_cut, *arrays)) // 2


def imbalance(graph: Graph, labels: np.ndarray, parts: int) -> float:
    """The weight of the heaviest part over the mean."""
    loads = np.bincount(labels, graph.weights, parts)
    return float(loads.max() / loads.mean()) if loads.any() else 1.0


@inlined
def scramble(value: int) -> np.uint64:
    """A 64-bit hash, which also serves as a random number that needs no state."""
    bits = (np.uint64(value) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return bits ^ (bits >> np.uint64(32))


@inlined
def share_of(thread: int, threads: int, count: int) -> range:
    return range(count * thread // threads, count * (thread + 1) // threads)


@inlined
def weight_of(weights: np.ndarray, k: int) -> np.int64:
    """Of edge or entry `k`. An empty array stands for ones."""
    return np.int64(weights[k] if len(weights) else 1)


@compiled
def _scan_symmetry(
    thread: int, threads: int, indptr: np.ndarray, indices: np.ndarray
) -> tuple[np.uint64, bool]:
    """A checksum in which (i, j) cancels (j, i), and whether a row is unsorted or repeats."""
    skew, unsorted = np.uint64(0), False
    for row in share_of(thread, threads, len(indptr) - 1):
        previous = np.int64(-1)
        for k in range(indptr[row], indptr[row + 1]):
            column = np.int64(indices[k])
            unsorted |= bool(column <= previous)
            previous = column
            pair = (row << 32 | column) if row < column else (column << 32 | row)
            skew += scramble(pair) * np.uint64(np.int64(row < column) - np.int64(row > column))
    return skew, unsorted


@compiled
def _count_cut(
    thread: int, threads: int, indptr: np.ndarray, indices: np.ndarray, labels: np.ndarray
) -> int:
    ends = 0
    for vertex in share_of(thread, threads, len(labels)):
        for k in range(indptr[vertex], indptr[vertex + 1]):
            ends += labels[indices[k]] != labels[vertex]
    return ends
