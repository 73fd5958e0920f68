"""Recursive bisection by planes: along an axis (ORB), or the best at some random angles (RRB)."""

import numpy as np

from sparsetile.inspectors.graph import Graph
from sparsetile.inspectors.partitioners.bisection import Subgraph, bisect_recursively

_TRIALS = 10


def orb(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    return bisect_recursively(graph, parts, seed, threads, _along_longest_axis)


def rrb(graph: Graph, parts: int, seed: int, threads: int) -> np.ndarray:
    return bisect_recursively(graph, parts, seed, threads, _along_best_direction)


def _along_longest_axis(subgraph: Subgraph) -> np.ndarray:
    return max(subgraph.points.T, key=np.ptp)


def _along_best_direction(subgraph: Subgraph) -> np.ndarray:
    directions = subgraph.rng.standard_normal((_TRIALS, subgraph.points.shape[1]))
    best = directions[subgraph.cut_sizes(subgraph.points, directions).argmin()]
    return np.einsum("vf,f->v", subgraph.points, best)
