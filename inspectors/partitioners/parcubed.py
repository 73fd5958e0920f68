"""ParCubed, refined: the pieces are folded by adjacency, and their boundaries are smoothed."""

import numpy as np

from sparsetile.inspectors.graph import Graph
from sparsetile.inspectors.partitioners.coarsening import coarsen, level_of
from sparsetile.inspectors.partitioners.folding import HEAVIEST_PART, fold_by_adjacency
from sparsetile.inspectors.partitioners.inflation import inflate_greedily
from sparsetile.inspectors.partitioners.refinement import refine

P = dict(clump=0.1, per=30, levels=9)

def parcubed(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    level = level_of(graph)
    mean = level.weights.sum() / parts
    limit = HEAVIEST_PART * mean
    finer = []
    while level.size > P["per"] * parts and len(finer) < P["levels"]:
        coarse, clumps = coarsen(level, P["clump"] * mean, threads)
        if not parts <= coarse.size < 0.8 * level.size:
            break
        finer.append((level, clumps))
        level = coarse
    pieces, _ = inflate_greedily(level, mean, seed)
    labels = fold_by_adjacency(level, pieces, parts, limit)
    refine(level, labels, parts, limit, threads)
    for level, clumps in reversed(finer):
        labels = labels.take(clumps)
        refine(level, labels, parts, limit, threads)
    return labels.view(np.int32)
