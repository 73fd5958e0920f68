"""Cut a breadth-first order into runs of equal weight: slabs of whole wavefronts."""

import numpy as np

from sparsetile.inspectors.graph import Graph
from sparsetile.inspectors.ordering.levels import wavefronts
from sparsetile.kernels.formats.patterns import Pattern


def levels(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    order = wavefronts(Pattern.trusted(graph.indptr, graph.indices, graph.size))[0]
    weights = np.ones(graph.size) if graph.weights is None else graph.weights[order]
    middles, part = np.cumsum(weights) - weights / 2, np.arange(parts)
    starts = np.searchsorted(middles, part * (weights.sum() / parts))
    # Each part starts after the one before, and leaves a vertex for each one after.
    starts = np.minimum(np.maximum.accumulate(starts - part), graph.size - parts) + part
    labels = np.empty(graph.size, np.int32)
    labels[order] = np.repeat(part, np.diff(starts, append=graph.size))
    return labels
