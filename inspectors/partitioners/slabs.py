"""`partition(method="levels")`: cut a breadth-first order into slabs of equal weight.

The decorator's `partitioner="levels"` does not come here. It is `level_seeds` in `tiling/seeds.py`,
whose tiles move from step to step.
"""

import numpy as np

from sparsetile.inspectors.graph import Graph
from sparsetile.inspectors.ordering.levels import wavefronts
from sparsetile.inspectors.partitioners.folding import equal_runs
from sparsetile.kernels.formats.patterns import Pattern


def breadth_first_slabs(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    order = wavefronts(Pattern.trusted(graph.indptr, graph.indices, graph.size))[0]
    return equal_runs(graph, order, parts)
