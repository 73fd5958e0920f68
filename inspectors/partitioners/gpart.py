"""GPart, Han and Tseng's hierarchical clustering: the baseline that ParCubed is measured by."""

import numpy as np

from sparsetile.inspectors.graph import Graph, unsigned
from sparsetile.inspectors.partitioners.coarsening import SEED_STRIDE
from sparsetile.inspectors.partitioners.parcubed_paper import fold_forest, join, whole_weights

_PASS_LIMITS = 0.5, 0.75, 1.25  # of the mean part


def gpart(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    """Three serial passes of merging. They seldom leave `parts` pieces, so a fold follows."""
    indptr, indices = unsigned(graph.indptr), unsigned(graph.indices)
    weights = whole_weights(graph)
    parents, loads = np.arange(graph.size, dtype=np.uint32), weights.copy()
    for share in _PASS_LIMITS:
        limit = int(share * weights.sum() / parts)
        join(0, 1, indptr, indices, parents, loads, limit, seed * SEED_STRIDE)
    return fold_forest(parents, loads, weights, parts)
