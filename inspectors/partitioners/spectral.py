"""Recursive spectral bisection: halve each subgraph along its Fiedler vector, found with SciPy."""

import warnings

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lobpcg

from sparsetile.inspectors.graph import Graph, unsigned
from sparsetile.inspectors.partitioners.bisection import Subgraph, bisect_recursively
from sparsetile.inspectors.partitioners.coarsening import Level, coarsen

_LARGEST_DENSE = 120
_ITERATIONS = 25


def spectral(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    # LOBPCG warns when it stops early, as it is meant to here. The filter is not thread-safe.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return bisect_recursively(graph, parts, seed, 1, _along_fiedler_vector)


def fiedler_vector(
    adjacency: sp.csr_array, masses: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The second eigenvector of L x = t M x for a connected graph, refined from a coarser graph's.

    Unlike a factorisation, this takes time in proportion to the edges on any graph.
    """
    size, degrees = len(masses), adjacency.sum(axis=1)
    scale = masses**-0.5
    laplacian = sp.diags_array(scale) @ (sp.diags_array(degrees * 1.0) - adjacency)
    laplacian = laplacian @ sp.diags_array(scale)
    if size <= _LARGEST_DENSE:
        return scale * scipy.linalg.eigh(laplacian.toarray(), subset_by_index=(1, 1))[1][:, 0]
    pattern = unsigned(adjacency.indptr), unsigned(adjacency.indices)
    coarse, clumps = coarsen(Level(*pattern, adjacency.data, masses), 8 * masses.mean(), 1)
    start = rng.standard_normal(size)
    if 1 < coarse.size < 0.9 * size:
        arrays = coarse.strengths, coarse.indices.view(np.int32), coarse.indptr.view(np.int32)
        smaller = sp.csr_array(arrays, shape=(coarse.size, coarse.size))
        start = fiedler_vector(smaller, coarse.weights, rng)[clumps]
    _, vectors = lobpcg(
        laplacian,
        (start / scale)[:, None],
        M=sp.diags_array(masses / degrees),
        Y=1 / scale[:, None],
        tol=1e-9,
        maxiter=_ITERATIONS,
        largest=False,
    )
    return scale * vectors[:, 0]


def _along_fiedler_vector(subgraph: Subgraph) -> np.ndarray:
    """Whole components in turn. Only the one that the cut must cross needs an order within."""
    size = len(subgraph.vertices)
    ends = subgraph.edges_from(np.arange(size))
    adjacency = sp.csr_array((np.ones(len(ends[0]), np.int32), ends), shape=(size, size))
    count, components = connected_components(adjacency, directed=False)
    below = np.bincount(components, subgraph.weights).cumsum()
    inside = np.flatnonzero(components == below.searchsorted(subgraph.share * below[-1]))
    keys = components.astype(np.float64)
    if len(inside) > 2:
        crossed = adjacency if count == 1 else adjacency[inside][:, inside]
        vector = fiedler_vector(crossed, np.ones(len(inside)), subgraph.rng)
        keys[inside] += vector / (3 * np.abs(vector).max())
    return keys
