"""ParCubed, refined: the pieces are folded by adjacency, and their boundaries are smoothed.

Vertices first join into small clumps. Inflating and folding clumps is quicker than doing so with
vertices, and moving a clump straightens a boundary where no single vertex could. Threads share only
work whose result does not depend on its order, so a seed gives the same parts at any thread count.
"""

import numpy as np

from sparsetile.inspectors.graph import Graph
from sparsetile.inspectors.partitioners.coarsening import coarsen, level_of, project
from sparsetile.inspectors.partitioners.folding import HEAVIEST_PART, fold_by_adjacency
from sparsetile.inspectors.partitioners.inflation import inflate_greedily
from sparsetile.inspectors.partitioners.refinement import refine

_HEAVIEST_CLUMP = 0.125  # of the mean part, so that the lightest part always has room for one
_CLUMPS_PER_PART = 30
_LEAST_SHRINKAGE = 0.8


def parcubed(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    level = level_of(graph)
    mean = level.weights.sum() / parts
    limit = HEAVIEST_PART * mean
    finer = []
    while level.size > _CLUMPS_PER_PART * parts:
        coarse, clumps = coarsen(level, _HEAVIEST_CLUMP * mean, threads)
        if not parts <= coarse.size < _LEAST_SHRINKAGE * level.size:
            break
        finer.append((level, clumps))
        level = coarse
    pieces = inflate_greedily(level, mean, limit, seed)
    labels = fold_by_adjacency(level, pieces, parts, limit)
    loads = np.bincount(labels, level.weights)
    refine(level, labels, loads, limit, threads)
    for level, clumps in reversed(finer):
        labels = project(labels, clumps)
        refine(level, labels, loads, limit, threads)
    return labels.view(np.int32)
